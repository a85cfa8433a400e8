"""Models with thousands of parameters or of rows, on simulated data."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Model = tuple[int, Callable[[Array], Array]]


def hierarchical(size: int, is_centred: bool = False, rows_per_group: int = 5) -> Model:
    """A regression with an intercept for each of `size` groups."""
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(size), rows_per_group)
    covariate = rng.normal(size=len(groups))
    observed = rng.normal(1, 0.7, size)[groups] + 0.5 * covariate + rng.normal(size=len(groups))

    def logdensity_fn(x: Array) -> Array:
        (mean, slope, log_spread, log_noise), effects = x[:4], x[4:]
        if is_centred:
            prior = -jnp.sum((effects - mean) ** 2) * jnp.exp(-2 * log_spread) / 2 - size * log_spread
        else:
            prior, effects = -effects @ effects / 2, mean + jnp.exp(log_spread) * effects
        misfit = jnp.sum((observed - effects[groups] - slope * covariate) ** 2) * jnp.exp(-2 * log_noise) / 2
        prior += jnp.sum(x[2:4] - jnp.exp(2 * x[2:4]) / 2 - x[:2] ** 2 / 50)
        return prior - misfit - len(groups) * log_noise

    return size + 4, logdensity_fn


def volatility(size: int) -> Model:
    """Stochastic volatility: returns whose log variance is an AR(1) series, written by its innovations."""
    rng, level, levels = np.random.default_rng(0), 0.0, []
    for shock in rng.normal(0, 0.25, size):
        levels.append(level := 0.95 * level + shock)
    squares = np.exp(np.array(levels) - 1) * rng.normal(size=size) ** 2

    def logdensity_fn(x: Array) -> Array:
        (mean, raw_memory, log_scale), shocks = x[:3], x[3:]
        memory, steps = jnp.tanh(raw_memory), jnp.exp(log_scale) * shocks
        steps = steps.at[0].multiply(jnp.cosh(raw_memory))
        series = mean + jax.lax.scan(lambda last, step: (memory * last + step,) * 2, 0.0, steps)[1]
        prior = jnp.log1p(-(memory**2)) + log_scale - jnp.exp(2 * log_scale) / 2 - mean**2 / 50
        return prior - (shocks @ shocks + jnp.sum(series + squares * jnp.exp(-series))) / 2

    return size + 3, logdensity_fn


def two_modes(dim: int, is_gaussian: bool = True) -> Model:
    """Normalised, with weight 0.3 where the mean of x is negative. The modes have different scales."""
    rng = np.random.default_rng(0)
    centres, scales = np.array([[-1.5], [1.5]]), np.exp(rng.normal(0, 0.2, (2, dim)))

    def logdensity_fn(x: Array) -> Array:
        z = (x - centres) / scales
        terms = jax.scipy.stats.norm.logpdf(z) if is_gaussian else jax.scipy.stats.logistic.logpdf(z)
        return jax.nn.logsumexp(jnp.sum(terms - np.log(scales), axis=1) + np.log([0.3, 0.7]))

    return dim, logdensity_fn


def logistic_regression(num_rows: int, dim: int) -> tuple[np.ndarray, np.ndarray, Callable[[Array], Array]]:
    """The design, the outcomes as signs, and the log density under a standard normal prior."""
    rng = np.random.default_rng(0)
    design = rng.standard_normal((num_rows, dim))
    signs = np.sign(design @ rng.normal(0, 0.3, dim) + rng.logistic(size=num_rows))

    def logdensity_fn(beta: Array) -> Array:
        return jax.nn.log_sigmoid(signs * (design @ beta)).sum() - beta @ beta / 2

    return design, signs, logdensity_fn
