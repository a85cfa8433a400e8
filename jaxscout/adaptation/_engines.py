"""The two ways to run warm-up: inside one traced program, or turn by turn on the host."""

from typing import Any, Protocol

import jax

from jaxscout._backend import is_accelerated, static_if_full
from jaxscout._keys import derive_generator, derive_words
from jaxscout._problem.compilation import Heat, compiled
from jaxscout._problem.devices import for_next_block, to_host
from jaxscout.base import Array, Numeric, standard_rules
from jaxscout.kernels._atlas.charts import Charts, padded
from jaxscout.kernels._atlas.moves import Chains, Tuning
from jaxscout.kernels._atlas.sweep import Sweep, draws_per_block, sweep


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
    """Runs in NumPy, around a `HostDensity`. While it `compiles`, the sweep has the density inside."""

    def __init__(self, seed: list[int], compiles: bool) -> None:
        self.seed, self.compiles = seed, compiles

    def key(self, stream: int, index: Numeric) -> Any:
        return derive_generator(self.seed, stream, index)

    def expect_sweep(self, density: Any, *arguments: Any) -> None:
        """Compile it beside the stages that come first. On an accelerator, its shapes depend on them."""
        if self.compiles and not is_accelerated():
            compiled(sweep, Heat.HOT).begin(derive_words([]), density.evaluator.traced, *arguments)

    def launch(self, stream: int, index: Numeric, density: Any, *arguments: Any) -> Sweep:
        """As `sweep`, for charts that are ready for the device. It may return before the work is done."""
        charts, tuning, chains, first_step, num_draws, thin, is_tuning = arguments
        counts = jax.tree.map(int, tuning)
        cost = len(chains.logdensity) * counts.evaluations(int(first_step), int(num_draws) * int(thin))
        # Only the host can stop part of the way through.
        if not self.compiles or cost > density.meter.room:
            return sweep(self.key(stream, index), density, *to_host(arguments))
        density.meter.num_evaluations += cost
        key, traced = derive_words(self.seed, stream, index), density.evaluator.traced
        if is_accelerated() and not is_tuning:
            return compiled(frozen_sweep, Heat.HOT, static_argnames=("counts", "thin", "size"))(
                *(key, traced, charts, tuning.step_size, chains, first_step, num_draws),
                counts=counts[1:],
                thin=int(thin),
                size=static_if_full(num_draws, draws_per_block(int(thin))),
            )
        chains = for_next_block(chains, traced.placement.mesh)
        arguments = key, traced, charts, tuning, chains, first_step, num_draws, thin, is_tuning
        with standard_rules():
            return compiled(sweep, Heat.HOT).bound(*arguments)(*arguments)

    def sweep(self, stream: int, index: Numeric, density: Any, *arguments: Any) -> Sweep:
        return to_host(self.launch(stream, index, density, self.ready(arguments[0]), *arguments[1:]))

    def ready(self, charts: Charts) -> Charts:
        return padded(charts, int(charts.num_used)) if self.compiles and is_accelerated() else charts


def frozen_sweep(
    rng_key: Array,
    density: Any,
    charts: Charts,
    step_size: Array,
    chains: Chains,
    first_step: Array,
    num_draws: Array,
    counts: tuple[int, ...],
    thin: int,
    size: int | None,
) -> Sweep:
    """With every count static; even that of the draws, where they fill a block of this `size`."""
    tuning = Tuning(step_size, *counts)
    return sweep(rng_key, density, charts, tuning, chains, first_step, size or num_draws, thin, False)
