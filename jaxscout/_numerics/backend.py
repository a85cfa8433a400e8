"""One source for three ways to compute: at once in NumPy, or traced for a CPU or for an accelerator.

Compiling warm-up takes far longer than running it, so `sample` runs it `on_host`, where only the density is
compiled. Code that is written with `xp` and the loops here is the same pure JAX everywhere else.

On a CPU, loops with traced counts skip needless work. On an accelerator each of their iterations waits for
the host, so there the same formulas have static shapes and counts.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout.base import Numeric, PyTree

_is_host = contextvars.ContextVar("is_host", default=False)
is_host = _is_host.get


@contextlib.contextmanager
def on_host(is_on: bool = True) -> Iterator[None]:
    token = _is_host.set(is_on)
    try:
        # As in JAX, an overflow or a NaN is a value, which the code deals with.
        with np.errstate(all="ignore"):
            yield
    finally:
        _is_host.reset(token)


_form = contextvars.ContextVar[bool | None]("is_accelerated", default=None)


def default_device() -> Any:
    """The one that `jax.default_device` names, or else JAX's own choice."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def is_accelerated() -> bool:
    return default_device().platform != "cpu" if (form := _form.get()) is None else form


def chosen_form() -> tuple[bool | None, bool]:
    """A key for whatever is traced now."""
    return _form.get(), is_accelerated()


def is_batched() -> bool:
    """Whether one product over all charts beats a loop over those in use."""
    return is_host() or is_accelerated()


@contextlib.contextmanager
def accelerator_form(is_on: bool = True) -> Iterator[None]:
    token = _form.set(is_on)
    try:
        yield
    finally:
        _form.reset(token)


def by_platform(function: Callable[[], Any]) -> Any:
    """Traced in the form that suits the platform, even one that it is only exported for."""
    if _form.get() is not None or is_accelerated():
        return function()
    return jax.lax.platform_dependent(
        cpu=accelerator_form(False)(function), default=accelerator_form()(function)
    )


def lane_by_lane(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """``function(*arguments)``, which on a lone CPU a `vmap` runs for one lane after another.

    No lane then waits for the slowest, and there is less to compile.
    """
    if is_accelerated() or jax.local_device_count() > 1:
        return function(*arguments)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    # What the function closes over may be batched too.
    run = jax.custom_batching.sequential_vmap(functools.partial(jax.core.eval_jaxpr, closed.jaxpr))
    return jax.tree.unflatten(jax.tree.structure(shapes), run(closed.consts, *jax.tree.leaves(arguments)))


def static(count: Numeric) -> Numeric:
    """On an accelerator, a count that is known as a Python integer, which fixes a loop's length."""
    is_known = is_accelerated() and not isinstance(count, jax.core.Tracer)
    return int(count) if is_known else jnp.asarray(count, jnp.int32)


class _Arrays:
    def __getattr__(self, name: str) -> Any:
        return getattr(np if is_host() else jnp, name)

    def where(self, condition: Numeric, if_true: Numeric, if_false: Numeric) -> Any:
        """JAX's own is a call, across which XLA does not fuse: it would compile a kernel for each."""
        if is_host():
            return np.where(condition, if_true, if_false)
        with jax.disable_jit():
            return jnp.where(condition, if_true, if_false)


xp: Any = _Arrays()


def cond(condition: Numeric, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    if is_host() or isinstance(condition, bool):
        return if_true() if condition else if_false()
    return jax.lax.cond(condition, if_true, if_false)


def switch(index: Numeric, branches: list[Callable[[], Any]]) -> Any:
    return jax.lax.switch(index, branches) if isinstance(index, jax.core.Tracer) else branches[index]()


def while_loop(goes_on: Callable[[Any], Numeric], body: Callable[[Any], Any], carry: Any) -> Any:
    if not is_host():
        return jax.lax.while_loop(goes_on, lambda carry: like(carry, body(carry)), carry)
    while goes_on(carry):
        carry = body(carry)
    return carry


def fori_loop(count: Numeric, body: Callable[[Any, Any], Any], carry: Any) -> Any:
    if not is_host():
        return jax.lax.fori_loop(0, count, lambda index, carry: like(carry, body(index, carry)), carry)
    for index in range(int(count)):
        carry = body(index, carry)
    return carry


def like(template: PyTree, tree: PyTree) -> PyTree:
    """`tree` with the dtypes of `template`, which a count or a NumPy constant may have widened."""
    return jax.tree.map(lambda old, new: xp.asarray(new, xp.result_type(old)), template, tree)


class Rows(NamedTuple):
    """A slice of the leading axis whose start may be traced."""

    start: Numeric
    size: int


def _put_traced(array: jax.Array, index: Any, value: jax.Array) -> jax.Array:
    if isinstance(index, Rows):
        return jax.lax.dynamic_update_slice_in_dim(array, value, index.start, 0, allow_negative_indices=False)
    return array.at[index].set(value, mode="drop")


def get(array: Numeric, index: Any) -> Numeric:
    if isinstance(index, Rows):
        return jax.lax.dynamic_slice_in_dim(array, *index, allow_negative_indices=False)
    return xp.asarray(array)[index]


def put(array: Numeric, index: Any, value: Numeric) -> Numeric:
    """A copy with one part replaced. A single index past the end changes nothing."""
    if not jax.tree_util.all_leaves([array]):
        return jax.tree.map(lambda leaf, part: put(leaf, index, part), array, value)
    if not is_host():
        return _put_traced(jnp.asarray(array), index, jnp.asarray(value, jnp.result_type(array)))
    if not isinstance(index, tuple | slice) and np.ndim(index) == 0 and index >= len(array):
        return array
    array = np.array(array)
    array[index] = value
    return array


def add_at(array: Numeric, rows: Numeric, values: Numeric) -> Numeric:
    """Add to `rows`, which may repeat. On the host the array must be the caller's own, and may change."""
    if not is_host():
        return array.at[rows].add(values)
    # NumPy is fast at this only along one axis.
    array, count = np.ascontiguousarray(array), array.shape[1]
    np.add.at(array.reshape(-1), (rows[:, None] * count + np.arange(count)).ravel(), values.ravel())
    return array


def put_rows(buffers: PyTree, index: Numeric, rows: PyTree) -> PyTree:
    """Fill one row of each of a loop's own buffers: on the host, in place."""
    if not is_host():
        fill = functools.partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
        return jax.tree.map(lambda buffer, row: fill(buffer, row, index, 0), buffers, rows)
    for buffer, row in zip(jax.tree.leaves(buffers), jax.tree.leaves(rows), strict=True):
        buffer[index] = row
    return buffers


def lanewise_loop(
    is_active: Callable[[Any], Numeric],
    body: Callable[[Any, Numeric], Any],
    carry: Any,
    max_iterations: Numeric,
    least_share: float,
) -> tuple[Any, Numeric]:
    """Repeat ``body(carry, active)`` over the lanes of the last axis, while `least_share` of them are active.

    Returns the carry, and the number of lanes worked on in all. On the host, finished lanes cost nothing.
    """
    active = is_active(carry)
    count = len(active)
    if not is_host():
        carry, iterations = while_loop(
            lambda pair: (pair[1] < max_iterations) & (is_active(pair[0]).mean() > least_share),
            lambda pair: (body(pair[0], is_active(pair[0])), pair[1] + 1),
            (carry, jnp.zeros((), int)),
        )
        return carry, iterations * count

    whole, lanes, work = jax.tree.map(np.array, carry), np.arange(count), 0

    def store() -> None:
        for into, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(carry), strict=True):
            into[..., lanes] = leaf

    for _ in range(max_iterations):
        num_active = int(active.sum())
        if num_active <= least_share * count:
            break
        if 2 * num_active < len(lanes):
            store()
            kept = np.flatnonzero(active)
            carry, lanes, active = jax.tree.map(lambda leaf, i=kept: leaf.take(i, -1), (carry, lanes, active))
        carry, work = body(carry, active), work + num_active
        active = is_active(carry)
    store()
    return whole, work


class Steps(NamedTuple):
    """``num_draws * thin`` steps, numbered from `first`. A kernel adapts only while it `is_tuning`."""

    first: Numeric
    num_draws: Numeric
    thin: Numeric
    is_tuning: Numeric = False
