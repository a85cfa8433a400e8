"""Timing one sampler's runs, and what is kept of each."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._density.meter import describe
from jaxscout._numerics.validate import import_extra
from jaxscout.benchmark._sampler import Output, Prepared, Sampler
from jaxscout.benchmark._task import Task
from jaxscout.benchmark._truth import Truth
from jaxscout.diagnostics import rhat
from jaxscout.diagnostics._convergence import effective_sizes

KEPT_DRAWS = 2000


class Run(NamedTuple):
    """`rows` are `KEPT_DRAWS` of its draws in random order, with their `heights`, or log densities.

    `seconds` include any `compile_seconds`. An unknown number is NaN.
    """

    seconds: float
    compile_seconds: float
    evaluations: float
    ess: float
    r_hat: float
    log_evidence: float
    errors: np.ndarray | None
    warnings: tuple[str, ...]
    rows: np.ndarray
    heights: np.ndarray


@contextlib.contextmanager
def _compiling() -> Iterator[list[tuple[float, float]]]:
    """Collects the spans of time in which JAX traces, lowers or compiles."""
    spans: list[tuple[float, float]] = []

    def listen(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        yield spans
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)


def _covered(spans: list[tuple[float, float]]) -> float:
    """The length of their union, since they nest."""
    total, reached = 0.0, -np.inf
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0), max(reached, end)
    return total


def _convergence(output: Output, rows: np.ndarray) -> tuple[float, float]:
    """The least ESS, bulk or tail, and the greatest R-hat."""
    if output.weights is not None:
        return float(1 / np.sum(output.weights**2)), np.nan
    # A model may report a constant, which has neither.
    moving = rows[..., np.ptp(rows, axis=(0, 1)) > 0]
    if not moving.size:
        return 1.0, np.inf
    ess = float(np.nan_to_num(effective_sizes(moving), nan=1).min())
    if output.most_ess is not None:
        return min(ess, output.most_ess), np.nan
    return ess, float(np.nan_to_num(rhat(moving), nan=np.inf, posinf=np.inf).max())


class Entrant:
    """A sampler in a comparison. After a `failure` it runs no more."""

    def __init__(self, sampler: Sampler, task: Task, truth: Truth | None) -> None:
        self._sampler, self._task, self._truth = sampler, task, truth
        self._prepared: Prepared | None = None
        self.runs: list[Run] = []
        self.failure: str | None = None

    @property
    def settings(self) -> str:
        return self._prepared.settings if self._prepared else ""

    def _timed(self, seed: int) -> tuple[float, float, Output]:
        if self._sampler.library:
            import_extra(self._sampler.library, "bench")
        with _compiling() as spans:
            began = time.perf_counter()
            self._prepared = self._prepared or self._sampler.prepare(self._task)
            ran = self._prepared.run(seed)
            seconds = time.perf_counter() - began
        return seconds, min(_covered(spans), seconds), self._prepared.finish(ran)

    def run(self, seed: int) -> None:
        if self.failure is not None:
            return
        try:
            seconds, compile_seconds, output = self._timed(seed)
            rows, heights = (
                self._task.describe(output.points)
                if output.logdensity is None
                else (output.points, output.logdensity)
            )
            # A model's own variables may be NaN by design.
            if not np.isfinite(output.points if output.logdensity is None else heights).all():
                raise FloatingPointError("some of its draws are NaN or infinite.")
        except Exception as error:
            self.failure, self.runs = describe(error), []
            return
        flat, count = rows.reshape(-1, rows.shape[-1]), heights.size
        kept = np.random.default_rng(seed).choice(
            count, KEPT_DRAWS, output.weights is not None or count < KEPT_DRAWS, output.weights
        )
        self.runs.append(
            Run(
                seconds,
                compile_seconds,
                float(output.num_evaluations),
                *_convergence(output, rows),
                float(output.log_evidence),
                self._truth and np.ravel(self._truth.errors(flat, output.weights)),
                output.warnings,
                flat[kept],
                heights.ravel()[kept],
            )
        )
