"""Changes of variables on whole positions, for the pure layer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._density import bounds as boxes
from jaxscout._density.batching import PERIODS
from jaxscout._density.layout import Layout, as_vectors
from jaxscout._numerics.arrays import as_position, evaluate, flatten
from jaxscout._numerics.backend import xp
from jaxscout.base import Array, PyTree, standard_rules

_FITS = "must be one value, or have the structure and shapes of the position"


class Bijection(NamedTuple):
    """``forward(free)`` gives the user's position and the log Jacobian, and `inverse` undoes it."""

    forward: Callable[[PyTree], tuple[PyTree, Array]]
    inverse: Callable[[PyTree], PyTree]

    def pull_back(self, logdensity_fn: Callable[..., Array]) -> Callable[..., Array]:
        """``log p(x(y)) + log |det dx/dy|``. The user's own rules of JAX still hold within their function."""

        def logdensity(free: PyTree, *args: Any, **kwargs: Any) -> Array:
            position, log_jacobian = self.forward(free)
            value = evaluate(lambda position: logdensity_fn(position, *args, **kwargs), position)
            return value + log_jacobian.astype(value.dtype)

        return logdensity

    def on_flattened(self) -> "Bijection":
        """For a bijection of vectors: the same on any position of as many numbers."""

        def forward(free: PyTree) -> tuple[PyTree, Array]:
            flat, unflatten = flatten(free)
            point, log_jacobian = self.forward(flat)
            return unflatten(point), log_jacobian

        def inverse(position: PyTree) -> PyTree:
            flat, unflatten = flatten(as_position(as_vectors(position)))
            return unflatten(self.inverse(flat))

        return Bijection(forward, inverse)


def _leaf_boxes(bounds: Any, periodic: PyTree, position: PyTree) -> list[boxes.Box]:
    """Each as small as its limits allow, so that it broadcasts over any leading axes."""
    sides = (
        boxes.for_each_leaf("bounds", bounds[0], position, -np.inf, f"The lower side of `bounds` {_FITS}"),
        boxes.for_each_leaf("bounds", bounds[1], position, np.inf, f"The upper side of `bounds` {_FITS}"),
        boxes.for_each_leaf("periodic", periodic, position, 0, f"`periodic` {_FITS}"),
    )
    template = jax.tree.map(lambda *limits: np.zeros_like(np.broadcast_arrays(*limits)[0]), *sides)
    boxes.refuse_two_readings(bounds, template)
    box = boxes.make_box(sides[:2], template, jax.tree.map(lambda wraps: wraps > 0, sides[2]))
    parts = [
        None if field is None else jax.tree.leaves(Layout.of(template).unflatten(field)) for field in box
    ]
    return [
        boxes.Box(*(part and part[index][..., None] for part in parts))
        for index in range(len(jax.tree.leaves(template)))
    ]


def onto_box(bounds: Any, periodic: PyTree = None) -> Bijection:
    """The map that `sample` uses for these `bounds`. With leading axes, the log Jacobian is their total."""
    boxes.require_pair(bounds)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((bounds, periodic))):
        raise TypeError("`bounds` must be known numbers, not traced ones: rescale the parameter instead.")
    boxes.require_flags(periodic)

    def each_leaf(function: Callable, tree: PyTree) -> tuple[Any, list]:
        leaves, structure = jax.tree.flatten(tree := as_position(as_vectors(tree)))
        pairs = zip(_leaf_boxes(bounds, periodic, tree), leaves, strict=True)
        return structure, [function(box, leaf[..., None]) for box, leaf in pairs]

    @standard_rules()
    def forward(free: PyTree) -> tuple[PyTree, Array]:
        structure, parts = each_leaf(boxes.constrain, free)
        total = jnp.asarray(sum(log_slopes.sum() for _, log_slopes in parts))
        return structure.unflatten([points[..., 0] for points, _ in parts]), total

    def freed(box: boxes.Box, points: Array) -> Array:
        is_outside = ((points < box.lower) | (points > box.upper)) & (box.periods is None or box.periods == 0)
        if not isinstance(is_outside, jax.core.Tracer) and is_outside.any():
            raise ValueError(f"The position has {points[is_outside][0]:g}, which is outside its `bounds`.")
        return xp.where(is_outside | jnp.isnan(points), jnp.nan, boxes.unconstrain(box, points))[..., 0]

    @standard_rules()
    def inverse(position: PyTree) -> PyTree:
        structure, leaves = each_leaf(freed, position)
        return structure.unflatten(leaves)

    return Bijection(forward, inverse)


class Unconstrained(NamedTuple):
    """A density on all of R^d, and the maps between its positions and the user's."""

    logdensity_fn: Callable[..., Array]
    to_user: Callable[[PyTree], PyTree]
    from_user: Callable[[PyTree], PyTree]


def unconstrain(logdensity_fn: Callable[..., Array], bounds: Any, periodic: PyTree = None) -> Unconstrained:
    """A bounded density as an unbounded one, for any kernel. `bounds` and `periodic` are as for `sample`.

    A coordinate with one bound becomes ``log |x - bound|``, and one with two its logit. The new
    `logdensity_fn` has the Jacobian, and passes on any further arguments. `to_user` and `from_user` are pure,
    and take positions with any leading axes, such as draws.

    A periodic coordinate keeps its value, and its density repeats. Tell the kernel its `periods`, or it will
    wander from turn to turn; `atlas_adaptation` reads them from this density.

    >>> free = jaxscout.unconstrain(lambda x: -x, bounds=(0, None))
    >>> float(free.to_user(free.from_user(2.0)))
    2.0
    """
    bijection = onto_box((None, None) if bounds is None else bounds, periodic)
    pulled = bijection.pull_back(logdensity_fn)
    if periodic is not None:
        pulled.__dict__[PERIODS] = lambda position: boxes.make_box(bounds, position, periodic).periods
    return Unconstrained(pulled, lambda free: bijection.forward(free)[0], bijection.inverse)
