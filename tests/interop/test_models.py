"""NumPyro and PyMC, on the same two models."""

import sys

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxscout
from tests.helpers import ROOT, SEED, assert_evidence, assert_mean, compilations, run_python
from tests.report.test_result import made_up_result

# The coaching effects of Rubin (1981), and their standard errors.
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
CLUSTERS = np.random.default_rng(0).normal(np.repeat([-3.0, 3.0], 20))


def schools(num_schools, errors, effects=None):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", num_schools):
        theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("z", dist.Normal()))
        numpyro.sample("effects", dist.Normal(theta, errors), obs=effects)


def mixture(points):
    weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(2)))
    means = numpyro.sample("means", dist.Normal(0, 5).expand([2]))
    numpyro.sample(
        "points", dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means)), obs=points
    )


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


def test_numpyro_schools_and_new_data():
    result = jaxscout.sample_numpyro(SEED, schools, (8, ERRORS), {"effects": EFFECTS})
    assert_evidence(result, assert_schools(result))
    with compilations() as compiled:
        result = jaxscout.sample_numpyro(SEED, schools, (8, ERRORS), {"effects": EFFECTS[::-1].copy()})
    assert not compiled
    assert_schools(result, EFFECTS[::-1])


@pytest.mark.slow
def test_numpyro_mixture():
    assert_both_labellings(jaxscout.sample_numpyro(SEED, mixture, (CLUSTERS,)))


def test_numpyro_model_that_uses_numpy_on_its_data():
    def model(points):
        numpyro.sample("x", dist.Normal(float(np.median(points)), 1))

    assert_mean(
        jaxscout.sample_numpyro(SEED, model, (np.arange(5.0),), method="rwm").draws["x"], 2.0, max_error=0.02
    )


def test_numpyro_discrete_sites_are_refused():
    with pytest.raises(ValueError, match=r"\['coin'\] are discrete"):
        jaxscout.sample_numpyro(SEED, lambda: numpyro.sample("coin", dist.Bernoulli(0.5)))


@pytest.mark.slow
def test_pymc(tmp_path):
    # In a child process, because PyMC's JAX backend turns float64 on for good.
    run_python("-m", "tests.interop.pymc_models", tmp_path, PYTHONPATH=str(ROOT), PYTENSOR_FLAGS="cxx=")
    result = jaxscout.Result.load(tmp_path / "schools")
    assert_evidence(result, assert_schools(result))
    assert_both_labellings(jaxscout.Result.load(tmp_path / "mixture"))


@pytest.mark.parametrize(
    ("extra", "call"),
    [
        ("numpyro", lambda: jaxscout.sample_numpyro(0, mixture)),
        ("pymc", lambda: jaxscout.sample_pymc(0)),
        ("arviz", lambda: made_up_result({"x": np.zeros((2, 5))}).to_arviz()),
    ],
)
def test_a_missing_extra_is_named(extra, call, monkeypatch):
    monkeypatch.setitem(sys.modules, extra, None)
    with pytest.raises(ImportError, match=rf"jaxscout\[{extra}\]"):
        call()
