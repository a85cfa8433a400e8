"""Error against a target's exact sampler, which a chain stuck in one mode cannot fool."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._numerics import validate
from jaxscout.base import Array
from jaxscout.targets import Target

_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_BATCH = 2**16


class Reference(NamedTuple):
    """Test functions, and their expectations under the target.

    The functions are ``x[i] <= thresholds[i, j]``, in row order, then one for each mixture component being
    the likeliest. `components` maps draws (n, d) to that component.
    """

    thresholds: np.ndarray
    components: Callable[[Any], Array] | None
    num_components: int
    expectations: np.ndarray


def _frequencies(reference: Reference, draws: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    below = [
        np.average(column <= threshold, weights=weights)
        for column, thresholds in zip(np.ascontiguousarray(draws.T), reference.thresholds, strict=True)
        for threshold in thresholds
    ]
    if reference.components is None:
        return np.array(below)
    # Padding to whole batches bounds the memory, and compiles one shape only.
    batches = np.resize(draws, (-(-len(draws) // _BATCH), _BATCH, draws.shape[1]))
    labels = np.concatenate([reference.components(batch) for batch in batches])[: len(draws)]
    mass = np.bincount(labels, weights, reference.num_components)
    return np.concatenate([below, mass / mass.sum()])


def exact_reference(rng_key: Array, target: Target, num_draws: int = 2**22) -> Reference:
    """Estimate the test functions' expectations from exact draws.

    The reference's own noise caps a measured true ESS near `num_draws`: keep it well above what you expect.
    """
    validate.size(1, num_draws=num_draws)
    if target.sample is None:
        raise ValueError(f"The target {target.name!r} has no exact sampler, so its true error is unknown.")
    sample = jax.jit(target.sample, static_argnums=1)
    first, *keys = jax.random.split(rng_key, 1 + -(-num_draws // _BATCH))
    reference = Reference(
        np.quantile(np.asarray(sample(first, _BATCH)), _QUANTILES, axis=0).T,
        None if target.component_fn is None else jax.jit(jax.vmap(target.component_fn)),
        0 if target.weights is None else len(target.weights),
        np.empty(0),
    )
    frequencies = [_frequencies(reference, np.asarray(sample(key, _BATCH)), None) for key in keys]
    return reference._replace(expectations=np.mean(frequencies, axis=0))


def reference_of_draws(draws: np.ndarray) -> Reference:
    """From draws (n, d) that are taken for the truth."""
    reference = Reference(np.quantile(draws, _QUANTILES, axis=0).T, None, 0, np.empty(0))
    return reference._replace(expectations=_frequencies(reference, draws, None))


def standardized_errors(draws: Any, reference: Reference, weights: Any = None) -> np.ndarray:
    """One run's error on each test function, over that function's standard deviation.

    `draws` has shape (..., d), and `weights`, if any, shape (...). Constant functions have error 0.
    """
    draws = np.asarray(draws)
    dim = len(reference.thresholds)
    if draws.ndim < 2 or draws.shape[-1] != dim:
        raise ValueError(f"`draws` must have shape (..., {dim}) for this reference; got {draws.shape}.")
    weights = None if weights is None else np.asarray(weights, float).ravel()
    errors = _frequencies(reference, draws.reshape(-1, dim), weights) - reference.expectations
    sds = np.sqrt(reference.expectations * (1 - reference.expectations))
    return np.divide(errors, sds, out=np.zeros_like(errors), where=sds > 0)


def true_ess(errors: Any) -> float:
    """The number of exact draws that would do as well, from the `standardized_errors` of 8 or more runs."""
    return float(1 / np.mean(np.square(errors)))
