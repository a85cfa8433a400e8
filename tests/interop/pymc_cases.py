"""`sample_pymc`. `test_pymc.py` runs these in a process of their own."""

import functools
import os

import arviz as az
import bambi
import jax
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import jaxscout
from benchmarks import integers
from tests.helpers import SEED, assert_evidence, assert_mean, compilations
from tests.interop.posteriors import CLUSTERS, EFFECTS, ERRORS, assert_both_labellings, assert_schools
from tests.storage import released_models as released
from tests.storage.test_versions import assert_resumes, resumed

ORDERED = pm.distributions.transforms.ordered
walk = functools.partial(jaxscout.sample_pymc, SEED, method="rwm", num_draws=4000)


def test_jax_is_left_as_it_was():
    """First, while JAX has yet to start."""
    flags = os.environ.get("XLA_FLAGS")
    with pm.Model():
        pm.Normal("x")
        walk()
    assert jax.device_count() == 1 and os.environ.get("XLA_FLAGS") == flags and not jax.config.jax_enable_x64


def test_schools_and_new_data():
    with pm.Model() as model:
        theta = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=8)
        pm.Normal("effects", pm.Deterministic("theta", theta), ERRORS, observed=pm.Data("seen", EFFECTS))
    result = jaxscout.sample_pymc(SEED, model, num_draws=1000)
    assert_evidence(result, assert_schools(result))
    pm.set_data({"seen": EFFECTS[::-1]}, model)
    with compilations() as compiled:
        assert_schools(jaxscout.sample_pymc(SEED, model, num_draws=1000), EFFECTS[::-1])
    # Other data may call for another map, which is part of the sweep.
    assert {program["fun_name"] for program in compiled} <= {"jit(sweep)"}


def test_both_labellings_of_a_mixture():
    with pm.Model():
        weights, means = pm.Dirichlet("weights", np.ones(2)), pm.Normal("means", 0, 5, shape=2)
        pm.NormalMixture("points", weights, means, 1, observed=CLUSTERS)
        assert_both_labellings(jaxscout.sample_pymc(SEED, num_draws=600))


def in_a_scan(value, p):
    return pytensor.scan(
        lambda one, p: pm.logp(pm.Bernoulli.dist(p), one), [value], non_sequences=[p], return_updates=False
    )


@pytest.mark.parametrize("likelihood", [pm.Bernoulli, functools.partial(pm.CustomDist, logp=in_a_scan)])
def test_parameter_checks_are_kept(likelihood):
    with pm.Model():
        # The start fails the check, as PyMC's does until it is jittered.
        likelihood("flips", pm.Normal("p", 0.5, 0.5, initval=1.1), observed=[1, 1, 1])
        draws = walk().draws["p"]
    grid = np.linspace(0, 1, 10_001)[1:] - 5e-5
    assert draws.max() <= 1
    assert_mean(draws, np.average(grid, weights=grid**3 * stats.norm.pdf(grid, 0.5, 0.5)), max_error=0.005)


def test_the_models_own_prior_guides_the_search():
    with pm.Model():
        pm.Potential("bowl", -(pm.Flat("free") ** 2))
        pm.NormalMixture("x", [0.5, 0.5], [0, 9e3], [1, 0.1], initval=0.0)
        assert_mean(jaxscout.sample_pymc(SEED, num_draws=200).draws["x"] > 100, 0.5, max_error=0.005)


def test_a_circular_variable_wraps():
    with pm.Model():
        pm.VonMises("angle", 0, 2)
        result = jaxscout.sample_pymc(SEED, num_draws=500)
    assert len(result.modes) == 1
    assert_mean(np.cos(result.draws["angle"]), special.i1(2) / special.i0(2), max_error=0.002)
    assert_evidence(result, 0.0)


class Double(pytensor.graph.Op):
    """An operation with a gradient, and no JAX form."""

    itypes = otypes = (pt.dscalar,)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(2 * inputs[0])

    def grad(self, inputs, cotangents):
        return [2 * cotangents[0]]


def test_an_operation_that_jax_lacks_is_named_with_a_remedy():
    with (
        pm.Model(),
        pytest.warns(jaxscout.SamplingWarning, match="one point at a time.*Double.*`jax_funcify`"),
    ):
        pm.Normal("y", pm.Deterministic("twice", Double()(pm.Normal("x"))), 1, observed=5.0)
        result = jaxscout.sample_pymc(SEED, method="mala", num_chains=8, num_warmup=100, num_draws=1000)
    assert_mean(result.draws["twice"], 4.0, max_error=0.05)


@pytest.mark.filterwarnings("ignore:JAX cannot run")
def test_a_truncated_likelihood_says_what_to_install_if_jax_cannot_run_it():
    with pm.Model():
        pm.TruncatedNormal("y", pm.Normal("x"), 1, lower=0, observed=[0.5, 1.0])
        result = walk(num_chains=4, num_warmup=100, num_draws=2000)
    assert ("pip install tfp-nightly" in "".join(result.warnings)) == pm.__version__.startswith("5.")


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: pm.LKJCorr("x", n=3, eta=2), "density for 'x' is not normalised"),
        (lambda: pm.Normal("x", shape=2, transform=ORDERED, initval=[0, 1]), "transform of 'x' leaves out"),
        (lambda: pm.Normal("y", pm.Flat("x"), observed=1.0), "prior of 'x' is improper"),
    ],
)
def test_a_prior_that_does_not_integrate_to_1_has_no_evidence(build, words):
    with pm.Model():
        build()
        result = jaxscout.sample_pymc(SEED, target_ess=400)
    assert np.isnan(result.log_evidence) and words in str(result)


@pytest.mark.parametrize("labels", [["low", "high"], pd.date_range("2020-01-01", periods=2)])
def test_predictions_and_comparisons_through_arviz(labels, tmp_path):
    group = np.repeat([0, 1], 10)
    y = np.array([-5.0, 5.0])[group] + np.tile([-1, 1], 10)
    with pm.Model(coords={"group": labels, "row": range(20)}) as model:
        means = pm.Normal("means", 0, 10, dims="group")
        pm.Normal("y", means[pm.Data("index", group, dims="row")], 1, observed=y, dims="row")
    result = walk(model, options={"scale": 0.4}, num_chains=8, num_draws=200, thin=10)
    result.save(tmp_path / "result")
    assert f"\nmeans[{labels[0]}]" in str(jaxscout.Result.load(tmp_path / "result"))
    for data in (result.to_arviz(), jaxscout.Result.load(tmp_path / "result").to_arviz()):
        assert list(data.posterior["group"].to_index()) == list(labels) and "index" in data.constant_data
        again = pm.sample_posterior_predictive(data, model, random_seed=SEED, progressbar=False)
        second = again.posterior_predictive["y"].values[..., 10:]
        assert_mean(second.mean(axis=2), 5 * 10 / 10.01, max_error=0.05)
        assert_mean(((second - 5) ** 2).mean(axis=2), 1.1, max_error=0.05)

    data = result.to_arviz(log_likelihood=True)
    assert data.log_likelihood["y"].dims == ("chain", "draw", "row")
    np.testing.assert_allclose(
        data.log_likelihood["y"], stats.norm.logpdf(y, result.draws["means"][..., group])
    )
    assert az.loo(data, pointwise=True).pareto_k.shape == (20,)
    assert len(az.compare({"one": data, "other": data.copy()})) == 2


def test_the_start_and_the_variables_kept_can_be_chosen():
    with pm.Model(), pytest.warns(jaxscout.SamplingWarning, match="for (scale|the log)"):
        pm.Deterministic("twice", 2 * pm.LogNormal("scale"))
        result = walk(
            initial_position={"scale": 40},
            var_names=["twice"],
            options={"scale": 1e-5},
            num_warmup=0,
            num_draws=50,
        )
    assert list(result.draws) == ["twice"]
    np.testing.assert_allclose(result.draws["twice"], 80, rtol=0.01)


def test_a_version_1_checkpoint_resumes(tmp_path):
    result = assert_resumes(
        "pymc", tmp_path, functools.partial(jaxscout.sample_pymc, 1, released.pymc_rate())
    )
    assert_mean(result.draws["rate"], 6 / 9, max_error=0.01)


def test_a_version_2_checkpoint_resumes(tmp_path):
    sample = functools.partial(jaxscout.sample_pymc, 1, released.pymc_rate(), target_ess=1000)
    assert_mean(resumed("pymc_drawing", tmp_path, sample).draws["rate"], 6 / 9, max_error=0.02)


@pytest.mark.parametrize(
    ("build", "keywords", "words"),
    [
        (lambda: pm.HalfNormal("y", pm.HalfNormal("x"), observed=-1.0), {}, "data lie in the support"),
        (
            lambda: pm.Normal("cut", shape=3, transform=ORDERED),
            {},
            "'cut'.*`initval`",
        ),
        (
            lambda: pm.Normal(
                "y", pm.Normal("x"), observed=pm.Minibatch(EFFECTS, batch_size=2), total_size=8
            ),
            {},
            "'y' reads a `pm.Minibatch`",
        ),
        (lambda: pm.Normal("x"), {"var_names": ["z"]}, r"`var_names` has \['z'\]"),
        (lambda: pm.Normal("x"), {"initial_position": {"x": [1, 2]}}, "`initial_position` does not fit"),
    ],
)
def test_bad_models_and_arguments_are_named(build, keywords, words):
    with pm.Model(), pytest.raises(ValueError, match=words):
        build()
        walk(**keywords)


def test_a_change_point_and_labels_are_summed_out_and_drawn_afterwards():
    counts, exact = integers.change_point()
    with pm.Model():
        change, rates = pm.DiscreteUniform("change", 0, len(counts)), pm.Exponential("rates", 1, shape=2)
        pm.Poisson(
            "counts", pm.Deterministic("rate", rates[1 * (np.arange(len(counts)) >= change)]), observed=counts
        )
        pm.Normal("seen", pm.Bernoulli("label", 0.3, shape=3), observed=[0, 0.5, 2])
        result = jaxscout.sample_pymc(SEED)
    draws, odds = result.draws, [[0.7], [0.3]] * stats.norm.pdf([0, 0.5, 2], [[0], [1]])
    assert "integers" not in result.parameters
    assert_mean(draws["change"], exact.chances @ np.arange(len(counts) + 1), max_error=0.3)
    assert_mean(draws["label"], odds[1] / odds.sum(axis=0), max_error=0.015)
    np.testing.assert_array_equal(
        draws["rate"][..., 20], np.where(draws["change"] > 20, *draws["rates"].transpose(2, 0, 1))
    )
    assert_evidence(result, exact.log_evidence + np.log(odds.sum(axis=0)).sum())


def test_coupled_indicators_and_a_count_are_moved():
    design, response, exact = integers.selection(4)
    size = integers.binomial_size(stats.poisson.logpmf(np.arange(200), 25))
    with pm.Model():
        # With as many rows as predictors, only its values show that this cannot be summed out.
        basis, square = np.linalg.qr(design)
        effects = pm.Bernoulli("is_in", 0.2, shape=4) * pm.Normal("slopes", shape=4)
        pm.Normal("response", square @ effects, observed=basis.T @ response)
        # The middle of its prior is below the largest count.
        pm.Binomial("counts", pm.Poisson("size", 25), pm.Uniform("chance"), observed=integers.COUNTS)
        result = jaxscout.sample_pymc(SEED, target_ess=1000)
    assert_mean(result.draws["is_in"], exact.chances, max_error=0.025)
    assert_mean(result.draws["size"], size.chances @ np.arange(200), max_error=0.2)


def test_a_bambi_model_has_the_intercept_of_its_own_predictors_and_predicts():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(10, 1, 60), "group": np.resize([*"abcdef"], 60)})
    data["y"] = 5 + 2 * data["x"] + rng.normal(0, 0.3, 60)
    model = bambi.Model("y ~ x + (1 | group)", data)
    result = jaxscout.sample_pymc(SEED, model, target_ess=1000)
    slope, intercept = np.polyfit(data["x"], data["y"], 1)
    assert (
        set(result.draws)
        == set(result.modes[0].location)
        == {"Intercept", "x", "sigma", "1|group", "1|group_sigma"}
    )
    # The groups are of one size, so the fitted line passes through the data's centre.
    centre = (
        result.draws["Intercept"]
        + result.draws["x"] * data["x"].mean()
        + result.draws["1|group"].mean(axis=2)
    )
    assert_mean(centre, data["y"].mean(), max_error=0.003)
    predicted = model.predict(
        result.to_arviz(), data=pd.DataFrame({"x": [8.0], "group": ["b"]}), inplace=False
    )
    assert abs(predicted.posterior["mu"].mean() - intercept - 8 * slope) < predicted.posterior["mu"].std()
    with pytest.raises(ValueError, match="Give the Bambi model itself"):
        jaxscout.sample_pymc(SEED, model.backend.model)


def test_compare_takes_a_model_and_gives_nutpie_its_own_compilation():
    with pm.Model() as model:
        pm.Normal("z", [5, -5])
        pm.Gamma("a", 30, 1)
    truth = {"z": stats.norm([5, -5]).rvs((20_000, 2), 0), "a": stats.gamma(30).rvs(20_000, 0)}
    comparison = jaxscout.benchmark.compare(model, samplers=["atlas", "nutpie"], reference=truth, num_runs=1)
    assert all(row["error"] < 0.2 for row in comparison.values()) and "Numba" in str(comparison)
