"""Ordinary NumPyro models whose sums, masks, simplexes or priors could make a number wrong."""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxscout
from benchmarks import integers
from tests.helpers import SEED, assert_evidence, assert_mean, key, slow


def run(model, *args, **keywords):
    return jaxscout.sample_numpyro(SEED, model, args, **{"target_ess": 1000} | keywords)


@pytest.mark.slow
def test_a_negative_binomial_of_poisson_counts():
    def model(counts):
        mean, spread = (
            numpyro.sample("mean", dist.LogNormal(1, 1)),
            numpyro.sample("spread", dist.HalfNormal(1)),
        )
        numpyro.sample("counts", dist.NegativeBinomial2(mean, spread**-2), obs=counts)

    result = run(model, np.random.default_rng(1).poisson(6, 60))
    assert_mean(result.draws["mean"], 5.804, max_error=0.03)
    assert_evidence(result, -140.460)


def test_a_sparse_dirichlet_keeps_its_smallest_shares():
    def model():
        numpyro.sample("shares", dist.Dirichlet(np.array([3, 0.05])))

    result = run(model, target_ess=4000)
    assert_mean(result.draws["shares"][..., 1] < 1e-20, stats.beta(0.05, 3).cdf(1e-20), max_error=0.01)
    assert_evidence(result, 0.0)


@pytest.mark.slow
def test_a_total_of_discrete_sites_is_that_of_each_draw():
    def model(seen):
        share = numpyro.sample("share", dist.Uniform())
        with numpyro.plate("site", len(seen)):
            is_there = numpyro.sample("is_there", dist.Bernoulli(share), infer={"enumerate": "parallel"})
            numpyro.sample("seen", dist.Binomial(4, is_there * 0.35), obs=seen)
        numpyro.deterministic("occupied", is_there.sum())
        numpyro.deterministic("odds", share / (1 - share))

    draws = run(model, np.repeat([0, 1, 2], [5, 3, 2])).draws
    np.testing.assert_array_equal(draws["occupied"], draws["is_there"].sum(axis=-1))
    np.testing.assert_allclose(draws["odds"], draws["share"] / (1 - draws["share"]))
    assert draws["occupied"].min() == 5 < draws["occupied"].max()


@pytest.mark.parametrize(
    "read",
    [
        lambda z: jnp.cumsum(z, -1),
        *slow(lambda z: jnp.roll(z, 1, -1), lambda z: z + z.max(), lambda z: z @ np.eye(4)),
    ],
)
def test_rows_that_read_each_others_discrete_values_are_moved_and_not_summed_out(read):
    def model():
        step = numpyro.sample("step", dist.Normal())
        with numpyro.plate("row", 4):
            z = numpyro.sample("z", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
            numpyro.sample("y", dist.Normal(step * read(z)), obs=np.ones(4))

    result, cases = run(model), np.array([*itertools.product([0, 1], repeat=4)])
    odds = np.array(
        [stats.multivariate_normal.pdf(np.ones(4), cov=np.eye(4) + np.outer(read(z), read(z))) for z in cases]
    )
    assert_mean(result.draws["z"], odds @ cases / odds.sum(), max_error=0.025)
    assert abs(result.log_evidence - np.log(odds.mean())) < 5 * result.log_evidence_se < 0.2


@pytest.mark.slow
def test_a_count_is_moved_while_a_label_is_summed_out():
    def model():
        chance = numpyro.sample("chance", dist.Uniform())
        size = numpyro.sample("size", dist.Poisson(60))
        with numpyro.plate("visit", 5):
            numpyro.sample("counts", dist.Binomial(size, chance), obs=integers.COUNTS)
        numpyro.sample("coin", dist.Bernoulli(0.3))

    result, exact = run(model), integers.binomial_size(stats.poisson.logpmf(np.arange(200), 60))
    assert result.parameters["integers"].indices.size == 1
    assert set(result.to_arviz(log_likelihood=True).log_likelihood) == {"counts"}
    assert_mean(result.draws["size"], exact.chances @ np.arange(200), max_error=0.4)
    assert_mean(result.draws["coin"], 0.3, max_error=0.025)
    assert_evidence(result, exact.log_evidence)
    with pytest.raises(ValueError, match=r"\['size'\] cannot be summed out.*`sample_numpyro`"):
        numpyro.infer.MCMC(jaxscout.numpyro_kernel(model), num_warmup=1, num_samples=1).run(key())


@pytest.mark.slow
def test_a_model_of_integers_alone_whose_range_varies():
    def model():
        size = numpyro.sample("size", dist.DiscreteUniform(1, 4))
        numpyro.sample("kept", dist.Binomial(size, 0.4))

    result = run(model)
    assert_mean(np.stack([*map(result.draws.get, ("size", "kept"))], axis=-1), [2.5, 1], max_error=0.05)
    assert abs(result.log_evidence) < 5 * result.log_evidence_se < 0.15


def test_missing_observations_are_imputed():
    y, is_seen = np.random.default_rng(0).normal(3, 1, 6), np.arange(6) >= 2

    def model():
        mean = numpyro.sample("mean", dist.Normal(0, 10))
        with numpyro.plate("row", 6):
            numpyro.sample("y", dist.Normal(mean, 1), obs=y, obs_mask=is_seen)

    result = run(model)
    assert_mean(result.draws["y"][..., :2], y[is_seen].sum() / 4.01, max_error=0.1)
    assert_evidence(result, stats.multivariate_normal(cov=np.eye(4) + 100).logpdf(y[is_seen]))


@pytest.mark.parametrize(
    "prior", [dist.ImproperUniform(dist.constraints.real, (), ()), dist.Normal().mask(False)]
)
def test_an_improper_prior_has_no_evidence(prior):
    result = run(lambda: numpyro.sample("y", dist.Normal(numpyro.sample("x", prior)), obs=1.0))
    assert np.isnan(result.log_evidence) and "none, since the prior of 'x' is improper" in str(result)


def test_free_scalars_are_shown_before_a_long_deterministic_and_no_constant_is():
    x = np.append(np.zeros(12), np.arange(1.0, 9))

    def model():
        curve = numpyro.deterministic("curve", numpyro.sample("slope", dist.Normal()) * x)
        numpyro.sample("y", dist.Normal(curve, numpyro.sample("sigma", dist.HalfNormal())), obs=x + np.cos(x))

    result, names = run(model), ["slope", "sigma", "curve[12]"]
    assert [line.split()[0] for line in str(result).splitlines()[2:5]] == names
    assert [ax.get_xlabel() for ax in jaxscout.plots.pairs(result)[-1, :3]] == names
