"""The map on latent variables that are correlated or skewed, the check of its tails, and the evidence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, special, stats

import jaxscout
from benchmarks import hierarchies
from jaxscout._density.setup import make_problem
from jaxscout._map.conditional import Conditional, Features
from jaxscout._map.layers import Reparameterisation
from jaxscout._map.probing import draws_at
from jaxscout._map.sparsity import eliminate, find_couplings
from jaxscout._numerics.backend import on_host
from jaxscout._warmup import policy, reparameterising
from tests.helpers import SEED, assert_distribution, assert_evidence, assert_mean, key

TIMES = np.linspace(0, 10, 20)
OBSERVED = np.sin(TIMES) + np.random.default_rng(0).normal(0, 0.2, len(TIMES))


def covariance(log_length, log_size, xp):
    shape = xp.exp(-(((TIMES[:, None] - TIMES) * xp.exp(-log_length)) ** 2) / 2) + 1e-4 * np.eye(len(TIMES))
    return xp.exp(2 * log_size) * shape


def process(x):
    """Non-centred, so that its length scale turns the correlations of all the rest."""
    values = jnp.linalg.cholesky(covariance(x[0], x[1], jnp)) @ x[2:]
    prior = jax.scipy.stats.norm.logpdf(x, 0, np.append([0.3, 0.3], np.ones(len(TIMES)))).sum()
    return prior + jax.scipy.stats.norm.logpdf(OBSERVED, values, 0.2).sum()


def test_a_gaussian_process_agrees_with_quadrature():
    grid = np.linspace(-1.5, 1.5, 61)
    noise, prior = 0.04 * np.eye(len(TIMES)), stats.norm.logpdf(grid, 0, 0.3)
    logs = [
        [stats.multivariate_normal(cov=covariance(a, b, np) + noise).logpdf(OBSERVED) for b in grid]
        for a in grid
    ]
    logs = np.array(logs) + prior[:, None] + prior
    shares = special.softmax(logs)
    result = jaxscout.sample(key(), process, np.zeros(2 + len(TIMES)), target_ess=2000)
    assert_mean(result.draws[..., :2], [shares.sum(axis=1) @ grid, shares.sum(axis=0) @ grid], max_error=0.01)
    assert_evidence(result, special.logsumexp(logs) + 2 * np.log(grid[1] - grid[0]))
    assert {0, 1} <= set(result.parameters["reparameterisation"].hubs) and not result.warnings
    assert result.checks["hidden tails"] == "passed"


def test_a_long_series_shows_its_pattern_in_few_probes_and_is_eliminated_in_few_levels(float64):
    dim, logdensity = hierarchies.volatility(10_000)
    rng, point = np.random.default_rng(SEED), np.random.default_rng(0).normal(0, 0.3, dim)
    host, latents = make_problem(logdensity, point).host, np.arange(2, dim)
    with on_host():
        found = find_couplings(
            rng, host, draws_at(host, point[:, None]), np.full((dim, 1), 0.1), np.arange(dim)
        )
    assert host.meter.num_evaluations < dim / 4
    band = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(dim - 3, dim - 3))
    missed, false = band > (found[3:, 3:] > 0), (found[3:, 3:] > 0) > band
    assert missed.nnz == 0 and false.nnz < 10 and (found[:3, 3:] > 0).nnz == 3 * (dim - 3)
    levels = eliminate(found > 0, latents, np.arange(2))
    members = np.concatenate([level.members[level.members >= 0] for level in levels])
    assert sorted(members) == list(latents) and len(levels) < 10
    assert sum(level.members.size * level.size for level in levels) < 20 * dim


def log_gammas(x):
    return jnp.sum(x - jnp.exp(x))


def test_skewed_coordinates_are_cheap_and_have_an_evidence():
    result = jaxscout.sample(key(), log_gammas, np.zeros(150), target_ess=400)
    assert_distribution(result.draws[..., 0], stats.loggamma(1), max_error=0.03)
    assert abs(result.log_evidence) < 4 * result.log_evidence_se < 1
    assert result.num_evaluations < 200_000 and not result.warnings


def test_annealing_gives_the_evidence_where_the_atlas_has_no_overlap(monkeypatch):
    monkeypatch.setattr(policy, "_wants_reparameterisation", lambda *_: False)
    result = jaxscout.sample(key(), log_gammas, np.zeros(150), target_ess=400, options={"effort": 0.1})
    assert "reparameterisation" not in result.parameters
    assert abs(result.log_evidence) < 4 * result.log_evidence_se < 2


def run_with_cut_neck(monkeypatch, num_spoilt):
    """So many maps throw the children far off where the log variance is under -4.3: 7% of the mass."""
    learn, calls = reparameterising.learn_reparameterisation, []
    hinge = Features(
        np.int32([[0]]), np.array([[[5.0]]]), np.array([[25.0]]), np.int32([[0, 0], [0, 0], [1, 2]])
    )
    coefficients = np.zeros((9, 1, 3, 2))
    coefficients[:, 0, 0] = -1e4, 1e4
    children, nothing = np.arange(1, 10, dtype=np.int32)[:, None], np.zeros((9, 0), np.int32)
    cut = Conditional(children, np.arange(9, dtype=np.int32), nothing, 0.0 * nothing, hinge, coefficients)

    def spoilt(rng, density, *arguments):
        calls.append(attempt := learn(rng, density, *arguments))
        if len(calls) > num_spoilt:
            return attempt
        return attempt._replace(
            reparameterisation=Reparameterisation((cut, *attempt.reparameterisation.layers)),
            draws=attempt.draws.take(attempt.draws.points[0] > -3),
        )

    monkeypatch.setattr(reparameterising, "learn_reparameterisation", spoilt)
    # Only the check of the tails may ask for another map.
    wants = policy._wants_reparameterisation
    monkeypatch.setattr(policy, "_wants_reparameterisation", lambda *now: not calls and wants(*now))
    dim, logdensity = hierarchies.funnel(10)
    return jaxscout.sample(key(), logdensity, np.zeros(dim), num_chains=64, num_draws=512)


@pytest.mark.slow
def test_a_map_that_cuts_a_neck_is_mended(monkeypatch):
    result = run_with_cut_neck(monkeypatch, 1)
    assert result.checks["hidden tails"] == "passed" and not result.warnings
    assert_distribution(result.draws[..., 0], stats.norm(0, 3), max_error=0.01)


def test_one_that_cannot_be_mended_is_a_warning(monkeypatch):
    with pytest.warns(jaxscout.SamplingWarning) as caught:
        result = run_with_cut_neck(monkeypatch, np.inf)
    assert any("lack a tail where x[0] is low" in str(warning.message) for warning in caught)
    assert np.mean(result.draws[..., 0] < -6) < stats.norm.cdf(-2) / 2


def test_a_wall_is_not_taken_for_a_hidden_tail():
    dim, logdensity = hierarchies.funnel(10)
    result = jaxscout.sample(key(), lambda x: jnp.where(x[0] > -3, logdensity(x), -jnp.inf), np.zeros(dim))
    assert result.checks["hidden tails"] == "inconclusive" and not result.warnings
    assert_distribution(result.draws[..., 0], stats.truncnorm(-1, np.inf, 0, 3), max_error=0.02)
