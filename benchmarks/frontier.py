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
from benchmarks import common, peers, posteriors
from benchmarks.records import Row, measure
from jaxscout import benchmark

FILE = Path(os.environ.get("JAXSCOUT_FRONTIER", posteriors.FOLDER.parent / "frontier.py"))
NAMES = (
    "clusters_36", "factors_36", "factors_unguarded_36", "latent_cycle_403", "selection_16",
    "k2_24", "merger", "coal", "gaussians_50", "students_50",
)  # fmt: skip
CHEAPER = ("factors_36", "latent_cycle_403", "gaussians_50", "students_50")
BUDGET: dict[str, Any] = {"target_ess": 1500, "max_evaluations": 5_000_000}
OPAQUE = "black_box_"


def available() -> tuple[str, ...]:
    return NAMES if FILE.exists() else ()


@functools.cache
def load(name: str) -> Any:
    """This turns on float64."""
    spec: Any = importlib.util.spec_from_file_location("frontier", FILE)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module.load(name)


def _box(problem: Any) -> dict[str, Any]:
    return {} if problem.bounds is None else {"bounds": problem.bounds, "periodic": problem.periodic}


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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxscout.SamplingWarning)
        return jaxscout.sample(
            seed, logdensity_fn, problem.start, progress=False, **_box(problem), **BUDGET | keywords
        )


def judge(name: str, result: jaxscout.Result) -> dict[str, Any]:
    problem = load(name.removeprefix(OPAQUE))
    error, miss = (
        problem.error(result.draws.reshape(-1, problem.dim)),
        result.log_evidence - problem.log_evidence,
    )
    return {
        "right": peers.is_right(error, miss),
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


def _peer_row(name: str) -> Row:
    problem = load(name)
    return {"problem": name} | peers.columns(
        {"SMC": benchmark.tempered_smc(num_particles=4000)},
        problem.logdensity,
        problem.start,
        problem.log_evidence,
        reference=lambda draws, _: problem.error(draws),
        **_box(problem),
    )


def main() -> None:
    arguments = common.parse(__doc__, ["frontier", "frontier_peers"])
    if arguments.quick or not available():
        return
    tables = {
        "frontier": common.cells(_row, [*NAMES, f"{OPAQUE}merger"]),
        "frontier_peers": common.cells(_peer_row, NAMES),
    }
    for part in arguments.parts:
        measure(arguments, part, tables[part])


if __name__ == "__main__":
    main()
