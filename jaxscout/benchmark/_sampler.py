"""What a comparison needs of a sampler, and what one run gives back."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxscout._numerics import validate
from jaxscout.benchmark._task import Task


class Output(NamedTuple):
    """`points` are (chain, draw, d), or (n, d) with `weights`. An unknown number is NaN.

    A sampler that gives the `logdensity` of its draws gives them as rows, and not as unbounded points.
    Chains that descend from one population of particles are not independent: they have a `most_ess`, and no
    R-hat.
    """

    points: Any
    num_evaluations: float
    weights: np.ndarray | None = None
    log_evidence: float = np.nan
    warnings: tuple[str, ...] = ()
    logdensity: np.ndarray | None = None
    most_ess: float | None = None


class Prepared(NamedTuple):
    """``run(seed)`` is timed, and compiles on its first call alone. `settings` are in words.

    ``finish(output)`` does any work that is only for the comparison, outside the timing.
    """

    run: Callable[[int], Any]
    settings: str
    finish: Callable[[Any], Output] = lambda output: output


class Sampler(NamedTuple):
    """``prepare(task)`` raises if the sampler cannot run. Importing its `library` is not timed."""

    name: str
    prepare: Callable[[Task], Prepared]
    library: str | None = None


def chain_sizes(task: Task, given: dict[str, int | None], **defaults: int) -> list[int]:
    """A sampler's own sizes go before those given to `compare`, and those before its defaults."""
    choices = ((given[name], task.keywords.get(name), default) for name, default in defaults.items())
    return [next(size for size in sizes if size is not None) for sizes in choices]


def checked_sizes(**sizes: int | None) -> dict[str, int | None]:
    validate.size(1, **{name: size for name, size in sizes.items() if size is not None})
    return sizes


class Deadline:
    """For one run of a sampler whose length is not fixed. The first step, which compiles, is free."""

    def __init__(self, task: Task) -> None:
        self._seconds = task.max_seconds
        self._end: float | None = None

    def check(self, progress: str) -> None:
        self._end = self._end or time.perf_counter() + self._seconds
        if time.perf_counter() > self._end:
            raise TimeoutError(f"after {self._seconds:g} s it had reached {progress}. Raise `max_seconds`.")
