"""Several computations on the host that share each batch of evaluations, where a narrow one costs as much."""

import contextvars
import queue
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxscout._density.host import Density
from jaxscout._numerics.backend import on_host
from jaxscout.base import Numeric

_Value = TypeVar("_Value")


class _Abandoned(Exception):
    """The batch that a task was waiting for will not come."""


class _Task(threading.Thread):
    """It stands for the density within its function, and hands each request over to be evaluated."""

    def __init__(self, function: Callable[[Any], Any], density: Density) -> None:
        super().__init__(daemon=True)
        self._function, self._settings = function, contextvars.copy_context()
        self.periods, self.has_scores = density.periods, density.has_scores
        self.requests: queue.SimpleQueue = queue.SimpleQueue()
        self.answers: queue.SimpleQueue = queue.SimpleQueue()
        self.outcome: Any = None

    def run(self) -> None:
        try:
            self.outcome = self._settings.run(on_host()(self._function), self)
        except Exception as error:
            self.outcome = error
        self.requests.put(None)

    def values_and_scores(self, points: Numeric, wanted: Numeric | None = None) -> tuple[Numeric, Numeric]:
        self.requests.put(points)
        if (answer := self.answers.get()) is None:
            raise _Abandoned
        return answer

    def values(self, points: Numeric) -> Numeric:
        return self.values_and_scores(points)[0]


def sharing_batches(density: Any, functions: list[Callable[[Any], _Value]]) -> list[_Value | None]:
    """``function(density)`` for the first, and for at least half of all. None for those that were still at
    work.

    A batch joins their requests in order, so a run repeats exactly.
    """
    if len(functions) == 1:
        return [functions[0](density)]
    waiting = tasks = [_Task(function, density) for function in functions]
    try:
        for task in tasks:
            task.start()
        while asked := {task: points for task in waiting if (points := task.requests.get()) is not None}:
            if tasks[0] not in asked and len(asked) <= len(tasks) // 2:
                break
            waiting, ends = list(asked), np.cumsum([points.shape[1] for points in asked.values()])[:-1]
            values, scores = density.values_and_scores(np.concatenate(list(asked.values()), axis=1))
            for task, *answer in zip(
                waiting, np.split(values, ends), np.split(scores, ends, axis=1), strict=True
            ):
                task.answers.put(tuple(answer))
    finally:
        for task in tasks:
            task.answers.put(None)
    outcomes = [None if task in asked else task.outcome for task in tasks]
    if errors := [outcome for outcome in outcomes if isinstance(outcome, Exception)]:
        raise errors[0]
    return outcomes
