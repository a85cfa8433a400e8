"""The two ways to run warm-up: inside one traced program, or turn by turn on the host."""

from collections.abc import Callable
from typing import Any, Protocol

import jax

from jaxscout._keys import derive_generator, derive_words
from jaxscout._problem.compilation import compiled
from jaxscout._problem.devices import to_host
from jaxscout.base import Array, Numeric


class Engine(Protocol):
    def key(self, stream: int, index: Numeric) -> Any: ...

    def hot(self, function: Callable, stream: int, index: Numeric, density: Any, *arguments: Any) -> Any:
        """``function(key, density, *arguments)``, for one that takes most of a run's time."""


class TracedEngine:
    def __init__(self, rng_key: Array) -> None:
        self._rng_key = rng_key

    def key(self, stream: int, index: Numeric) -> Array:
        return jax.random.fold_in(jax.random.fold_in(self._rng_key, stream), index)

    def hot(self, function: Callable, stream: int, index: Numeric, density: Any, *arguments: Any) -> Any:
        return function(self.key(stream, index), density, *arguments)


class HostEngine:
    """Compiles only what is hot. The rest runs in NumPy, around a `HostDensity`."""

    def __init__(self, seed: list[int]) -> None:
        self._seed = seed

    def key(self, stream: int, index: Numeric) -> Any:
        return derive_generator(self._seed, stream, index)

    def hot(self, function: Callable, stream: int, index: Numeric, density: Any, *arguments: Any) -> Any:
        key = derive_words(self._seed, stream, index)
        return to_host(compiled(function, is_hot=True)(key, density.traced, *arguments))
