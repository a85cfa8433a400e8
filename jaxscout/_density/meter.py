"""Counting a density's evaluations on the host, and keeping what they show: high points, and failures."""

import contextlib
import logging
import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxscout._density.boundary import WrongReturn
from jaxscout._density.guard import Soundness
from jaxscout.base import Numeric

# The latest failures lie nearest to any mass behind them, since a search ends there.
_KEPT_FAILURES = 16


class Stall(RuntimeError):
    """The density's loops took more iterations than they were allowed."""


class WorkerError(Exception):
    """The description of an error in a pool's worker."""


def describe(error: BaseException) -> str:
    """Its kind and gist. An error from a callback holds a whole traceback, which ends with the cause."""
    if isinstance(error, WorkerError):
        return str(error)
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [""]
    causes = [line for line in lines if re.match(r"[\w.]*(Error|Exception): ", line)]
    return (causes[-1] if causes else f"{type(error).__name__}: {lines[0]}")[:300].rstrip(".")


class Sightings(NamedTuple):
    """What a run's evaluations have shown beyond their values. Points are flat and unbounded.

    `failed_points` (n, d) are the first point at which the density raised or stalled, and the latest few.
    """

    highest: Numeric = -np.inf
    highest_point: Numeric = np.zeros(0)
    num_failures: Numeric = 0
    first_error: Numeric = ""
    failed_points: Numeric = np.zeros((0, 0))

    def with_failure(self, error: Exception, point: np.ndarray) -> "Sightings":
        points = np.vstack([self.failed_points.reshape(-1, len(point)), point])
        return self._replace(
            num_failures=self.num_failures + 1,
            first_error=self.first_error if self.num_failures else describe(error),
            failed_points=np.concatenate([points[:1], points[1:][-_KEPT_FAILURES:]]),
        )


class Reading(NamedTuple):
    """All that a meter must remember for a run to resume.

    `max_iterations` limits the loops of one evaluation. `reach` (2, d) is a box in which the density works.
    """

    num_evaluations: Numeric = 0
    max_iterations: Numeric = 2**31 - 1
    reach: Numeric | None = None
    seen: Sightings = Sightings()
    soundness: Soundness = Soundness()


class Meter:
    """The one count of a run's evaluations. A point that it refuses is not evaluated, and its density is NaN.

    `error` is the latest failure's.
    """

    def __init__(self) -> None:
        self.reading, self.is_exhausted = Reading(), False
        self.error: Exception | None = None
        self._ceiling, self.is_confined = math.inf, False

    @property
    def num_evaluations(self) -> int:
        return int(self.reading.num_evaluations)

    @property
    def max_iterations(self) -> int:
        return int(self.reading.max_iterations)

    @property
    def seen(self) -> Sightings:
        return self.reading.seen

    @property
    def num_failures(self) -> int:
        return int(self.seen.num_failures)

    @property
    def room(self) -> float:
        return self._ceiling - self.num_evaluations

    def allows(self, points: np.ndarray) -> np.ndarray:
        """Which points (d, n) may be evaluated. While it `is_confined`, those beyond the reach may not."""
        if not self.is_confined or (box := self.reading.reach) is None:
            return np.ones(points.shape[1], bool)
        return np.all((points >= box[0, :, None]) & (points <= box[1, :, None]), axis=0)

    def update(self, **fields: Numeric) -> None:
        self.reading = self.reading._replace(**fields)

    def note(self, **sightings: Numeric) -> None:
        self.update(seen=self.seen._replace(**sightings))

    def count(self, number: int) -> None:
        self.update(num_evaluations=self.num_evaluations + number)

    def charge(self, number: int) -> bool:
        """Count that many evaluations, if they may go ahead."""
        if number > self.room:
            self.is_exhausted = True
            return False
        self.count(number)
        return True

    def fail(self, error: Exception, point: np.ndarray) -> None:
        self.error = error
        self.update(seen=self.seen.with_failure(error, point))

    @contextlib.contextmanager
    def within(self, ceiling: float, is_confined: bool = False) -> Iterator[None]:
        """Up to a total of `ceiling`. Afterwards, `is_exhausted` tells whether that refused any."""
        before = self._ceiling, self.is_confined
        self._ceiling, self.is_confined, self.is_exhausted = ceiling, is_confined, False
        try:
            yield
        finally:
            self._ceiling, self.is_confined = before

    @contextlib.contextmanager
    def meanwhile(self, ceiling: float, is_confined: bool = False) -> Iterator[None]:
        """As `within`, for a part of a stage. What was refused before it is not forgotten."""
        was_exhausted = self.is_exhausted
        with self.within(ceiling, is_confined):
            yield
        self.is_exhausted |= was_exhausted

    def sparing(self, share: float) -> contextlib.AbstractContextManager:
        """Keep back a share of the evaluations that are left."""
        return self.meanwhile(self.num_evaluations + (1 - share) * self.room, self.is_confined)

    @contextlib.contextmanager
    def off_the_record(self) -> Iterator[None]:
        """For probes that are counted, but must not change the sampler's course."""
        seen = self.seen
        self.note(highest=np.inf)
        try:
            yield
        finally:
            self.update(seen=seen)


@contextlib.contextmanager
def _without_callback_logs() -> Iterator[None]:
    """JAX logs the traceback of every callback that raises."""
    logger = logging.getLogger("jax._src.callback")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was_disabled


def isolating(
    evaluate: Callable[[Numeric, Numeric], None], points: Numeric, rows: Numeric, meter: Meter
) -> None:
    """``evaluate(points, rows)`` fills in `rows`. Where it raises, bisect for the points at fault."""
    try:
        with _without_callback_logs():
            evaluate(points, rows)
    except WrongReturn:
        raise
    except Exception as error:
        # Inside a callback, an interrupt becomes an ordinary error.
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from error
        if (half := points.shape[1] // 2) == 0:
            meter.fail(error, points[:, 0])
            return
        for part in (slice(half), slice(half, None)):
            isolating(evaluate, points[:, part], rows[:, part], meter)
