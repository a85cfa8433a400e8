"""`sample_likelihood`, and jaxscout as one of bilby's samplers."""

import bilby
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from bilby.core import prior as bilby_prior
from scipy import special, stats

import jaxscout
from jaxscout.interop import _priors
from tests.helpers import SEED, assert_distribution, assert_evidence, assert_mean, slow

PRIORS = {
    "scipy": {"mean": stats.norm(1, 2), "angle": stats.vonmises(0.5), "rate": stats.gamma(3), "count": 4},
    "numpyro": {"mean": dist.Normal(1, 2), "angle": dist.VonMises(0, 0.5), "rate": dist.Gamma(3), "count": 4},
    # JAX has no form of bilby's gamma, and calls back for it.
    "mixed": {
        "mean": stats.norm(1, 2),
        "angle": dist.VonMises(0, 0.5),
        "rate": bilby_prior.Gamma(3),
        "count": bilby_prior.DeltaFunction(4),
    },
}


def log_likelihood(values, xp=jnp):
    """Conjugate to each prior. The angle's mass lies across its seam."""
    poisson = values["count"] * xp.log(values["rate"]) - values["rate"]
    return poisson - values["mean"] ** 2 / 2 - 4.5 * xp.cos(values["angle"])


def with_gradient(values):
    slopes = {"mean": -values["mean"], "angle": 4.5 * np.sin(values["angle"]), "rate": 4 / values["rate"] - 1}
    return log_likelihood(values, np), slopes


FORMS = {
    "jax": log_likelihood,
    "numpy": jaxscout.black_box(lambda values: log_likelihood(values, np)),
    "gradient": jaxscout.black_box(with_gradient, gradient=True, vectorized=True),
}


@pytest.mark.parametrize(
    "case", ["scipy jax", "numpyro numpy", *slow("numpyro jax", "mixed jax", "mixed gradient")]
)
def test_the_priors_give_the_supports_and_the_evidence(case):
    priors, form = case.split()
    result = jaxscout.sample_likelihood(SEED, FORMS[form], PRIORS[priors])
    assert set(result.draws) == {"mean", "angle", "rate"} and len(result.modes) == 1
    assert_distribution(result.draws["mean"], stats.norm(0.2, 0.8**0.5), 0.02)
    assert_distribution(result.draws["rate"], stats.gamma(7, scale=0.5), 0.02)
    assert_mean(np.cos(result.draws["angle"]), -special.i1(4) / special.i0(4), 0.01)
    normal = stats.norm(1, 5**0.5).pdf(0) * np.sqrt(2 * np.pi)
    assert_evidence(result, np.log(normal * 360 / 2**7 * special.i0(4) / special.i0(0.5)))


def test_a_discrete_prior_is_an_integer_and_a_start_is_found_where_the_likelihood_allows():
    priors = {"size": stats.poisson(5), "odds": stats.uniform(np.zeros(2), 2)}
    result = jaxscout.sample_likelihood(SEED, lambda v: jnp.where(v["size"] > 7, 0.0, -jnp.inf), priors)
    assert result.draws["size"].dtype.kind == "i" and result.draws["odds"].shape[2:] == (2,)
    assert_mean(result.draws["size"] == 8, stats.poisson.pmf(8, 5) / stats.poisson.sf(7, 5), 0.02)
    assert_evidence(result, stats.poisson.logsf(7, 5))


def test_each_form_in_jax_is_the_librarys_own_density(float64):
    shapes = {
        "randint": (2, 9),
        "truncnorm": (-1, 2),
        "loguniform": (1, 9),
        "reciprocal": (1, 9),
        "beta": (2, 3),
        "bernoulli": (0.3,),
    }
    families = {name: getattr(stats, name) for name in _priors._SCIPY}
    priors = [
        family(
            *shapes.get(name, (2.5,) * family.numargs),
            loc=2,
            **{"scale": 1.5} if hasattr(family, "pdf") else {},
        )
        for name, family in families.items()
    ]
    arguments = {"Uniform": (1, 3), "PowerLaw": (2, 1, 3), "LogUniform": (1, 9), "Sine": (), "Cosine": ()}
    usual = {"Trun": (1, 2, 0, 3), "Half": (2,)}
    priors += [
        getattr(bilby_prior, name)(*arguments.get(name, usual.get(name[:4], (1, 2))))
        for name in _priors._BILBY
    ]
    for prior in priors:
        (part,), _ = _priors.read_priors({"x": prior})
        gaps = jax.vmap(part.traced)(part.draws) - part.batched(part.draws)
        assert np.ptp(gaps) < 1e-9, prior


@pytest.mark.parametrize(
    ("priors", "keywords", "words"),
    [
        ([stats.norm()], {}, "`priors` must map"),
        ({"x": stats.norm}, {}, "'x' must be a distribution .* with its parameters"),
        ({"x": (0, 1)}, {}, "'x' must be a distribution"),
        ({"x": 1.0}, {}, "no parameter to sample"),
        ({"x": dist.Dirichlet(jnp.ones(3))}, {}, "'x' ties its elements.*`sample_numpyro`"),
        ({"x": stats.dirichlet([1, 1, 1])}, {}, "'x' ties its elements"),
        (
            {"x": bilby_prior.SlabSpikePrior(bilby_prior.Uniform(0, 1), 0.5, 0.3)},
            {},
            "chance to single values",
        ),
        ({"x": stats.norm()}, {"bounds": (0, 1)}, "`bounds` does not apply"),
        ({"x": stats.norm()}, {"initial_position": {"y": 0}}, r"`initial_position` has \['y'\]"),
        ({"x": stats.expon()}, {"initial_position": {"x": -1}}, "outside `bounds`"),
    ],
)
def test_bad_arguments_are_named(priors, keywords, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxscout.sample_likelihood(SEED, lambda values: 0.0, priors, **keywords)


class Centred(bilby.Likelihood):
    def log_likelihood(self, parameters):
        return -(parameters["a"] ** 2 + parameters["b"] ** 2) / (2 * parameters["width"] ** 2)


def with_gap(values):
    return values | {"gap": values["a"] - values["b"]}


def test_bilby_finds_the_sampler_and_its_constraints_count_in_the_evidence(tmp_path):
    uniform = {name: bilby_prior.Uniform(-5, 5) for name in "ab"}
    priors = bilby_prior.PriorDict(
        uniform | {"width": 0.5, "gap": bilby_prior.Constraint(0, 10)}, conversion_function=with_gap
    )
    result = bilby.run_sampler(
        Centred(), priors, sampler="jaxscout", outdir=tmp_path, seed=SEED, target_ess=1000
    )
    draws = result.posterior
    assert_distribution((draws["a"] - draws["b"]).to_numpy()[None], stats.halfnorm(scale=0.5**0.5), 0.025)
    # The constraint keeps half of the prior, and half of the likelihood. Its own share has an error of 0.003.
    assert abs(result.log_evidence - np.log(np.pi / 200)) < 5 * np.hypot(result.log_evidence_err, 0.003) < 0.1
    np.testing.assert_allclose(draws["log_likelihood"], -2 * (draws["a"] ** 2 + draws["b"] ** 2), atol=1e-8)
    assert bilby.read_in_result(outdir=tmp_path, label="label").meta_data["jaxscout"]["warnings"] == []
