"""A process that runs cells within a total time, and is replaced if one overruns its share."""

import multiprocessing
import time
from collections.abc import Callable

import jax

from benchmarks.records import Row
from jaxscout._numerics.backend import accelerator_form

# A cell may take this many times an even share of the time that is left, since most take less than theirs.
_LEEWAY = 3

Job = tuple[Callable[..., Row], tuple]
"""A function and its arguments, of which the first is the precision."""


def name_of(job: Job) -> str:
    return " ".join([job[0].__name__, *(each for each in job[1] if isinstance(each, str))])


def _call(function: Callable[..., Row], arguments: tuple) -> Row:
    """A CPU runs the form that a GPU would."""
    with jax.enable_x64(arguments[0] == "float64"), accelerator_form():
        return function(*arguments)


class Worker:
    def __init__(self, num_jobs: int, seconds: float) -> None:
        self._num_jobs, self._end = num_jobs, time.monotonic() + seconds
        self._pool = multiprocessing.get_context("spawn").Pool(1)

    def run(self, job: Job) -> Row:
        allowed = max(self._end - time.monotonic(), 0) * min(_LEEWAY / self._num_jobs, 1)
        self._num_jobs -= 1
        try:
            return self._pool.apply_async(_call, job).get(allowed)
        except multiprocessing.TimeoutError:
            self.close()
            self._pool = multiprocessing.get_context("spawn").Pool(1)
            return {"cell": name_of(job), "failure": f"unfinished in {allowed:.0f} s"}
        except Exception as error:
            return {"cell": name_of(job), "failure": f"crashed: {error!r}"[:300]}

    def close(self) -> None:
        self._pool.terminate()
        self._pool.join()
