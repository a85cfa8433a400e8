"""The cost of an answer on large models, beside NUTS. Each run has a fresh process, in float64."""

import functools
from typing import Any

import jax
import numpy as np

from benchmarks import common, wide_models
from benchmarks.records import Row, measure
from jaxscout import benchmark

TARGET_ESS = 1500
SAMPLERS = {"jaxscout": benchmark.method(target_ess=TARGET_ESS), "NUTS": benchmark.nuts()}


def _race(sampler: str, *problem: Any, **keywords: Any) -> Row:
    """Its seconds include compilation, but not JAX's own start."""
    jax.block_until_ready(jax.numpy.zeros(1))
    comparison = benchmark.compare(
        *problem, samplers={sampler: SAMPLERS[sampler]}, num_runs=1, progress=False, **keywords
    )
    if failure := comparison[sampler]["failure"]:
        return {"sampler": sampler, "failure": failure}
    (run,) = comparison.runs[sampler]
    return {
        "sampler": sampler,
        "seconds": run["seconds"],
        "ESS": run["ess"],
        "evaluations a draw": run["evaluations"] / run["ess"],
        "R-hat": f"{run['r_hat']:.2f}",
        **({"error": run["error"]} if "error" in run else {}),
        "warned": "yes" if run["warnings"] else "",
    }


def wide_row(name: str, sampler: str) -> Row:
    kind, size = name.rsplit("_", 1)
    dim, logdensity_fn = getattr(wide_models, kind)(int(size))
    return {"model": name} | _race(sampler, logdensity_fn, np.zeros(dim))


def regression_row(num_rows: int, dim: int = 20) -> Row:
    """A logistic one. With this many rows, its posterior is the Gaussian at its peak."""
    design, signs, logdensity_fn = wide_models.logistic_regression(num_rows, dim)
    peak = np.zeros(dim)
    for _ in range(10):
        misses = 1 / (1 + np.exp(signs * (design @ peak)))
        covariance = np.linalg.inv((design.T * misses * (1 - misses)) @ design + np.eye(dim))
        peak = peak + covariance @ (design.T @ (signs * misses) - peak)

    def errors(draws: np.ndarray, _: None) -> np.ndarray:
        scaled = (draws - peak) / np.sqrt(np.diag(covariance))
        return np.concatenate([scaled.mean(axis=0), scaled.std(axis=0) - 1])

    row = _race("jaxscout", logdensity_fn, np.zeros(dim), reference=errors)
    return {"rows": float(num_rows)} | row | {"peak, MB": common.peak_bytes() / 1e6}


_in_child = functools.partial(common.in_child, module="benchmarks.race", JAX_ENABLE_X64="1")


def main() -> None:
    arguments = common.parse(__doc__, ["wide", "rows"])
    if arguments.quick:
        measure(arguments, "rows", {"tiny": lambda: regression_row(2000, 2)})
        return
    wide = [f"{kind}_{size}" for kind in ("hierarchical", "volatility") for size in (1000, 5000)]
    tables = {
        "wide": {
            f"{name} {sampler}": functools.partial(_in_child, wide_row, name, sampler)
            for name in wide
            for sampler in SAMPLERS
        },
        "rows": {"400000": functools.partial(_in_child, regression_row, 400_000)},
    }
    for part in arguments.parts:
        measure(arguments, part, tables[part])


if __name__ == "__main__":
    main()
