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
        "warned": "yes" if run["warnings"] else "",
    }


def wide_row(name: str, sampler: str) -> Row:
    kind, size = name.rsplit("_", 1)
    dim, logdensity_fn = getattr(wide_models, kind)(int(size))
    return {"model": name} | _race(sampler, logdensity_fn, np.zeros(dim))


_in_child = functools.partial(common.in_child, module="benchmarks.race", JAX_ENABLE_X64="1")


def growth_row(name: str) -> Row:
    """The default alone, with the peak memory of its process."""
    form, size = name.rsplit("_", 1)
    dim, logdensity_fn = wide_models.hierarchical(int(size), is_centred=form == "centred")
    row = {"model": name} | _race("jaxscout", logdensity_fn, np.zeros(dim))
    del row["sampler"]
    return row | {"peak GB": common.peak_bytes() / 1e9}


def main() -> None:
    arguments = common.parse(__doc__, ["wide", "growth"])
    if arguments.quick:
        measure(arguments, "wide", {"tiny": lambda: wide_row("hierarchical_10", "jaxscout")})
        measure(arguments, "growth", {"tiny": lambda: growth_row("centred_10")})
        return
    if "growth" in arguments.parts:
        names = [f"{form}_{size}" for form in ("centred", "noncentred") for size in (5000, 50_000)]
        measure(arguments, "growth", {name: functools.partial(_in_child, growth_row, name) for name in names})
    if "wide" not in arguments.parts:
        return
    models = [f"{kind}_{size}" for kind in ("hierarchical", "volatility") for size in (1000, 5000)]
    cases = [(name, sampler) for name in models for sampler in SAMPLERS]
    measure(
        arguments, "wide", {" ".join(case): functools.partial(_in_child, wide_row, *case) for case in cases}
    )


if __name__ == "__main__":
    main()
