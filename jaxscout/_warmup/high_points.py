"""Charting what the run already knows of: the user's starts, and the highest point that it has evaluated."""

from typing import Any, NamedTuple

import numpy as np

from jaxscout._atlas.fitting.coverage import is_uncharted
from jaxscout._density.host import HostDensity
from jaxscout._numerics.factors import variances
from jaxscout._numerics.low_rank import LowRank
from jaxscout._search.collecting import collect_peaks
from jaxscout._search.lbfgs import climb
from jaxscout._search.peaks import Scouts
from jaxscout._search.widths import probe_widths
from jaxscout._warmup.state import Context, Warmup, with_peaks
from jaxscout.base import Numeric

# In widths: short enough for a slope, and long enough to stand above a solver's noise.
_DIFFERENCE_STEP = 1e-3


class _ForwardDifferences(NamedTuple):
    """A density with no gradient, given one by finite differences. They guide a search, and never a draw."""

    density: HostDensity
    steps: np.ndarray

    def __getattr__(self, name: str) -> Any:
        return getattr(self.density, name)

    def values_and_scores(self, points: Numeric, wanted: Numeric | None = None) -> tuple[Numeric, Numeric]:
        dim, count = points.shape
        wanted = np.ones(count, bool) if wanted is None else wanted
        steps = np.maximum(self.steps[:, None], 4 * np.spacing(np.abs(points)))
        shifted = points[:, None] + np.eye(dim, dim + 1, 1, points.dtype)[..., None] * steps[:, None]
        values = np.full((dim + 1, count), np.nan, points.dtype)
        values[:, wanted] = self.density.values(shifted[..., wanted].reshape(dim, -1)).reshape(dim + 1, -1)
        return values[0], (values[1:] - values[0]) / steps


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
        climbed = _ForwardDifferences(density, _DIFFERENCE_STEP * widths)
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
