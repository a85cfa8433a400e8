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
    DEFAULT_TARGET,
    MOVE_OVERHEAD,
    NO_BUDGET,
    Budget,
    is_cheap,
    power_of_two,
    sampling_chains,
    short_chains,
    warm_chains_within,
)
from jaxscout._plan.charting import BLOCK
from jaxscout._plan.search import TRIES_PER_START
from jaxscout._plan.tempering import SMC_LEAPFROG_STEPS

# Up to here a few thousand points fill the space around a target.
ROOMY_DIM = 4
# Up to here a few dozen charts can cover a curved target, and jumps do most of the work.
CHARTABLE_DIM = 16
# Beyond this, dense charts cost more than they gain, and a round has too few draws to fit one.
DENSE_DIM = 200
# Such charts have so many directions beside the diagonal. More could not be told from noise.
LOW_RANK = 32
# Full batches are multiples of this, which fills vector lanes and divides among devices.
LANES = 64
# Fewer scouts than this would often miss a basin with a tenth of the space.
LEAST_SCOUTS = 32
# The antithetic pairs that stand for a mean-field Gaussian.
MEAN_FIELD_PAIRS = 8
# In operations: a second, and the search's own work for each coordinate of each point that it evaluates.
_SECOND, _SEARCH_OVERHEAD = 2**30, 160
# Of the particles. With fewer left effective after a stage, one move would not part their copies.
_LEAST_KEPT_SHARE = 0.25


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class SurveyPlan:
    num_scouts: int
    capacity: int
    max_climb_iterations: int
    num_fit_pairs: int
    fit_tolerance: float
    begins_mean_field: bool
    seeks_small_basins: bool
    rank: int | None
    # With a few modes known, further ones are likely, and worth this many tries each to find.
    tries_among_modes: int = 512
    # The last few scouts are not worth an iteration each.
    least_climbing: float = 0.03

    @property
    def scout_cost(self) -> int:
        """The evaluations to allow for a scout, with the tries for its start and its share of the fits."""
        return 2 * self.max_climb_iterations

    @property
    def patience(self) -> int:
        """Fits in a row that find no new summit, before the rest of a wave is given up."""
        return int(np.clip(self.num_scouts // 8, 4, 8))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class ChartingPlan:
    """`free_chains` are as many chains as cost what the host spends on a move anyway. To save one evaluation
    of each effective draw saves `worth_of_a_draw` in all. A step costs `step_overhead` beyond its moves.
    """

    num_chains: int
    max_chains: int
    free_chains: float
    least_steps: int
    pool_size: int
    draws_per_chart: int
    grows_freely: bool
    patches_tails: bool
    is_one_to_a_mode: bool
    tail_choices: tuple[float, ...]
    emphasis_power: float
    step_overhead: int
    local_floor: float
    worth_of_a_draw: float
    max_leapfrog_steps: int
    max_rounds: int
    least_strides: int


@dataclasses.dataclass(frozen=True, kw_only=True)
class SMCPlan:
    num_particles: int
    num_moves: int
    kept_share: float
    max_stages: int
    only_walks: bool = False

    @property
    def evaluations_per_stage(self) -> int:
        """A move is a trajectory, and then as many differential-evolution steps as there are moves."""
        return self.num_particles * self.num_moves * (SMC_LEAPFROG_STEPS + 1 + self.num_moves)

    def within(self, evaluations: float, num_stages: float, least: float) -> "SMCPlan | None":
        """With as many of its particles as the `evaluations` buy, unless they would be fewer than `least`."""
        count = self.num_particles * min(evaluations / (num_stages * self.evaluations_per_stage), 1)
        if not count >= min(least, self.num_particles):
            return None
        return dataclasses.replace(
            self, num_particles=int(min(self.num_particles, count // LANES * LANES or LANES))
        )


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

    The `survey` is that of a full wave. The search may take `least_search` evaluations however short the run
    is. A batch of `width` points costs what one point does.
    """

    survey: SurveyPlan
    charting: ChartingPlan
    cross_checks: tuple[SMCPlan, ...]
    no_gradient_smc: SMCPlan
    ladder: LadderPlan
    num_chains: int
    num_draws: int
    num_sampling: int
    least_search: float
    width: int = 1

    def wave_within(self, evaluations: float, cap: float = math.inf) -> SurveyPlan:
        """A wave may have a fifth of a `cap`, and is otherwise never too small to be of use."""
        full = self.survey
        wanted = max(evaluations / full.scout_cost, LEAST_SCOUTS, self.width)
        count = min(power_of_two(min(wanted, max(cap / 200, self.width)), 8, 2**30), full.num_scouts)
        tries = full.tries_among_modes if wanted > 2 * full.num_scouts else TRIES_PER_START
        return dataclasses.replace(full, num_scouts=count, tries_among_modes=tries)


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
        rank=LOW_RANK if is_wide else None,
    )


def _plan_charting(
    dim: int,
    effort: float,
    is_wide: bool,
    has_scores: bool,
    budget: Budget,
    operations: float,
    num_integers: int,
) -> ChartingPlan:
    is_chartable, usual = dim <= CHARTABLE_DIM, _usual_chains(dim, effort)
    most = max(usual // 8, 16) if is_wide else usual
    # Warm-up needs a few chains to tell noise from signal. On a cheap density, more are nearly free.
    is_free = is_cheap(operations) and is_chartable
    num_chains = min(max(short_chains(budget, most), 32 if is_free else 16), warm_chains_within(budget, most))
    # Under a small cap it is evaluations that count, and not time.
    free_chains = min(MOVE_OVERHEAD / (operations + CHAIN_OVERHEAD), budget.cap / 2**13)
    return ChartingPlan(
        num_chains=num_chains,
        max_chains=warm_chains_within(budget, most),
        free_chains=free_chains,
        # A fit to scores needs a few draws for each dimension, or for each direction that it keeps.
        least_steps=power_of_two(3 * min(dim, 100) / num_chains, 8, BLOCK)
        if has_scores and not is_free
        else BLOCK,
        # The most draws that a fit uses. Small charts need fewer, and with no gradient all rests on them.
        pool_size=round(2048 * min(dim, 4 if has_scores else 8) * max(effort, 1)),
        # With fewer, a chart's covariance is mostly noise.
        draws_per_chart=8 * dim + 24,
        # Otherwise each chart slows the local moves too, so growth goes on only while jumps gain from it.
        # Among integers, further charts would only trace the edges of their cells.
        grows_freely=is_chartable and not num_integers,
        # Only a long run meets a thin tail often, and only in a roomy space can a chart cover one.
        patches_tails=dim <= ROOMY_DIM and is_free and budget.expected_ess > 16 * DEFAULT_TARGET,
        # In many dimensions, two charts would part a mode's draws between them, and trap the chains.
        is_one_to_a_mode=is_wide,
        # Degrees of freedom, from a Cauchy's to the heaviest tail that still suits a Gaussian target.
        tail_choices=tuple(np.geomspace(1, max(2 + 2 * dim, 6 * dim - 16), 12).tolist()),
        # Draws count by this power of p / q, which is mostly noise in high dimension.
        emphasis_power=min(0.5, 3 / dim),
        # Short rounds cannot show the rare places where jumps leave a chain stuck.
        local_floor=2 / 3 if is_free or not has_scores else 6,
        # To keep and check a draw takes about as long as a cheap evaluation.
        step_overhead=int(is_cheap(operations)),
        # The host's time on chains that are few only for R-hat's sake is not worth evaluations.
        worth_of_a_draw=budget.expected_ess * (1 + free_chains / short_chains(budget, usual)),
        # With hundreds of chains, longer trajectories would buy more effective draws than anyone waits for.
        max_leapfrog_steps=int(np.clip(2**16 // num_chains, 256, 1024)),
        # More effort brings more charts, which take more rounds to grow.
        max_rounds=round(30 * max(effort, 1) ** 0.5),
        # A step tries each integer about once alone, and once with others.
        least_strides=2 * num_integers,
    )


def _plan_smc(dim: int, num_particles: int, num_moves: int, kept_share: float) -> SMCPlan:
    # Stages grow with the root of the dimension, and with the log of the reference's excess width.
    max_stages = round(100 * dim**0.5)
    return SMCPlan(
        num_particles=num_particles, num_moves=num_moves, kept_share=kept_share, max_stages=max_stages
    )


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


def at_width(plan: AtlasPlan, width: int) -> AtlasPlan:
    """For a device on which `width` points cost what one does.

    Warm-up keeps one number of chains, and so one program.
    """
    survey, num_chains = plan.survey, max(plan.charting.num_chains, width)

    def widened(smc: SMCPlan) -> SMCPlan:
        """More particles leave as many effective ones after a longer stage."""
        kept_share = max(smc.kept_share * min(smc.num_particles / width, 1), _LEAST_KEPT_SHARE)
        return dataclasses.replace(smc, num_particles=max(smc.num_particles, width), kept_share=kept_share)

    return dataclasses.replace(
        plan,
        # Half of a wave that only fills the device must finish.
        survey=dataclasses.replace(survey, num_scouts=max(survey.num_scouts, width), least_climbing=0.25),
        charting=dataclasses.replace(plan.charting, num_chains=num_chains, max_chains=num_chains),
        cross_checks=tuple(map(widened, plan.cross_checks)),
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
    num_integers: int = 0,
) -> AtlasPlan:
    """For a density that takes so many `operations`."""
    validate.require("effort", effort, lambda value: (value >= 0.1) & (value <= 100), "between 0.1 and 100")
    # It takes scores to fit a large covariance from few draws.
    is_wide = dim > DENSE_DIM and has_scores
    num_chains = num_chains or _usual_chains(dim, effort)
    usual_draws = 2000 if dim <= ROOMY_DIM else 1000 if dim <= CHARTABLE_DIM else 500
    # A second's worth, or half of the least that the draws can cost.
    least_search = max(_SECOND / (operations + CHAIN_OVERHEAD + _SEARCH_OVERHEAD * dim), budget.expected_ess)
    # With no gradient: the effective draws at each temperature, for dozens of modes or a covariance.
    num_annealed = (1600 if dim <= ROOMY_DIM else max(800, 40 * dim)) * effort
    num_annealed *= np.clip((least_search / 2**13) ** 0.5, 1, 4)
    # Chains that stride need no close fit of the charts, so a few hundred only have to find the modes. No
    # chart fits many integers well enough to draw from.
    only_walks = num_integers > 0 and dim > CHARTABLE_DIM
    if num_integers:
        num_annealed = (256 if only_walks else 512) * effort
    annealing = _plan_smc(dim, round(max(min(num_annealed, budget.cap / 50), 32)), 1, 0.5)
    # Enough to notice a few percent of the mass, then one percent, and then a few parts in a thousand. In
    # many dimensions, annealing takes too many stages.
    sizes = () if is_wide else ((256, 1, 0.6), (1024, 1, 0.6), (2048, 4, 0.7))
    return AtlasPlan(
        survey=_plan_survey(dim, effort, is_wide, has_scores),
        charting=_plan_charting(dim, effort, is_wide, has_scores, budget, operations, num_integers),
        cross_checks=tuple(
            _plan_smc(dim, _in_lanes(count * effort), moves, kept) for count, moves, kept in sizes
        ),
        no_gradient_smc=dataclasses.replace(annealing, only_walks=only_walks),
        ladder=_plan_ladder(dim, effort, _usual_chains(dim) * usual_draws),
        num_chains=num_chains,
        # Draws shrink as they get wider; fewer chains make up the total, as far as patience allows.
        num_draws=min(max(_usual_chains(dim) // num_chains, 1) * usual_draws, 20_000),
        num_sampling=sampling_chains(budget, _usual_chains(dim, effort)),
        least_search=effort * least_search,
    )
