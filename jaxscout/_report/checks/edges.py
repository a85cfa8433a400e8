"""Where the density is not finite around the draws: whether that is the model, or its arithmetic."""

from collections.abc import Callable

import numpy as np

from jaxscout._density.problem import Problem
from jaxscout._density.rounding import rounded_inward
from jaxscout._density.staging.compilation import compiled
from jaxscout._plan.search import CLEAR_DIFFERENCE
from jaxscout._plan.tempering import MAX_MISSING

_FURTHEST, _HALVINGS = 256, 20
# Below the log density of the lowest draw in a hundred: a region this thin holds no mass that a run could
# see.
_NEGLIGIBLE = 8.0
# How far a model's constants move the edge of floating point's range, in logs; and the axes that are tried.
_EDGE, _MOST_ENDS = 2.0, 8


def _edges(
    problem: Problem, points: np.ndarray, is_beyond: Callable[[np.ndarray], np.ndarray], num_rays: int
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of points (n, d) on rays from the draws: one where the value `is_beyond`, and a finite one."""
    rng, points = np.random.default_rng(0), points.astype(float)
    inside, first, second = points[rng.integers(len(points), size=(3, num_rays))]
    outside = inside + np.geomspace(1, _FURTHEST, num_rays)[:, None] * (first - second)
    found = np.flatnonzero(is_beyond(problem.evaluate(outside)))[: num_rays // 8]
    return inside[found], outside[found]


def _bisected(problem: Problem, inside: np.ndarray, outside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        is_inside = np.isfinite(problem.evaluate(middle))[:, None]
        inside, outside = np.where(is_inside, middle, inside), np.where(is_inside, outside, middle)
    return inside, outside


def is_only_overflow(problem: Problem, points: np.ndarray, logdensity: np.ndarray) -> bool:
    """Whether the density has died away at every edge of +inf around the draws `points` (n, d).

    Toward a pole it rises instead; and a +inf that the model states outright keeps a finite gradient.
    """
    inside, outside = _edges(problem, points, np.isposinf, 2048)
    if not len(outside) or np.isfinite(problem.score(outside[0])).all():
        return False
    heights = problem.evaluate(_bisected(problem, inside, outside)[0])
    return bool(heights.max() < np.quantile(logdensity, 0.01) - _NEGLIGIBLE)


def ends_by_overflow(problem: Problem, points: np.ndarray, logdensity: np.ndarray) -> np.ndarray:
    """For each coordinate: whether the mass goes on until its exponential, or the square of that, leaves the
    range of floating point. That is all that ends the density of a scale with no proper prior.
    """
    limits, ends = np.finfo(points.dtype), np.zeros(points.shape[1], bool)
    for edge in np.outer([1, 0.5], np.log([limits.max, limits.smallest_subnormal])).ravel():
        outward = np.sign(edge) * points
        gaps = abs(edge) - outward.max(axis=0)
        for axis in np.flatnonzero((gaps > -_EDGE) & (gaps < np.ptp(points, axis=0)))[:_MOST_ENDS]:
            pair = np.tile(points[outward[:, axis].argmax()], (2, 1))
            pair[:, axis] = edge + np.sign(edge) * np.array([-_EDGE, _EDGE])
            inside, outside = problem.evaluate(pair)
            ends[axis] |= inside > np.quantile(logdensity, MAX_MISSING) and not np.isfinite(outside)
    return ends


def wall_by_rounding(problem: Problem, points: np.ndarray, logdensity: np.ndarray) -> np.ndarray | None:
    """A point among the mass at which the density ends only because something rounded, as 1 - p does to 0.

    A true wall stays one however the operations round. Behind a wall in an exponential tail lies as much mass
    as the draws hold up to twice its density, so a wall that is lower than that hides too little to matter.
    """
    if problem.host.evaluator.rounding is None:
        return None
    inside, behind = _edges(problem, points, lambda values: ~(values > -np.inf), 128)
    if not len(behind):
        return None
    inside, outside = _bisected(problem, inside, behind)
    heights = problem.evaluate(inside)
    # Far out, a value may be nothing but rounding error.
    heights = np.where(heights < logdensity.max() + CLEAR_DIFFERENCE, heights, -np.inf)
    if heights[best := heights.argmax()] < np.quantile(logdensity, MAX_MISSING) - np.log(2):
        return None
    point = behind[best].astype(points.dtype)
    is_mended = problem.host.meter.charge(1) and np.isfinite(compiled(rounded_inward)(problem.density, point))
    return outside[best].astype(points.dtype) if is_mended else None
