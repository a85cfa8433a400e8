"""One interface to the factor ``L`` of a covariance ``L L^T``, or to a stack of them.

A factor is a lower triangular array or a `LowRank`. Both have ``@``, ``.mT``, ``.shape`` and indexing.
Whatever else differs between the two is here.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxscout._numerics import linalg
from jaxscout._numerics.arrays import MAX_GATHERED, MAX_UNROLLED, add_up, diagonal, matmul
from jaxscout._numerics.backend import fori_loop, is_accelerated, is_host, on_host, xp
from jaxscout._numerics.low_rank import LowRank
from jaxscout.base import Array, Numeric


def rank_of(factor: Numeric) -> int | None:
    """None for a dense one."""
    return factor.stretches.shape[-1] if isinstance(factor, LowRank) else None


def diagonal_factor(scales: Numeric, rank: int | None) -> Numeric:
    if rank is None:
        return scales[..., None] * np.eye(scales.shape[-1], dtype=scales.dtype)
    return LowRank.diagonal(scales, rank)


def inverse(factor: Numeric) -> Numeric:
    return factor.inverse() if isinstance(factor, LowRank) else linalg.invert_lower(factor)


def log_determinant(factor: Numeric) -> Array:
    """``log |det L|``."""
    if isinstance(factor, LowRank):
        return factor.log_determinant()
    if is_host() or factor.ndim > 2 or len(factor) > MAX_UNROLLED:
        return xp.log(xp.abs(diagonal(factor))).sum(axis=-1)
    return add_up(jnp.log(jnp.abs(factor[i, i])) for i in range(len(factor)))


def variances(factor: Numeric) -> Array:
    """The diagonal of ``L L^T``."""
    return factor.variances() if isinstance(factor, LowRank) else xp.sum(factor**2, axis=-1)


def leading_scales(factor: Numeric) -> Array:
    """The diagonal of a triangular factor, or the diagonal part of a low-rank one."""
    return factor.scales if isinstance(factor, LowRank) else diagonal(factor)


def lower_triangle(factor: Numeric) -> Numeric:
    """Without whatever a user left above the diagonal."""
    return factor if isinstance(factor, LowRank) else xp.tril(factor)


def as_dense(factor: Numeric) -> Array:
    """The triangular factor of the same covariance."""
    if not isinstance(factor, LowRank):
        return factor
    with on_host(isinstance(factor.scales, np.ndarray)):
        roots = matmul(factor, xp.eye(factor.shape[-1], dtype=factor.scales.dtype))
        upper = xp.linalg.qr(roots.mT, mode="r")
        return upper.mT * xp.sign(diagonal(upper))[..., None, :]


def _chosen_on_host(matrices: Numeric, indices: Numeric) -> Callable[[Array], Array]:
    """One product for each chart, with the columns that chose it."""
    groups = [(matrices[k], np.flatnonzero(indices == k)) for k in np.unique(indices)]
    if isinstance(matrices, LowRank):
        groups = [(matrix.trimmed(), lanes) for matrix, lanes in groups]

    def product(columns: Numeric) -> Numeric:
        result = np.empty_like(columns)
        for matrix, lanes in groups:
            result[:, lanes] = matrix @ columns[:, lanes]
        return result

    return groups[0][0].__matmul__ if len(groups) == 1 else product


def chosen_product(
    matrices: Numeric, indices: Array, count: Array, is_transposed: bool = False
) -> Callable[[Array], Array]:
    """A function that multiplies column i of its argument by ``matrices[indices[i]]``, or its transpose."""

    # Only once chosen: XLA would copy a whole transposed stack, spare room included.
    def turned(chosen: Numeric) -> Numeric:
        return chosen.mT if is_transposed else chosen

    room, dim, _ = matrices.shape
    is_dense = not isinstance(matrices, LowRank)
    if is_host():
        if count == 1 or not is_dense or (dim > MAX_GATHERED and len(indices) >= 4 * count):
            return _chosen_on_host(turned(matrices), indices)
        chosen = turned(matrices)[indices]
        return lambda columns: np.einsum("nij,jn->in", chosen, columns, order="C")
    if is_dense and dim <= MAX_GATHERED:
        chosen = jnp.moveaxis(turned(matrices[indices]), 0, -1)
        return lambda columns: add_up(chosen[:, j] * columns[j] for j in range(dim))
    if is_accelerated():
        is_chosen = (np.arange(room)[:, None] == indices)[:, None]
        return lambda columns: jnp.where(is_chosen, matmul(turned(matrices), columns), 0).sum(axis=0)

    # One product per chart beats a matrix per column, which is bound by memory.
    def product(columns: Array) -> Array:
        return fori_loop(
            count,
            lambda k, result: xp.where(indices == k, matmul(turned(matrices[k]), columns), result),
            columns,
        )

    return product
