"""Charting what the run already knows of: the user's starts, and the highest point that it has evaluated."""

from typing import Any

import numpy as np

from jaxscout._atlas.fitting.coverage import is_uncharted
from jaxscout._numerics.factors import variances
from jaxscout._numerics.low_rank import LowRank
from jaxscout._search.collecting import collect_peaks
from jaxscout._search.differences import Differences
from jaxscout._search.lbfgs import climb
from jaxscout._search.peaks import Scouts
from jaxscout._search.widths import probe_widths
from jaxscout._warmup.state import Context, Warmup, with_peaks
from jaxscout.base import Numeric

# In widths: short enough for a slope, and long enough to stand above a solver's noise.
_DIFFERENCE_STEP = 1e-3


def has_high_points(context: Context, warmup: Warmup) -> bool:
    charting, seen = warmup.charting, context.density.meter.seen
    if charting is None or charting.num_rounds == 0 or warmup.is_search_cut:
        return False
    point, (height,) = context.reparameterisation.carried(seen.highest_point[:, None], seen.highest)
    is_above = seen.highest > warmup.examined + 1 and height > charting.chains.logdensity.max() + 1
    is_missed = is_above and is_uncharted(charting.charts, charting.coverage, point, height)[0]
    return bool(is_missed or not warmup.are_climbed)


def chart_high_points(context: Context, warmup: Warmup) -> Warmup:
    """Climb from each, and fit a chart wherever a climb ends that the atlas does not cover."""
    density, plan, peaks, charting = context.density, context.plan.survey, warmup.peaks, warmup.atlas
    starts = context.starts[:, : 0 if warmup.are_climbed else None]
    highest = context.reparameterisation.inverse(density.meter.seen.highest_point[:, None])
    points = np.column_stack([starts, highest]).astype(starts.dtype)
    climbed: Any = density
    widths: Numeric
    if density.has_scores:
        widths = np.sqrt(variances(peaks.charts.choleskys[peaks.heaviest]))
    else:
        widths = probe_widths(density, points[:, -1])[0]
        climbed = Differences(density, _DIFFERENCE_STEP * widths)
    end, _ = climb(climbed, points, points, LowRank.diagonal(widths), plan.max_climb_iterations)
    ends = peaks.charts.wrap_columns(end.points)
    heights = np.where(
        is_uncharted(charting.charts, charting.coverage, ends, end.heights), end.heights, -np.inf
    )
    # Like the first start's, such a peak was not found by searching, and says nothing of the search.
    found = collect_peaks(
        plan, climbed, peaks, Scouts(ends, heights, end.is_converged, np.full(len(heights), -1)), wave=0
    )
    if density.meter.is_exhausted:
        return warmup
    return with_peaks(
        context, warmup._replace(examined=density.meter.seen.highest, are_climbed=True), found.peaks
    )
