"""Harder and more real multimodal problems, each with a reference that owes nothing to jaxscout.

Some hold other people's data, so their module is read in place. JAXSCOUT_FRONTIER names its file.
"""

import functools
import importlib.util
import os
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxscout
from benchmarks import common, posteriors
from benchmarks.records import Row, measure

FILE = Path(os.environ.get("JAXSCOUT_FRONTIER", posteriors.FOLDER.parent / "frontier.py"))
NAMES = (
    "clusters_36", "factors_36", "factors_unguarded_36", "latent_cycle_403", "selection_16",
    "k2_24", "merger", "coal", "gaussians_50", "students_50",
)  # fmt: skip
CHEAPER = ("factors_36", "latent_cycle_403", "gaussians_50", "students_50")
BUDGET: dict[str, Any] = {"target_ess": 1500, "max_evaluations": 5_000_000}
MAX_ERROR, MAX_EVIDENCE_ERROR = 0.11, 0.14
OPAQUE = "black_box_"


def available() -> tuple[str, ...]:
    return NAMES if FILE.exists() else ()


@functools.cache
def load(name: str) -> Any:
    """This turns on float64."""
    spec: Any = importlib.util.spec_from_file_location("frontier", FILE)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module.load(name)


def run(name: str, seed: int, **keywords: Any) -> jaxscout.Result:
    """A name that begins with `OPAQUE` hides the gradient."""
    problem = load(name.removeprefix(OPAQUE))
    logdensity_fn = problem.logdensity
    if name.startswith(OPAQUE):
        batched = jax.jit(jax.vmap(problem.logdensity))
        logdensity_fn = jaxscout.black_box(
            lambda points: np.asarray(batched(np.resize(points, (1024, problem.dim))))[: len(points)],
            vectorized=True,
        )
    box = {} if problem.bounds is None else {"bounds": problem.bounds, "periodic": problem.periodic}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxscout.SamplingWarning)
        return jaxscout.sample(seed, logdensity_fn, problem.start, progress=False, **box, **BUDGET | keywords)


def judge(name: str, result: jaxscout.Result) -> dict[str, Any]:
    problem = load(name.removeprefix(OPAQUE))
    error, miss = (
        problem.error(result.draws.reshape(-1, problem.dim)),
        result.log_evidence - problem.log_evidence,
    )
    return {
        "right": bool(error < MAX_ERROR and abs(miss) < MAX_EVIDENCE_ERROR),
        "warned": result.warnings,
        "error": error,
        "evidence error": miss,
        "evaluations": result.num_evaluations,
    }


def _row(name: str) -> Row:
    began = time.perf_counter()
    runs = [judge(name, run(name, seed)) for seed in (0, 1)]
    return {
        "problem": name,
        **{field: sum(bool(each[field]) for each in runs) for field in ("right", "warned")},
        **{field: float(max(abs(each[field]) for each in runs)) for field in ("error", "evidence error")},
        "million evaluations": max(each["evaluations"] for each in runs) / 1e6,
        "seconds": (time.perf_counter() - began) / len(runs),
    }


def main() -> None:
    arguments = common.parse(__doc__, ["frontier"])
    names = [*available(), f"{OPAQUE}merger"] if available() and not arguments.quick else []
    measure(arguments, "frontier", common.cells(_row, names))


if __name__ == "__main__":
    main()
