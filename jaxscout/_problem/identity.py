"""When two calls may share compiled code.

JAX bakes the data that a function closes over into its compiled form. In a notebook, rebinding a global
and sampling again would then silently give the old posterior. So a density's identity here covers the
arrays, floats and functions that it visibly refers to.
"""

import contextlib
import functools
import hashlib
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

_MAX_DEPTH = 5
_MAX_ITEMS = 1000


class ByIdentity:
    """Makes any object a dictionary key, and keeps it alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


def as_key(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return value


def digest(array: Any) -> str:
    array = np.ascontiguousarray(array)
    return hashlib.sha256(f"{array.dtype}{array.shape}".encode() + array.tobytes()).hexdigest()


def _global_names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)


def _referents(value: Any) -> list[Any]:
    if isinstance(value, types.FunctionType):
        if "site-packages" in value.__code__.co_filename:
            return []
        cells = []
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # a cell that is still empty
                cells.append(cell.cell_contents)
        return cells + [value.__globals__.get(name) for name in _global_names(value.__code__)]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, dict | list | tuple):
        return list(value.values() if isinstance(value, dict) else value)[:_MAX_ITEMS]
    if isinstance(value, type | types.ModuleType) or type(value).__module__.split(".")[0] in (
        "jax",
        "jaxlib",
        "pytensor",
    ):
        return []
    return list(getattr(value, "__dict__", {}).values())


def captured_data(function: Callable) -> tuple[Hashable, ...]:
    """A key that changes when the data that `function` refers to does."""
    seen: set[int] = set()

    def visit(value: Any, depth: int) -> Iterator[Hashable]:
        if isinstance(value, jax.core.Tracer):
            return
        if isinstance(value, float | np.generic):
            yield repr(value)
        elif isinstance(value, np.ndarray):
            yield digest(value)
        elif isinstance(value, jax.Array):
            yield ByIdentity(value)
        elif depth < _MAX_DEPTH and id(value) not in seen:
            seen.add(id(value))
            if isinstance(value, types.FunctionType):
                yield value.__code__
            for referent in _referents(value):
                yield from visit(referent, depth + 1)

    return tuple(visit(function, 0))
