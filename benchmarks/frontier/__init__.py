"""Harder and more real multimodal problems, each with a reference that owes nothing to jaxscout.

They need float64. `truths/` holds what `problem.work_out` gives for each.
"""

import functools
import json
from collections.abc import Callable
from pathlib import Path

from benchmarks.frontier import astronomy, regressions, scattered, symmetric
from benchmarks.frontier.problem import Target, Truth

TARGETS: dict[str, Callable[[], Target]] = {
    "clusters_36": symmetric.clusters,
    "factors_36": symmetric.factors,
    "factors_unguarded_36": functools.partial(symmetric.factors, is_guarded=False),
    "latent_cycle_403": regressions.latent_cycle,
    "selection_16": regressions.selection,
    "k2_24": astronomy.k2_24,
    "merger": astronomy.merger,
    "coal": regressions.coal,
    "gaussians_50": scattered.gaussians,
    "students_50": scattered.students,
}


@functools.cache
def load(name: str) -> tuple[Target, Truth]:
    return TARGETS[name](), Truth(
        *json.loads((Path(__file__).parent / "truths" / f"{name}.json").read_text())
    )
