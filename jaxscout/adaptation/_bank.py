"""The adaptive phase of the paper's finite algorithms: run DM or Scout, and bank its factors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscout._numerics import validate
from jaxscout._numerics.arrays import flatten
from jaxscout._plan.budget import default_num_anchors
from jaxscout.base import (
    AdaptationAlgorithm,
    Array,
    LogDensityFn,
    Numeric,
    PyTree,
    SamplingAlgorithm,
    standard_rules,
)
from jaxscout.kernels._bank import Bank
from jaxscout.kernels._dm import dm
from jaxscout.kernels._dm_finite import DMFiniteState
from jaxscout.kernels._scout import scout
from jaxscout.kernels._with_scout import ScoutState

SCOUT_OPTIONS = ("inverse_temperature", "scout_scale", "swap_every")


class BankInfo(NamedTuple):
    """The share of the main chain's moves that were accepted while adapting."""

    acceptance_rate: Array


def anchor_spacing(num_steps: int, dim: int, num_anchors: int | None, num_chains: int = 1) -> tuple[int, int]:
    """The steps between a chain's anchors, and the anchors that each chain then leaves."""
    if num_anchors is None:
        num_anchors = default_num_anchors(dim, num_chains * num_steps)
    else:
        validate.size(1, num_anchors=num_anchors)
    per_chain = min(max(num_anchors // num_chains, 1), num_steps)
    return num_steps // per_chain, per_chain


def _main(state: Any) -> Any:
    return state.main if isinstance(state, ScoutState) else state


def empty_bank(state: Any, num_anchors: int) -> Bank:
    cholesky = _main(state).cholesky
    return Bank(*(jnp.zeros((num_anchors, *cholesky.shape[:n]), cholesky.dtype) for n in (1, 2)))


def record(bank: Bank, state: Any, steps_left: Array, spacing: Numeric) -> Bank:
    """Write the state into its slot. The last write stays, so anchors are spaced back from the end."""
    slot = jnp.minimum(steps_left // spacing, len(bank.anchors) - 1)
    return Bank(
        bank.anchors.at[slot].set(flatten(state.position)[0]),
        bank.choleskys.at[slot].set(_main(state).cholesky),
    )


def freeze(state: Any, bank: Bank) -> Any:
    """The state of the finite kernel that continues a DM or Scout state."""
    main = DMFiniteState(state.position, state.logdensity, bank.nearest(flatten(state.position)[0]))
    return state._replace(main=main) if isinstance(state, ScoutState) else main


def bank_adaptation(
    algorithm: Callable[..., SamplingAlgorithm],
    logdensity_fn: LogDensityFn,
    *,
    num_anchors: int | None = None,
    **options: Any,
) -> AdaptationAlgorithm:
    """Run `jaxscout.dm` or `jaxscout.scout` with `options`, and bank its factor at evenly spaced steps.

    ``run(rng_key, position, num_steps)`` returns ``(state, parameters), info`` for `dm_finite` or
    `scout_finite`. By default every tenth step leaves an anchor, as in the paper, up to 5,000 anchors
    and 2^23 numbers in all.

    >>> logdensity_fn = lambda x: -x @ x / 2
    >>> adaptation = jaxscout.bank_adaptation(jaxscout.scout, logdensity_fn)
    >>> (state, parameters), info = adaptation.run(jax.random.key(0), jnp.zeros(2), 1000)
    >>> state, info = jaxscout.scout_finite(logdensity_fn, **parameters).step(jax.random.key(1), state)
    >>> parameters["bank"].anchors.shape
    (100, 2)
    """
    if algorithm is not dm and algorithm is not scout:
        raise ValueError(f"`algorithm` must be jaxscout.dm or jaxscout.scout; got {algorithm!r}.")
    adaptive = algorithm(logdensity_fn, **options)

    @standard_rules()
    def run(
        rng_key: Array, position: PyTree, num_steps: int = 25_000
    ) -> tuple[tuple[Any, dict[str, Any]], BankInfo]:
        validate.size(1, num_steps=num_steps)
        state = adaptive.init(position)
        spacing, count = anchor_spacing(num_steps, len(_main(state).cholesky), num_anchors)

        def step(carry: tuple[Any, Bank], index: Array) -> tuple[tuple[Any, Bank], Array]:
            state, info = adaptive.step(jax.random.fold_in(rng_key, index), carry[0])
            return (state, record(carry[1], state, num_steps - 1 - index, spacing)), info.is_accepted

        (state, bank), accepted = jax.lax.scan(step, (state, empty_bank(state, count)), jnp.arange(num_steps))
        parameters = {"bank": bank} | {name: options[name] for name in SCOUT_OPTIONS if name in options}
        return (freeze(state, bank), parameters), BankInfo(accepted.mean())

    return AdaptationAlgorithm(run)
