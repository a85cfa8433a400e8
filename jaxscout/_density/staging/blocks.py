"""The one runner of blocks of steps: for every kernel, in warm-up and in sampling, on the host or compiled.

A sweep is ``sweep(rng_key, density, parameters, counts, state, steps)``. On a CPU all of these are traced, so
one program serves a whole run. On an accelerator, the integers in `counts` become static once tuning is over.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxscout._density.batching import BatchDensity
from jaxscout._density.host import HostDensity
from jaxscout._density.staging.compilation import Heat, compiled
from jaxscout._density.staging.devices import for_next_block, start_copying, to_host
from jaxscout._numerics.backend import Steps, is_accelerated
from jaxscout._numerics.noise import derive_generator, derive_words
from jaxscout.base import Array, PyTree, standard_rules

Sweeper = Callable[..., PyTree]


def _with_static_counts(
    rng_key: Array,
    density: BatchDensity,
    parameters: PyTree,
    counts: PyTree,
    state: PyTree,
    first: Array,
    num_draws: Array,
    *,
    sweep: Sweeper,
    integers: tuple[int | None, ...],
    thin: int,
    size: int | None,
) -> PyTree:
    """Even the number of draws is static, where they fill a block of this `size`."""
    leaves, structure = jax.tree.flatten(counts)
    counts = jax.tree.unflatten(
        structure, [leaf if fixed is None else fixed for leaf, fixed in zip(leaves, integers, strict=True)]
    )
    return sweep(rng_key, density, parameters, counts, state, Steps(first, size or num_draws, thin))


class Runner(NamedTuple):
    """Each block has the keys of its `path`, so neither progress nor a checkpoint changes a draw."""

    seed: list[int]
    density: HostDensity
    is_compiled: bool

    def launch(
        self,
        sweep: Sweeper,
        path: tuple[int, ...],
        parameters: PyTree,
        counts: PyTree,
        state: PyTree,
        steps: Steps,
        cost: int,
        block_size: int | None = None,
    ) -> PyTree:
        """Start a block that takes `cost` evaluations. It may still be under way when this returns.

        With no `block_size`, the counts stay traced on an accelerator too.
        """
        if not self.is_compiled:
            arguments = to_host((parameters, counts, state))
            return sweep(derive_generator(self.seed, *path), self.density, *arguments, steps)
        self.density.meter.count(cost)
        key, traced = derive_words(self.seed, *path), self.density.traced
        assert traced is not None
        arguments = key, traced, parameters, counts, for_next_block(state, traced.placement.mesh)
        sizes = np.array(steps[:3], np.int32)
        if is_accelerated() and not steps.is_tuning and block_size is not None:
            integers = tuple(
                int(leaf) if np.result_type(leaf).kind in "iub" else None for leaf in jax.tree.leaves(counts)
            )
            static = {"sweep": sweep, "integers": integers, "thin": int(steps.thin)}
            static["size"] = block_size if steps.num_draws == block_size else None
            started = compiled(_with_static_counts, Heat.HOT, tuple(static))(*arguments, *sizes[:2], **static)
        else:
            arguments += (Steps._make([*sizes, np.bool_(steps.is_tuning)]),)
            with standard_rules():
                started = compiled(sweep, Heat.HOT).bound(*arguments)(*arguments)
        start_copying(started)
        return started
