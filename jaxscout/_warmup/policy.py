"""The whole policy of warm-up: which stage runs when, and what the search may spend.

Chains get mixing from the start first. Only then does the search challenge them, and only a mode that chains
have confirmed buys more search. The first stage in the list that has work to do runs once, and the list is
then read again from the top. So a later stage can send the work back to an earlier one, and a run can be
saved between any two.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxscout._map.density import opens_a_neck
from jaxscout._moves.integers import fit_integers
from jaxscout._numerics.noise import Stream, derive_generator
from jaxscout._plan.budget import ESS_PER_EVALUATION, is_worth_compiling
from jaxscout._plan.charting import CONFIRMING_ROUNDS, ENOUGH_JUMP_RATE, FEW_JUMPS, LEAST_COST, POOR_COST
from jaxscout._plan.checks import LARGEST_ROUNDING, ROUNDING_MARGIN
from jaxscout._plan.reparameterisation import MAP_PAYBACK, NUM_PROBED, USUAL_COST
from jaxscout._plan.search import CLEAR_DIFFERENCE, LEAST_SHARED, MAX_WAVES
from jaxscout._plan.sizes import CHARTABLE_DIM, DENSE_DIM, LANES, LEAST_SCOUTS, ROOMY_DIM
from jaxscout._plan.tempering import SMC_LEAPFROG_STEPS
from jaxscout._tempering.ladder_tuning import needs_ladder_round
from jaxscout._warmup.charting import round_cost, run_round
from jaxscout._warmup.factoring import factor, with_blocks
from jaxscout._warmup.failures import audit_failures
from jaxscout._warmup.folding import with_crossing
from jaxscout._warmup.hub_modes import LEAST_SEARCH, search_hubs
from jaxscout._warmup.ladder import tune_ladder
from jaxscout._warmup.no_gradient import anneal_without_gradient
from jaxscout._warmup.reparameterising import reparameterise
from jaxscout._warmup.rounds import Pool, is_worth_a_round
from jaxscout._warmup.searching import anneal_beside, climb_high_points, fit_the_start, send_scouts
from jaxscout._warmup.state import NEVER, Context, Warmup
from jaxscout._warmup.umbrella import chart_the_tails, check_the_tails
from jaxscout._warmup.warm_start import start_warm

# The search waits so many rounds at most for the chains to mix.
_FIRST_ROUNDS = 4
# Until it has confirmed a mode, the search may cost this share of the rest of the run, if that is more than
# its least. Of whatever it may cost, waves leave the second share to annealing.
_SEARCH_SHARE, _ANNEALING_SHARE = 0.5, 1 / 3
# Among several modes, an annealing that fell short would end in a warning. To settle that doubt, the search
# may cost this many times more.
_SETTLING = 4
# One annealing of each size, or a check of what the largest added. One from afar that fell short is extra.
_MOST_CROSS_CHECKS = 3
# In evaluations for an effective draw: an atlas of several modes that is dearer than this tries block jumps.
_FACTORING_COST = 100


def allowance(context: Context, warmup: Warmup, share: float = 1.0) -> float:
    """The evaluations that the search may still spend, within a `share` of its whole.

    Mass that annealing has shown to be missing is sought at any cost.
    """
    survey, cost = warmup.survey, np.inf if warmup.charting is None else warmup.atlas.cost
    # A young atlas, or one in a false mode, overstates what the draws will cost.
    drawing = context.budget.expected_ess * min(cost, 1 / ESS_PER_EVALUATION)
    rest = context.meter.num_evaluations - survey.num_evaluations + drawing
    whole = max(context.plan.least_search, _SEARCH_SHARE * rest)
    whole *= 1 if context.coordinates.is_crossed else survey.earnings
    if warmup.cross_check.num_runs and warmup.cross_check.is_due and _has_modes(context, warmup):
        whole *= _SETTLING
    return np.inf if warmup.cross_check.is_doubtful else float(share * whole - survey.num_evaluations)


def _is_unopened(context: Context, warmup: Warmup) -> bool:
    return warmup.charting is None


def _is_warm(context: Context, warmup: Warmup) -> bool:
    return warmup.charting is None and context.earlier is not None


def _is_unmixed(context: Context, warmup: Warmup) -> bool:
    """Chains that drift for long have begun in a false mode, which the search will show more cheaply."""
    has_room = warmup.num_rounds < min(_FIRST_ROUNDS, context.plan.charting.max_rounds)
    is_drifting = warmup.num_rounds == 0 or (
        warmup.atlas.cost == np.inf and 8 * round_cost(context, warmup) < allowance(context, warmup)
    )
    # Scouts fall down a funnel's neck, unless it has been mapped away first.
    is_unmixed = is_drifting or _wants_reparameterisation(context, warmup)
    return bool(warmup.survey.num_waves == 0 and has_room and is_unmixed)


def _has_high_points(context: Context, warmup: Warmup) -> bool:
    """The user's starts are climbed once, the first of them by the first wave if there is one. So is any
    point that the run has evaluated, if it is above the chains and the atlas does not cover it; or if the
    chains are drifting up from the known peaks, which an optimiser does far faster.
    """
    charting, seen, examined = warmup.atlas, context.meter.seen, warmup.survey.examined
    if warmup.survey.is_cut or examined == -np.inf:
        return not warmup.survey.is_cut and (len(context.problem.starts) > 1 or not context.host.has_scores)
    point, height, _ = context.coordinates.enter(
        seen.highest_point[:, None], seen.highest, context.host.periods
    )
    is_new = seen.highest > examined + 1 and charting.num_rounds > 0
    is_above = height[0] > charting.chains.logdensity.max() + 1 and charting.is_uncharted(point, height)[0]
    has_left = height[0] > warmup.survey.peaks.heights.max() + CLEAR_DIFFERENCE + len(point)
    return bool(is_new and (is_above or (has_left and charting.cost == np.inf)))


def _has_modes(context: Context, warmup: Warmup) -> bool:
    """Peaks that trajectories cross are no sign of modes. If chains fail to cross them, R-hat shows it."""
    return bool(warmup.survey.num_modes > 1 and not context.coordinates.is_crossed)


def _needs_wave(context: Context, warmup: Warmup) -> bool:
    """The first always goes. Another does while it is expected to find a mode, and the allowance buys it."""
    survey, plan = warmup.survey, context.plan.survey
    # Block jumps reach the modes that there is no room for, and each annealing earns a wave more.
    is_full = survey.peaks.fill(plan) or (
        survey.is_full(plan) and warmup.atlas.parameters.factored is not None
    )
    has_room = not is_full and survey.num_waves < MAX_WAVES + warmup.cross_check.num_runs
    is_allowed = allowance(context, warmup, 1 - _ANNEALING_SHARE) > plan.scout_cost * LEAST_SCOUTS
    is_promising = survey.is_promising and not context.coordinates.is_crossed
    return bool(survey.num_waves == 0 or (has_room and is_allowed and is_promising))


def _needs_hub_search(context: Context, warmup: Warmup) -> bool:
    """Once: where there are too many dimensions to anneal, or where jumps fail between known modes."""
    charting, dim = warmup.atlas, len(context.starts)
    is_plain = context.coordinates.symmetry is None and charting.parameters.factored is None
    is_split = warmup.survey.num_modes > 1 and charting.num_rounds > 0 and charting.jump_rate < FEW_JUMPS
    is_open = warmup.retries.hyperparameters < NEVER and is_plain
    return bool(is_open and (dim > DENSE_DIM or (dim > 2 * CHARTABLE_DIM and is_split)))


def _needs_round(context: Context, warmup: Warmup) -> bool:
    charting, plan = warmup.atlas, context.plan.charting
    if warmup.num_thaws and charting.growth.has_grown and charting.num_rounds < plan.max_rounds:
        # Sampling has shown that these rounds understate the cost, and a growing atlas still misses mass.
        return True
    return bool(is_worth_a_round(plan, charting, round_cost(context, warmup)))


def _wants_reparameterisation(context: Context, warmup: Warmup) -> bool:
    """Where the atlas alone does poorly, and the draws would repay the attempt."""
    charting, retries = warmup.atlas, warmup.retries
    saving = min(context.budget.expected_ess * (charting.cost - 2 * LEAST_COST), context.meter.room / 2)
    # A round that drifts has measured no cost. Just after a map, that is no reason for another.
    is_known = charting.cost < np.inf or not charting.parameters.coordinates.reparameterisation.learnt.layers
    # Only the first attempt comes before the search.
    is_waiting = warmup.survey.num_waves == 0 and retries.reparameterisation > 0
    is_possible = (
        context.host.has_scores
        and len(context.starts) > ROOMY_DIM
        and charting.parameters.factored is None
        and not context.coordinates.is_crossed
    )
    is_due = warmup.num_rounds >= retries.reparameterisation and is_known and not is_waiting
    is_worth = charting.jump_rate < ENOUGH_JUMP_RATE and saving > max(
        USUAL_COST, MAP_PAYBACK * retries.map_cost
    )
    return bool(is_possible and is_due and is_worth)


def _wants_blocks(context: Context, warmup: Warmup) -> bool:
    """Where the atlas hardly joins its modes, has no room for them, or has twice been shown to lack mass."""
    charting, survey, check = warmup.atlas, warmup.survey, warmup.cross_check
    is_slow = charting.jump_rate < 4 * FEW_JUMPS and charting.cost > _FACTORING_COST
    is_poor = is_slow and charting.num_rounds >= CONFIRMING_ROUNDS and survey.peaks.is_notable.sum() > 1
    is_short = survey.is_full(context.plan.survey) or (check.is_doubtful and check.num_runs > 1)
    is_due = 1 < len(context.starts) <= DENSE_DIM and warmup.num_rounds >= warmup.retries.blocks
    return bool(is_due and (is_poor or is_short) and not context.coordinates.is_crossed)


def _wants_crossing(context: Context, warmup: Warmup, pool: Pool) -> bool:
    """Where jumps fail, and much of the atlas lies beyond the fold's walls: the copies are not apart."""
    (mapping, symmetry), charting = context.coordinates, warmup.atlas
    is_possible = symmetry is not None and not (context.coordinates.is_crossed or mapping.learnt.layers)
    is_poor = pool.scores is not None and charting.jump_rate < FEW_JUMPS and charting.cost > _FACTORING_COST
    # A lone chart reaches over the walls also while its chains are leaving a false mode.
    is_poor &= (
        warmup.survey.peaks.is_notable.sum() > 1
        and charting.chains.logdensity.max() < warmup.survey.peaks.heights.max() + CLEAR_DIFFERENCE
    )
    return bool(is_possible and is_poor and np.mean(pool.jump_log_weights == -np.inf) > LEAST_SHARED)


def with_parts(context: Context, warmup: Warmup, pool: Pool) -> Warmup:
    """Fit the optional parts to some draws. One that loses is tried again after a doubling delay."""
    retries, charting, before = warmup.retries, warmup.atlas, context.meter.num_evaluations
    factored, tried = charting.parameters.factored, None
    has_lost = factored is not None and charting.tuning.block_evaluations == 0
    wants_fit = _wants_blocks(context, warmup) if factored is None else factored.latents is None
    if charting.parameters.integers is not None:
        integers = fit_integers(context.problem, context.density, charting.charts, pool.points)
        tried = warmup._replace(
            charting=charting._replace(parameters=charting.parameters._replace(integers=integers))
        )
    elif _wants_crossing(context, warmup, pool):
        tried = with_crossing(context, warmup, pool)
    elif _wants_reparameterisation(context, warmup) and len(pool.logdensity) > NUM_PROBED / 2:
        retries = (tried := reparameterise(context, warmup, pool)).retries
    elif has_lost or (wants_fit and not (tried := factor(context, warmup, pool))):
        retries = retries._replace(blocks=max(2 * warmup.num_rounds, retries.blocks))
        tried = warmup._replace(charting=with_blocks(charting, None))
    charting = (warmup := tried or warmup).atlas
    spent = charting.num_evaluations + (context.meter.num_evaluations - before)
    return warmup._replace(charting=charting._replace(num_evaluations=spent), retries=retries)


def _round(context: Context, warmup: Warmup) -> Warmup:
    return with_parts(context, *run_round(context, warmup))


def _needs_cross_check(context: Context, warmup: Warmup) -> bool:
    """Where the modes are too many to chart, only block jumps can reach what annealing found missing."""
    check, has_blocks = warmup.cross_check, warmup.atlas.parameters.factored is not None
    most = 1 if warmup.survey.peaks.fill(context.plan.survey) and not has_blocks else _MOST_CROSS_CHECKS
    is_due = check.is_due and check.num_runs < most + has_blocks + (most > 1 and check.is_narrowed)
    # The least annealing has a few stages of one batch of particles.
    is_allowed = allowance(context, warmup) > 4 * LANES * (SMC_LEAPFROG_STEPS + 2)
    return bool(is_due and is_allowed and context.plan.cross_checks and warmup.atlas.num_rounds > 0)


def _needs_ladder(context: Context, warmup: Warmup) -> bool:
    if warmup.ladder is None:
        return warmup.cross_check.is_doubtful
    return bool(needs_ladder_round(context.plan.ladder, warmup.ladder))


def _has_unchecked_tails(context: Context, warmup: Warmup) -> bool:
    return bool(warmup.cross_check.is_due)


def _is_under_an_umbrella(context: Context, warmup: Warmup) -> bool:
    return warmup.charting is not None and warmup.annealing is not None


def _has_new_failures(context: Context, warmup: Warmup) -> bool:
    return bool(context.meter.num_failures > warmup.num_audited)


def _least_wave(context: Context, warmup: Warmup) -> float:
    plan = context.plan.wave_within(allowance(context, warmup, 1 - _ANNEALING_SHARE), context.budget.cap)
    return plan.max_climb_iterations / 2 * plan.num_scouts


def _least_ladder(context: Context, warmup: Warmup) -> float:
    """It is begun only if all its rounds can be run. A step of a dozen rungs takes about 64 evaluations."""
    plan = context.plan.ladder
    return plan.num_warm * plan.steps_per_round * 64 * (plan.max_rounds if warmup.ladder is None else 1)


class Stage(NamedTuple):
    """Under a cap, a stage runs only if its `least_cost` fits within its `share` of the evaluations.

    One that `is_search` spends the allowance, up to the share `of_allowance`. It keeps to the box where the
    density works, and leaves the search cut short if the cap stops it.
    """

    name: str
    is_due: Callable[[Context, Warmup], bool]
    run: Callable[[Context, Warmup], Warmup]
    share: float
    least_cost: Callable[[Context, Warmup], float] = lambda context, warmup: -math.inf
    is_search: bool = False
    of_allowance: float = 1.0


_ROUNDS = Stage("adapting", _needs_round, _round, 0.7, round_cost)
_HIGH_POINTS = Stage("high points", _has_high_points, climb_high_points, 0.8, is_search=True)
_ANNEALING = Stage("annealing", _is_unopened, anneal_without_gradient, 0.75, is_search=True)
_AUDIT = Stage("checking failures", _has_new_failures, audit_failures, 0.9)
STAGES = (
    Stage("warm start", _is_warm, start_warm, 0.75),
    Stage("first fit", _is_unopened, fit_the_start, 0.75),
    Stage("adapting", _is_unmixed, _round, 0.25, round_cost),
    _HIGH_POINTS,
    Stage("hyperparameters", _needs_hub_search, search_hubs, 0.6, lambda *_: LEAST_SEARCH, True),
    Stage("searching", _needs_wave, send_scouts, 0.55, _least_wave, True, 1 - _ANNEALING_SHARE),
    _ROUNDS,
    Stage("annealing", _needs_cross_check, anneal_beside, 0.7, is_search=True),
    Stage("tempering", _needs_ladder, tune_ladder, 0.7, _least_ladder),
    _AUDIT,
)
# With no gradient there is no optimiser, so annealing is the search, and its last mixture the first atlas.
STAGES_WITHOUT_GRADIENT = (
    _ANNEALING,
    Stage("charting tails", _is_under_an_umbrella, chart_the_tails, 0.7, is_search=True),
    _ROUNDS,
    _HIGH_POINTS,
    Stage("checking tails", _has_unchecked_tails, check_the_tails, 0.7, is_search=True),
    _AUDIT,
)
# Neither an optimiser nor a walk can climb over integers.
STAGES_WITH_INTEGERS = (_ANNEALING, _ROUNDS, _AUDIT)


def in_context(context: Context, warmup: Warmup) -> Context:
    """What the next stage is given, from what every stage is."""
    context = context._replace(rng=derive_generator(context.seed, Stream.WARMUP, warmup.num_stages))
    if (charting := warmup.charting) is None:
        return context
    # What is still to come is too uncertain to count.
    is_long = context.is_long or is_worth_compiling(charting.num_evaluations, len(charting.chains.logdensity))
    return context._replace(coordinates=charting.parameters.coordinates, is_long=bool(is_long))


def _is_hopeless(context: Context, warmup: Warmup) -> bool:
    """As where a density is improper: even its highest value is rounding error, or chains have run away."""
    if context.meter.reading.soundness.baseline > ROUNDING_MARGIN * LARGEST_ROUNDING:
        return True
    is_poor = warmup.atlas.num_rounds >= CONFIRMING_ROUNDS and warmup.atlas.cost > POOR_COST
    return bool(is_poor and context.problem.has_run_away(warmup.atlas.chains.points.T).any())


def due_stage(context: Context, warmup: Warmup) -> Stage | None:
    """The first with work to do that the cap allows; or None, once warm-up is over."""
    spent, cap = context.meter.num_evaluations, context.budget.cap
    if warmup.survey.num_waves > 0 and _is_hopeless(context, warmup):
        return None
    without = STAGES_WITH_INTEGERS if context.problem.num_integers else STAGES_WITHOUT_GRADIENT
    for stage in STAGES if context.host.has_scores else without:
        if stage.is_due(context, warmup) and spent + stage.least_cost(context, warmup) <= stage.share * cap:
            return stage
    return None


def run_stage(stage: Stage, context: Context, warmup: Warmup) -> Warmup:
    meter, before = context.meter, context.meter.num_evaluations
    learnt = context.coordinates.reparameterisation.learnt
    has_neck = (
        stage.is_search and warmup.charting is not None and opens_a_neck(learnt, warmup.atlas.chains.points)
    )
    context = context._replace(allowance=allowance(context, warmup, stage.of_allowance), has_neck=has_neck)
    with meter.within(
        stage.share * context.budget.cap, is_confined=stage.is_search or warmup.charting is None
    ):
        after = stage.run(context, warmup)._replace(num_stages=warmup.num_stages + 1)
    if not stage.is_search:
        return after
    # An annealing that the cap stops is only a check that was not made, unless there are signs of modes.
    is_cut = meter.is_exhausted and (stage.run is not anneal_beside or _has_modes(context, after))
    survey = after.survey
    spent = survey.num_evaluations + meter.num_evaluations - before
    return after._replace(survey=survey._replace(num_evaluations=spent, is_cut=survey.is_cut or is_cut))


def is_search_cut(context: Context, warmup: Warmup) -> bool:
    """At the end of warm-up: whether a cap left undone what the search would have done."""
    if warmup.survey.is_cut or not context.host.has_scores or context.budget.max_evaluations is None:
        return bool(warmup.survey.is_cut)
    is_small = warmup.survey.num_scouts < LEAST_SCOUTS
    return bool(is_small or _needs_wave(context, warmup) or _needs_ladder(context, warmup))
