"""A BlackJAX-style kernel of the user's own."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._density.bounds import constrain, unconstrain
from jaxscout._numerics.arrays import flatten
from jaxscout.base import Array, PyTree
from jaxscout.benchmark._sampler import Output, Prepared, Sampler, chain_sizes, checked_sizes
from jaxscout.benchmark._task import Task

_COUNTED_STEPS = 64


def is_algorithm(candidate: Any) -> bool:
    """BlackJAX's constructors have an `init` too, but no `step`."""
    return callable(getattr(candidate, "init", None)) and callable(getattr(candidate, "step", None))


def _first_state(algorithm: Any, position: PyTree, rng_key: Array) -> Any:
    try:
        return algorithm.init(position, rng_key)
    except TypeError:
        return algorithm.init(position)


def _evaluations_per_step(build: Callable[[Callable], Any], logdensity_fn: Callable, states: Any) -> float:
    """Counted on one chain, by a callback that would be too slow for the timed runs."""
    calls: list[None] = []

    def counted(position: PyTree) -> Array:
        jax.debug.callback(lambda _: calls.append(None), jax.lax.stop_gradient(position))
        return logdensity_fn(position)

    step, keys = build(counted).step, jax.random.split(jax.random.key(0), _COUNTED_STEPS)
    first = jax.tree.map(lambda leaf: leaf[0], states)
    jax.block_until_ready(jax.lax.scan(lambda state, key: (step(key, state)[0], None), first, keys))
    jax.effects_barrier()
    return len(calls) / _COUNTED_STEPS


def kernel(
    algorithm: Any,
    *,
    name: str | None = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_draws: int | None = None,
    start_radius: float = 2.0,
) -> Sampler:
    """Any kernel with `init` and `step`, by default as 16 chains of 1,000 and 2,000 steps under `vmap`.

    Args:
        algorithm: a function from a log density to the kernel, such as ``lambda f: blackjax.mala(f, 0.1)``.
            That density takes positions like the initial one, with any bounds transformed away, and its
            evaluations are counted over 64 steps. A ready kernel works too, on positions within the bounds.
            Its evaluations are known only if its info has `num_integration_steps`.
        name: its row's.
        start_radius: as for `nuts`.
    """
    given = checked_sizes(num_chains=num_chains, num_warmup=num_warmup, num_draws=num_draws)
    if not ((is_ready := is_algorithm(algorithm)) or callable(algorithm)):
        raise TypeError(
            "A sampler must be a name, a kernel with `init` and `step`, or a function from a log density to"
            f" such a kernel; got {algorithm!r}."
        )

    def prepare(task: Task) -> Prepared:
        chains, warmup, draws = chain_sizes(task, given, num_chains=16, num_warmup=1000, num_draws=2000)
        box = task.box if is_ready else None

        def logdensity_fn(position: PyTree) -> Array:
            return task.logdensity(flatten(position)[0])

        built = algorithm if is_ready else algorithm(logdensity_fn)
        if not is_algorithm(built):
            raise TypeError(f"it returned a {type(built).__name__}, and not a kernel with `init` and `step`.")

        def step(state: Any, key: Array) -> tuple:
            state, info = built.step(key, state)
            return state, (flatten(state.position)[0], getattr(info, "num_integration_steps", jnp.nan))

        def chain(key: Array, point: Array) -> tuple:
            keys = jax.random.split(key, 1 + warmup + draws)
            position = task.layout.unflatten(point if box is None else constrain(box, point)[0])
            ran: Any = jax.lax.scan(step, _first_state(built, position, keys[0]), keys[1:])
            state, (points, counts) = ran
            return state, points[warmup:], counts.sum()

        run_chains = jax.jit(
            lambda seed, starts: jax.vmap(chain)(jax.random.split(jax.random.key(seed), chains), starts)
        )

        def run(seed: int) -> tuple:
            starts = task.scattered_starts(np.random.default_rng(seed), chains, start_radius)
            return jax.block_until_ready(run_chains(seed, starts))

        rates: list[float] = []

        def finish(ran: tuple) -> Output:
            points, count = np.asarray(ran[1]), np.sum(np.asarray(ran[2], float))
            if np.isnan(count) and not is_ready:
                rates[:] = rates or [_evaluations_per_step(algorithm, logdensity_fn, ran[0])]
                count = rates[0] * chains * (warmup + draws)
            return Output(points if box is None else unconstrain(box, points), count)

        sizes = f"{chains:,} chains of {warmup:,} warm-up steps and {draws:,} draws"
        return Prepared(run, f"your kernel: {sizes}, from within {start_radius:g} of the start", finish)

    function = algorithm.func if isinstance(algorithm, functools.partial) else algorithm
    own_name = getattr(function, "__name__", "")
    return Sampler(name or (own_name if own_name.isidentifier() else "kernel"), prepare)
