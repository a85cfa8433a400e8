"""A flat density, evaluated on many points at once.

The atlas keeps points as the columns of a (d, n) array: XLA's CPU code is slow over a short last axis.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxscout._arrays import as_position, evaluate, flatten
from jaxscout.base import Array, LogDensityFn, PyTree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Placement:
    """Where arrays live. `mesh`, if any, has the one axis "chains"."""

    mesh: Mesh | None = None

    def spread(self, tree: PyTree, axis: int = -1) -> PyTree:
        """Shard one axis of every leaf over the devices."""
        return self._constrain(tree, lambda leaf: [None] * (axis % leaf.ndim) + ["chains"])

    def gather(self, tree: PyTree) -> PyTree:
        """Let every process read the whole of every leaf. One process can anyway, with no collective."""
        if self.mesh is None or not self.mesh.is_multi_process:
            return tree
        return self._constrain(tree, lambda leaf: [])

    def _constrain(self, tree: PyTree, axes: Callable[[Array], list]) -> PyTree:
        mesh = self.mesh
        if mesh is None:
            return tree
        return jax.tree.map(
            lambda leaf: jax.lax.with_sharding_constraint(
                leaf, NamedSharding(mesh, PartitionSpec(*axes(leaf)))
            ),
            tree,
        )


class BatchDensity(NamedTuple):
    """A pytree, so that jitted code is reused across the data inside `fn`."""

    fn: jax.tree_util.Partial
    placement: Placement = Placement()

    def values(self, points: Array) -> Array:
        spread = self.placement.spread
        return spread(jax.vmap(self.fn, in_axes=1)(spread(points)))

    def values_and_scores(self, points: Array) -> tuple[Array, Array]:
        spread = self.placement.spread
        return spread(jax.vmap(jax.value_and_grad(self.fn), in_axes=1, out_axes=(0, 1))(spread(points)))


def batch_density(logdensity_fn: LogDensityFn, position: PyTree) -> tuple[BatchDensity, Array, Callable]:
    """A pytree density in flat form, the flat position in the density's precision, and the way back."""
    flat, unflatten = flatten(as_position(position))
    fn = jax.jit(lambda point: evaluate(logdensity_fn, unflatten(point)))
    dtype = jax.eval_shape(fn, flat).dtype
    return BatchDensity(jax.tree_util.Partial(fn)), flat.astype(dtype), unflatten
