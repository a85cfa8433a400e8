"""The sizes of the default's stages, from the dimension, the budget, the density's cost and the effort.

Plans are static under `jit`. Each stage takes its own part, so that a change elsewhere compiles nothing.
"""

import dataclasses
import math

import jax
import numpy as np

from jaxscout._numerics import validate
from jaxscout._plan.budget import (
    CHAIN_OVERHEAD,
    MOVE_OVERHEAD,
    NO_BUDGET,
    Budget,
    is_cheap,
    power_of_two,
    sampling_chains,
    short_chains,
    warm_chains_within,
)
from jaxscout._plan.tempering import SMC_LEAPFROG_STEPS

# Up to here a few thousand points fill the space around a target, and its tails can be charted.
ROOMY_DIM = 4
# Up to here a few dozen charts can cover a curved target, and jumps do most of the work.
CHARTABLE_DIM = 16
# Beyond this, dense charts cost more than they gain, and a round has too few draws to fit one.
DENSE_DIM = 200
# Full batches are multiples of this, which fills vector lanes and divides among devices.
LANES = 64
# Fewer scouts than this would often miss a basin with a tenth of the space.
LEAST_SCOUTS = 32
# The antithetic pairs that stand for a mean-field Gaussian.
MEAN_FIELD_PAIRS = 8
# Of the particles. With fewer left effective after a stage, one move would not part their copies.
_LEAST_KEPT_SHARE = 0.25


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class SurveyPlan:
    num_scouts: int
    capacity: int
    max_climb_iterations: int
    num_fit_pairs: int
    climbs_on: bool = False
    num_fits_at_once: int = 1
    # The last few scouts are not worth an iteration each.
    least_climbing: float = 0.03
    fit_tolerance: float
    begins_mean_field: bool
    seeks_small_basins: bool
    rank: int | None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class ChartingPlan:
    num_chains: int
    max_chains: int
    pool_size: int
    draws_per_chart: int
    grows_freely: bool
    patches_tails: bool
    reparameterises: bool
    is_one_to_a_mode: bool
    tail_choices: tuple[float, ...]
    emphasis_power: float
    max_jumps: int
    max_leapfrog_steps: int
    max_rounds: int


@dataclasses.dataclass(frozen=True, kw_only=True)
class SMCPlan:
    num_particles: int
    num_moves: int
    kept_share: float
    max_stages: int

    @property
    def evaluations_per_stage(self) -> int:
        """A move is a trajectory, and then as many differential-evolution steps as there are moves."""
        return self.num_particles * self.num_moves * (SMC_LEAPFROG_STEPS + 1 + self.num_moves)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LadderPlan:
    smc: SMCPlan
    num_warm: int
    steps_per_round: int
    num_tuning_rounds: int
    num_seeding_rounds: int
    max_rounds: int
    max_rungs: int
    evaluations_per_draw: float
    round_trips_per_draw: float

    def max_leapfrog_steps(self, num_rungs: int) -> int:
        """No more than one step for each draw can afford."""
        return int(np.clip(2 * self.evaluations_per_draw / num_rungs - 3, 2, 12))


@dataclasses.dataclass(frozen=True, kw_only=True)
class AtlasPlan:
    """`num_chains` and `num_draws` are the default shape, of which a budget uses `num_sampling` chains.

    `free_chains` are as many chains as cost what the host spends on a move anyway. The search is sized for
    an effective sample of `searched_ess`. A batch of `width` points costs what one point does.
    """

    survey: SurveyPlan
    charting: ChartingPlan
    cross_checks: tuple[SMCPlan, ...]
    no_gradient_smc: SMCPlan
    max_cross_checks: int
    ladder: LadderPlan
    num_chains: int
    num_draws: int
    num_sampling: int
    free_chains: float
    searched_ess: float
    width: int = 1


def _in_lanes(count: float) -> int:
    return LANES * max(round(count / LANES), 1)


def _usual_chains(dim: int, effort: float = 1.0) -> int:
    return _in_lanes((512 if dim <= CHARTABLE_DIM else 256) * effort)


def _plan_survey(dim: int, effort: float, is_wide: bool, has_scores: bool) -> SurveyPlan:
    return SurveyPlan(
        # Basins shrink with the dimension, but beyond 32 the cost of a climb outgrows the gain.
        num_scouts=_in_lanes((128 if is_wide else 2048 if ROOMY_DIM < dim <= 32 else 1024) * effort),
        # Room for charts: a million matrix entries, yet enough for a few modes at any size.
        capacity=int(np.clip(2**20 * max(effort, 1) // dim**2, 16, 256 * max(effort, 1))),
        # L-BFGS learns about one direction an iteration; the fit finishes what is left.
        max_climb_iterations=40 + min(dim, 60),
        # The pairs that a full curvature matrix needs, and enough more to feel a skew.
        num_fit_pairs=int(np.clip(2 * dim, 16, dim + 16)),
        # In log mass, and as a squared score. The fit's own noise grows with its parameters.
        fit_tolerance=0.01 * max(dim / CHARTABLE_DIM, 1) ** 2,
        begins_mean_field=dim > 2 * CHARTABLE_DIM and has_scores,
        # In a roomy space, plain scatter already lands in every basin.
        seeks_small_basins=dim > ROOMY_DIM,
        # Directions beside the diagonal. More could not be told from noise in a few hundred draws.
        rank=32 if is_wide else None,
    )


def plan_marginal(dim: int, num_scouts: int, width: int = 1) -> SurveyPlan:
    """For a search over so many hyperparameters. Each of its points takes two lanes of a device's `width`."""
    plan = dataclasses.replace(_plan_survey(dim, 1.0, False, True), num_scouts=num_scouts)
    return plan if width == 1 else _survey_at_width(plan, width // 2)


def _affordable_scouts(
    full: SurveyPlan, budget: Budget, searched_ess: float, operations: float, thoroughness: float
) -> int:
    # As many as take a few milliseconds a step, and about as long as a thousand effective draws;
    lean = min(2**22 / max(operations, 1), 2**19 / full.max_climb_iterations**2)
    # or as many as the draws that are asked for justify.
    wanted = max(np.clip(lean, LEAST_SCOUTS, 256), searched_ess / 64)
    # A climb takes about 40 evaluations, and a wave may have a fifth of a cap.
    return min(power_of_two(min(thoroughness * wanted, budget.cap / 200), 8, 2**30), full.num_scouts)


def _plan_charting(
    dim: int, effort: float, has_scores: bool, budget: Budget, operations: float
) -> ChartingPlan:
    is_chartable, is_wide = dim <= CHARTABLE_DIM, dim > DENSE_DIM and has_scores
    most = max(_usual_chains(dim, effort) // 8, 16) if is_wide else _usual_chains(dim, effort)
    # Warm-up needs a few chains to tell noise from signal. On a cheap density, more are nearly free.
    least = 32 if is_cheap(operations) and is_chartable else 16
    num_chains = min(max(short_chains(budget, most), least), warm_chains_within(budget, most))
    return ChartingPlan(
        num_chains=num_chains,
        max_chains=warm_chains_within(budget, most),
        # The most draws that a fit uses. Small charts need fewer, and with no gradient all rests on them.
        pool_size=round(2048 * min(dim, 4 if has_scores else 8) * max(effort, 1)),
        # With fewer, a chart's covariance is mostly noise.
        draws_per_chart=8 * dim + 24,
        # Otherwise each chart slows the local moves too, so growth goes on only while jumps gain from it.
        grows_freely=is_chartable,
        # Elsewhere the draws in a thin tail are too scattered for a chart to cover.
        patches_tails=dim <= ROOMY_DIM,
        reparameterises=dim > ROOMY_DIM,
        # In many dimensions, two charts would part a mode's draws between them, and trap the chains.
        is_one_to_a_mode=is_wide,
        # Degrees of freedom, from a Cauchy's to the heaviest tail that still suits a Gaussian target.
        tail_choices=tuple(np.geomspace(1, max(2 + 2 * dim, 6 * dim - 16), 12).tolist()),
        # Draws count by this power of p / q, which is mostly noise in high dimension.
        emphasis_power=min(0.5, 3 / dim),
        # A second jump in a step throws a draw away.
        max_jumps=4 if is_cheap(operations) else 1,
        # With hundreds of chains, longer trajectories would buy more effective draws than anyone waits for.
        max_leapfrog_steps=int(np.clip(2**16 // num_chains, 256, 1024)),
        # More effort brings more charts, which take more rounds to grow.
        max_rounds=round(30 * max(effort, 1) ** 0.5),
    )


def _plan_smc(dim: int, num_particles: int, num_moves: int, kept_share: float) -> SMCPlan:
    # Stages grow with the root of the dimension, and with the log of the reference's excess width.
    max_stages = round(100 * dim**0.5)
    return SMCPlan(
        num_particles=num_particles, num_moves=num_moves, kept_share=kept_share, max_stages=max_stages
    )


def _scaled(plan: SMCPlan, share: float, least: int, cap: float) -> SMCPlan:
    # It takes about 20 stages, and may have a quarter of a cap.
    affordable = plan.num_particles * cap / (80 * plan.evaluations_per_stage)
    wanted = min(max(plan.num_particles * share, least), affordable)
    return dataclasses.replace(plan, num_particles=power_of_two(wanted, 32, plan.num_particles))


def _plan_ladder(dim: int, effort: float, num_usual_draws: int) -> LadderPlan:
    num_seeding_rounds = 8
    # Ten times the atlas's usual cost or so, since a round trip takes hundreds of evaluations.
    evaluations_per_draw = 36e6 * max(effort, 1) / num_usual_draws
    return LadderPlan(
        smc=_plan_smc(dim, LANES * num_seeding_rounds, 4, 0.7),
        num_warm=LANES,
        # Several round trips long, so that successive seeds differ.
        steps_per_round=128,
        # Equal swap rates are a fixed point that a few rounds reach.
        num_tuning_rounds=5,
        num_seeding_rounds=num_seeding_rounds,
        max_rounds=round(24 * max(effort, 1) ** 0.5),
        # A rung costs five evaluations in two steps at least.
        max_rungs=int(min(evaluations_per_draw / 2.5, 48 * max(effort, 1) ** 0.5)),
        evaluations_per_draw=evaluations_per_draw,
        # If all of the mass depends on them: enough for errors of about a hundredth of a standard deviation.
        round_trips_per_draw=20_000 / num_usual_draws,
    )


def _smc_at_width(plan: SMCPlan, width: int) -> SMCPlan:
    """More particles leave as many effective ones after a longer stage."""
    kept_share = max(plan.kept_share * min(plan.num_particles / width, 1), _LEAST_KEPT_SHARE)
    return dataclasses.replace(plan, num_particles=max(plan.num_particles, width), kept_share=kept_share)


def _survey_at_width(plan: SurveyPlan, width: int) -> SurveyPlan:
    num_fitted = 2 * (plan.num_fit_pairs if plan.rank is None else MEAN_FIELD_PAIRS) + 1
    return dataclasses.replace(
        plan,
        num_scouts=max(plan.num_scouts, width),
        num_fits_at_once=max(width // num_fitted, 1),
        # As many must finish as the wave would have had, and half at least.
        least_climbing=float(np.clip(1 - plan.num_scouts / width, plan.least_climbing, 0.5)),
    )


def at_width(plan: AtlasPlan, width: int) -> AtlasPlan:
    """For a device on which `width` points cost what one does. Warm-up keeps one number of chains, and so one
    program.
    """
    survey, num_chains = plan.survey, max(plan.charting.num_chains, width)
    # A fit to scores evaluates its pool, and a few batches of independent chains are plenty.
    pool_size = (
        plan.charting.pool_size if survey.rank is None else min(plan.charting.pool_size, 4 * num_chains)
    )
    return dataclasses.replace(
        plan,
        survey=_survey_at_width(survey, width),
        charting=dataclasses.replace(
            plan.charting, num_chains=num_chains, max_chains=num_chains, pool_size=pool_size
        ),
        cross_checks=tuple(_smc_at_width(smc, width) for smc in plan.cross_checks),
        num_sampling=max(plan.num_sampling, width),
        width=width,
    )


def plan_atlas(
    dim: int,
    effort: float = 1.0,
    *,
    budget: Budget = NO_BUDGET,
    operations: float = 0.0,
    num_chains: int | None = None,
    has_scores: bool = True,
    doubt: int = 0,
    is_opaque: bool = False,
) -> AtlasPlan:
    """`operations` are an evaluation's. Each level of `doubt` makes a lean search four times as thorough.

    A density that `is_opaque` runs code that JAX cannot see into, and which may take any time.
    """
    validate.require("effort", effort, lambda value: (value >= 0.1) & (value <= 100), "between 0.1 and 100")
    # It takes scores to fit a large covariance from few draws.
    is_wide = dim > DENSE_DIM and has_scores
    full = _plan_survey(dim, effort, is_wide, has_scores)
    searched_ess = budget.searched_ess(math.inf if is_opaque else operations)
    num_scouts = _affordable_scouts(full, budget, searched_ess, operations, effort * 4**doubt)
    charting, share = (
        _plan_charting(dim, effort, has_scores, budget, operations),
        4 * num_scouts / full.num_scouts,
    )
    num_chains = num_chains or _usual_chains(dim, effort)
    usual_draws = 2000 if dim <= ROOMY_DIM else 1000 if dim <= CHARTABLE_DIM else 500
    # With no gradient: the effective draws at each temperature, for dozens of modes or a covariance.
    num_annealed = (1600 if dim <= ROOMY_DIM else max(800, 40 * dim)) * effort
    num_annealed *= 4 ** min(doubt, 0) * np.clip((searched_ess / 2**13) ** 0.5, 1, 4)
    return AtlasPlan(
        survey=dataclasses.replace(full, num_scouts=num_scouts, climbs_on=doubt > 0),
        charting=charting,
        # Enough to notice a few percent of the mass, then one percent, and then a few parts in a thousand.
        cross_checks=tuple(
            _scaled(
                _plan_smc(dim, _in_lanes(count * effort), num_moves, kept_share), share, least, budget.cap
            )
            for count, least, num_moves, kept_share in (
                (256, 64, 1, 0.6),
                (1024, 128, 1, 0.6),
                (2048, 256, 4, 0.7),
            )
        ),
        no_gradient_smc=_plan_smc(dim, round(max(min(num_annealed, budget.cap / 50), 32)), 1, 0.5),
        # One of each size, or a check of what the largest added. In many dimensions it costs too much.
        max_cross_checks=0 if is_wide else 3,
        ladder=_plan_ladder(dim, effort, _usual_chains(dim) * usual_draws),
        num_chains=num_chains,
        # Draws shrink as they get wider; fewer chains make up the total, as far as patience allows.
        num_draws=min(max(_usual_chains(dim) // num_chains, 1) * usual_draws, 20_000),
        searched_ess=searched_ess,
        num_sampling=sampling_chains(budget, _usual_chains(dim, effort)),
        # Under a small cap, or from a warm start, it is evaluations that count, and not time.
        free_chains=min(MOVE_OVERHEAD / (operations + CHAIN_OVERHEAD), budget.cap / 2**13) * (doubt >= 0),
    )
