"""A black box as the default calls it: from NumPy, and away from the points where its solver is slow.

Nothing can interrupt outside code, and nothing but a clock can tell that it is slow. So this is the one place
where a run reads the time. A point that takes far longer than the best one does moves in a fence, which
binds the search alone: the chains may go anywhere, so the draws stay exact.
"""

import functools
from collections.abc import Callable

import numpy as np

from jaxscout._density.black_box import BlackBox, Outcomes
from jaxscout._density.bounds import Box, constrain, pulled_back
from jaxscout._density.layout import Layout
from jaxscout._density.meter import Meter, isolating
from jaxscout._density.staging.cost import OPAQUE
from jaxscout._numerics.backend import on_host
from jaxscout._plan.checks import LEAST_SLOW_SECONDS, SLOW_FACTOR
from jaxscout.base import Numeric

# In the user's units: the first step toward a slow point, and the ratio of each distance to the last.
_FIRST_STEP, _STEP_RATIO = 0.5, 1.25


def _fence_toward(
    is_slow: Callable[[np.ndarray], bool], home: np.ndarray, point: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The coordinates that make a point slow, and the offsets from `home` up to which they do not.

    It walks out from `home`, so that no call is much slower than the limit. It is None if the point is not
    slow after all, as when the machine had paused.
    """
    offsets = point - home
    distance, share = np.abs(offsets).max(), 0.0
    while share < 1:
        share = min(max(share * _STEP_RATIO, _FIRST_STEP / distance), 1)
        if is_slow(home + share * offsets):
            break
    else:
        return None
    blamed = np.argsort(-np.abs(offsets))
    while len(blamed) > 1:
        halves = (np.isin(np.arange(len(home)), half) for half in np.array_split(blamed, 2))
        if (half := next((each for each in halves if is_slow(home + share * offsets * each)), None)) is None:
            break
        blamed = blamed[half[blamed]]
    blamed = blamed[np.abs(offsets[blamed]) >= np.abs(offsets[blamed[0]]) / 2]
    return blamed, share / _STEP_RATIO * offsets[blamed]


class DirectCalls:
    """As `Executable`, for a black box: it is called from Python, and no point is padding."""

    cost, working_bytes, last_iterations, width = OPAQUE, 0, 0, 1
    traced = rounding = None

    def __init__(
        self, box: BlackBox, args: tuple, layout: Layout, bounds: Box | None, batch_size: int | None
    ) -> None:
        self._box, self._args, self._layout, self._bounds = box, args, layout, bounds
        self.has_scores = box.gradient
        # Between batches, an interrupt or a failure of the whole function is noticed.
        self._batch_size = batch_size or 1024
        # The highest point so far, its value, and the seconds beyond which a call is slow.
        self._home, self._height, self._limit = np.zeros(0), -np.inf, np.inf

    def drop_scores(self) -> None:
        self.has_scores = False

    def _outcomes(self, points: np.ndarray, limit: float = np.inf) -> Outcomes:
        """With rows on the unbounded scale."""
        with on_host():
            inside, log_jacobian = (
                (points.T, 0) if self._bounds is None else constrain(self._bounds, points.T)
            )
        # The user's code is no part of ours, and may call `sample` or trace with JAX itself.
        with on_host(False):
            outcomes = self._box.outcomes(self._layout.unflatten(inside), self._args, limit)
        outcomes.rows[:, 0] += log_jacobian
        if self._bounds is not None and self._box.gradient:
            outcomes.rows[:, 1:] = pulled_back(self._bounds, points.T, outcomes.rows[:, 1:])
        return outcomes

    def _note_best(self, meter: Meter, points: np.ndarray, outcomes: Outcomes) -> None:
        """The fence never shuts out the highest point."""
        values = outcomes.rows[:, 0]
        if not (is_higher := (values > self._height) & (values < np.inf)).any():
            return
        best = np.where(is_higher, values, -np.inf).argmax()
        self._home, self._height = points[:, best].copy(), values[best]
        self._limit = max(SLOW_FACTOR * outcomes.seconds[best], LEAST_SLOW_SECONDS)
        if (reach := meter.reading.reach) is not None:
            is_crossed = np.stack([self._home < reach[0], self._home > reach[1]])
            meter.update(reach=np.where(is_crossed, [[-np.inf], [np.inf]], reach))

    def _fence_off(self, meter: Meter, point: np.ndarray) -> None:
        """Its calls are counted only if the point is really slow, so that a pause changes no draw."""
        calls = []

        def is_slow(point: np.ndarray) -> bool:
            calls.append(point)
            return len(calls) < meter.room and all(
                self._outcomes(point[:, None]).seconds[0] > self._limit for _ in range(2)
            )

        if (found := _fence_toward(is_slow, self._home, point)) is not None:
            (blamed, offsets), reach = found, meter.reading.reach
            reach = np.outer([-np.inf, np.inf], np.ones(len(point))) if reach is None else reach.copy()
            reach[(offsets > 0).astype(int), blamed] = self._home[blamed] + offsets
            meter.update(reach=reach)
            meter.charge(len(calls))

    def _fill(self, meter: Meter, points: Numeric, rows: Numeric) -> None:
        waiting = np.arange(points.shape[1])
        while len(waiting) and meter.charge(len(waiting)):
            # With no gradient, no scout goes far.
            limit = self._limit if meter.is_confined and self._box.gradient else np.inf
            outcomes = self._outcomes(some := points[:, waiting], limit)
            rows[:, waiting] = outcomes.rows.T[: len(rows)]
            for index, error in outcomes.errors.items():
                meter.fail(error, some[:, index])
            if self._box.gradient:
                self._note_best(meter, some, outcomes)
            meter.count(-len(waiting := waiting[np.isnan(outcomes.seconds)]))
            for point in some.T[outcomes.seconds > max(limit, self._limit)]:
                if meter.allows(point[:, None])[0]:
                    self._fence_off(meter, point)
            waiting = waiting[meter.allows(points[:, waiting])]

    def __call__(self, meter: Meter, points: Numeric, rows: Numeric) -> None:
        for start in range(0, points.shape[1], self._batch_size):
            part = points[:, start : start + self._batch_size], rows[:, start : start + self._batch_size]
            if self._box.vectorized:
                isolating(functools.partial(self._fill, meter), *part, meter)
            else:
                self._fill(meter, *part)
