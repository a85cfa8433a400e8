"""The default and tempered SMC on the harder multimodal problems."""

import time
import warnings
from typing import Any

import jax
import numpy as np

import jaxscout
from benchmarks import common, peers
from benchmarks.frontier import TARGETS, load
from benchmarks.frontier.problem import Target, error
from benchmarks.records import Row, measure
from jaxscout import benchmark

BUDGET: dict[str, Any] = {"target_ess": 1500, "max_evaluations": 5_000_000}
OPAQUE = "black_box_"


def _box(target: Target) -> dict[str, Any]:
    return {} if target.bounds is None else {"bounds": target.bounds, "periodic": target.periodic}


def judge(name: str, seed: int) -> dict[str, Any]:
    """A name that begins with `OPAQUE` hides the gradient."""
    target, truth = load(name.removeprefix(OPAQUE))
    logdensity_fn, dim = target.logdensity, len(target.start)
    if name.startswith(OPAQUE):
        batched = jax.jit(jax.vmap(target.logdensity))
        logdensity_fn = jaxscout.black_box(
            lambda points: np.asarray(batched(np.resize(points, (1024, dim))))[: len(points)], vectorized=True
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxscout.SamplingWarning)
        result = jaxscout.sample(seed, logdensity_fn, target.start, progress=False, **_box(target), **BUDGET)
    worst, miss = (
        error(target, truth, result.draws.reshape(-1, dim)),
        result.log_evidence - truth.log_evidence,
    )
    return {
        "right": peers.is_right(worst, miss),
        "warned": result.warnings,
        "error": worst,
        "evidence error": miss,
        "result": result,
    }


def _row(name: str) -> Row:
    began = time.perf_counter()
    runs = [judge(name, seed) for seed in (0, 1)]
    return {
        "problem": name,
        **{field: sum(bool(each[field]) for each in runs) for field in ("right", "warned")},
        **{field: float(max(abs(each[field]) for each in runs)) for field in ("error", "evidence error")},
        "million evaluations": max(each["result"].num_evaluations for each in runs) / 1e6,
        "seconds": (time.perf_counter() - began) / len(runs),
    }


def _peer_row(name: str) -> Row:
    target, truth = load(name)
    return {"problem": name} | peers.columns(
        {"SMC": benchmark.tempered_smc(num_particles=4000)},
        target.logdensity,
        target.start,
        truth.log_evidence,
        reference=lambda draws, _: error(target, truth, draws),
        **_box(target),
    )


def main() -> None:
    arguments = common.parse(__doc__, ["frontier", "frontier_peers"])
    if arguments.quick:
        return
    jax.config.update("jax_enable_x64", True)
    tables = {
        "frontier": common.cells(_row, [*TARGETS, f"{OPAQUE}merger"]),
        "frontier_peers": common.cells(_peer_row, TARGETS),
    }
    for part in arguments.parts:
        measure(arguments, part, tables[part])


if __name__ == "__main__":
    main()
