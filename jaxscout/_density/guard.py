"""Keeping a run out of the places where its density is rounding error.

Real densities turn to nonsense far out, in any precision, and a search that goes everywhere finds those
places. So a value that is high enough to matter is measured if it is a clear record, or if it lies outside
the box of the points that were found sound. One whose error is too large to tell its effect becomes NaN. An
ordinary run measures a few dozen points.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxscout._density.rounding import Rounding, roughness
from jaxscout._plan.checks import LARGEST_ROUNDING, NEGLIGIBLE_DIFFERENCE, ROUNDING_MARGIN, UNSEEN_DROP
from jaxscout._plan.search import CLEAR_DIFFERENCE
from jaxscout.base import Numeric

# Shares of the way to a wild point. They crowd its beginning, since the point may lie far beyond the first
# loss.
_STATIONS = np.geomspace(1 / 512, 1, 32)
# A deep valley's values have large errors, and yet keep their digits. Here ten of float64's are gone.
_LOST_DIGITS = 1e-6


class Soundness(NamedTuple):
    """What the guard has learnt. Boxes are (2, d), or empty until there is one.

    The density is surely as high as `height` somewhere, and its error there is `baseline`. The points that
    matter are sound within the `box`. With no trace, those outside the `fence` are known to lie behind a loss
    of digits. `num_rejected` values have been set aside.
    """

    height: Numeric = -np.inf
    baseline: Numeric = 0.0
    box: Numeric = np.zeros((2, 0))
    fence: Numeric = np.zeros((2, 0))
    num_rejected: Numeric = 0


def beyond(box: np.ndarray, points: np.ndarray) -> np.ndarray:
    """How far each coordinate of the points (d, n) lies outside a box; 0 within it."""
    return points - np.clip(points, box[0, :, None], box[1, :, None])


def _holding(box: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.stack([np.minimum(box[0], lower), np.maximum(box[1], upper)])


def grown(
    box: np.ndarray,
    point: np.ndarray,
    centre: np.ndarray,
    error: float,
    baseline: float,
    margin: float = ROUNDING_MARGIN,
) -> np.ndarray:
    """To hold a sound point. The box goes twice as far each way from the `centre`, whose error is `baseline`,
    if the two errors are within a `margin`, or would still be negligible there after growing exponentially.
    """
    least, most = np.fmax(sorted([error, baseline]), np.finfo(float).eps)
    if most <= margin * least or most**3 <= NEGLIGIBLE_DIFFERENCE * least**2 < np.inf:
        reach = 2 * np.abs(point - centre)
        return _holding(box, centre - reach, centre + reach)
    return _holding(box, point, point) if error <= NEGLIGIBLE_DIFFERENCE else box


class Guard(NamedTuple):
    """``measure(point, value)`` gives a `Rounding`, and `evaluate` the bare values of points (d, n).

    A density whose measure cannot see a smooth plateau has a `tame` box, which is the range of its prior. A
    point outside that is *wild*, and needs more proof: the density must keep its digits all the way to it.
    """

    measure: Callable[[np.ndarray, float], Rounding]
    evaluate: Callable[[np.ndarray], np.ndarray]
    tame: np.ndarray | None

    def _on_the_way(self, known: Soundness, point: np.ndarray) -> tuple[Soundness, float]:
        """The largest error that matters between the box and a wild point.

        If digits are lost there, it is infinite, and the fence moves in.
        """
        fence = known.fence if known.fence.size else np.outer([-np.inf, np.inf], np.ones(len(point)))
        if beyond(fence, point[:, None]).any():
            return known, np.inf
        way = beyond(known.box, point[:, None])
        stations = (point[:, None] + way * (_STATIONS - 1)).astype(point.dtype)
        values = self.evaluate(stations)
        least = np.fmax(
            max(LARGEST_ROUNDING, ROUNDING_MARGIN * known.baseline), _LOST_DIGITS * np.abs(values)
        )
        errors = roughness(self.evaluate, stations, values).error
        if not (is_lost := errors > least).any():
            return known, float(errors[values > known.height - _depth(point)].max(initial=0))
        axis, fence = np.abs(way[:, 0] / np.diff(known.box, axis=0)[0]).argmax(), fence.copy()
        fence[int(way[axis, 0] > 0), axis] = stations[axis, is_lost.argmax()]
        return known._replace(fence=fence), np.inf

    def _judged(
        self, known: Soundness, centre: np.ndarray, point: np.ndarray, value: float
    ) -> tuple[Soundness, bool]:
        """With one more point measured, and whether it is sound. `centre` is the highest point so far."""
        error = 0.0
        if self.tame is not None and known.box.size and beyond(known.box, point[:, None]).any():
            known, error = self._on_the_way(known, point)
        error = error if error == np.inf else max(error, float(self.measure(point, value).error))
        # The measure is linear, and says ever less as an error grows. So a sound peak yields only to a value
        # that has kept its digits.
        widest = 1 / _LOST_DIGITS if known.box.size and known.baseline < NEGLIGIBLE_DIFFERENCE else 0
        least = value - error * max(ROUNDING_MARGIN, min(error, widest))
        if least > known.height + _depth(point):
            # Nothing that was found before matters any longer.
            box = np.stack([point, point]) if self.tame is None else _holding(self.tame, point, point)
            return known._replace(height=least, baseline=error, box=box), True
        if least <= known.height and error > max(LARGEST_ROUNDING, ROUNDING_MARGIN * known.baseline):
            return known._replace(num_rejected=known.num_rejected + 1), False
        box = grown(known.box, point, centre, error, known.baseline)
        known = known._replace(box=np.clip(box, *known.fence) if known.fence.size else box)
        return known._replace(height=least, baseline=error) if least > known.height else known, True

    def applied(
        self, known: Soundness, centre: np.ndarray, highest: float, points: np.ndarray, values: np.ndarray
    ) -> Soundness:
        """Put NaN in place of the `values` that are rounding error. The `highest` so far is at `centre`."""
        is_open = np.isfinite(values)
        while True:
            is_outside = beyond(known.box, points).any(axis=0) if known.box.size else True
            is_open &= values > known.height - _depth(points)
            is_record = values > known.height + ROUNDING_MARGIN * known.baseline + CLEAR_DIFFERENCE
            if not (is_suspect := is_open & (is_outside | is_record)).any():
                return known
            index = np.where(is_suspect, values, -np.inf).argmax()
            is_open[index], point = False, points[:, index].astype(values.dtype)
            known, is_sound = self._judged(known, centre if centre.size else point, point, values[index])
            if not is_sound:
                values[index] = np.nan
            elif values[index] > highest:
                centre, highest = point, values[index]


def _depth(points: np.ndarray) -> float:
    """How far below the top a value can matter. It allows for a mode that is wider in each coordinate."""
    return UNSEEN_DROP + 2 * len(points)
