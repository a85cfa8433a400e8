"""The two ways to run a stage of warm-up: inside one traced program, or call by call on the host."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._keys import derive_key
from jaxscout._problem.compilation import compiled
from jaxscout._problem.devices import to_host
from jaxscout.base import Array, Numeric


class Engine(Protocol):
    xp: Any
    """The array module for the small work between calls."""

    def key(self, stream: int, index: Numeric) -> Array: ...

    def call(self, function: Callable, *arguments: Any, is_hot: bool = False) -> Any:
        """Run a pure function. One that `is_hot` takes most of a run's time."""

    def cond(self, condition: Numeric, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any: ...


class TracedEngine:
    xp: Any = jnp

    def __init__(self, rng_key: Array) -> None:
        self._rng_key = rng_key

    def key(self, stream: int, index: Numeric) -> Array:
        return jax.random.fold_in(jax.random.fold_in(self._rng_key, stream), index)

    def call(self, function: Callable, *arguments: Any, is_hot: bool = False) -> Any:
        return function(*arguments)

    def cond(self, condition: Numeric, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
        return jax.lax.cond(condition, if_true, if_false)


class HostEngine:
    """Keeps arrays in NumPy between calls, where work on them costs no compilation."""

    xp: Any = np

    def __init__(self, seed: list[int]) -> None:
        self._seed = seed

    def key(self, stream: int, index: Numeric) -> Array:
        return derive_key(self._seed, stream, index)

    def call(self, function: Callable, *arguments: Any, is_hot: bool = False) -> Any:
        return to_host(compiled(function, is_hot)(*arguments))

    def cond(self, condition: Numeric, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
        return if_true() if condition else if_false()
