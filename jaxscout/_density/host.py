"""The density for code on the host: any number of points, counted, and safe from a solver's failures."""

import copy

import numpy as np

from jaxscout._density.batching import BatchDensity
from jaxscout._density.black_box import DirectCalls
from jaxscout._density.meter import Meter, Stall
from jaxscout._density.staging.devices import Placement
from jaxscout._density.staging.executable import Executable
from jaxscout._numerics.backend import is_accelerated
from jaxscout._plan.budget import is_cheap
from jaxscout.base import Numeric

# Models return a number this low to mean a density of zero. No arithmetic survives taking it at its word.
FLOOR = -1e30
# The nearest representable points at which a suspect value is tried again.
_NUM_NEIGHBOURS = 8


class HostDensity:
    """As `BatchDensity`, for NumPy arrays. The density is known to work at `home`."""

    placement = Placement()

    def __init__(
        self, evaluator: Executable | DirectCalls, home: np.ndarray, periods: Numeric | None
    ) -> None:
        self.evaluator, self.periods, self.has_scores = evaluator, periods, evaluator.has_scores
        self.meter, self._home = Meter(), home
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
        if (box := meter.box) is not None:
            is_within = np.all((points >= box[0, :, None]) & (points <= box[1, :, None]), axis=0)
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

    def _are_false(self, points: Numeric, values: Numeric, gains: Numeric) -> Numeric:
        """Which values change by a good part of their gain when the point moves by its own rounding."""
        steps = np.random.default_rng(0).integers(-4, 5, (len(points), 1, _NUM_NEIGHBOURS))
        nudged = points[..., None] + steps * np.spacing(np.abs(points))[..., None]
        again = self._evaluated(nudged.reshape(len(points), -1), self._always_scores, None)[0]
        again = again.reshape(len(values), -1)
        # A peak may stand against a wall. And past the cap, NaN only means that nothing was evaluated.
        is_excused = (again == -np.inf) | (np.isnan(again) & self.meter.is_exhausted)
        return ~(is_excused | (np.abs(again - values[:, None]) < gains[:, None] / 10)).all(axis=1)

    def _note_heights(self, points: Numeric, values: Numeric) -> None:
        """Keep the highest point. One that is made of rounding error becomes NaN in `values`.

        Only a value that would outweigh all else even on a peak as narrow as rounding is suspect. The
        neck of a funnel, which rounding also roughens, never gains so much.
        """
        meter, highest = self.meter, float(self.meter.seen.highest)
        if not (is_higher := (values > highest) & (values < np.inf)).any():
            return
        gains = np.where(is_higher, values - highest, 0)
        suspects = np.flatnonzero(gains > len(points) * -np.log(np.finfo(values.dtype).eps))

        def are_false(chosen: Numeric) -> Numeric:
            return self._are_false(points[:, chosen].astype(values.dtype), values[chosen], gains[chosen])

        if highest > -np.inf and len(suspects) and are_false([gains.argmax()])[0]:
            false = suspects[are_false(suspects)]
            meter.note(false_height=values[false].max(initial=meter.seen.false_height))
            values[false], is_higher[false] = np.nan, False
        if is_higher.any():
            best = np.where(is_higher, values, -np.inf).argmax()
            meter.note(highest=values[best], highest_point=points[:, best].copy())

    def _rows(self, points: Numeric, has_scores: bool, wanted: Numeric | None) -> Numeric:
        rows = self._evaluated(points, has_scores, wanted)
        self._note_heights(points, rows[0])
        if self.meter.seen.highest > FLOOR:
            rows[0, rows[0] <= FLOOR] = -np.inf
        return rows

    def drop_scores(self) -> None:
        self.has_scores = False
        self.evaluator.drop_scores()

    def values(self, points: Numeric) -> Numeric:
        return self._rows(points, self._always_scores, None)[0]

    def values_and_scores(self, points: Numeric, wanted: Numeric | None = None) -> tuple[Numeric, Numeric]:
        """Columns that are not `wanted` cost nothing, and come back as NaN."""
        rows = self._rows(points, True, wanted)
        return rows[0], rows[1:]


Density = BatchDensity | HostDensity
