"""The README's picture: its example, sampled by jaxscout and by NUTS."""

import jax.numpy as jnp
from jax import Array
from matplotlib.figure import Figure

from benchmarks.figures import ROOT
from jaxscout import benchmark, plots


def logdensity_fn(x: Array) -> Array:
    return jnp.logaddexp(-jnp.sum(x**2) / 2, -jnp.sum((x - 15) ** 2) / 18)


def main() -> None:
    samplers = {"jaxscout": benchmark.method(target_ess=None), "NUTS": "nuts"}
    comparison = benchmark.compare(logdensity_fn, [0, 0], samplers=samplers, num_runs=1)
    figure = Figure(figsize=(8, 2.9), layout="constrained")
    for number, (ax, (name, draws)) in enumerate(
        zip(figure.subplots(1, 2), comparison.draws.items(), strict=True)
    ):
        plots.contours(logdensity_fn, (-8, 29), (-6, 26), ax=ax)
        ax.scatter(*draws[0].T, s=3, color=f"C{number}", alpha=0.5, linewidths=0, zorder=2)
        share = (draws.sum(axis=2) > 8).mean()
        ax.set(xticks=[], yticks=[])
        ax.set_title(
            f"{name}: {share:.0%} in the heavy mode, R-hat {comparison[name]['r_hat']:.2f}", fontsize=11
        )
    figure.savefig(ROOT / "docs" / "beside-nuts.png", dpi=120)


if __name__ == "__main__":
    main()
