"""What the NumPyro and PyMC bridges share: sampling unconstrained sites, then constraining them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxscout._report.result import Mode, Result
from jaxscout.base import PyTree
from jaxscout.sampling._sample import sample

_BATCH = 1024


def _map_rows(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """Apply a vmapped function in batches of one shape, so that memory is bounded by its output."""
    count = len(jax.tree.leaves(rows)[0])
    mapped = None
    for start in range(0, count, _BATCH):
        indices = np.minimum(np.arange(start, start + _BATCH), count - 1)
        batch = jax.device_get(function(jax.tree.map(lambda leaf, i=indices: leaf[i], rows)))
        if mapped is None:
            mapped = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), batch)
        for whole, part in zip(jax.tree.leaves(mapped), jax.tree.leaves(batch), strict=True):
            whole[start : start + _BATCH] = part[: count - start]
    return mapped


def sample_model(
    rng_key: Any,
    logdensity_fn: Callable,
    start: PyTree,
    constrain_batch: Callable[[PyTree], dict[str, Any]],
    args: tuple[Any, ...],
    keywords: dict[str, Any],
) -> Result:
    for name in ("bounds", "args", "start_per_chain"):
        if name in keywords:
            raise TypeError(
                f"`{name}` does not apply here: the model gives its own supports, data and start."
            )
    result = sample(rng_key, logdensity_fn, start, args=args, **keywords)
    shape = result.stats["logdensity"].shape
    rows = _map_rows(
        constrain_batch,
        jax.tree.map(lambda leaf: leaf.reshape(np.prod(shape), *leaf.shape[2:]), result.draws),
    )
    modes = result.modes
    if modes:
        places = _map_rows(
            constrain_batch, jax.tree.map(lambda *leaves: np.stack(leaves), *(m.location for m in modes))
        )
        modes = [
            Mode({name: leaf[i] for name, leaf in places.items()}, mode.weight)
            for i, mode in enumerate(modes)
        ]
    draws = {name: leaf.reshape(*shape, *leaf.shape[1:]) for name, leaf in rows.items()}
    return dataclasses.replace(result, draws=draws, modes=modes)
