"""Priors with independent coordinates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

TAU = 2 * np.pi


class Prior(NamedTuple):
    """Independent coordinates."""

    logpdf: Callable
    draw: Callable
    lower: np.ndarray
    upper: np.ndarray


def log_normal(x: Any, mean: Any, sd: float) -> Any:
    return -(((x - mean) / sd) ** 2) / 2 - np.log(sd * np.sqrt(TAU))


def uniform(lower: Any, upper: Any, dim: int | None = None) -> Prior:
    lower, upper = (np.array(np.broadcast_to(side, dim or np.shape(lower)), float) for side in (lower, upper))
    return Prior(
        lambda x: jnp.where(jnp.all((x >= lower) & (x <= upper)), -np.log(upper - lower).sum(), -jnp.inf),
        lambda rng, n: rng.uniform(lower, upper, (n, len(lower))),
        lower,
        upper,
    )


def normal(sd: float, dim: int) -> Prior:
    far = np.full(dim, np.inf)
    return Prior(lambda x: log_normal(x, 0, sd).sum(), lambda rng, n: rng.normal(0, sd, (n, dim)), -far, far)


def join(*priors: Prior) -> Prior:
    splits = np.cumsum([len(prior.lower) for prior in priors])[:-1]
    return Prior(
        lambda x: sum(prior.logpdf(part) for prior, part in zip(priors, jnp.split(x, splits), strict=True)),
        lambda rng, n: np.hstack([prior.draw(rng, n) for prior in priors]),
        np.concatenate([prior.lower for prior in priors]),
        np.concatenate([prior.upper for prior in priors]),
    )


def amplitude_and_phase(sd: float) -> Prior:
    """Rayleigh and uniform: the polar form of two normal coefficients."""
    rayleigh = Prior(
        lambda x: jnp.where(x[0] > 0, jnp.log(x[0] / sd**2) - (x[0] / sd) ** 2 / 2, -jnp.inf),
        lambda rng, n: rng.rayleigh(sd, (n, 1)),
        np.zeros(1),
        np.full(1, np.inf),
    )
    return join(rayleigh, uniform(0, TAU, 1))
