"""Telling a peak's own mass from the diffuse mass around it.

A mode's weight is the mass of its basin of attraction. Charts are grouped by the valleys between them, so a
group may also hold a background of many low peaks. A few of its draws therefore climb the density. If most of
those outside the core of the highest peak end on other peaks, the group is cut into the cores of its notable
peaks, and the rest is in no mode. The far draws of a banana, a funnel or a heavy tail climb back, and those
of a ring end as high as its peak, so each of these stays whole.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxscout._density.host import Differences
from jaxscout._mixture.charts import Charts, blank_charts, set_chart
from jaxscout._mixture.distribution import whiten
from jaxscout._numerics import linalg
from jaxscout._numerics.lbfgs import Climb, climb
from jaxscout._plan.checks import CORE_SHARE, LEAST_VALLEY, NOTABLE_SHARE
from jaxscout._plan.search import CLEAR_DIFFERENCE
from jaxscout._search.fitting import valley_depth
from jaxscout._search.mean_field import probe_widths_by_scores
from jaxscout._search.widths import probe_widths
from jaxscout.base import Numeric

_NUM_CLIMBERS, _MOST_ITERATIONS, _MOST_CORES = 12, 40, 8
# A smaller share of the mass is left with its peak.
_LEAST_DIFFUSE = 2 * NOTABLE_SHARE
# In widths: for a slope where there is no gradient, and for a curvature.
_SLOPE_STEP, _CURVATURE_STEP = 1e-3, 0.1


class Core(NamedTuple):
    """The ellipsoid within a squared distance `reach` of a peak, in the metric of its one `chart`."""

    chart: Charts
    height: float
    reach: float

    @property
    def location(self) -> np.ndarray:
        return self.chart.means[0]

    def squares(self, points: Numeric) -> Numeric:
        return whiten(self.chart, 0, points)[1]

    def holds(self, points: Numeric) -> np.ndarray:
        return self.squares(points) < self.reach


def _climbed(density: Any, points: Numeric, metric: Numeric) -> Climb:
    return climb(density, points, points, metric, _MOST_ITERATIONS)[0]


def _core_above(density: Any, charts: Charts, point: np.ndarray) -> tuple[Core, Any] | None:
    """By the Laplace approximation at the peak that a draw climbs to; or None if it reaches none.

    Also returns the density with a gradient.
    """
    probe: Callable = probe_widths_by_scores if density.has_scores else probe_widths
    dim, widths = len(point), np.asarray(probe(density, point)[0])
    climbed = density if density.has_scores else Differences(density, _SLOPE_STEP * widths)
    end = _climbed(climbed, point[:, None], np.diag(widths))
    if not end.is_converged[0]:
        return None
    steps = np.diag(_CURVATURE_STEP * widths)
    ahead, behind = np.split(climbed.values_and_scores(end.points + np.hstack([steps, -steps]))[1], 2, axis=1)
    curvatures, axes = linalg.eigh(widths[:, None] * (behind - ahead) / (2 * _CURVATURE_STEP))
    factor = widths[:, None] * linalg.cholesky(axes / curvatures @ axes.T)
    if not np.isfinite(factor).all():
        return None
    blank = blank_charts(1, dim, point.dtype, charts.periods)
    chart = set_chart(blank, 0, end.points[:, 0], factor)
    return Core(chart, float(end.heights[0]), special.chdtri(dim, 1 - CORE_SHARE)), climbed


def _within_a_background(density: Any, climbed: Any, core: Core, outside: np.ndarray) -> Core | None:
    """The core, out to where its own slopes end; or None if the draws (d, n) `outside` it are on those."""
    squares = core.squares(outside)
    chosen = np.argsort(squares)[(np.arange(_NUM_CLIMBERS) * 2 + 1) * len(squares) // (2 * _NUM_CLIMBERS)]
    spreads = np.median(np.abs(core.chart.offsets(0, outside)), axis=1)
    # The first climb strides across the background, and the second settles on a peak as narrow as this one.
    end = _climbed(
        climbed, _climbed(climbed, outside[:, chosen], np.diag(spreads)).points, core.chart.choleskys[0]
    )
    falls = core.height - end.heights
    is_stray = end.is_converged & ~core.holds(end.points) & (np.abs(falls) > LEAST_VALLEY / 2)
    if is_stray.mean() <= 0.5:
        return None
    # One other peak that is nearly as high is a shoulder, unless a deep valley lies between.
    if np.ptp(falls[is_stray]) < LEAST_VALLEY / 2 and falls[is_stray].max() < CLEAR_DIFFERENCE:
        ends, factors = (core.location, end.points[:, is_stray.argmax()]), (core.chart.choleskys[0],) * 2
        if valley_depth(density, ends, factors) < CLEAR_DIFFERENCE:
            return None
    num_own = is_stray.argmax()
    return core._replace(reach=squares[chosen[num_own - 1]]) if num_own else core


def core_in_background(
    density: Any, charts: Charts, points: np.ndarray, logdensity: np.ndarray, weight: float
) -> Core | None:
    """That of the highest peak among a group's draws (d, n); or None if they are all in its basin."""
    if weight < _LEAST_DIFFUSE or not (found := _core_above(density, charts, points[:, logdensity.argmax()])):
        return None
    core, climbed = found
    is_outside = ~core.holds(points)
    if weight * is_outside.mean() < _LEAST_DIFFUSE:
        return None
    return _within_a_background(density, climbed, core, points[:, is_outside])


def notable_cores(
    density: Any, known: list[Core], points: np.ndarray, logdensity: np.ndarray, weight: float
) -> list[tuple[Core, float]]:
    """The peaks among the draws (d, n) of a background, each with its share of their `weight`.

    The `known` ones come first. The search then goes on from the highest draw that is left.
    """
    cores, is_left = [], np.ones(len(logdensity), bool)
    for number in range(len(known) + _MOST_CORES):
        if number < len(known):
            core = known[number]
        elif found := _core_above(
            density, known[0].chart, points[:, np.where(is_left, logdensity, -np.inf).argmax()]
        ):
            core = found[0]
        else:
            break
        is_own = is_left & core.holds(points)
        if weight * is_own.mean() > NOTABLE_SHARE:
            cores.append((core, weight * float(is_own.mean())))
            is_left &= ~is_own
        elif number >= len(known):
            break
    return cores
