"""Scout MCMC (the paper's Algorithms 3 and 4), as recipes over `with_scout`."""

import functools
from collections.abc import Callable
from typing import Any

import optax

from jaxscout.base import Array, Kernel, LogDensityFn, Numeric, PyTree, SamplingAlgorithm, _sampler
from jaxscout.kernels._bank import Bank
from jaxscout.kernels._dm import dm
from jaxscout.kernels._dm_finite import dm_finite
from jaxscout.kernels._with_scout import ScoutInfo, ScoutState, attach_scout, with_scout


def _init(
    position: PyTree,
    logdensity_fn: LogDensityFn,
    initial_scale: Numeric = 2.0,
    optimizer: optax.GradientTransformation | None = None,
) -> ScoutState:
    return attach_scout(dm.init(position, logdensity_fn, initial_scale, optimizer))


def _init_finite(position: PyTree, logdensity_fn: LogDensityFn, bank: Bank | None = None) -> ScoutState:
    return attach_scout(dm_finite.init(position, logdensity_fn, bank))


def _unbound(recipe: Callable[..., SamplingAlgorithm]) -> Kernel:
    def kernel(
        rng_key: Array, state: ScoutState, logdensity_fn: LogDensityFn, *bank: Bank, **options: Any
    ) -> tuple[ScoutState, ScoutInfo]:
        return recipe(logdensity_fn, *bank, **options).step(rng_key, state)

    return kernel


def _build_kernel(
    num_gradient_samples: int = 10, optimizer: optax.GradientTransformation | None = None
) -> Kernel:
    """``kernel(rng_key, state, logdensity_fn, **options)``, with the numeric options of `scout`."""
    return _unbound(functools.partial(scout, num_gradient_samples=num_gradient_samples, optimizer=optimizer))


def _build_finite_kernel() -> Kernel:
    """``kernel(rng_key, state, logdensity_fn, bank, **options)``, with the options of `scout_finite`."""
    return _unbound(scout_finite)


@_sampler(_init, _build_kernel)
def scout(
    logdensity_fn: LogDensityFn,
    *,
    inverse_temperature: Numeric = 0.1,
    scout_scale: Numeric = 3.0,
    swap_every: Numeric = 20,
    beta: Numeric = 0.2,
    learning_rate: Numeric = 0.002,
    initial_scale: Numeric = 2.0,
    num_gradient_samples: int = 10,
    clip: Numeric | None = None,
    optimizer: optax.GradientTransformation | None = None,
    shrink_on_rejection: Numeric = 1.0,
) -> SamplingAlgorithm:
    """`dm` with a scout (Algorithm 3). The options are those of `with_scout` and `dm`.

    **The draws are biased**, because the adaptation never stops. Use `scout_finite` or `atlas` for
    inference.
    """
    main = dm(
        logdensity_fn,
        beta=beta,
        learning_rate=learning_rate,
        initial_scale=initial_scale,
        num_gradient_samples=num_gradient_samples,
        clip=clip,
        optimizer=optimizer,
        shrink_on_rejection=shrink_on_rejection,
    )
    return with_scout(
        logdensity_fn,
        main,
        inverse_temperature=inverse_temperature,
        scout_scale=scout_scale,
        swap_every=swap_every,
    )


@_sampler(_init_finite, _build_finite_kernel)
def scout_finite(
    logdensity_fn: LogDensityFn,
    bank: Bank,
    *,
    inverse_temperature: Numeric = 0.1,
    scout_scale: Numeric = 3.0,
    swap_every: Numeric = 20,
) -> SamplingAlgorithm:
    """`dm_finite` with a scout (the frozen phase of Algorithm 4). It is exact."""
    main = dm_finite(logdensity_fn, bank)
    return with_scout(
        logdensity_fn,
        main,
        inverse_temperature=inverse_temperature,
        scout_scale=scout_scale,
        swap_every=swap_every,
    )
