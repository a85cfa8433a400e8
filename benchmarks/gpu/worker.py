"""A process that runs cells within a total time, and is replaced if one overruns its own."""

import multiprocessing
import time
from collections.abc import Callable

import jax

from benchmarks.records import Row
from jaxscout._numerics.backend import accelerator_form

_CELL_SECONDS = 150

Job = tuple[Callable[..., Row], tuple]
"""A function and its arguments, of which the first is the precision."""


def name_of(job: Job) -> str:
    return " ".join([job[0].__name__, *(str(each) for each in job[1] if not isinstance(each, tuple))])


class OutOfTime(Exception):
    """The total time ended first, which says nothing of the cell."""


def _call(function: Callable[..., Row], arguments: tuple) -> Row:
    """A CPU runs the form that a GPU would."""
    with jax.enable_x64(arguments[0] == "float64"), accelerator_form():
        return function(*arguments)


class Worker:
    def __init__(self, seconds: float) -> None:
        self._end = time.monotonic() + seconds
        self._pool = multiprocessing.get_context("spawn").Pool(1)

    def run(self, job: Job) -> Row:
        allowed = min(self._end - time.monotonic(), _CELL_SECONDS)
        try:
            return self._pool.apply_async(_call, job).get(allowed)
        except multiprocessing.TimeoutError:
            self.close()
            if allowed < _CELL_SECONDS:
                raise OutOfTime(name_of(job)) from None
            self._pool = multiprocessing.get_context("spawn").Pool(1)
            return {"cell": name_of(job), "failure": f"unfinished in {allowed:.0f} s"}
        except Exception as error:
            return {"cell": name_of(job), "failure": f"crashed: {error!r}"[:300]}

    def close(self) -> None:
        self._pool.terminate()
        self._pool.join()
