"""The density for code on the host: any number of points, counted, and safe from a solver's failures."""

import copy
from typing import Any, NamedTuple

import numpy as np

from jaxscout._density.batching import BatchDensity
from jaxscout._density.direct_calls import DirectCalls
from jaxscout._density.guard import Guard
from jaxscout._density.meter import Meter, Stall
from jaxscout._density.rounding import Rounding, roughness
from jaxscout._density.staging.devices import Placement
from jaxscout._density.staging.executable import Executable
from jaxscout._numerics.backend import is_accelerated
from jaxscout._plan.budget import is_cheap
from jaxscout.base import Numeric

# Models return a number this low to mean a density of zero. No arithmetic survives taking it at its word.
FLOOR = -1e30


class HostDensity:
    """As `BatchDensity`, for NumPy arrays. The density is known to work at `home`.

    `tame` (2, d) is the range of its prior, or else a box around the start.
    """

    placement = Placement()

    def __init__(
        self, evaluator: Executable | DirectCalls, home: np.ndarray, periods: Numeric | None, tame: np.ndarray
    ) -> None:
        self.evaluator, self.periods, self.has_scores = evaluator, periods, evaluator.has_scores
        self.meter, self._home, self.tame = Meter(), home, tame
        # A second program would take longer to compile than the needless gradients take.
        self._always_scores = self.has_scores and (is_cheap(evaluator.cost.operations) or is_accelerated())

    @property
    def traced(self) -> BatchDensity | None:
        """The same density for compiled stages."""
        return self.evaluator.traced

    def for_many_values(self) -> "HostDensity":
        """The same density and meter, for a stage that takes millions of values with no score."""
        twin = copy.copy(self)
        twin._always_scores = False
        return twin

    def _require_working(self) -> None:
        """An error at a point that has worked before is no fault of any point."""
        meter, error, count = self.meter, self.meter.error, self.meter.num_failures
        self.evaluator(meter, self._home[:, None], np.empty((1 + len(self._home) * self._always_scores, 1)))
        if meter.num_failures > count and error is not None:
            raise error

    def _evaluated(self, points: Numeric, has_scores: bool, wanted: Numeric | None) -> Numeric:
        meter, count = self.meter, self.meter.num_failures
        if meter.reading.reach is not None:
            wanted = meter.allows(points) if wanted is None else wanted & meter.allows(points)
        if self.evaluator.cost.is_fragile:
            is_finite = np.isfinite(points).all(axis=0)
            wanted = is_finite if wanted is None else wanted & is_finite
        rows = np.full((1 + len(points) * has_scores, points.shape[1]), np.nan, self._home.dtype)
        if wanted is None or wanted.all():
            self.evaluator(meter, points, rows)
        else:
            some = rows[:, wanted]
            self.evaluator(meter, points[:, wanted], some)
            rows[:, wanted] = some
        if meter.num_failures > count and not isinstance(meter.error, Stall):
            self._require_working()
        return rows

    def _bare_values(self, points: Numeric) -> Numeric:
        return self._evaluated(points, self._always_scores, None)[0]

    def rounding(self, point: np.ndarray, value: float) -> Rounding:
        """At one point with this value: from the trace, or failing that, from the density's roughness."""
        if (by_trace := self.evaluator.rounding) is not None:
            return Rounding(*by_trace(point)) if self.meter.charge(1) else Rounding(0.0, 0.0)
        return Rounding(*np.ravel(roughness(self._bare_values, point[:, None], value)))

    def note_heights(self, points: Numeric, values: Numeric) -> None:
        """Keep the highest point. A value that is rounding error becomes NaN in `values`."""
        meter, seen = self.meter, self.meter.seen
        if seen.highest == np.inf:
            # These points are off the record.
            return
        guard = Guard(self.rounding, self._bare_values, None if self.evaluator.rounding else self.tame)
        meter.update(
            soundness=guard.applied(meter.reading.soundness, seen.highest_point, seen.highest, points, values)
        )
        if (is_higher := (values > seen.highest) & (values < np.inf)).any():
            best = np.where(is_higher, values, -np.inf).argmax()
            meter.note(highest=values[best], highest_point=points[:, best].copy())

    def _rows(self, points: Numeric, has_scores: bool, wanted: Numeric | None) -> Numeric:
        rows = self._evaluated(points, has_scores, wanted)
        self.note_heights(points, rows[0])
        if self.meter.seen.highest > FLOOR:
            rows[0, rows[0] <= FLOOR] = -np.inf
        return rows

    def drop_scores(self) -> None:
        self.has_scores = self._always_scores = False
        self.evaluator.drop_scores()

    def values(self, points: Numeric) -> Numeric:
        return self._rows(points, self._always_scores, None)[0]

    def values_and_scores(self, points: Numeric, wanted: Numeric | None = None) -> tuple[Numeric, Numeric]:
        """Columns that are not `wanted` cost nothing, and come back as NaN."""
        rows = self._rows(points, True, wanted)
        return rows[0], rows[1:]


Density = BatchDensity | HostDensity


class Differences(NamedTuple):
    """Forward ones, or else central. Those have every symmetry of the density, if all `steps` are equal."""

    density: HostDensity
    steps: Numeric
    are_central: bool = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self.density, name)

    def values_and_scores(self, points: Numeric, wanted: Numeric | None = None) -> tuple[Numeric, Numeric]:
        dim, count = points.shape
        wanted = np.ones(count, bool) if wanted is None else wanted
        steps, eye = np.maximum(self.steps[:, None], 4 * np.spacing(np.abs(points))), np.eye(dim)
        signs = np.column_stack([np.zeros(dim), eye, *[-eye] * self.are_central])
        shifted = (points[:, None] + signs[..., None] * steps[:, None]).astype(points.dtype)
        values = np.full(shifted.shape[1:], np.nan, points.dtype)
        values[:, wanted] = self.density.values(shifted[..., wanted].reshape(dim, -1)).reshape(
            len(values), -1
        )
        if self.are_central:
            return values[0], (values[1 : dim + 1] - values[dim + 1 :]) / (2 * steps)
        return values[0], (values[1:] - values[0]) / steps
