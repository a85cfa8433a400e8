"""The paper's samplers and its baselines as sweeps: one kernel, vmapped over chains.

Each treats all turns of a circle alike, so taking its state back to the first turn keeps it exact.
"""

import dataclasses
import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscout._density.batching import BatchDensity, in_batches
from jaxscout._numerics.arrays import wrap
from jaxscout._numerics.backend import Steps, put_rows
from jaxscout.adaptation import _bank
from jaxscout.base import Array, Numeric, Sampler, SamplingAlgorithm
from jaxscout.kernels._adaptive_rwm import adaptive_rwm
from jaxscout.kernels._bank import Bank
from jaxscout.kernels._dm import dm
from jaxscout.kernels._dm_finite import dm_finite
from jaxscout.kernels._mala import mala
from jaxscout.kernels._parallel_tempering import TemperingState, parallel_tempering
from jaxscout.kernels._run_chains import step_all
from jaxscout.kernels._rwm import rwm
from jaxscout.kernels._scout import scout, scout_finite
from jaxscout.kernels._with_scout import ScoutState


def bank_on_circles(bank: Bank, periods: Numeric) -> Bank:
    class WrappedBank(Bank):
        def nearest(self, point: Array) -> Array:
            return bank.nearest(wrap(point, periods))

    return WrappedBank(*bank)


def on_circles(algorithm: SamplingAlgorithm, periods: Numeric) -> SamplingAlgorithm:
    def turn_back(path: Any, leaf: Array) -> Array:
        return wrap(leaf, periods) if getattr(path[-1], "name", None) == "position" else leaf

    def step(rng_key: Array, state: Any) -> tuple[Any, Any]:
        state, info = algorithm.step(rng_key, state)
        return jax.tree.map_with_path(turn_back, state), info

    return algorithm._replace(step=step)


class _Spec(NamedTuple):
    """`frozen`, if any, takes over after warm-up with a bank of `warming`'s factors."""

    warming: Sampler
    frozen: Sampler | None = None
    needs_gradient: bool = True
    keeps_matrix: bool = True


SPECS = {
    "dm": _Spec(dm),
    "dm_finite": _Spec(dm, dm_finite),
    "scout": _Spec(scout),
    "scout_finite": _Spec(scout, scout_finite),
    "rwm": _Spec(rwm, needs_gradient=False, keeps_matrix=False),
    "adaptive_rwm": _Spec(adaptive_rwm, needs_gradient=False),
    "mala": _Spec(mala, keeps_matrix=False),
    "parallel_tempering": _Spec(parallel_tempering, needs_gradient=False, keeps_matrix=False),
}
SHAPING_OPTIONS = ("num_gradient_samples", "optimizer", "swaps")


def default_options(name: str) -> dict[str, Any]:
    spec = SPECS[name]
    _, *parameters = inspect.signature(spec.warming).parameters.values()
    return {p.name: p.default for p in parameters} | ({"num_anchors": None} if spec.frozen else {})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Recipe:
    """A method's options as a pytree, so that new numbers compile nothing."""

    name: str = dataclasses.field(metadata={"static": True})
    shaping: tuple[tuple[str, Any], ...] = dataclasses.field(metadata={"static": True})
    block_steps: int = dataclasses.field(metadata={"static": True})
    points_per_step: int = dataclasses.field(metadata={"static": True})
    numeric: dict[str, Any]

    @property
    def frozen_options(self) -> dict[str, Any]:
        return {name: value for name, value in self.numeric.items() if name in _bank.SCOUT_OPTIONS}

    def build(self, density: BatchDensity, bank: Bank | None = None) -> SamplingAlgorithm:
        spec, periods, width = SPECS[self.name], density.periods, density.placement.width
        if width is not None and self.points_per_step > width:
            density = density._replace(fn=in_batches(density.fn, width))
        if bank is None or spec.frozen is None:
            algorithm = spec.warming(density.fn, **dict(self.shaping), **self.numeric)
        else:
            bank = bank if periods is None else bank_on_circles(bank, periods)
            algorithm = spec.frozen(density.fn, bank, **self.frozen_options)
        return algorithm if periods is None else on_circles(algorithm, periods)


class KernelWarmup(NamedTuple):
    """`banks` has one bank for each chain, or is None."""

    states: Any
    banks: Bank | None
    num_steps: Any
    num_infinite: Any


def start_chains(density: BatchDensity, recipe: Recipe, starts: Numeric, num_anchors: int) -> KernelWarmup:
    states = jax.vmap(recipe.build(density).init)(starts)
    banks = jax.vmap(lambda state: _bank.empty_bank(state, num_anchors))(states) if num_anchors else None
    return density.placement.gather(
        KernelWarmup(states, banks, jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))
    )


def freeze_states(states: Any, bank: Bank) -> Any:
    return jax.vmap(_bank.freeze, in_axes=(0, None))(states, bank)


def _threefry(words: Array) -> Array:
    return jax.random.wrap_key_data(words[:2], impl="threefry2x32")


def warm_up_sweep(
    words: Array,
    density: BatchDensity,
    recipe: Recipe,
    counts: tuple[Numeric, Numeric],
    warmup: KernelWarmup,
    steps: Steps,
) -> KernelWarmup:
    """`counts` are the steps of the whole warm-up, and those between anchors."""
    algorithm, (total, spacing) = recipe.build(density), counts

    def step(index: Array, warmup: KernelWarmup) -> KernelWarmup:
        states, infos = step_all(
            _threefry(words), algorithm, density.placement.spread(warmup.states, 0), index
        )
        banks = warmup.banks
        if banks is not None:
            record = jax.vmap(_bank.record, in_axes=(0, 0, None, None))
            banks = record(banks, states, total - 1 - warmup.num_steps, spacing)
        return KernelWarmup(
            states, banks, warmup.num_steps + 1, warmup.num_infinite | infos.is_infinite.any()
        )

    return density.placement.gather(jax.lax.fori_loop(0, steps.num_draws, step, warmup))


def draw_sweep(
    words: Array,
    density: BatchDensity,
    parameters: tuple[Recipe, Bank | None],
    counts: None,
    states: Any,
    steps: Steps,
) -> tuple[Any, dict[str, Array], Array]:
    """The last states, the rows of the draws, and each chain's counts of NaN and infinite proposals."""
    recipe, bank = parameters
    algorithm = recipe.build(density, bank)
    flags = ["is_accepted", "is_nan"] + ["is_swapped"] * isinstance(states, ScoutState | TemperingState)

    def step(index: Array, carry: tuple[Any, dict[str, Array], Array]) -> tuple[Any, dict[str, Array], Array]:
        states, rows, faults = carry
        states, infos = step_all(_threefry(words), algorithm, states, index)
        row = {"points": states.position, "logdensity": states.logdensity} | {
            flag: getattr(infos, flag) for flag in flags
        }
        return (
            states,
            put_rows(rows, index // steps.thin, row),
            faults + jnp.stack([infos.is_nan, infos.is_infinite]),
        )

    no = jnp.zeros(len(states.logdensity), bool)
    row = {"points": states.position, "logdensity": states.logdensity} | dict.fromkeys(flags, no)
    rows = jax.tree.map(lambda leaf: jnp.zeros((recipe.block_steps, *leaf.shape), leaf.dtype), row)
    start = (
        density.placement.spread(states, 0),
        density.placement.spread(rows, 1),
        jnp.zeros((2, len(no)), jnp.int32),
    )
    return density.placement.gather(jax.lax.fori_loop(0, steps.num_draws * steps.thin, step, start))
