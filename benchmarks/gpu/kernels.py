"""The steps per second of the paper's kernels on its banana, by the number of chains."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxscout
from benchmarks import common
from benchmarks.records import Row

_NUM_STEPS = 100


def some_bank(size: int) -> jaxscout.Bank:
    """In two dimensions, with factors that differ, so that the Hastings term matters."""
    anchors = np.random.default_rng(0).normal(size=(size, 2))
    return jaxscout.Bank(
        jnp.asarray(anchors), jnp.asarray(np.geomspace(0.5, 2, size)[:, None, None] * np.eye(2))
    )


PAPER_KERNELS: dict[str, Callable[[Callable], jaxscout.SamplingAlgorithm]] = {
    "dm": jaxscout.dm,
    "scout": jaxscout.scout,
    "dm_finite": lambda fn: jaxscout.dm_finite(fn, some_bank(64)),
    "scout_finite": lambda fn: jaxscout.scout_finite(fn, some_bank(64)),
}


def speed(dtype: str, name: str, counts: tuple[int, ...]) -> Row:
    """Of all chains together, without compilation."""
    algorithm = PAPER_KERNELS[name](jaxscout.targets.banana().logdensity_fn)

    @jax.jit
    def run(starts: jax.Array) -> jax.Array:
        states = jax.vmap(algorithm.init)(starts)
        return jaxscout.run_chains(jax.random.key(0), algorithm, states, 1, thin=_NUM_STEPS)[1]

    row: Row = {"kernel": name, "dtype": dtype}
    for count in counts:
        starts = jnp.zeros((count, 2), dtype)
        seconds = min(common.timed(run, starts)[0] for _ in range(3))
        row[f"{count:,} chains"] = count * _NUM_STEPS / seconds
    return row
