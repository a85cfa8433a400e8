"""True effective draws per second on the paper's four targets, beside four peers on the same core."""

from typing import Any

import jax

from benchmarks import common
from benchmarks.records import Row, measure
from benchmarks.suite import PAPER, SUITE
from jaxscout import benchmark, diagnostics

# The peers' sizes are above their defaults, so that they too have a fair chance at every mode.
SAMPLERS = {
    "jaxscout": benchmark.method(num_draws=2000),
    "tempered SMC": benchmark.tempered_smc(num_particles=4000),
    "nested": benchmark.nested_sampling(num_live=4000),
    "NUTS": benchmark.nuts(
        num_chains=16,
        num_warmup=500,
        target_acceptance_rate=0.9,
        max_tree_depth=8,
        start_radius=5,
        vectorized=True,
    ),
    "emcee": benchmark.emcee(num_walkers=512, num_warmup=667, num_draws=1333, start_radius=5),
}
_TINY = {"jaxscout": benchmark.method(num_draws=50), "emcee": benchmark.emcee(num_warmup=50, num_draws=50)}


def _row(name: str, samplers: dict[str, Any], num_runs: int, reference_draws: int) -> Row:
    target = SUITE[name](0)
    # The default's own reference would be barely more accurate than our draws.
    reference = diagnostics.exact_reference(jax.random.key(0), target, reference_draws)
    comparison = benchmark.compare(
        target, samplers=samplers, reference=reference, num_runs=num_runs, progress=False, dtype="float32"
    )
    if failures := {sampler: row["failure"] for sampler, row in comparison.items() if row["failure"]}:
        raise RuntimeError(f"A ratio to the best peer needs them all, but some failed: {failures}")
    ours, *speeds = (row["true_ess_per_second"] for row in comparison.values())
    own_yield, *yields = (row["true_ess"] / row["evaluations"] for row in comparison.values())
    return {
        "target": name,
        **{sampler: row["true_ess_per_second"] for sampler, row in comparison.items()},
        "ratio, ESS/s": ours / max(speeds),
        "ratio, ESS/evaluation": own_yield / max(yields),
        "jaxscout, seconds": comparison["jaxscout"]["seconds"],
        "and to compile": comparison["jaxscout"]["compile_seconds"],
    }


def main() -> None:
    arguments = common.parse(__doc__, ["throughput"])
    names, sizes = (PAPER[:1], (_TINY, 2, 2**16)) if arguments.quick else (PAPER, (SAMPLERS, 16, 2**24))
    measure(arguments, "throughput", common.cells(lambda name: _row(name, *sizes), names))


if __name__ == "__main__":
    main()
