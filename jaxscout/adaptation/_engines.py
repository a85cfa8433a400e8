"""The two ways to run warm-up: inside one traced program, or turn by turn on the host."""

from typing import Any, Protocol

import jax

from jaxscout._keys import derive_generator, derive_words
from jaxscout._problem.compilation import compiled
from jaxscout._problem.devices import to_host
from jaxscout.base import Array, Numeric
from jaxscout.kernels._atlas.sweep import Sweep, sweep


class Engine(Protocol):
    def key(self, stream: int, index: Numeric) -> Any: ...

    def sweep(self, stream: int, index: Numeric, density: Any, *arguments: Any) -> Sweep:
        """The atlas's `sweep`, which takes most of a run's time."""


class TracedEngine:
    def __init__(self, rng_key: Array) -> None:
        self._rng_key = rng_key

    def key(self, stream: int, index: Numeric) -> Array:
        return jax.random.fold_in(jax.random.fold_in(self._rng_key, stream), index)

    def sweep(self, stream: int, index: Numeric, density: Any, *arguments: Any) -> Sweep:
        return sweep(self.key(stream, index), density, *arguments)


class HostEngine:
    """Runs in NumPy, around a `HostDensity`. If it `compiles`, the sweep has the density inside."""

    def __init__(self, seed: list[int], compiles: bool) -> None:
        self._seed, self._compiles = seed, compiles

    def key(self, stream: int, index: Numeric) -> Any:
        return derive_generator(self._seed, stream, index)

    def expect_sweep(self, density: Any, *arguments: Any) -> None:
        """Compile it beside the stages that come first."""
        if self._compiles:
            compiled(sweep, is_hot=True).begin(derive_words([]), density.evaluator.traced, *arguments)

    def sweep(self, stream: int, index: Numeric, density: Any, *arguments: Any) -> Sweep:
        if not self._compiles:
            return sweep(self.key(stream, index), density, *arguments)
        arguments = derive_words(self._seed, stream, index), density.evaluator.traced, *arguments
        swept = to_host(compiled(sweep, is_hot=True).bound(*arguments)(*arguments))
        density.meter.num_evaluations += int(swept.evaluations_per_chain) * len(swept.chains.logdensity)
        return swept
