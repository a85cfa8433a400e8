"""The atlas's density and its sampler, at points (d, n).

XLA's CPU code loops over the used charts only, a few at a time; NumPy and accelerators take many at once.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._mixture.charts import Charts, log_decay, log_heights, take, used
from jaxscout._numerics.arrays import (
    MAX_UNROLLED,
    add_up,
    apply,
    in_any_chain,
    logsumexp,
    matmul,
    quotient,
)
from jaxscout._numerics.backend import Rows, fori_loop, is_accelerated, is_batched, is_host, put, xp
from jaxscout._numerics.factors import chosen_product
from jaxscout._numerics.noise import tail_stretch
from jaxscout.base import Array, Numeric

NUM_EXTRA_UNIFORMS, CHOICE_ROW = 4, 3

# NumPy's temporaries stay in cache up to this many numbers.
_PART_ENTRIES = 2**16
# In XLA, small charts go this many to a iteration of the loop, which costs as much as a few of them.
_UNROLLED_PART, _SEARCHED_PART = 8, 32
# Where every term is kept, a part has about this many matrix entries.
_TRACED_PART_ENTRIES = 2**10


def _is_unrolled(charts: Charts) -> bool:
    is_plain = charts.periods is None and not charts.is_low_rank
    return charts.means.shape[1] <= MAX_UNROLLED and is_plain


def whiten(charts: Charts, index: Numeric, points: Numeric) -> tuple[Array, Array]:
    """Points in one chart's coordinates, and their squared lengths."""
    whitener, mean = charts.whiteners[index], charts.means[index]
    dim = len(points)
    if is_host() or not _is_unrolled(charts):
        whitened = apply(whitener, charts.offsets(index, points))
        return whitened, xp.sum(whitened**2, axis=0)
    offsets = [points[j] - mean[j] for j in range(dim)]
    rows = [add_up(whitener[i, j] * offsets[j] for j in range(i + 1)) for i in range(dim)]
    return jnp.stack(rows), add_up(row**2 for row in rows)


def whiten_in_each(charts: Charts, points: Numeric) -> tuple[Array, Array]:
    """As `whiten`, with a leading axis over all of `charts`."""
    whitened = matmul(charts.whiteners, charts.wrap_columns(points - charts.means[..., None]))
    squares = np.einsum("kdn,kdn->kn", whitened, whitened) if is_host() else jnp.sum(whitened**2, axis=1)
    return whitened, squares


def _fold_traced(charts: Charts, body: Callable[[Any, Charts, Any], Any], carry: Any) -> Any:
    """A part may hold unused charts, of weight 0. So all lanes of a `vmap` can take as many parts."""
    room, dim = charts.means.shape
    wanted = room if is_accelerated() else max(_TRACED_PART_ENTRIES // dim**2, 1)
    if (size := max(n for n in range(1, min(wanted, room) + 1) if room % n == 0)) == room:
        return body(slice(None), charts, carry)

    def add_part(number: Numeric, carry: Any) -> Any:
        rows = Rows(number * size, size)
        return body(rows, take(charts, rows), carry)

    return fori_loop(quotient(in_any_chain(charts.num_used) + size - 1, size), add_part, carry)


def fold_charts(charts: Charts, points: Numeric, body: Callable[[Any, Charts, Any], Any], carry: Any) -> Any:
    """Repeat ``body(index, part, carry)`` over the used charts, in parts of a size that suits `points`."""
    if not is_host():
        return _fold_traced(charts, body, carry)
    size, count = max(_PART_ENTRIES // points.size, 1), int(charts.num_used)
    for first in range(0, count, size):
        index = slice(first, min(first + size, count))
        carry = body(index, take(charts, index), carry)
    return carry


def squares_in_all(charts: Charts, point: Numeric) -> Array:
    """One point's squared distance from every chart; infinite for the unused."""
    live = used(charts)
    squares = whiten_in_each(live, point[:, None])[1][:, 0]
    squares = xp.concatenate([squares, xp.zeros(len(charts.weights) - len(squares), squares.dtype)])
    return xp.where(xp.arange(len(squares)) < charts.num_used, squares, xp.inf)


def log_terms(charts: Charts, points: Numeric) -> Numeric:
    """``log w_k q_k`` as (k, n): for each used chart on the host, and else for all the room."""

    def of(part: Charts) -> Array:
        return log_heights(part)[:, None] + log_decay(part, whiten_in_each(part, points)[1])

    if is_host():
        return np.concatenate(fold_charts(charts, points, lambda _, part, terms: [*terms, of(part)], []))
    blank = jnp.full((len(charts.weights), points.shape[1]), -jnp.inf, points.dtype)
    return fold_charts(charts, points, lambda index, part, terms: put(terms, index, of(part)), blank)


def _in_parts(field: Numeric, size: int, filler: float) -> Callable[[Array], Numeric]:
    """A function from a part's number to its `size` rows. XLA would copy all of an array to reshape it."""
    if spare := -field.shape[0] % size:
        field = jax.tree.map(
            lambda leaf: jnp.pad(leaf, [(0, spare)] + [(0, 0)] * (leaf.ndim - 1), constant_values=filler),
            field,
        )
    rows = functools.partial(jax.lax.dynamic_slice_in_dim, slice_size=size, allow_negative_indices=False)
    return lambda index: jax.tree.map(lambda leaf: rows(leaf, index * size), field)


def log_mixture(charts: Charts, points: Numeric, power: Numeric = 1) -> Array:
    """``log sum_k (w_k q_k) ** power``, without the Student-t constant that all share."""
    if is_batched():
        terms = log_terms(charts, points)
        return logsumexp(terms if power == 1 else power * terms)
    dim, size = len(points), min(len(charts.weights), _UNROLLED_PART) if len(points) <= MAX_UNROLLED else 1
    heights = _in_parts(log_heights(charts), size, -jnp.inf)
    parts = [_in_parts(field, size, 0) for field in (charts.means, charts.whiteners)]

    def add_part(index: Numeric, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        means, whiteners = (part(index) for part in parts)
        if not _is_unrolled(charts):
            squares = whiten_in_each(charts._replace(means=means, whiteners=whiteners), points)[1]
        else:
            offsets = [points[j] - means[:, j, None] for j in range(dim)]
            rows = (add_up(whiteners[:, i, j, None] * offsets[j] for j in range(i + 1)) for i in range(dim))
            squares = add_up(row**2 for row in rows)
        terms = power * (heights(index)[:, None] + log_decay(charts, squares))
        # Row by row: XLA hands a reduction to a library, whose call costs more than these few terms.
        top = functools.reduce(jnp.maximum, jnp.split(terms, size), carry[0])
        return top, add_up([carry[1] * jnp.exp(carry[0] - top), *jnp.split(jnp.exp(terms - top), size)])

    # The carry is a row, (1, n), as each of the terms is.
    lowest = jnp.full_like(points[:1], jnp.finfo(points.dtype).min)
    num_parts = quotient(charts.num_used + size - 1, size)
    top, total = jax.lax.fori_loop(0, num_parts, add_part, (lowest, jnp.ones_like(lowest)))
    return (top + jnp.log(total))[0]


def _running_totals(rows: Numeric) -> Array:
    """For CUDA, newer versions of JAX export `cumsum` as a loop."""
    if is_host() or not is_accelerated():
        return xp.cumsum(rows, axis=0)
    return jax.lax.associative_scan(jnp.add, jnp.asarray(rows))


def pick_chart(charts: Charts, points: Numeric, power: float, log_total: Numeric, uniform: Numeric) -> Array:
    """For each point, a chart by its share of `log_total`, which is the `log_mixture` at that power."""
    if is_batched():
        shares = xp.exp(power * log_terms(charts, points) - log_total)
        return xp.minimum(xp.sum(_running_totals(shares) < uniform, axis=0), charts.num_used - 1)
    heights = log_heights(charts)

    def pass_chart(index: Numeric, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, picked = carry
        term = heights[index] + log_decay(charts, whiten(charts, index, points)[1])
        left -= jnp.exp(power * term - log_total)
        return left, picked + (left > 0)

    return jax.lax.fori_loop(
        0, charts.num_used - 1, pass_chart, (uniform, jnp.zeros_like(uniform, jnp.int32))
    )[1]


def whiten_in_chosen(charts: Charts, indices: Numeric, points: Numeric) -> Array:
    """Each point in the coordinates of its own chart."""
    return chosen_product(charts.whiteners, indices, charts.num_used)(charts.offsets(indices, points))


def search(totals: Numeric, count: Numeric, values: Numeric) -> Numeric:
    """The first of `count` running totals to reach each value. In XLA a scan beats bisection."""
    if is_host():
        return np.searchsorted(totals[: max(count - 1, 0)], values)
    if is_accelerated():
        return jnp.minimum(jnp.sum(totals < values[..., None], axis=-1, dtype=jnp.int32), count - 1)
    parts = _in_parts(totals, _SEARCHED_PART, jnp.inf)

    def count_part(index: Numeric, passed: Numeric) -> Array:
        return passed + jnp.sum(parts(index)[:, None] < values.ravel(), axis=0, dtype=jnp.int32).reshape(
            values.shape
        )

    num_parts = quotient(count + _SEARCHED_PART - 1, _SEARCHED_PART)
    passed = jax.lax.fori_loop(0, num_parts, count_part, jnp.zeros_like(values, jnp.int32))
    return jnp.minimum(passed, count - 1)


def choose_by_weight(charts: Charts, uniform: Numeric) -> Array:
    return search(_running_totals(charts.weights), charts.num_used, uniform)


def place(charts: Charts, indices: Numeric, whitened: Numeric) -> tuple[Array, Array]:
    """The inverse of `whiten_in_chosen`; and which points lie where their chart is cut."""
    offsets = chosen_product(charts.choleskys, indices, charts.num_used)(whitened)
    is_cut = (
        xp.zeros(len(indices), bool)
        if charts.periods is None
        else xp.any(charts.wrap_columns(offsets) != offsets, axis=0)
    )
    return charts.wrap_columns(charts.means[indices].T + offsets), is_cut


def draw(charts: Charts, normals: Numeric, uniforms: Numeric) -> tuple[Array, Array, Array]:
    """Mixture points from normals (d, n) and `NUM_EXTRA_UNIFORMS` rows, which count, and which are cut."""
    stretch, is_exact = tail_stretch(charts.degrees_of_freedom, uniforms)
    points, is_cut = place(charts, choose_by_weight(charts, uniforms[CHOICE_ROW]), stretch * normals)
    return points, is_exact, is_cut
