"""The order of warm-up's stages, and the share of a cap that each may take.

The first stage in the list that has work to do runs once, and then the list is read again from the top. So a
later stage can send the work back to an earlier one, and a run can be saved between any two.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxscout._atlas.latents import EVALUATIONS_PER_FIT
from jaxscout._plan.sizes import LEAST_SCOUTS
from jaxscout._search.stopping import hints_at_modes
from jaxscout._warmup.charting import expect_rounds, needs_round, needs_trial_round, round_cost, run_round
from jaxscout._warmup.cross_check import can_do_without_cross_check, cross_check, needs_cross_check
from jaxscout._warmup.failures import audit_failures, has_new_failures, probe_reach
from jaxscout._warmup.high_points import chart_high_points, has_high_points
from jaxscout._warmup.hyperparameters import search_hyperparameters, wants_hyperparameters
from jaxscout._warmup.ladder import last_factoring, needs_ladder, needs_last_factoring, tune_ladder
from jaxscout._warmup.no_gradient import anneal_without_gradient
from jaxscout._warmup.state import Context, Warmup, first_warmup
from jaxscout._warmup.survey import chart_the_start, needs_wave, send_wave
from jaxscout._warmup.warm_start import has_earlier, start_warm


class Stage(NamedTuple):
    """Under a cap, a stage runs only if its `least_cost` fits within its `share` of the evaluations.

    One that `is_search` keeps to the box where the density works, and is cut short if it runs out.
    """

    name: str
    is_due: Callable[[Context, Warmup], bool]
    run: Callable[[Context, Warmup], Warmup]
    share: float
    least_cost: Callable[[Context, Warmup], float] = lambda context, warmup: 0
    is_search: bool = True


def _least_wave(context: Context, warmup: Warmup) -> float:
    return context.plan.survey.max_climb_iterations / 2 * context.plan.survey.num_scouts


def _least_marginal_search(context: Context, warmup: Warmup) -> float:
    return 2 * EVALUATIONS_PER_FIT * _least_wave(context, warmup)


def _least_cross_check(context: Context, warmup: Warmup) -> float:
    """Twenty stages, once there is an atlas to check."""
    return (
        20 * context.plan.cross_checks[0].evaluations_per_stage if warmup.atlas.num_rounds > 0 else math.inf
    )


def _least_round(context: Context, warmup: Warmup) -> float:
    """A further round must not crowd out a cross-check that matters."""
    has_atlas = warmup.atlas.num_rounds > 1 or warmup.atlas.cost < math.inf
    keeps_room = has_atlas and needs_cross_check(context, warmup) and not can_do_without_cross_check(warmup)
    return round_cost(context, warmup) + (_least_cross_check(context, warmup) if keeps_room else 0)


def _least_ladder(context: Context, warmup: Warmup) -> float:
    """It is begun only if all its rounds can be run."""
    plan = context.plan.ladder
    # A step of a dozen rungs takes about 64 evaluations.
    each = plan.num_warm * plan.steps_per_round * 64
    return each * (plan.max_rounds if warmup.ladder is None else 1)


def _is_unopened(context: Context, warmup: Warmup) -> bool:
    return warmup.charting is None


def _is_unchecked(context: Context, warmup: Warmup) -> bool:
    return bool(warmup.cross_check.is_due)


def _always_affordable(context: Context, warmup: Warmup) -> float:
    return -math.inf


WARM_START = Stage("warm start", has_earlier, start_warm, 0.15, _always_affordable)
START = Stage("first fit", _is_unopened, chart_the_start, 0.75, _always_affordable)
TRIAL_ROUND = Stage("charting", needs_trial_round, run_round, 0.3, round_cost)
SURVEY = Stage("survey", needs_wave, send_wave, 0.45, _least_wave)
ANNEALING = Stage("annealing", _is_unopened, anneal_without_gradient, 0.75, _always_affordable)
WARM_ANNEALING = Stage("second opinion", _is_unchecked, anneal_without_gradient, 0.75, _always_affordable)
ROUNDS = Stage("charting", needs_round, run_round, 0.7, _least_round, is_search=False)
HYPERPARAMETERS = Stage(
    "hyperparameters", wants_hyperparameters, search_hyperparameters, 0.6, _least_marginal_search
)
HIGH_POINTS = Stage("high points", has_high_points, chart_high_points, 0.8)
CROSS_CHECK = Stage("second opinion", needs_cross_check, cross_check, 0.7, _least_cross_check)
LAST_FACTORING = Stage("charting", needs_last_factoring, last_factoring, 0.7, round_cost, is_search=False)
LADDER = Stage("ladder", needs_ladder, tune_ladder, 0.7, _least_ladder)
AUDIT = Stage("checking failures", has_new_failures, audit_failures, 0.9, _always_affordable, is_search=False)

STAGES = (
    WARM_START,
    START,
    TRIAL_ROUND,
    HYPERPARAMETERS,
    SURVEY,
    ROUNDS,
    HIGH_POINTS,
    CROSS_CHECK,
    LAST_FACTORING,
    LADDER,
    AUDIT,
)
STAGES_WITHOUT_GRADIENT = WARM_START, ANNEALING, ROUNDS, WARM_ANNEALING, HIGH_POINTS, AUDIT


def doubt_of(warmup: Warmup) -> int:
    """While there are signs of several modes, each wave or cross-check makes the next more thorough.

    A warm start has a level less than a first wave, until it finds something new.
    """
    if warmup.is_lean:
        return -1
    has_signs = hints_at_modes(warmup.survey, warmup.peaks) or warmup.cross_check.is_doubtful
    return int(warmup.survey.num_waves + warmup.cross_check.num_runs) if has_signs else 0


def begin(context: Context) -> Warmup:
    density = context.problem.host
    expect_rounds(context)
    # A black box fails point by point, at no cost to the others, and no scout goes far.
    if density.evaluator.cost.is_fragile and density.evaluator.traced is not None:
        with density.meter.within(context.budget.cap / 10):
            density.meter.update(reach=probe_reach(density, context.problem.starts.T))
    return first_warmup(context)


def due_stage(context: Context, warmup: Warmup) -> Stage | None:
    """The first with work to do that the cap allows."""
    spent, cap = context.density.meter.num_evaluations, context.budget.cap
    for stage in STAGES if context.density.has_scores else STAGES_WITHOUT_GRADIENT:
        if stage.is_due(context, warmup) and spent + stage.least_cost(context, warmup) <= stage.share * cap:
            return stage
    return None


def run_stage(stage: Stage, context: Context, warmup: Warmup) -> Warmup:
    meter = context.density.meter
    with meter.within(stage.share * context.budget.cap, is_confined=stage.is_search):
        warmup = stage.run(context, warmup)
    # These know for themselves whether it mattered.
    is_cut = meter.is_exhausted and stage.is_search and stage not in (CROSS_CHECK, WARM_START)
    return warmup._replace(is_search_cut=warmup.is_search_cut or is_cut)


def is_search_cut(context: Context, warmup: Warmup) -> bool:
    """At the end of warm-up: whether the cap left undone what the search would have done."""
    if warmup.is_search_cut or not warmup.are_climbed:
        return True
    if not context.density.has_scores or context.budget.max_evaluations is None:
        return False
    return bool(
        warmup.survey.num_scouts < LEAST_SCOUTS * 4 ** min(doubt_of(warmup), 0)
        or needs_wave(context, warmup)
        or needs_ladder(context, warmup)
        or (needs_cross_check(context, warmup) and not can_do_without_cross_check(warmup))
    )
