"""The search challenges the atlas. A searcher only offers candidates, and chains confirm the modes."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxscout._density.host import Differences, HostDensity
from jaxscout._mixture.charts import mixed, used
from jaxscout._mixture.distribution import whiten
from jaxscout._mixture.factored import standing
from jaxscout._mixture.growth import jump_ceiling
from jaxscout._moves.sweep import sweep
from jaxscout._numerics.arrays import logsumexp
from jaxscout._numerics.backend import Steps, put
from jaxscout._numerics.lbfgs import climb
from jaxscout._numerics.low_rank import LowRank
from jaxscout._plan.charting import BLOCK
from jaxscout._plan.search import CLEAR_DIFFERENCE, CLIFF_WIDTHS, NOTABLE_LOG_MASS
from jaxscout._plan.sizes import LANES, LEAST_SCOUTS, SMCPlan, SurveyPlan
from jaxscout._plan.tempering import MAX_MISSING, PARTICLES_PER_DIMENSION, RUGGED_LONE_SCOUTS
from jaxscout._search.annealing import (
    CrossCheck,
    expected_stages,
    island_weights,
    narrowed,
    stages_by_heights,
)
from jaxscout._search.collecting import refitted, with_fits
from jaxscout._search.confirming import confirm
from jaxscout._search.mean_field import probe_widths_by_scores
from jaxscout._search.peaks import Scouts, scouts_at
from jaxscout._search.survey import Survey
from jaxscout._search.waves import SearchArea, send_wave
from jaxscout._search.widths import probe_widths
from jaxscout._tempering.gradient_move import anneal
from jaxscout._tempering.path import Logistic
from jaxscout._warmup.folding import are_copies, with_pivots, with_symmetry
from jaxscout._warmup.rounds import Charting
from jaxscout._warmup.state import Context, Warmup, reopened
from jaxscout.base import Numeric

# In widths: short enough for a slope, and long enough to stand above a solver's noise.
_DIFFERENCE_STEP = 1e-3
_MOST_CLIMBS, _ITERATIONS_PER_CLIMB = 8, 25
# The most annealed particles from which chains try to reach the atlas, and their steps between looks.
_MOST_RETURNING, _STEPS_AT_ONCE = 256, 2


def _off_the_cliff(context: Context, point: Numeric) -> Numeric:
    """Climb from a point (d, 1) for as long as it lies on a cliff, where no variational fit can begin.

    The curvature there says nothing of any peak, so the climb is in the user's units. Going no further than
    the cliff's edge keeps the point out of a funnel's neck.
    """
    density, units = context.density, LowRank.diagonal(np.ones_like(point[:, 0]))
    for _ in range(_MOST_CLIMBS):
        widths = probe_widths_by_scores(density, point[:, 0])[0]
        if not np.mean((widths * density.values_and_scores(point)[1][:, 0]) ** 2) > CLIFF_WIDTHS**2:
            break
        point = climb(density, point, point, units, _ITERATIONS_PER_CLIMB)[0].points
    return point


def fit_the_start(context: Context, warmup: Warmup) -> Warmup:
    """The first chart is the Gaussian nearest to the user's first start."""
    point, plan = _off_the_cliff(context, context.starts[:, :1])[:, 0], context.plan.survey
    with context.meter.sparing(0.1):
        peaks = with_fits(plan, context.density, warmup.survey.peaks, [context.landscape.fit(plan, point)])
    return reopened(context, warmup._replace(survey=Survey(peaks)))


def _as_sampled(warmup: Warmup) -> Survey:
    """A mean-field fit may fall short of its peak's mass by far more than its slack allows for.

    Chains that have stayed at the only peak have measured that mass, at about the middle of what it may be.
    """
    peaks, charting = warmup.survey.peaks, warmup.atlas
    if not (charting.charts.is_low_rank and charting.num_rounds > 0 and peaks.is_kept.sum() == 1):
        return warmup.survey
    slot, centre = peaks.heaviest, charting.charts.means[0]
    has_stayed = whiten(peaks.charts, slot, centre[:, None])[1][0] < len(centre) / 4
    slack = np.fmax(
        peaks.slacks[slot], has_stayed * 2 * (charting.coverage.log_evidence - peaks.log_masses[slot])
    )
    return warmup.survey._replace(peaks=peaks._replace(slacks=put(peaks.slacks, slot, slack)))


def _challenged(
    context: Context, warmup: Warmup, plan: SurveyPlan, scouts: Scouts, wave: int, density: Any = None
) -> Warmup:
    """Give a chart to each place that the `scouts` lead to, and from which no chain reaches the atlas."""
    charting, before = warmup.atlas, warmup.survey.peaks
    known = context.host if density is None else density, charting.parameters, charting.coverage.ceiling
    survey, apart = confirm(context.rng, plan, *known, _as_sampled(warmup), scouts, wave)
    warmup = warmup._replace(survey=survey)
    if not len(apart.heights):
        return warmup
    peaks = survey.peaks.take(np.flatnonzero(~(is_copy := are_copies(context.coordinates, survey.peaks))))
    context = context._replace(coordinates=with_pivots(context.coordinates, peaks))
    if is_copy.any():
        return reopened(
            context, warmup._replace(survey=survey._replace(peaks=refitted(plan, context.landscape, peaks)))
        )
    old, odds = used(charting.charts), np.exp(apart.log_masses - logsumexp(before.log_masses))
    is_worth_keeping = charting.num_rounds > 0 and odds.sum() < np.exp(-NOTABLE_LOG_MASS)
    if not is_worth_keeping or old.num_used + len(odds) > plan.capacity:
        return reopened(context, warmup)
    weights = np.ones_like(odds) if context.plan.charting.is_one_to_a_mode else np.sqrt(odds)
    return reopened(context, warmup, mixed(old, apart.charts._replace(weights=weights)))


def climb_from_points(
    context: Context, warmup: Warmup, points: np.ndarray, least_height: float = -np.inf
) -> Warmup:
    """The candidates are where climbs from these `points` (d, n) end, if that is beyond the atlas.

    Those below the `least_height` are dropped. With no gradient, the differences suit the last point.
    """
    density, charting = context.density, warmup.atlas
    host: Any = context.host
    widths = warmup.survey.peaks.widths if density.has_scores else probe_widths(density, points[:, -1])[0]
    if not density.has_scores:
        host = Differences(host, _DIFFERENCE_STEP * widths)
    climbed, plan = context.coordinates.density(host), context.plan.survey
    end = climb(climbed, points, points, LowRank.diagonal(widths), plan.max_climb_iterations)[0]
    ends = charting.charts.wrap_columns(end.points)
    # The atlas may have followed chains that drifted up from every known peak.
    is_above = end.heights > warmup.survey.peaks.heights.max() + CLEAR_DIFFERENCE + len(ends)
    is_new = charting.is_uncharted(ends, end.heights) | (is_above & density.has_scores)
    heights = np.where(is_new & (end.heights > least_height), end.heights, -np.inf)
    # Like the first start's, such a peak was not found by a wave, and says nothing of those.
    return _challenged(
        context, warmup, plan, Scouts(ends, heights, end.is_converged, np.full(len(heights), -1)), 0, host
    )


def climb_high_points(context: Context, warmup: Warmup) -> Warmup:
    """From the user's starts, and the highest point that the run has evaluated.

    With no gradient, the peaks of a warm start count among the starts.
    """
    starts, inverse = context.starts, context.coordinates.reparameterisation.inverse
    if context.earlier is not None and not context.host.has_scores:
        starts = np.column_stack([starts, inverse(context.earlier.peaks.means[:LEAST_SCOUTS].T)])
    starts = starts[:, : None if warmup.survey.examined == -np.inf else 0]
    points = np.column_stack([starts, inverse(context.meter.seen.highest_point[:, None])])
    return _examined(context, climb_from_points(context, warmup, points.astype(context.starts.dtype)))


def _examined(context: Context, warmup: Warmup) -> Warmup:
    meter = context.meter
    return (
        warmup
        if meter.is_exhausted
        else warmup._replace(survey=warmup.survey._replace(examined=meter.seen.highest))
    )


def send_scouts(context: Context, warmup: Warmup) -> Warmup:
    """The candidates are where a wave of optimisers ends."""
    survey, area = warmup.survey, SearchArea(context.starts, context.radius, context.prior)
    plan = context.plan.wave_within(context.allowance, context.budget.cap)
    # Where copies surround the start, no direction leads away from the known peaks.
    seeks_small_basins = plan.seeks_small_basins and context.coordinates.symmetry is None
    plan = dataclasses.replace(plan, seeks_small_basins=seeks_small_basins)
    # Under a cap, each part leaves room for the next.
    with context.meter.sparing(0.3):
        wave = send_wave(context.rng, plan, context.density, survey.peaks, area, survey.num_waves == 0)
    with context.meter.sparing(0.5):
        context, warmup, scouts = with_symmetry(
            context, warmup._replace(survey=survey.after(wave)), wave.candidates
        )
    return _examined(context, _challenged(context, warmup, plan, scouts, int(warmup.survey.num_waves)))


def _is_beyond(host: HostDensity, charting: Charting, points: Numeric, logdensity: Numeric) -> np.ndarray:
    """Whether neither the atlas's jumps nor any block jumps reach these points (d, n)."""
    is_beyond, (_, coordinates, factored, _) = (
        np.array(charting.is_uncharted(points, logdensity)),
        charting.parameters,
    )
    if factored is not None:
        chains, density = charting.chains, coordinates.density(host)
        ceiling = jump_ceiling(chains.logdensity - standing(density, factored, chains.points).log_proposal)
        is_beyond &= logdensity - standing(density, factored, points).log_proposal > ceiling
    return is_beyond


def are_stranded(
    rng: np.random.Generator, host: HostDensity, charting: Charting, points: Numeric, logdensity: Numeric
) -> np.ndarray:
    """Whether chains that begin at these points stay where jumps do not reach.

    The moves are reversible, so a place that they soon leave is one that they often reach.
    """
    is_stranded = _is_beyond(host, charting, points, logdensity)
    if len(beyond := np.flatnonzero(is_stranded)):
        # With many points, one chain speaks for a few neighbours in their order.
        stride, parameters = -(-len(beyond) // _MOST_RETURNING), charting.parameters
        chains, tuning = (
            parameters.chains_at(host, points[:, beyond[::stride]]),
            charting.tuning._replace(local_every=1),
        )
        staying, steps = np.arange(len(chains.logdensity)), Steps(0, _STEPS_AT_ONCE, 1, True)
        for _ in range(BLOCK // _STEPS_AT_ONCE):
            chains, tuning = sweep(rng, host, parameters, tuning, chains, steps)[:2]
            stays = np.flatnonzero(_is_beyond(host, charting, *chains[:2]))
            chains, staying = chains.take(stays), staying[stays]
            if not len(staying):
                break
        is_stranded[beyond] = np.isin(np.arange(len(beyond)) // stride, staying)
    return is_stranded


def _annealing_design(context: Context, warmup: Warmup) -> tuple[SMCPlan | None, Logistic, CrossCheck]:
    """The largest population that is called for and that the allowance buys, and its reference.

    A population too small to come from afar would see nothing, and so begins from a narrower reference.
    """
    survey, check, plans = warmup.survey, warmup.cross_check, context.plan.cross_checks
    charts, wide = used(warmup.atlas.charts), context.reference(survey.peaks.widths)
    num_rugged = np.clip(RUGGED_LONE_SCOUTS * survey.num_scouts / 1000, 2, RUGGED_LONE_SCOUTS)
    if survey.num_modes > 1 and (survey.num_alone >= num_rugged or survey.peaks.fill(context.plan.survey)):
        check = check._replace(level=len(plans) - 1)
    # The stages are only estimated, and half an annealing says nothing.
    allowed, fewest = min(context.allowance, context.meter.room / 2), max(LANES, context.plan.width)
    if not check.is_doubtful:
        # With no sign of missing mass, a check of a dear density may at most double the run's cost so far.
        allowed = min(
            allowed, max(context.meter.num_evaluations, context.plan.least_search * int(survey.earnings))
        )
    options = [
        (wide, max(fewest, PARTICLES_PER_DIMENSION * len(wide.centre))),
        (narrowed(wide, charts), fewest),
    ]
    for reference, least in options[int(check.is_narrowed) :]:
        stages = expected_stages(reference, charts)
        if plans[0].within(allowed, stages, least):
            stages = max(
                stages, stages_by_heights(context.rng, context.density, reference, survey.peaks.heights.max())
            )
        for level in range(int(check.level), -1, -1):
            if plan := plans[level].within(allowed, stages, plans[0].num_particles if level else least):
                return plan, reference, check._replace(is_narrowed=reference is not wide)
    return None, wide, check


def anneal_beside(context: Context, warmup: Warmup) -> Warmup:
    """The candidates are the annealed particles from which no chain reaches the atlas."""
    (smc, reference, check), charting = _annealing_design(context, warmup), warmup.atlas
    skipped = warmup._replace(cross_check=warmup.cross_check._replace(is_due=False))
    if smc is None:
        return skipped
    population = anneal(context.rng, smc, context.density, reference)[0]
    points, logdensity = context.coordinates.folded(*population.particles[:2], context.host.periods)
    logdensity = np.where(population.beta >= 1, logdensity, -np.inf)
    # Chains are run only for the islands that have a say in the missing mass.
    islands = island_weights(population, charting.coverage)
    has_say = np.repeat(islands > MAX_MISSING / len(islands), len(logdensity) // len(islands))
    is_stranded = are_stranded(
        context.rng, context.host, charting, points, np.where(has_say, logdensity, -np.inf)
    )
    is_stranded |= ~has_say & charting.is_uncharted(points, logdensity)
    if context.meter.is_exhausted:
        return skipped
    check, num_modes = check.judging(population, charting.coverage, is_stranded), warmup.survey.num_modes
    scouts = scouts_at(points, np.where(is_stranded, logdensity, -np.inf))
    warmup = _challenged(context, warmup, context.plan.survey, scouts, int(warmup.survey.num_waves))

    survey, largest = warmup.survey, len(context.plan.cross_checks) - 1
    has_leads = check.is_doubtful and (survey.num_modes > num_modes or check.gap > 0)
    may_retry = not check.is_narrowed or (num_modes > 1 and (check.num_runs == 1 or check.level < largest))
    narrows = may_retry and not check.has_reached(charting.coverage.log_evidence)
    check = check._replace(
        is_due=check.is_doubtful or narrows,
        is_narrowed=check.is_narrowed or narrows,
        # A tail that the atlas lacked is soon charted. Signs of further modes call for every particle.
        level=largest
        if has_leads or (narrows and check.is_narrowed)
        else min(check.level + check.is_doubtful, largest),
    )
    survey = survey._replace(last_discovery=survey.num_waves if has_leads else survey.last_discovery)
    if check.missing > MAX_MISSING and warmup.charting is charting:
        # Chains that stand where the atlas is thin make the next rounds chart those places.
        count, chains = len(charting.chains.logdensity) // 4, charting.chains
        moved = charting.parameters.chains_at(
            context.host, np.resize(context.rng.permutation(points.T[is_stranded]), (count, len(points))).T
        )
        chains = jax.tree.map(lambda old, new: put(old, np.s_[..., -count:], new), chains, moved)
        growth = charting.growth._replace(num_futile=0 * charting.growth.num_futile)
        warmup = warmup._replace(charting=charting._replace(chains=chains, growth=growth).unsettled())
    return warmup._replace(survey=survey, cross_check=check)
