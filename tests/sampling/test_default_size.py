"""A call with no keywords gives an everyday sample, which the field's own checks accept."""

import arviz as az
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscout
from tests.helpers import SEED, assert_mean


def logistics(x):
    standard = x / np.linspace(1, 3, len(x))
    return -jnp.sum(jnp.logaddexp(standard, -standard))


def assert_arviz_accepts(result, target_ess):
    data, num_chains = result.to_arviz(), len(result.draws)
    sizes = az.ess(data)["x"], az.ess(data, method="tail", prob=(0.05, 0.95))["x"]
    assert min(float(size.min()) for size in sizes) >= max(target_ess * 0.999, 100 * num_chains)
    assert az.rhat(data)["x"].max() <= 1.01 and num_chains >= 4


@pytest.mark.parametrize(
    "keywords", [{}, {"target_ess": 1000}, {"method": "mala", "options": {"step_size": 1}}]
)
def test_a_healthy_result_passes_the_checks_of_arviz(keywords):
    result = jaxscout.sample(SEED, logistics, np.zeros(10), **keywords)
    assert_arviz_accepts(result, keywords.get("target_ess", 2000))
    assert result.draws[..., 0].size < 1000 * len(result.draws) or "method" in keywords
    assert not np.any(result.stats.get("diverging"))


@pytest.mark.slow
def test_a_costly_density_costs_about_what_its_target_does():
    rows = np.random.default_rng(0).normal(size=(200_000, 2))

    def regression(x):
        return -jnp.sum(jnp.log1p((rows[:, 0] - x[0] - x[1] * rows[:, 1]) ** 2))

    assert jaxscout.sample(SEED, regression, np.zeros(2)).num_evaluations < 40_000


def test_a_start_far_down_a_cliff_is_one_mode():
    """Counts with a cubic trend and yearly effects. At the start, the rates are up to e^40."""
    rng = np.random.default_rng(SEED)
    design = np.vander(np.linspace(-1.7, 1.7, 40), 4, increasing=True)
    counts = rng.poisson(np.exp(design @ [4.2, 1.2, 0, -0.2] + rng.normal(0, 0.1, 40)))

    def density(x):
        log_rates = design @ (10 * jnp.tanh(x[:4] / 2)) + x[5:]
        prior = -x[:5] @ x[:5] / 8 - 40 * x[4] - jnp.sum(x[5:] ** 2) * jnp.exp(-2 * x[4]) / 2
        return prior + jnp.sum(counts * log_rates - jnp.exp(log_rates))

    start = np.concatenate([[0.5, -0.9, -1.8, -1.9], rng.uniform(-2, 2, 41)])
    result = jaxscout.sample(SEED, density, start, target_ess=400)
    assert len(result.modes) == 1 and result.num_evaluations < 150_000
    residuals = np.exp(10 * np.tanh(result.draws[..., :4] / 2) @ design.T + result.draws[..., 5:]) - counts
    # Stein's identity for the intercept, whose prior is nearly flat.
    assert_mean(residuals.sum(axis=-1) / counts.sum() ** 0.5, 0.0, max_error=0.1)
