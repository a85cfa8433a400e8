"""Flat views of positions, and small array operations in the forms that XLA runs fastest."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxscout._numerics import validate
from jaxscout._numerics.backend import is_host, xp
from jaxscout.base import Array, LogDensityFn, Numeric, PyTree, full_precision

# Up to this length, a sum written out term by term fuses into its neighbours and beats a product.
MAX_UNROLLED = 8
# Up to this size, a matrix for each column beats one dense product for each matrix.
MAX_GATHERED = 16
_Tuple = TypeVar("_Tuple", bound=type)


def matmul(first: Numeric, second: Numeric) -> Numeric:
    if is_host():
        return first @ second
    # Accelerators round matrix products to 10 bits by default, which would spoil acceptance ratios.
    with jax.default_matmul_precision("highest"):
        return first @ jnp.asarray(second)


def einsum(subscripts: str, first: Numeric, second: Numeric) -> Numeric:
    if is_host():
        return np.einsum(subscripts, first, second)
    return jnp.einsum(subscripts, first, second, precision="highest")


def as_position(position: PyTree) -> PyTree:
    """Make every leaf a floating array with a firm dtype, so that a scan cannot change it."""

    def convert(leaf: Any) -> Array:
        array = jnp.asarray(leaf)
        return array.astype(array.dtype if jnp.issubdtype(array.dtype, jnp.floating) else float)

    return jax.tree.map(convert, position)


def evaluate(logdensity_fn: LogDensityFn, position: PyTree) -> Array:
    """The log density as a floating scalar, no narrower than the position."""
    with full_precision():
        value = jnp.asarray(logdensity_fn(position))
    validate.scalar_density(value.shape)
    return value.astype(jnp.result_type(value, *jax.tree.leaves(position)))


def flatten(position: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """The position as one vector, and a way back that restores each leaf's dtype."""
    flat, unravel = ravel_pytree(position)
    return flat, lambda vector: unravel(vector.astype(flat.dtype))


def select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), if_true, if_false)


def finite_or_zero(array: Array) -> Array:
    is_finite = xp.isfinite(array)
    return array if is_host() and is_finite.all() else xp.where(is_finite, array, 0)


def sigmoid(array: Numeric) -> Numeric:
    return 1 / (1 + xp.exp(-array))


def logsumexp(array: Numeric, axis: int = 0) -> Numeric:
    top = xp.maximum(array.max(axis=axis, keepdims=True), xp.finfo(array.dtype).min)
    return xp.log(xp.exp(array - top).sum(axis=axis)) + top.squeeze(axis)


def wrap(offsets: Numeric, periods: Numeric | None) -> Numeric:
    """The shortest way round each circle, for NumPy or JAX. A coordinate of period 0 is no circle."""
    if periods is None:
        return offsets
    return offsets - periods * (offsets / (periods + (periods == 0))).round()


def quotient(count: Numeric, divisor: Numeric) -> Numeric:
    """Of counts. JAX's `//` and `%` allow for signs, with several more operations to compile."""
    return count // divisor if is_host() else jax.lax.div(*jax.tree.map(jnp.int32, (count, divisor)))


def remainder(count: Numeric, divisor: Numeric) -> Numeric:
    return count % divisor if is_host() else jax.lax.rem(*jax.tree.map(jnp.int32, (count, divisor)))


def add_up(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def sum_rows(array: Array) -> Array:
    """Sum over the leading axis."""
    if is_host() or len(array) > MAX_UNROLLED:
        return array.sum(axis=0)
    return add_up(array[i] for i in range(len(array)))


def apply(matrix: Array, operand: Array) -> Array:
    """``matrix @ operand``, for a vector or for columns."""
    if is_host() or len(operand) > MAX_UNROLLED or not hasattr(matrix, "ndim"):
        return matmul(matrix, operand)
    columns = matrix if operand.ndim == 1 else matrix[..., None]
    return add_up(columns[:, j] * operand[j] for j in range(len(operand)))


def solve_lower(factor: Array, vector: Array) -> Array:
    """``factor^-1 @ vector`` for a lower triangular factor."""
    if len(vector) > MAX_UNROLLED // 2:
        return jax.scipy.linalg.solve_triangular(factor, vector, lower=True)
    solved: list[Array] = []
    for i in range(len(vector)):
        solved.append((vector[i] - sum(factor[i, j] * solved[j] for j in range(i))) / factor[i, i])
    return jnp.stack(solved)


def diagonal(matrices: Numeric) -> Numeric:
    """Unlike JAX's own, this leaves no branch in an exported program."""
    dim = matrices.shape[-1]
    return matrices.reshape(*matrices.shape[:-2], dim * dim)[..., :: dim + 1]


@jax.custom_batching.custom_vmap
def in_any_chain(flag: Array) -> Array:
    """The flag or count itself; under `vmap`, the largest of any lane.

    A `lax.cond` on this stays a branch under `vmap`, where a batched flag would run both sides.
    """
    return flag


@in_any_chain.def_vmap
def _in_any_lane(axis_size: int, in_batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return in_any_chain(jnp.max(flag)), False


def _shape(self: Any) -> tuple[int, ...]:
    return np.shape(jax.tree.leaves(self)[0])[:1]


def _item(self: Any, index: Any) -> Any:
    if isinstance(index, tuple):
        return jax.tree.map(lambda leaf: leaf[index], self)
    return tuple.__getitem__(self, index)


def stackable(kind: _Tuple) -> _Tuple:
    """`extend_params` gives each leaf a leading axis. SMC then reads ``.shape[0]`` and ``[0, ...]``."""
    for name, member in (("shape", property(_shape)), ("__getitem__", _item)):
        setattr(kind, name, member)
    return kind
