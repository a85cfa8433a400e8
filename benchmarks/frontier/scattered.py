"""Mixtures in 50 dimensions, whose components lie far apart. Their references are exact draws."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.frontier.problem import Features, Target, named
from benchmarks.frontier.references import (
    KEPT,
    Weighted,
    batched,
    log_normal,
)
from jaxscout.base import Numeric


def _scattered(
    count: int, reach: float, base: float, log_components: Callable, draw_noise: Callable, dim: int = 50
) -> Target:
    centres = np.random.default_rng(0).uniform(-reach, reach, (count, dim))

    def draw_reference(rng: np.random.Generator) -> Weighted:
        return centres[np.arange(KEPT) * count // KEPT] + draw_noise(rng, (KEPT, dim)), np.zeros(KEPT)

    nearest = batched(lambda x: log_components(x, centres).argmax())

    def features(x: Numeric) -> Features:
        return named("x", x[:, :4]) | named("component", nearest(x)[:, None] == np.arange(count))

    return Target(
        lambda x: jax.nn.logsumexp(log_components(x, centres)) - np.log(count),
        np.random.default_rng(1).normal(0, base, dim),
        features,
        draw_reference,
    )


def gaussians() -> Target:
    def log_components(x: Numeric, centres: Numeric) -> Numeric:
        return log_normal(x, centres, 1).sum(axis=1)

    return _scattered(40, 40, 40, log_components, lambda rng, size: rng.normal(size=size))


def students() -> Target:
    def log_components(
        x: Numeric, centres: Numeric
    ) -> Numeric:  # each coordinate has two degrees of freedom; one logarithm serves five
        return -1.5 * jnp.log((2 + (x - centres) ** 2).reshape(len(centres), -1, 5).prod(axis=2)).sum(axis=1)

    return _scattered(10, 10, 15, log_components, lambda rng, size: rng.standard_t(2, size))
