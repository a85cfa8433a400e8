"""How much of a log density's value at one point is rounding error.

Each operation rounds its result v by up to ``u |v|``, where u is the unit roundoff, and that moves the log
density f by ``u |v df/dv|`` (Linnainmaa, 1976). One reverse pass through the trace gives all these terms, and
they add up like independent errors. The measure therefore sees a cancellation even where its outcome is
smooth, as on the false plateau of a negative binomial whose dispersion tends to zero.

Where there is no trace to follow, the error is the density's roughness between neighbouring numbers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxscout._density.batching import BatchDensity
from jaxscout._density.staging.interpreter import TRANSPARENT, Outputs, bind, interpret, through_bodies
from jaxscout.base import Array, Numeric

# These only move, choose or copy numbers.
_EXACT = {
    *("abs", "ceil", "clamp", "floor", "max", "min", "neg", "reduce_max", "reduce_min", "round", "sign"),
    *("broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "squeeze", "stack", "tile", "transpose"),
    *("dynamic_slice", "dynamic_update_slice", "gather", "scatter", "select_n", "slice", "sort", "split"),
    *("convert_element_type", "copy", "iota", "stop_gradient", "unstack"),
}
# In units of the last place: far enough to change every intermediate's rounding, and too near for a
# curvature.
_NUDGE = 16


class Rounding(NamedTuple):
    """In log density: the `error` of the value, and the `step` to the nearest other position."""

    error: Numeric
    step: Numeric


def _roundoff(value: Numeric) -> float:
    return float(jnp.finfo(value.dtype).eps) / 2


def _effects(value: Array, slope: Array) -> Array:
    effects = jnp.abs(_roundoff(value) * value * slope)
    return jnp.where(jnp.isnan(effects), 0, effects)


@jax.custom_vjp
def _watched(value: Array, total: Array) -> Array:
    """The value itself. What passes for the derivative in `total` is the squared effect of its rounding."""
    return value


def _watched_backward(saved: tuple[Array, Array], slope: Array) -> tuple[Array, Array]:
    value, total = saved
    return slope, jnp.sum(_effects(value, slope).astype(total.dtype) ** 2)


_watched.defvjp(lambda value, total: (value, (value, total)), _watched_backward)


def _with_each_result(
    change: Callable[[Array, Array], Array], fn: Partial, point: Array, state: Array
) -> Array:
    """``fn(point)``, with ``change(v, state)`` in place of each result v that is rounded."""

    def rule(equation: Any, state: Array, operands: list[Array]) -> Outputs:
        name = equation.primitive.name
        if name in TRANSPARENT:
            return through_bodies(equation, rule, state, operands)
        return state, [
            change(value, state)
            if name not in _EXACT and jnp.issubdtype(value.dtype, jnp.floating)
            else value
            for value in bind(equation, operands)
        ]

    closed = jax.make_jaxpr(lambda fn, point: fn(point))(fn, point)
    return interpret(closed, rule, state, jax.tree.leaves((fn, point)))[1][0]


def traced_rounding(density: BatchDensity, point: Array) -> Array:
    """The fields of `Rounding` as one array, by the reverse pass.

    Data in float32 were rounded before the density read them, unless they are whole numbers. That error is
    the same at every position, so it counts only by its largest effect, and not by the sum over the rows.
    """
    leaves, structure = jax.tree.flatten(density.fn)
    narrow = {index: leaf for index, leaf in enumerate(leaves) if leaf.dtype == np.float32}

    def logdensity(total: Array, point: Array, data: dict[int, Array]) -> Array:
        fn = jax.tree.unflatten(structure, [data.get(index, leaf) for index, leaf in enumerate(leaves)])
        return _with_each_result(_watched, fn, point, total)

    squares, score, slopes = jax.grad(logdensity, (0, 1, 2))(jnp.zeros((), point.dtype), point, narrow)
    for index, data in narrow.items():
        is_exact = (data == jnp.round(data)) & (jnp.abs(data) < 2**24)
        squares += jnp.where(is_exact, 0, _effects(data, slopes[index])).max(initial=0) ** 2
    return density.placement.gather(jnp.sqrt(jnp.stack([squares, jnp.sum(_effects(point, score) ** 2)])))


def rounded_inward(density: BatchDensity, point: Array) -> Array:
    """The log density if every operation rounded toward zero, so that no probability could round up to 1."""
    value = _with_each_result(lambda v, _: v * (1 - 2 * _roundoff(v)), density.fn, point, jnp.zeros(()))
    return density.placement.gather(value)


def roughness(evaluate: Callable[[np.ndarray], np.ndarray], points: np.ndarray, values: Numeric) -> Rounding:
    """For points (d, n) with these values, by differences over a few units of their last place."""
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), (len(points), 1))
    steps = _NUDGE * signs * np.spacing(np.abs(points))
    above, below = np.split(evaluate(np.concatenate([points + steps, points - steps], axis=1)), 2)
    # A point may stand against a wall.
    bend, rise = np.nan_to_num(np.abs([above - 2 * values + below, above - below]), posinf=0)
    return Rounding(np.hypot(bend / 2, _roundoff(points) * values), rise / (4 * _NUDGE))
