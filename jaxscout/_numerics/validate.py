"""Checks of arguments and of optional libraries, with errors that name the remedy."""

import importlib
import numbers
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import numpy as np


def require(name: str, value: Any, holds: Callable[[np.ndarray], Any], valid: str) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"`{name}` must be {valid}; got {value!r}.")
    if array.size == 0 or not np.all(holds(array)):
        raise ValueError(f"`{name}` must be {valid}; got {value!r}.")


def positive(**options: Any) -> None:
    for name, value in options.items():
        require(name, value, lambda v: (v > 0) & np.isfinite(v), "a finite number above 0")


def fraction(**options: Any) -> None:
    for name, value in options.items():
        require(name, value, lambda v: (v > 0) & (v <= 1), "above 0 and at most 1")


def whole(minimum: int, **options: Any) -> None:
    """Counts that may be traced."""
    for name, value in options.items():
        require(name, value, lambda v: (v >= minimum) & (v % 1 == 0), f"an integer of at least {minimum}")


def size(minimum: int, **options: Any) -> None:
    """Counts that fix the shape of an array."""
    for name, value in options.items():
        message = f"`{name}` must be an integer of at least {minimum}; got {value!r}."
        if isinstance(value, bool) or not isinstance(value, numbers.Integral):
            raise TypeError(message)
        if int(value) < minimum:
            raise ValueError(message)


def one_of(name: str, value: Any, choices: Any) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def argument_tuple(**options: Any) -> None:
    """The further arguments of a user's function."""
    for name, value in options.items():
        if not isinstance(value, tuple | list):
            raise TypeError(f"`{name}` must be a tuple, as in {name}=(data,); got {type(value).__name__}.")


def scalar_density(shape: tuple[int, ...]) -> None:
    if shape != ():
        raise ValueError(
            f"`logdensity_fn` must return a scalar, but returned shape {shape}. "
            "If these are the terms of one log density, sum them with `jnp.sum`."
        )


def import_extra(module: str, extra: str | None = None) -> ModuleType:
    package = module.split(".")[0]
    extra = extra or package
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {package}, which could not be imported. Install the extra jaxscout[{extra}]: "
            f"from a checkout, pip install '.[{extra}]'."
        ) from error
