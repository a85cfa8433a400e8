"""A kernel that moves in other coordinates than the user's."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxscout._density.bijections import Bijection
from jaxscout.base import Array, LogDensityFn, PyTree, SamplingAlgorithm


class TransformedState(NamedTuple):
    """The user's position and log density. The chain itself is `inner`, so to move it, call `init` again."""

    position: PyTree
    logdensity: Array
    inner: Any


def transformed(
    construct: Callable[[LogDensityFn], SamplingAlgorithm], logdensity_fn: LogDensityFn, bijection: Bijection
) -> SamplingAlgorithm:
    algorithm = construct(bijection.pull_back(logdensity_fn))

    def shown(inner: Any) -> TransformedState:
        position, log_jacobian = bijection.forward(inner.position)
        return TransformedState(
            position, inner.logdensity - log_jacobian.astype(inner.logdensity.dtype), inner
        )

    def init(position: PyTree, rng_key: Array | None = None) -> TransformedState:
        return shown(algorithm.init(bijection.inverse(position)))

    def step(rng_key: Array, state: TransformedState) -> tuple[TransformedState, Any]:
        inner, info = algorithm.step(rng_key, state.inner)
        return shown(inner), info

    return SamplingAlgorithm(init, step)
