"""What a comparison needs of a sampler, and what one run gives back."""

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxscout._numerics import validate
from jaxscout._report.checks.verdict import was_interrupted
from jaxscout._report.result import Result
from jaxscout.base import SamplingWarning
from jaxscout.benchmark._task import Task
from jaxscout.sampling._arguments import METHODS

# About what the peers' default sizes give on an easy target.
_TARGET_ESS = 2000
_SIZES = ("target_ess", "max_evaluations", "num_draws")
_OF_THE_PROBLEM = (
    "args",
    "bounds",
    "periodic",
    "integer",
    "prior",
    "var_names",
    "warm_start",
    "mesh",
    "dtype",
)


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


def method(name: str = "atlas", **keywords: Any) -> Sampler:
    """A method of `sample`, with keywords that go before those given to `compare`.

    If neither sets `target_ess`, `max_evaluations` or `num_draws`, it gets ``target_ess=2000``. Its checks
    and its report are inside its time.
    """
    validate.one_of("name", name, METHODS)

    def prepare(task: Task) -> Prepared:
        chosen = {**task.keywords, **keywords}
        if not any(size in chosen for size in _SIZES):
            chosen["target_ess"] = _TARGET_ESS

        def run(seed: int) -> Result:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SamplingWarning)
                result = task.sample(seed, method=name, progress=False, **chosen)
            if was_interrupted(result.warnings):
                raise KeyboardInterrupt
            return result

        def finish(result: Result) -> Output:
            return Output(
                task.rows_of(result.draws, 2),
                result.num_evaluations,
                log_evidence=np.nan if result.log_evidence is None else result.log_evidence,
                warnings=tuple(result.warnings),
                logdensity=result.stats["logdensity"],
            )

        shown = [
            f"{key}={value}"
            for key, value in chosen.items()
            if key not in _OF_THE_PROBLEM and value is not None
        ]
        return Prepared(run, f"jaxscout.sample({', '.join([f'method={name!r}', *shown])})", finish)

    return Sampler(name, prepare)
