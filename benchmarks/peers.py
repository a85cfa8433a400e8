"""How near one run of each peer comes to a problem's known answer."""

from collections.abc import Callable
from typing import Any

from benchmarks.records import Row
from jaxscout import benchmark

# The limits of a run of 1,500 effective draws: four Monte Carlo errors above those of a long one.
MAX_ERROR, MAX_EVIDENCE_ERROR = 0.11, 0.14
MAX_SECONDS = 180


def is_right(error: float, evidence_error: float) -> bool:
    return bool(error < MAX_ERROR and abs(evidence_error) < MAX_EVIDENCE_ERROR)


def columns(
    samplers: dict[str, Any], logdensity_fn: Callable, start: Any, log_evidence: float, **keywords: Any
) -> Row:
    """`keywords` are those of `compare`, with a `reference`."""
    row: Row = {}
    for name, sampler in samplers.items():
        (run,) = benchmark.compare(
            logdensity_fn,
            start,
            samplers=sampler,
            num_runs=1,
            max_seconds=MAX_SECONDS,
            progress=False,
            **keywords,
        ).values()
        if failure := run["failure"]:
            print(f"{name} failed: {failure}")
            row[f"{name}: error"] = "unfinished" if failure.startswith("TimeoutError") else "failed"
            row[f"{name}: evidence error"] = row[f"{name}: million evaluations"] = None
        else:
            row[f"{name}: error"] = run["error"]
            row[f"{name}: evidence error"] = abs(run["log_evidence"] - log_evidence)
            row[f"{name}: million evaluations"] = run["evaluations"] / 1e6
    return row
