"""Working in a precision of the run's own, while JAX's settings stay as the user left them."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

_Value = TypeVar("_Value")


class _Shared:
    """A change to the whole process, kept while any thread needs it. ``make()`` returns its undoing."""

    def __init__(self, make: Callable[[], Callable[[], None]]) -> None:
        self._make, self._lock, self._num_users = make, threading.Lock(), 0

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._num_users == 0:
                self._undo = self._make()
            self._num_users += 1
        try:
            yield
        finally:
            with self._lock:
                self._num_users -= 1
                if self._num_users == 0:
                    self._undo()


# What JAX is shown in place of a NumPy array, in this thread.
_stand_in = contextvars.ContextVar[Callable[[np.ndarray], np.ndarray] | None]("stand_in", default=None)


@_Shared
def _with_stand_ins() -> Callable[[], None]:
    dtypes: Any = sys.modules.get("jax._src.dtypes")
    if not callable(convert := getattr(dtypes, "canonicalize_value", None)):
        jax.clear_caches()
        return jax.clear_caches

    def convert_stand_in(value: Any) -> Any:
        stand_in = _stand_in.get()
        return convert(stand_in(value) if stand_in and type(value) is np.ndarray else value)

    dtypes.canonicalize_value = convert_stand_in
    return lambda: setattr(dtypes, "canonicalize_value", convert)


@contextlib.contextmanager
def fresh_arrays(stand_in: Callable[[np.ndarray], np.ndarray] = np.ndarray.view) -> Iterator[None]:
    """Show JAX a new view of each NumPy array.

    JAX keeps its converted copy of an array for as long as anything holds that copy, through any edit of the
    array and any change of precision. It has no public way to forget one, so this takes a private hook. If a
    later JAX has none, all its caches are cleared, which is slow but safe.
    """
    token = _stand_in.set(stand_in)
    try:
        with _with_stand_ins():
            yield
    finally:
        _stand_in.reset(token)


def is_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


@contextlib.contextmanager
def precision(has_x64: bool) -> Iterator[None]:
    """Turn JAX's 64 bits on or off, for this thread alone."""
    with fresh_arrays(), jax.enable_x64(has_x64):
        yield


def in_either_precision(attempt: Callable[[type], _Value]) -> _Value:
    """``attempt(float64)``, or if that raises, ``attempt(float32)``. If both do, the first error stands."""
    try:
        return attempt(np.float64)
    except Exception:
        with contextlib.suppress(Exception):
            return attempt(np.float32)
        raise


def restorer() -> Callable[[], None]:
    """A function that sets JAX's 64 bits, for the whole process, back to what they are now."""
    before = jax.enable_x64.get_global()
    return lambda: jax.config.update("jax_enable_x64", before)


@_Shared
def _x64_everywhere() -> Callable[[], None]:
    restore = restorer()
    jax.config.update("jax_enable_x64", True)
    return restore


def for_callbacks(has_callbacks: bool) -> contextlib.AbstractContextManager:
    """JAX runs a callback in a thread of its own, and narrows its float64 unless that is on for all."""
    return _x64_everywhere() if has_callbacks and is_x64() else contextlib.nullcontext()
