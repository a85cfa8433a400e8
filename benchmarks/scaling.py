"""How the default's time and memory grow with draws, chains, dimension and devices."""

import functools
import os
from typing import Any

import jax
import numpy as np

import jaxscout
from benchmarks import common, wide_models
from benchmarks.records import measure
from jaxscout import benchmark, targets

_child = functools.partial(common.in_child, module="benchmarks.scaling")


def _later_call(logdensity_fn: Any, dim: int, num_calls: int, **keywords: Any) -> tuple[float, int]:
    """The least time of a few calls after one that compiles, and the bytes of their draws."""

    def run() -> int:
        return jaxscout.sample(
            0, logdensity_fn, np.zeros(dim), progress=False, dtype="float32", **keywords
        ).draws.nbytes

    num_bytes = run()
    return min(common.timed(run)[0] for _ in range(num_calls)), num_bytes


def size_cost(sizes: dict[str, int]) -> dict[str, float]:
    seconds, num_bytes = _later_call(targets.banana().logdensity_fn, 2, 1, **sizes)
    return {"seconds": seconds, "draws, MB": num_bytes / 1e6, "peak, MB": common.peak_bytes() / 1e6}


def size_row(case: str) -> dict[str, Any]:
    sizes = dict(zip(("num_chains", "num_draws", "thin"), map(int, case.split()), strict=True))
    return sizes | _child(size_cost, sizes)


def dimension_row(dim: int) -> dict[str, Any]:
    logdensity_fn = targets.correlated_gaussian(dim).logdensity_fn
    default = benchmark.method(dtype="float32", **common.long_run(dim))
    (row,) = benchmark.compare(logdensity_fn, np.zeros(dim), samplers=default, num_runs=2).values()
    return {
        "dim": dim,
        "seconds to compile": row["compile_seconds"],
        "seconds": row["seconds"],
        "evaluations": row["evaluations"],
        "least bulk ESS/s": row["ess_per_second"],
    }


def device_seconds(num_devices: int, num_cores: int) -> float:
    """A logistic regression on 2,000 rows, so that the density is nearly all of the cost."""
    common.use_cores(num_cores)
    logdensity_fn = wide_models.logistic_regression(2000, 10)[-1]
    mesh = jax.make_mesh((num_devices,), ("chains",)) if num_devices > 1 else None
    return _later_call(logdensity_fn, 10, 3, mesh=mesh, **common.long_run(10))[0]


def device_row(cores: set[int]) -> dict[str, Any]:
    """One cell, so that its ratios come from one run."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores)
    alone, threads, devices = (
        _child(device_seconds, *case, JAX_NUM_CPU_DEVICES=str(case[0]), JAX_PLATFORMS="cpu")
        for case in ((1, 1), (1, 2), (2, 2))
    )
    return {
        "seconds on one core": alone,
        "speed-up, two cores": alone / threads,
        "speed-up, two devices": alone / devices,
    }


def main() -> None:
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
    arguments = common.parse(__doc__, ["sizes", "dimension", "devices"])
    if arguments.quick:
        return measure(arguments, "sizes", {"tiny": lambda: size_cost({"num_draws": 50})})
    sizes = "512 1000 1", "512 10000 1", "512 100000 1", "5120 1000 1", "51200 1000 1", "512 10000 10"
    tables = {
        "sizes": common.cells(size_row, sizes),
        "dimension": common.cells(dimension_row, (2, 5, 10, 20, 50, 100, 200)),
        "devices": {"all": lambda: device_row(cores)},
    }
    for part in arguments.parts:
        measure(arguments, part, tables[part])


if __name__ == "__main__":
    main()
