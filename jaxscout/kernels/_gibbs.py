"""Metropolis within Gibbs: any kernels in turn, each on its own block of a position (Tierney, 1994)."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscout._numerics.arrays import evaluate
from jaxscout.base import Array, Kernel, LogDensityFn, PyTree, SamplingAlgorithm, _sampler
from jaxscout.kernels._transformed import TransformedState
from jaxscout.kernels._with_scout import has_moved

Blocks = Mapping[Any, Callable[[LogDensityFn], SamplingAlgorithm]]

_ADAPTS = "adapts to one fixed density for ever"
_TEMPERS = "keeps tempered chains, which belong to one fixed density"
# By the name of a kernel's state or info, so that BlackJAX's are known without importing it.
_INEXACT = {
    "DMState": _ADAPTS,
    "AdaptiveRWMState": _ADAPTS,
    "ScoutState": _TEMPERS,
    "TemperingState": _TEMPERS,
    "LadderState": _TEMPERS,
    "MCLMCInfo": "has no Metropolis step",
    "PeriodicOrbitalState": "gives weighted draws",
}


class GibbsState(NamedTuple):
    """The whole position, and its log density. No block keeps anything from one step to the next."""

    position: dict[str, PyTree]
    logdensity: Array


class GibbsInfo(NamedTuple):
    """The blocks' mean acceptance, and each flag of any of them. `blocks` has their own infos, by names."""

    acceptance_rate: Array
    is_accepted: Array
    is_nan: Array
    is_infinite: Array
    blocks: dict[tuple[str, ...], Any]


def _by_names(blocks: Blocks) -> dict[tuple[str, ...], Callable]:
    if not isinstance(blocks, Mapping) or not blocks or not all(map(callable, blocks.values())):
        raise TypeError(
            "`blocks` must map tuples of names to functions from a conditional log density to a kernel, as in"
            " {('x',): lambda conditional: jaxscout.rwm(conditional)}."
        )
    return {(names,) if isinstance(names, str) else tuple(names): make for names, make in blocks.items()}


def _require_exact(names: tuple[str, ...], part: Any) -> None:
    while isinstance(part, TransformedState):
        part = part.inner
    if reason := _INEXACT.get(type(part).__name__):
        raise TypeError(
            f"The kernel of the block {names} {reason}, and so is not exact as a block. Use `atlas`, `mala`,"
            " `rwm`, `dm_finite` or `discrete_metropolis`, or BlackJAX's `nuts` or `hmc`."
        )


def _opened(
    rng_key: Array, names: tuple[str, ...], make: Callable, logdensity_fn: LogDensityFn, position: dict
) -> tuple[SamplingAlgorithm, Any]:
    """The block's kernel given the rest, and a fresh state, so that nothing cached is stale."""
    algorithm, own = make(lambda block: logdensity_fn({**position, **block})), {n: position[n] for n in names}
    takes_key = len(inspect.signature(algorithm.init).parameters) > 1
    _require_exact(names, state := algorithm.init(own, *[rng_key] * takes_key))
    if not hasattr(state, "position"):
        raise TypeError(
            f"The kernel of the block {names} has no `position` in its state. A block needs an exact kernel"
            " whose state is a named tuple, as those of `jaxscout.mala` and `blackjax.nuts` are."
        )
    return algorithm, state


def init(position: Mapping[str, PyTree], logdensity_fn: LogDensityFn, blocks: Blocks) -> GibbsState:
    named = _by_names(blocks)
    if not isinstance(position, Mapping):
        raise TypeError(f"The position of `gibbs` must be a dictionary; got {type(position).__name__}.")
    moved = {name for names in named for name in names}
    if moved != set(position):
        raise ValueError(
            "`blocks` must name every variable of the position, and no other:"
            f" {sorted(moved ^ set(position))} are in only one of the two. To hold a variable fixed, close"
            " over it."
        )
    firm = jax.tree.map(lambda leaf: (array := jnp.asarray(leaf)).astype(array.dtype), dict(position))
    for names, make in named.items():
        # Each kernel decides whether its own variables are integers.
        firm |= _opened(jax.random.key(0), names, make, logdensity_fn, firm)[1].position
    value = evaluate(logdensity_fn, firm)
    return GibbsState(firm, value.astype(jnp.result_type(value, 0.0)))


def _step(
    rng_key: Array, state: GibbsState, logdensity_fn: LogDensityFn, blocks: Blocks
) -> tuple[GibbsState, GibbsInfo]:
    position, infos, fates, no = state.position, {}, [], jnp.zeros((), bool)
    for number, (names, make) in enumerate(_by_names(blocks).items()):
        init_key, step_key = jax.random.split(jax.random.fold_in(rng_key, number))
        algorithm, before = _opened(init_key, names, make, logdensity_fn, position)
        after, info = algorithm.step(step_key, before)
        _require_exact(names, info)
        is_moved, infos[names] = has_moved(before.position, after.position), info
        rate = jnp.asarray(getattr(info, "acceptance_rate", is_moved), state.logdensity.dtype)
        fates.append((rate, is_moved, getattr(info, "is_nan", no), getattr(info, "is_infinite", no)))
        position = position | after.position
    position = jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), state.position, position)
    rates, *flags = (jnp.stack(each) for each in zip(*fates, strict=True))
    logdensity = evaluate(logdensity_fn, position).astype(state.logdensity.dtype)
    return GibbsState(position, logdensity), GibbsInfo._make([rates.mean(), *map(jnp.any, flags), infos])


def build_kernel() -> Kernel:
    """``kernel(rng_key, state, logdensity_fn, blocks)``"""
    return _step


@_sampler(init, build_kernel)
def gibbs(logdensity_fn: LogDensityFn, blocks: Blocks) -> SamplingAlgorithm:
    """One step of each block's kernel in turn, on a position that is a dictionary. It is exact if they are.

    `blocks` maps a tuple of names to a function ``f(conditional)`` that returns a jaxscout or BlackJAX
    kernel. The `conditional` is the log density of a dictionary of those names, with the rest as they now
    are. Each block's `init` runs again before each of its steps, which refreshes whatever it caches. A
    kernel that adapts, tempers or has no Metropolis step is refused.

    >>> blocks = {("x",): jaxscout.rwm, ("k",): lambda f: jaxscout.discrete_metropolis(f, (0, 3))}
    >>> algorithm = jaxscout.gibbs(lambda p: -((p["x"] - p["k"]) ** 2) / 2, blocks)
    >>> state, info = algorithm.step(jax.random.key(0), algorithm.init({"x": 0.0, "k": 1}))
    >>> sorted(info.blocks)
    [('k',), ('x',)]
    """
    _by_names(blocks)
    return SamplingAlgorithm(
        lambda position, rng_key=None: init(position, logdensity_fn, blocks),
        lambda rng_key, state: _step(rng_key, state, logdensity_fn, blocks),
    )
