"""The bank of local Cholesky factors, and the search for the one nearest a point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscout._numerics.arrays import add_up, stackable
from jaxscout.base import Array

_BLOCK = 64
_COORDINATES_PER_PASS = 16


@stackable
class Bank(NamedTuple):
    """`anchors` (n, d) are flattened positions; `choleskys` (n, d, d) the lower factor used near each."""

    anchors: Array
    choleskys: Array

    def nearest(self, point: Array) -> Array:
        """The index of the anchor nearest a flattened position.

        An argmin does not vectorise, so this takes the minimum of each block of anchors, and an argmin
        only over those minima and within the best block. Distances come from differences: expanding
        the square into a matrix product would lose the answer to rounding far from the origin.
        """
        anchors = jnp.asarray(self.anchors, point.dtype)
        num_blocks = -(-len(anchors) // _BLOCK)
        padded = jnp.pad(anchors, ((0, num_blocks * _BLOCK - len(anchors)), (0, 0)), mode="edge")
        blocks = padded.T.reshape(point.size, num_blocks, _BLOCK)
        block = jnp.argmin(_squared_distances(blocks, point).min(axis=-1))
        within = jnp.argmin(_squared_distances(blocks[:, block], point))
        return jnp.minimum(block * _BLOCK + within, len(anchors) - 1).astype(jnp.int32)


def _squared_distances(coordinates: Array, point: Array) -> Array:
    """From `point` (d,) to anchors laid out as (d, ...)."""

    def partial_sum(rows: Array, entries: Array) -> Array:
        return add_up((rows[i] - entries[i]) ** 2 for i in range(len(entries)))

    num_passes, head = divmod(point.size - 1, _COORDINATES_PER_PASS)
    total = partial_sum(coordinates[: head + 1], point[: head + 1])
    if num_passes == 0:
        return total
    rest = jax.tree.map(
        lambda array: array[head + 1 :].reshape(num_passes, _COORDINATES_PER_PASS, *array.shape[1:]),
        (coordinates, point),
    )
    return jax.lax.scan(lambda total, part: (total + partial_sum(*part), None), total, rest)[0]


def check_bank(bank: Bank, dim: int) -> None:
    if not isinstance(bank, Bank):
        raise TypeError(f"`bank` must be a jaxscout.Bank, as `bank_adaptation` returns; got {type(bank)}.")
    count = len(bank.anchors)
    if count == 0 or bank.anchors.shape != (count, dim) or bank.choleskys.shape != (count, dim, dim):
        raise ValueError(
            f"`bank` must hold anchors of shape (n, {dim}) and factors of shape (n, {dim}, {dim}) for this "
            f"position; got {bank.anchors.shape} and {bank.choleskys.shape}."
        )
