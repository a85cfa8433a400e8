"""Whether floating point resolves the density where its mass is."""

import numpy as np

from jaxscout._density.guard import beyond, grown
from jaxscout._density.problem import Problem
from jaxscout._plan.checks import NEGLIGIBLE_DIFFERENCE
from jaxscout._plan.tempering import MAX_MISSING
from jaxscout._report.checks.edges import wall_by_rounding
from jaxscout._report.checks.verdict import Doubt, Verdict, failed, inconclusive, passed, precision_remedy

MOST_MEASURED = 24


def _rough_draw(
    problem: Problem, points: np.ndarray, logdensity: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """One of the draws (n, d) with its rounding error, if a visible share of them have too much.

    The most extreme are measured first, in position or in height, and a sound one speaks for those within it.
    """
    columns = np.vstack([points.T, logdensity]).astype(float)
    centre, spread = np.median(columns, axis=1), columns.std(axis=1, keepdims=True)
    box, is_open = np.stack([centre, centre]), np.ones(len(points), bool)
    rough: list[tuple[np.ndarray, float]] = []
    index, baseline = int(np.abs(logdensity - centre[-1]).argmin()), None
    for _ in range(MOST_MEASURED):
        error = float(np.hypot(*problem.host.rounding(points[index], logdensity[index])))
        is_open[index], baseline = False, error if baseline is None else baseline
        if error <= NEGLIGIBLE_DIFFERENCE:
            box = grown(box, columns[:, index], centre, error, baseline, margin=1)
        elif len(rough := [*rough, (points[index], error)]) > MAX_MISSING * len(points):
            return rough[-1]
        distances = np.nan_to_num(np.abs(beyond(box, columns)) / spread).max(axis=0) * is_open
        if not (distances.any() or (rough and is_open.any())):
            break
        index = int(np.where(is_open, distances, -1).argmax())
    return None


def check_precision(problem: Problem, points: np.ndarray, logdensity: np.ndarray) -> Verdict:
    """For some draws (n, d)."""
    dtype, meter = points.dtype, problem.host.meter
    remedy = precision_remedy(dtype)
    with meter.off_the_record():
        rough = _rough_draw(problem, points, logdensity)
    if rough is not None:
        return failed(
            Doubt.ROUNDING(dtype=dtype, error=rough[1], point=problem.describe(rough[0]), remedy=remedy)
        )
    if (point := wall_by_rounding(problem, points, logdensity)) is not None:
        return failed(Doubt.WALL_BY_ROUNDING(dtype=dtype, point=problem.describe(point), remedy=remedy))
    has_moved = np.subtract(*np.quantile(points, [0.9, 0.1], axis=0)) > 0
    return passed() if has_moved.all() else inconclusive("the chains hardly moved")
