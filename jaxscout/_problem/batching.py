"""A flat density, evaluated on many points at once.

The atlas keeps points as the columns of a (d, n) array: XLA's CPU code is slow over a short last axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxscout._arrays import as_position, evaluate, flatten
from jaxscout._problem.devices import Placement
from jaxscout.base import Array, LogDensityFn, Numeric, PyTree


class BatchDensity(NamedTuple):
    """A pytree, so that jitted code is reused across the data inside `fn`."""

    fn: jax.tree_util.Partial
    placement: Placement = Placement()
    periods: Numeric | None = None
    """(d,): the density repeats along each coordinate whose period is not 0."""

    def values(self, points: Array) -> Array:
        spread = self.placement.spread
        return spread(jax.vmap(self.fn, in_axes=1)(spread(points)))

    def values_and_scores(self, points: Array, wanted: Array | None = None) -> tuple[Array, Array]:
        """Traced, it costs the same whichever columns are `wanted`."""
        spread = self.placement.spread
        return spread(jax.vmap(jax.value_and_grad(self.fn), in_axes=1, out_axes=(0, 1))(spread(points)))


def batch_density(logdensity_fn: LogDensityFn, position: PyTree) -> tuple[BatchDensity, Array, Callable]:
    """A pytree density in flat form, the flat position in the density's precision, and the way back."""
    flat, unflatten = flatten(as_position(position))
    fn = jax.jit(lambda point: evaluate(logdensity_fn, unflatten(point)))
    dtype = jax.eval_shape(fn, flat).dtype
    return BatchDensity(jax.tree_util.Partial(fn)), flat.astype(dtype), unflatten
