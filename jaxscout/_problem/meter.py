"""Counting a density's evaluations on the host, and its failures."""

import contextlib
import dataclasses
import logging
import math
import re
from collections.abc import Callable, Iterator

import numpy as np

from jaxscout.base import Numeric


class Stall(RuntimeError):
    """The density's loops took more turns than they were allowed."""


class WrongReturn(ValueError):
    """A fault of the function, and not of any point."""


def describe(error: Exception) -> str:
    """Its kind and gist. An error from a callback holds a whole traceback, which ends with the cause."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [""]
    causes = [line for line in lines if re.match(r"[\w.]*(Error|Exception): ", line)]
    return (causes[-1] if causes else f"{type(error).__name__}: {lines[0]}")[:300].rstrip(".")


@dataclasses.dataclass
class Meter:
    """Past the `ceiling`, or outside any `reach` (2, d), a point is not evaluated, and its density is NaN.

    `max_turns` limits the loops of one evaluation. `error` is the latest failure's.
    """

    num_evaluations: int = 0
    ceiling: float = math.inf
    is_exhausted: bool = False
    reach: np.ndarray | None = None
    max_turns: int = 2**31 - 1
    num_failures: int = 0
    error: Exception | None = None

    @property
    def room(self) -> float:
        return self.ceiling - self.num_evaluations

    def charge(self, count: int) -> bool:
        """Whether that many evaluations may go ahead."""
        if count > self.room:
            self.is_exhausted = True
            return False
        self.num_evaluations += count
        return True

    def fail(self, error: Exception) -> None:
        self.num_failures, self.error = self.num_failures + 1, error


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
            meter.fail(error)
            return
        for part in (slice(half), slice(half, None)):
            isolating(evaluate, points[:, part], rows[:, part], meter)
