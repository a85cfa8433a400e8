"""The density for code on the host: any number of points, counted, and safe from a solver's failures."""

import contextlib
import copy
from collections.abc import Iterator

import numpy as np

from jaxscout._budget import is_cheap
from jaxscout._problem.batching import BatchDensity
from jaxscout._problem.black_box import DirectCalls
from jaxscout._problem.devices import Placement
from jaxscout._problem.executable import Executable
from jaxscout._problem.meter import Meter, Stall
from jaxscout.base import Numeric


class HostDensity:
    """As `BatchDensity`, for NumPy arrays. The density is known to work at `home`."""

    placement = Placement()

    def __init__(
        self, evaluator: Executable | DirectCalls, home: np.ndarray, periods: Numeric | None
    ) -> None:
        self.evaluator, self.periods, self.has_scores = evaluator, periods, evaluator.has_scores
        self.meter, self._home = Meter(), home
        # A second program would take longer to compile than the needless gradients take.
        self._always_scores = self.has_scores and is_cheap(evaluator.cost.operations)

    def for_many_values(self) -> "HostDensity":
        """The same density and meter, for a stage that takes millions of values with no score."""
        twin = copy.copy(self)
        twin._always_scores = False
        return twin

    @contextlib.contextmanager
    def sparing(self, share: float) -> Iterator[None]:
        """Keep back a share of the evaluations that are left."""
        ceiling = self.meter.ceiling
        self.meter.ceiling = self.meter.num_evaluations + (1 - share) * self.meter.room
        try:
            yield
        finally:
            self.meter.ceiling = ceiling

    def _require_working(self) -> None:
        """An error at a point that has worked before is no fault of any point."""
        meter, error, count = self.meter, self.meter.error, self.meter.num_failures
        self.evaluator(meter, self._home[:, None], np.empty((1 + len(self._home) * self._always_scores, 1)))
        if meter.num_failures > count and error is not None:
            raise error

    def _rows(self, points: Numeric, has_scores: bool, wanted: Numeric | None) -> Numeric:
        meter, count = self.meter, self.meter.num_failures
        if meter.reach is not None:
            is_within = np.all(
                (points >= meter.reach[0, :, None]) & (points <= meter.reach[1, :, None]), axis=0
            )
            wanted = is_within if wanted is None else wanted & is_within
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

    def values(self, points: Numeric) -> Numeric:
        return self._rows(points, self._always_scores, None)[0]

    def values_and_scores(self, points: Numeric, wanted: Numeric | None = None) -> tuple[Numeric, Numeric]:
        """Columns that are not `wanted` cost nothing, and come back as NaN."""
        rows = self._rows(points, True, wanted)
        return rows[0], rows[1:]


Density = BatchDensity | HostDensity
