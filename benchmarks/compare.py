"""Samplers side by side on one target, on whatever device is present. Usable from a notebook."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from benchmarks import common, samplers
from jaxscout import diagnostics, plots
from jaxscout.targets import Target

SAMPLERS: dict[str, Callable[..., samplers.Runner]] = {
    "jaxscout": samplers.default_sample,
    "tempered SMC": samplers.tempered_smc,
    "nested": samplers.nested,
    "NUTS": samplers.nuts,
    "emcee": samplers.ensemble,
}
# Only to see the comparison work.
TINY_SAMPLERS = {
    "jaxscout": functools.partial(samplers.default_sample, num_draws=50),
    "tempered SMC": functools.partial(samplers.tempered_smc, particles=100),
    "nested": functools.partial(samplers.nested, live=100),
    "NUTS": functools.partial(samplers.nuts, chains=2, warmup=50, draws=50),
    "emcee": functools.partial(samplers.ensemble, walkers=16, steps=50),
}


def compare(
    target: Target,
    makers: Mapping[str, Callable[..., samplers.Runner]] = SAMPLERS,
    num_runs: int = 8,
    reference_draws: int = 2**24,
) -> list[dict[str, Any]]:
    """One row for each sampler. Times include warm-up; only the first call, which is not scored, compiles.

    `target` needs an exact sampler. The samplers take turns, so that a busy machine slows all alike.
    """
    reference = diagnostics.exact_reference(jax.random.key(0), target, reference_draws)
    runners = {name: make(target.logdensity_fn, target.dim) for name, make in makers.items()}
    first_calls = {name: common.timed(run, 0)[0] for name, run in runners.items()}
    runs: dict[str, list] = {name: [] for name in runners}
    for seed in range(1, num_runs + 1):
        for name, run in runners.items():
            seconds, draws = common.timed(run, seed)
            errors = diagnostics.standardized_errors(draws.points, reference, draws.weights)
            runs[name].append((seconds, float(draws.num_evaluations), errors))

    rows = []
    for name, results in runs.items():
        seconds, evaluations, errors = (np.array(column) for column in zip(*results, strict=True))
        ess = diagnostics.true_ess(errors)
        rows.append(
            {
                "target": target.name,
                "sampler": name,
                "true ESS": ess,
                "seconds": float(seconds.mean()),
                "ESS/s": float(ess / seconds.mean()),
                "ESS/evaluation": float(ess / evaluations.mean()),
                "first call": first_calls[name],
            }
        )
    return rows


def plot(rows: list[dict[str, Any]], ax: Any = None) -> Any:
    """Root mean square error against time, for the rows of one target."""
    ax = plots.error_against_cost(
        {row["sampler"]: (row["seconds"], row["true ESS"] ** -0.5) for row in rows}, ax=ax
    )
    ax.set_title(rows[0]["target"])
    return ax
