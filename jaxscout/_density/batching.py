"""A flat density, evaluated on many points at once.

The atlas keeps points as the columns of a (d, n) array: XLA's CPU code is slow over a short last axis.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxscout._density.staging.devices import Placement
from jaxscout._numerics.arrays import as_position, evaluate, flatten
from jaxscout.base import Array, LogDensityFn, Numeric, PyTree

# The attribute by which a density gives its periods, as a function of a position.
PERIODS = "_periods"


class BatchDensity(NamedTuple):
    """A pytree, so that jitted code is reused across the data inside `fn`."""

    fn: Partial
    placement: Placement = Placement()
    periods: Numeric | None = None
    """(d,): the density repeats along each coordinate whose period is not 0."""

    @property
    def has_scores(self) -> bool:
        return True

    def _fn_for(self, points: Array) -> Callable[[Array], Array]:
        width = self.placement.width
        return self.fn if width is None or points.shape[1] <= width else in_batches(self.fn, width)

    def values(self, points: Array) -> Array:
        spread = self.placement.spread
        return spread(jax.vmap(self._fn_for(points), in_axes=1)(spread(points)))

    def values_and_scores(self, points: Array, wanted: Array | None = None) -> tuple[Array, Array]:
        """Traced, it costs the same whichever columns are `wanted`."""
        spread, fn = self.placement.spread, jax.value_and_grad(self._fn_for(points))
        return spread(jax.vmap(fn, in_axes=1, out_axes=(0, 1))(spread(points)))


class ValueDensity(BatchDensity):
    """One whose gradient is not to be taken."""

    @property
    def has_scores(self) -> bool:
        return False


def _mapped(transform: Callable, width: int) -> Callable:
    @jax.custom_batching.custom_vmap
    def apply(fn: Partial, points: Array) -> PyTree:
        results = jax.lax.map(transform(fn), points.reshape(-1, points.shape[-1]), batch_size=width)
        return jax.tree.map(lambda leaf: leaf.reshape(*points.shape[:-1], *leaf.shape[1:]), results)

    @apply.def_vmap
    def apply_to_lanes(size: int, is_batched: list, fn: Partial, points: Array) -> tuple[PyTree, PyTree]:
        results = apply(fn, points)
        return results, jax.tree.map(lambda _: True, results)

    return apply


@dataclasses.dataclass(frozen=True)
class _InBatches:
    """``function(*data, point)``. Equal ones share their compiled code."""

    function: Callable
    width: int

    def __call__(self, *arguments: PyTree) -> Array:
        batched = jax.custom_jvp(lambda fn, point: _mapped(lambda fn: fn, self.width)(fn, point))

        @batched.defjvp
        def with_slope(inputs: tuple[Partial, Array], steps: tuple[Partial, Array]) -> tuple[Array, Array]:
            value, score = _mapped(jax.value_and_grad, self.width)(*inputs)
            return value, (score * steps[1]).sum()

        return batched(Partial(self.function, *arguments[:-1]), arguments[-1])


def in_batches(fn: Partial, width: int) -> Partial:
    """The same function, which any nest of `vmap` and `grad` applies to `width` points at once."""
    return Partial(_InBatches(fn.func, width), *fn.args)


def batch_density(logdensity_fn: LogDensityFn, position: PyTree) -> tuple[BatchDensity, Array, Callable]:
    """A pytree density in flat form, the flat position in the density's precision, and the way back."""
    flat, unflatten = flatten(as_position(position))
    fn = jax.jit(lambda point: evaluate(logdensity_fn, unflatten(point)))
    dtype = jax.eval_shape(fn, flat).dtype
    return BatchDensity(Partial(fn)), flat.astype(dtype), unflatten


def periods_of(logdensity_fn: LogDensityFn, position: PyTree) -> np.ndarray | None:
    """Those of the flattened position, for a density that `unconstrain` made."""
    if (find := getattr(logdensity_fn, PERIODS, None)) is None:
        return None
    return find(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), as_position(position)))
