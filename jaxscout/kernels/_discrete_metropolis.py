"""Metropolis on integers, one coordinate at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._density.bounds import make_box
from jaxscout._density.layout import as_arrays
from jaxscout._numerics import validate
from jaxscout._numerics.arrays import evaluate, flatten, select
from jaxscout._numerics.metropolis import MetropolisInfo, decide
from jaxscout._numerics.noise import open_uniform
from jaxscout.base import Array, Kernel, LogDensityFn, PyTree, SamplingAlgorithm, _bind, _sampler

# No single step is longer, so that none overflows.
_LONGEST_STEP = 2**20


class DiscreteState(NamedTuple):
    """A position whose leaves have an integer type, and its log density."""

    position: PyTree
    logdensity: Array


def init(position: PyTree, logdensity_fn: LogDensityFn) -> DiscreteState:
    for leaf in jax.tree.leaves(position):
        validate.require("position", leaf, lambda values: values % 1 == 0, "whole numbers")
    position = jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(int), position)
    value = evaluate(logdensity_fn, position)
    return DiscreteState(position, value.astype(jnp.result_type(value, 0.0)))


def _limits(bounds: Any, position: PyTree, dtype: Any) -> tuple[Array, Array, Array]:
    """Each flat coordinate's least and greatest value, and whether the `bounds` gave both."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(bounds)):
        raise TypeError("`bounds` must be known numbers. For a limit that varies, return -inf beyond it.")
    with jax.enable_x64(True):
        zeros = as_arrays("position", jax.tree.map(lambda leaf: np.zeros(leaf.shape), position))
        box = make_box(bounds, zeros, integer=True)
    most = np.iinfo(dtype).max // 4
    lower, upper = (jnp.asarray(side.clip(-most, most).astype(dtype)) for side in (box.lower, box.upper - 1))
    return lower, upper, jnp.asarray(np.isfinite(box.upper - box.lower))


def _step(
    rng_key: Array, state: DiscreteState, logdensity_fn: LogDensityFn, bounds: Any
) -> tuple[DiscreteState, MetropolisInfo]:
    flat, unflatten = flatten(state.position)
    lower, upper, is_finite = _limits(bounds, state.position, flat.dtype)

    def update(now: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], MetropolisInfo]:
        (flat, logdensity), keys = now, jax.random.split(key, 3)
        index = jax.random.randint(keys[0], (), 0, len(flat))
        kind, length, sign, uniform = open_uniform(keys[1], (4,), logdensity.dtype)
        least, most = lower[index], upper[index]
        step = jnp.copysign(jnp.minimum(1 / length, _LONGEST_STEP), sign - 0.5).astype(flat.dtype)
        near = flat[index] + step
        near = jnp.where(is_finite[index], least + (near - least) % (most - least + 1), near)
        anywhere = jax.random.randint(keys[2], (), least, most + 1, flat.dtype)
        value = jnp.where(is_finite[index] & (kind < 0.5), anywhere, near)
        moved = flat.at[index].set(jnp.clip(value, least, most))
        height = evaluate(logdensity_fn, unflatten(moved)).astype(logdensity.dtype)
        height = jnp.where(moved[index] == value, height, -jnp.inf)
        # To propose the present value is no move.
        info = decide(uniform, jnp.where(value == flat[index], -jnp.inf, height - logdensity), height)
        return select(info.is_accepted, (moved, height), now), info

    (flat, logdensity), infos = jax.lax.scan(
        update, (flat, state.logdensity), jax.random.split(rng_key, len(flat))
    )
    info = MetropolisInfo(infos.acceptance_rate.mean(), *(flags.any() for flags in infos[1:]))
    return DiscreteState(unflatten(flat), logdensity), info


def build_kernel() -> Kernel:
    """``kernel(rng_key, state, logdensity_fn, bounds)``"""
    return _step


@_sampler(init, build_kernel)
def discrete_metropolis(logdensity_fn: LogDensityFn, bounds: Any) -> SamplingAlgorithm:
    """Exact Metropolis on a position of integers. It has nothing to tune.

    `bounds` is ``(lower, upper)``, each one number or like the position. Both are inclusive, and None is an
    open side. A step makes as many updates as there are coordinates, each of one at random. An update adds
    ``+-j``, where ``P(j >= n) = 1 / n``, so that most are short and a few cross any gap. Between two bounds
    it wraps around, and half of the updates draw from the whole range. Each proposal is symmetric.

    >>> algorithm = jaxscout.discrete_metropolis(lambda k: -0.5 * k, bounds=(0, None))
    >>> state, info = algorithm.step(jax.random.key(0), algorithm.init(3))
    >>> state.position.dtype.kind
    'i'
    """

    def init_within(position: PyTree) -> DiscreteState:
        flat = flatten((state := init(position, logdensity_fn)).position)[0]
        lower, upper, _ = _limits(bounds, state.position, flat.dtype)
        if (
            not isinstance(is_inside := (lower <= flat) & (flat <= upper), jax.core.Tracer)
            and not is_inside.all()
        ):
            raise ValueError(f"The position has {flat[~is_inside][0]}, which is outside its `bounds`.")
        return state

    return _bind(init_within, _step, logdensity_fn, bounds)
