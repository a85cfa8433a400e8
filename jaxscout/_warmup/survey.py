"""The survey: multi-start optimisation in waves, for as long as another is expected to find a mode."""

import numpy as np

from jaxscout._numerics.keys import Stream
from jaxscout._numerics.low_rank import LowRank
from jaxscout._plan.budget import ESS_PER_EVALUATION
from jaxscout._plan.search import CLIFF_WIDTHS, MAX_WAVES, PATIENCE, PATIENT_WAVES, SHARE_FROM_PRIOR
from jaxscout._plan.sizes import LANES
from jaxscout._search.collecting import collect_peaks
from jaxscout._search.lbfgs import climb
from jaxscout._search.mean_field import probe_widths_by_scores
from jaxscout._search.peaks import scouts_at
from jaxscout._search.prospecting import prospect
from jaxscout._search.starts import Starts, climb_from, from_prior, prospecting_lanes, scatter
from jaxscout._search.stopping import count_alone, is_promising
from jaxscout._warmup.state import Context, Warmup, leaves_modes_to_blocks, with_peaks
from jaxscout._warmup.symmetries import with_symmetry
from jaxscout.base import Numeric

_MOST_CLIMBS, _ITERATIONS_PER_CLIMB = 8, 25


def needs_wave(context: Context, warmup: Warmup) -> bool:
    survey, peaks, check = warmup.survey, warmup.peaks, warmup.cross_check
    # Each cross-check earns a wave more.
    has_room = survey.num_waves < MAX_WAVES + check.num_runs and not peaks.fill(context.plan.survey)
    has_room = has_room and not leaves_modes_to_blocks(context, warmup)
    # Lone scouts alone never end a search. It goes on for half as long again as its last discovery took, or
    # for as long as drawing will.
    is_patient = survey.num_waves < max(3 * survey.last_discovery // 2, PATIENT_WAVES)
    is_cheap = survey.num_evaluations < context.plan.searched_ess / ESS_PER_EVALUATION
    heeded = survey if is_patient or is_cheap else survey._replace(num_alone=0)
    return bool(has_room and check.is_due and is_promising(heeded, peaks))


def _starts(context: Context, warmup: Warmup) -> Starts:
    plan, survey, prior = context.plan.survey, warmup.survey, context.prior
    rng, count = context.generator(Stream.SURVEY, survey.num_waves), plan.num_scouts
    starts = scatter(
        rng, warmup.peaks, survey.widths, context.starts, context.radius, count, survey.num_waves == 0
    )
    points, origins = np.array(starts.points), np.array(starts.origins)
    num_own = count if prior is None else count - int(SHARE_FROM_PRIOR * count)
    if prior is not None:
        points[:, num_own:], origins[num_own:] = (
            from_prior(rng, context.density, prior, points[:, num_own:]),
            -1,
        )
    if plan.seeks_small_basins and len(lanes := prospecting_lanes(num_own, warmup.peaks)):
        places, is_found = prospect(rng, context.density, warmup.peaks, context.starts[:, :1], len(lanes))
        points[:, lanes] = np.where(is_found, places, points[:, lanes])
    return Starts(points, starts.fallbacks, origins)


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


def chart_the_start(context: Context, warmup: Warmup, start: np.ndarray | None = None) -> Warmup:
    """The first peak is fitted from the user's `start`, unless another is given."""
    point = _off_the_cliff(context, context.starts[:, :1]) if start is None else start[:, None]
    at_start = scouts_at(point, np.zeros(1, point.dtype))
    found = collect_peaks(context.plan.survey, context.density, warmup.peaks, at_start, wave=0)
    return with_peaks(
        context, warmup._replace(survey=warmup.survey._replace(widths=found.widths)), found.peaks
    )


def send_wave(context: Context, warmup: Warmup) -> Warmup:
    plan, density, survey = context.plan.survey, context.density, warmup.survey
    before, wave = density.meter.num_evaluations, survey.num_waves + 1
    # Under a cap, each part leaves room for the next.
    with density.meter.sparing(0.75):
        starts = _starts(context, warmup)
    with density.meter.sparing(0.3):
        scouts, _, is_infinite = climb_from(plan, density, warmup.peaks, starts)
    with density.meter.sparing(0.5):
        warmup = with_symmetry(context, warmup, scouts)
    if not len(warmup.peaks.heights):
        return warmup
    survey, num_alone = warmup.survey, count_alone(scouts, warmup.peaks.heights.max())
    # Each lone scout earns one more fit.
    found = collect_peaks(plan, density, warmup.peaks, scouts, wave, PATIENCE + min(num_alone, LANES))
    survey = survey._replace(
        num_waves=wave,
        num_scouts=survey.num_scouts + plan.num_scouts,
        last_discovery=wave if found.has_discovery else survey.last_discovery,
        num_alone=num_alone - int(num_alone * found.refuted_share),
        is_infinite=survey.is_infinite | is_infinite,
        num_evaluations=survey.num_evaluations + density.meter.num_evaluations - before,
    )
    # A wave fits a chart from its highest scout.
    examined = warmup.examined if density.meter.is_exhausted else density.meter.seen.highest
    return with_peaks(context, warmup._replace(survey=survey, examined=examined), found.peaks)
