"""Bounded and periodic parameters: a smooth map from all of R^d onto the box, with its Jacobian."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from jaxscout._density.layout import Layout, as_arrays, element_names, named_leaves
from jaxscout._numerics.arrays import finite_or_zero, wrap
from jaxscout._numerics.backend import on_host, xp
from jaxscout.base import Array, Numeric, PyTree

NOT_PAIRS = "If you have a (min, max) for each parameter, as SciPy takes, give `tuple(np.transpose(pairs))`."

_FLAGS = "must be one boolean, or have the structure and shapes of the position"


class Box(NamedTuple):
    """Flat limits, infinite on an open side, and the nearest numbers strictly inside them.

    `periods`, if any, are 0 for a coordinate that does not wrap. One that does is its own unbounded form.
    A coordinate that `is_integer` is the floor of a real one, so its `upper` is 1 beyond its greatest value.
    """

    lower: Any
    upper: Any
    floor: Any
    ceiling: Any
    periods: Any = None
    is_integer: Any = None


def for_each_leaf(name: str, side: PyTree, position: PyTree, open_value: float, message: str) -> PyTree:
    """A tree like `position`, whose leaves broadcast to its own."""

    def fit(limit: Any, leaf: Any) -> np.ndarray:
        np.broadcast_to(limit, leaf.shape)
        return np.asarray(limit, leaf.dtype)

    def fill(limit: Any, subtree: PyTree) -> PyTree:
        limit = open_value if limit is None else limit
        if np.ndim(limit) == 1 and isinstance(subtree, list | tuple) and len(limit) == len(subtree):
            return [fill(*pair) for pair in zip(limit, subtree, strict=True)]
        return jax.tree.map(lambda leaf: fit(limit, leaf), subtree)

    try:
        filled = jax.tree.map(fill, as_arrays(name, side), position, is_leaf=lambda node: node is None)
    except ValueError as error:
        raise ValueError(f"{message} ({error}).") from error
    return jax.tree.unflatten(jax.tree.structure(position), jax.tree.leaves(filled))


def _flat_like(name: str, side: PyTree, position: PyTree, open_value: float, message: str) -> np.ndarray:
    limits = for_each_leaf(name, side, position, open_value, message)
    return Layout.of(position).flatten(
        jax.tree.map(lambda a, b: np.broadcast_to(a, b.shape), limits, position)
    )


def require_pair(bounds: Any) -> None:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(
            f"`bounds` must be a pair (lower, upper), each like the position; got {bounds!r}. {NOT_PAIRS}"
        )


def require_flags(periodic: PyTree) -> None:
    if any(np.asarray(leaf).dtype != bool for leaf in jax.tree.leaves(periodic)):
        raise TypeError(f"`periodic` {_FLAGS}; got {periodic!r}. The periods themselves come from `bounds`.")


def _periods(periodic: PyTree, position: PyTree, lower: np.ndarray, upper: np.ndarray) -> np.ndarray | None:
    require_flags(periodic)
    wraps = _flat_like("periodic", periodic, position, 0, f"`periodic` {_FLAGS}") > 0
    if (is_open := wraps & ~np.isfinite(upper - lower)).any():
        raise ValueError(
            f"{element_names(position)[np.argmax(is_open)]} is `periodic`, so it needs two finite `bounds`,"
            " one period apart, as in bounds=(-np.pi, np.pi)."
        )
    return np.where(wraps, upper - lower, 0) if wraps.any() else None


def _integers(integer: PyTree, position: PyTree) -> np.ndarray | None:
    if any(np.asarray(leaf).dtype != bool for leaf in jax.tree.leaves(integer)):
        raise TypeError(f"`integer` {_FLAGS}; got {integer!r}. The ranges themselves come from `bounds`.")
    flags = for_each_leaf("integer", integer, position, 0, f"`integer` {_FLAGS}")
    for name, leaf in named_leaves(flags).items():
        if leaf.any() and not leaf.all():
            raise ValueError(
                f"`integer` marks only a part of {name}, and an array has one type. Give the integers a leaf"
                " of their own, as in the position {'count': 3, 'rate': 1.0}."
            )
    is_integer = _flat_like("integer", flags, position, 0, _FLAGS) > 0
    return is_integer if is_integer.any() else None


def make_box(bounds: Any, position: PyTree, periodic: PyTree = None, integer: PyTree = None) -> Box:
    require_pair(bounds)
    message = (
        "side of `bounds` must be one number, or have the structure and shapes of the position, with None or"
        " an infinity for an open side"
    )
    lower = _flat_like("bounds", bounds[0], position, -np.inf, f"The lower {message}")
    upper = _flat_like("bounds", bounds[1], position, np.inf, f"The upper {message}")
    if (is_integer := None if integer is None else _integers(integer, position)) is not None:
        lower, upper = np.where(is_integer, [np.ceil(lower), np.floor(upper) + 1], [lower, upper])
    if not (lower < upper).all():
        index = int(np.argmin(lower < upper))
        raise ValueError(
            f"`bounds` must have lower below upper, but {element_names(position)[index]} has lower "
            f"{lower[index]} and upper {upper[index]}. {NOT_PAIRS}"
        )
    # Rounding must not put a point on a bound, where a density may be infinite. XLA flushes denormals.
    layout = Layout.of(position)
    floor, ceiling = (
        layout.flatten(jax.tree.map(lambda x, s=sign: _step_inside(x, s), layout.unflatten(side)))
        for side, sign in ((lower, 1), (upper, -1))
    )
    periods = None if periodic is None else _periods(periodic, position, lower, upper)
    if is_integer is not None and periods is not None and (both := is_integer & (periods > 0)).any():
        raise ValueError(
            f"{element_names(position)[both.argmax()]} is both `integer` and `periodic`. Leave out"
            " `periodic`: an integer's moves wrap around between its bounds already."
        )
    return Box(lower, upper, floor, ceiling, periods, is_integer)


def with_integer_leaves(box: Box, position: PyTree) -> PyTree:
    """The position, with an integer type for each leaf that the `box` marks."""
    if box.is_integer is None:
        return position
    flags, kind = Layout.of(position).unflatten(box.is_integer), jax.dtypes.canonicalize_dtype(int)
    return jax.tree.map(lambda leaf, flag: leaf.astype(kind) if flag.any() else leaf, position, flags)


def refuse_two_readings(bounds: Any, position: PyTree, starts: np.ndarray | None = None) -> None:
    """Two pairs for two parameters may be (lower, upper), or SciPy's (min, max) for each parameter.

    They are refused if they make sense both ways, for any `starts` (h, 2) too. A tuple of lists or of arrays
    is how SciPy itself writes the first, and is taken at its word.
    """
    if Layout.of(position).dim != 2 or any(np.shape(np.array(side, object)) != (2,) for side in bounds):
        return
    if type(bounds) is tuple and not all(type(side) is tuple for side in bounds):
        return
    limits = np.array(
        [[np.nan if limit is None else np.ravel(limit)[0] for limit in side] for side in bounds]
    )
    readings = np.where(np.isnan([limits.T, limits]), [-np.inf, np.inf], [limits.T, limits])
    lower, upper = readings[..., 0], readings[..., 1]
    holds_starts = starts is None or ((lower[1] <= starts) & (starts <= upper[1])).all()
    if (readings[0] == readings[1]).all() or not (holds_starts and (lower < upper).all()):
        return
    ours, theirs = (
        " and ".join(
            f"{low:g} < {name} < {high:g}"
            for name, (low, high) in zip(element_names(position), reading, strict=True)
        )
        for reading in readings
    )
    raise ValueError(
        f"`bounds` can be read in two ways. As (lower, upper), it gives {ours}: for that, give a tuple of two"
        f" lists, bounds=({lower[0].tolist()}, {upper[0].tolist()}). As a (min, max) for each parameter, it"
        f" gives {theirs}: for that, give bounds=({lower[1].tolist()}, {upper[1].tolist()})."
    )


def _step_inside(limit: np.ndarray, sign: int) -> np.ndarray:
    tiny = np.finfo(limit.dtype).tiny
    return np.where(np.abs(limit) < tiny, sign * tiny, np.nextafter(limit, limit.dtype.type(sign * np.inf)))


def constrain(box: Box, free: Numeric) -> tuple[Array, Array]:
    """The point of the box, and the log Jacobian, for flat points along the last axis."""
    has_lower, has_upper = xp.isfinite(box.lower), xp.isfinite(box.upper)
    has_both, has_one = has_lower & has_upper, has_lower ^ has_upper
    # Unused branches get harmless inputs: an infinity there would make the gradient NaN.
    lower, upper = xp.where(has_lower, box.lower, 0), xp.where(has_upper, box.upper, 0)
    width = xp.where(has_both, upper - lower, 1)
    # Measuring from the nearer end keeps precision at both, and one exponential serves every case.
    is_low = free < 0
    exponent = xp.where(has_one | (has_both & is_low), free, xp.where(has_both, -free, 0))
    distance = xp.exp(exponent)
    odds = xp.where(has_both, distance, 0)
    inset = width * distance / (1 + odds)
    point = xp.where(has_lower & (is_low | has_one), lower + inset, xp.where(has_upper, upper - inset, free))
    log_slope = xp.log(width) + exponent - 2 * xp.log(1 + odds)
    if box.periods is not None:
        point = xp.where(box.periods > 0, free - width * xp.floor((free - lower) / width), point)
        log_slope = xp.where(box.periods > 0, 0, log_slope)
    point = xp.clip(point, box.floor, box.ceiling)
    if box.is_integer is not None:
        # Beyond this, floating point has no unit cells, and the density is taken for zero.
        is_beyond = box.is_integer & ~(xp.abs(point) < 1 / np.finfo(point.dtype).eps)
        log_slope = xp.where(is_beyond, -xp.inf, log_slope)
        point = xp.where(
            is_beyond, lower, xp.where(box.is_integer, xp.minimum(xp.floor(point), box.upper - 1), point)
        )
    return point, log_slope.sum(axis=-1)


def pulled_back(box: Box, free: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The gradient at flat unbounded points, with the log Jacobian's, from the `scores` within the box."""
    has_lower, has_upper = np.isfinite(box.lower), np.isfinite(box.upper)
    is_mapped = (has_lower | has_upper) & (box.periods is None or box.periods == 0)
    with np.errstate(all="ignore"):
        between = scores * (box.upper - box.lower) * special.expit(free) * special.expit(-free) - np.tanh(
            free / 2
        )
        beside = scores * np.where(has_lower, 1, -1) * np.exp(free) + 1
    return np.where(is_mapped, np.where(has_lower & has_upper, between, beside), scores)


def freed(box: Box, points: Numeric, offsets: Numeric = 0.5) -> tuple[Array, Array]:
    """The inverse of `constrain`, with the same log Jacobian.

    An integer goes to its `offsets` within its cell, or as near to that as rounding allows.
    """
    has_lower, has_upper = xp.isfinite(box.lower), xp.isfinite(box.upper)
    if box.is_integer is not None:
        margin = xp.minimum(64 * np.finfo(points.dtype).eps * (1 + xp.abs(points)), 0.5)
        points = points + box.is_integer * xp.minimum(xp.maximum(offsets, margin), 1 - margin)
    above = xp.log(xp.where(has_lower, points - box.lower, 1))
    below = xp.log(xp.where(has_upper, box.upper - points, 1))
    free = xp.where(has_lower, above - below, xp.where(has_upper, below, points))
    log_slope = above + below - xp.log(xp.where(has_lower & has_upper, box.upper - box.lower, 1))
    if box.periods is not None:
        free = xp.where(box.periods > 0, wrap(points, box.periods), free)
        log_slope = xp.where(box.periods > 0, 0, log_slope)
    return free, log_slope.sum(axis=-1)


def unconstrain(box: Box, points: Numeric) -> Numeric:
    """For NumPy or JAX. A coordinate on its bound is moved well inside, and an integer to mid-cell."""
    with on_host(isinstance(points, np.ndarray)):
        return finite_or_zero(freed(box, points)[0]).astype(points.dtype)
