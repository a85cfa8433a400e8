"""Two posteriors that both adapters must get right."""

import numpy as np
import pytest
from scipy import stats

from tests.helpers import assert_mean

# The coaching effects of Rubin (1981), and their standard errors.
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
CLUSTERS = np.random.default_rng(0).normal(np.repeat([-3.0, 3.0], 20))


def assert_schools(result, effects=EFFECTS):
    """Against quadrature over mu and tau, with the schools' own effects integrated out."""
    mu, log_tau = np.meshgrid(np.linspace(-30, 40, 351), np.linspace(-12, 7, 381))
    tau = np.exp(log_tau)
    likelihood = stats.norm.pdf(effects, mu[..., None], np.hypot(tau[..., None], ERRORS)).prod(axis=-1)
    mass = likelihood * stats.norm.pdf(mu, 0, 5) * stats.halfcauchy.pdf(tau, scale=5) * tau * 0.2 * 0.05
    draws = result.draws
    assert set(draws) == set(result.modes[0].location) == {"mu", "tau", "z", "theta"} and not result.warnings
    assert_mean(draws["mu"], np.average(mu, weights=mass), max_error=0.05)
    assert_mean(draws["tau"], np.average(tau, weights=mass), max_error=0.05)
    np.testing.assert_allclose(
        draws["theta"], draws["mu"][..., None] + draws["tau"][..., None] * draws["z"], atol=1e-3
    )
    return np.log(mass.sum())


def assert_both_labellings(result):
    assert not result.warnings
    assert_mean(result.draws["means"][..., 0] < result.draws["means"][..., 1], 0.5, max_error=0.002)
    assert [mode.weight for mode in result.modes] == pytest.approx([0.5, 0.5], abs=0.01)
    np.testing.assert_allclose(result.draws["weights"].sum(axis=-1), 1, atol=1e-5)
