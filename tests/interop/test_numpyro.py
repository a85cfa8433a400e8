"""`sample_numpyro`. Where a model's sampling is not the point, a random walk keeps compilation short."""

import pickle
import sys

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import CircularReparam
from scipy import special, stats

import jaxscout
from tests.helpers import SEED, assert_evidence, assert_mean, compilations
from tests.interop.posteriors import CLUSTERS, EFFECTS, ERRORS, assert_both_labellings, assert_schools
from tests.report.test_result import made_up_result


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


@pytest.mark.slow
def test_numpyro_schools_and_new_data():
    result = jaxscout.sample_numpyro(SEED, schools, (8, ERRORS), {"effects": EFFECTS}, num_draws=500)
    assert_evidence(result, assert_schools(result))
    with compilations() as compiled:
        result = jaxscout.sample_numpyro(
            SEED, schools, (8, ERRORS), {"effects": EFFECTS[::-1].copy()}, num_draws=500
        )
    # Other data may call for another map, which is part of the sweep.
    assert {program["fun_name"] for program in compiled} <= {"jit(sweep)"}
    assert_schools(result, EFFECTS[::-1])


@pytest.mark.slow
def test_numpyro_mixture():
    assert_both_labellings(jaxscout.sample_numpyro(SEED, mixture, (CLUSTERS,), num_draws=500))


def walk(model, *args, **keywords):
    return jaxscout.sample_numpyro(SEED, model, args, method="rwm", num_draws=4000, **keywords)


def observe(mean, y):
    numpyro.sample("y", dist.Normal(mean, 1), obs=y)


def standard(name="x"):
    return numpyro.sample(name, dist.Normal())


def by_group(group):
    x = numpyro.sample("x", dist.Normal(jnp.zeros(group.max() + 1), 1))
    observe(x[group], 3.0 * np.ones(2))


def by_label(labels):
    observe(standard() * jnp.ones((labels == "a").sum()), 3.0)


def with_random_parameter():
    shift = numpyro.param("shift", lambda rng_key: jax.random.uniform(rng_key, minval=1, maxval=2))
    numpyro.deterministic("x", numpyro.sample("shifted", dist.Normal(shift + 2, 1)) - shift)


def with_its_own_key():
    shift = jax.random.uniform(numpyro.prng_key(), minval=1, maxval=2)
    numpyro.deterministic("x", numpyro.sample("shifted", dist.Normal(shift + 2, 1)) - shift)


def with_a_scale_of_zero_at_the_origin():
    numpyro.sample("x", dist.Normal(2, abs(standard("s")) ** 0.1))


def with_a_moving_bound():
    top = numpyro.sample("top", dist.Normal(2 + np.sqrt(2 / np.pi), 0.3))
    numpyro.sample("x", dist.TruncatedNormal(top, 1, high=top))


def with_a_scan():
    def step(level, _):
        return (numpyro.sample("x", dist.Normal(level / 2 + 1, 1)),) * 2

    scan(step, 2.0, None, length=2)


ACCEPTED = {
    "NumPy on the data": (lambda y: numpyro.sample("x", dist.Normal(float(np.median(y)), 1)), np.arange(5.0)),
    "missing data": (lambda y: observe(standard(), y[~jnp.isnan(y)]), np.array([3, np.nan, 3])),
    "a size from the data": (by_group, np.array([0, 0])),
    "a size from JAX data": (by_group, jnp.array([0, 0])),
    "strings": (by_label, np.array(["a", "b", "a"])),
    "a table": (lambda table: observe(standard() + table[(standard("z") > 0) * 1], 4.0), np.zeros(2)),
    "a parameter from a key": (with_random_parameter,),
    "prng_key": (with_its_own_key,),
    "a scale of zero": (with_a_scale_of_zero_at_the_origin,),
    "a moving bound": (with_a_moving_bound,),
    "scan": (with_a_scan,),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ACCEPTED)
def test_what_nuts_accepts_runs(name):
    assert_mean(walk(*ACCEPTED[name]).draws["x"], 2.0, max_error=0.05)


def test_an_edited_prior_is_the_one_sampled_and_the_last_result_keeps_its_own_likelihood():
    world = {"prior": dist.Normal(0.0, 1.0), "y": np.zeros(3)}

    def model():
        observe(numpyro.sample("x", world["prior"]), world["y"])

    first = walk(model)
    world["prior"] = dist.Normal(5.0, 1.0)
    world["y"] += 5
    with compilations() as compiled:
        assert_mean(walk(model).draws["x"], 5.0, max_error=0.02)
    assert not compiled
    data = first.to_arviz(log_likelihood=True)
    assert not data.observed_data["y"].any()
    np.testing.assert_allclose(
        data.log_likelihood["y"][..., 0], stats.norm.logpdf(first.draws["x"]), atol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("infer", [{"enumerate": "parallel"}, {}])
def test_discrete_latents_are_summed_out(infer):
    def model(y):
        share = numpyro.sample("share", dist.Beta(1, 1))
        numpyro.deterministic("odds", share / (1 - share))
        with numpyro.plate("point", len(y)):
            side = numpyro.sample("side", dist.Bernoulli(share), infer=infer)
            observe(numpyro.deterministic("centre", 20.0 * side), y)

    result = walk(model, np.array([0.0, 20, 20, 20]))
    assert set(result.draws) == {"share", "odds", "side", "centre"}
    assert (result.draws["side"] == [0, 1, 1, 1]).all() and (result.draws["centre"][..., 1] == 20).all()
    assert_mean(result.draws["share"], 4 / 6, max_error=0.01)
    with pytest.raises(ValueError, match="'y' depends on an enumerated"):
        result.to_arviz(log_likelihood=True)


@pytest.mark.slow
@pytest.mark.parametrize("config", [{}, {"angle": CircularReparam()}])
def test_a_circular_site_wraps(config):
    model = numpyro.handlers.reparam(lambda: numpyro.sample("angle", dist.VonMises(3.0, 4.0)), config)
    result = jaxscout.sample_numpyro(SEED, model, initial_position={"angle": 1.0}, num_draws=500)
    assert len(result.modes) == 1 and len(result.draws) == 1 + len(config)
    assert_mean(np.cos(result.draws["angle"] - 3), special.i1(4) / special.i0(4), max_error=0.002)
    assert_evidence(result, 0.0)


@pytest.mark.slow
def test_a_truncation_that_overflows_far_out_raises_no_alarm():
    def model():
        numpyro.sample("value", dist.TruncatedNormal(0, 1, low=standard("floor")))

    result = jaxscout.sample_numpyro(SEED, model, num_draws=1000)
    assert_mean(result.draws["value"], 0.9032, max_error=0.002)
    assert_evidence(result, 0.0)


@pytest.mark.slow
def test_the_models_own_prior_guides_the_search():
    def model():
        numpyro.factor(
            "flat", -(numpyro.sample("free", dist.ImproperUniform(dist.constraints.real, (), ())) ** 2)
        )
        x = numpyro.sample(
            "x",
            dist.MixtureSameFamily(
                dist.Categorical(jnp.ones(2) / 2), dist.Normal(jnp.array([0, 9e3]), jnp.array([1, 0.1]))
            ),
        )
        numpyro.deterministic("is_far", x > 100)

    assert_mean(jaxscout.sample_numpyro(SEED, model, num_draws=200).draws["is_far"], 0.5, max_error=0.005)


def test_the_start_and_the_sites_kept_can_be_chosen():
    def model():
        scale = numpyro.sample("scale", dist.LogNormal())
        numpyro.deterministic("twice", 2 * scale)
        numpyro.deterministic("unwanted", standard())

    with pytest.warns(jaxscout.SamplingWarning):
        result = jaxscout.sample_numpyro(
            SEED,
            model,
            initial_position={"scale": 40},
            var_names=["twice"],
            method="rwm",
            options={"scale": 1e-4},
            num_warmup=0,
            num_draws=5,
        )
    assert list(result.draws) == ["twice"]
    np.testing.assert_allclose(result.draws["twice"], 80, rtol=0.01)


@pytest.mark.quick
def test_arviz_gets_plates_data_and_the_log_likelihood(tmp_path):
    result = jaxscout.sample_numpyro(SEED, schools, (8, ERRORS), {"effects": EFFECTS}, num_draws=64)
    data = result.to_arviz(log_likelihood=True)
    assert data.posterior["theta"].dims == data.log_likelihood["effects"].dims == ("chain", "draw", "school")
    assert data.observed_data["effects"].dims == ("school",) and set(data.constant_data) == {
        "errors",
        "num_schools",
    }
    expected = stats.norm.logpdf(EFFECTS, result.draws["theta"], ERRORS)
    np.testing.assert_allclose(data.log_likelihood["effects"], expected, atol=1e-4)
    assert az.loo(data, pointwise=True).pareto_k.shape == (8,)
    assert sorted(az.compare({"one": data, "other": data.copy()}).index) == ["one", "other"]
    posterior = {name: data.posterior[name].values for name in data.posterior.data_vars}
    again = numpyro.infer.Predictive(schools, posterior, batch_ndims=2)(jax.random.key(SEED), 8, ERRORS)
    assert_mean(again["effects"] - result.draws["theta"], 0.0, max_error=0.2)

    result.save(tmp_path / "result")
    for stored in (jaxscout.Result.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
        assert stored.to_arviz().posterior["z"].dims == ("chain", "draw", "school")
        with pytest.raises(ValueError, match="needs the model"):
            stored.to_arviz(log_likelihood=True)


@pytest.mark.slow
def test_no_warning_advises_an_option_that_the_adapter_refuses():
    def model():
        numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.factor("wall", jnp.where(standard("z") > 2, jnp.inf, 0))

    with pytest.warns(jaxscout.SamplingWarning):
        text = " ".join(walk(model).warnings)
    assert "looks improper" in text and "+inf" in text and "`bounds`" not in text and "`periodic`" not in text


def test_precision_is_checked_on_the_models_own_scale():
    def model():
        observe(4 * (numpyro.sample("date", dist.Uniform(2458999.5, 2459001.5)) - 2459000.5), 0.0)

    with pytest.warns(jaxscout.SamplingWarning, match="more precision than float32.* at date = "):
        jaxscout.sample_numpyro(SEED, model, target_ess=400, dtype="float32")


@pytest.mark.parametrize(
    ("model", "keywords", "words"),
    [
        (lambda: numpyro.sample("fixed", dist.Delta(standard())), {}, "'fixed'.*[Dd]elta"),
        (lambda: numpyro.sample("fixed", dist.Delta(standard()).expand([2])), {}, "'fixed'.*[Dd]elta"),
        (lambda: observe(0.0, 1.0), {}, "no latent site"),
        (standard, {"var_names": ["z"]}, r"`var_names` has \['z'\].*: x"),
        (standard, {"initial_position": {"z": 1}}, r"`initial_position` has \['z'\].*: x"),
        (standard, {"initial_position": {"x": [1, 2]}}, r"`initial_position` has shape \(2,\) for 'x'"),
        (standard, {"initial_position": 1.0}, "`initial_position` must map"),
        (
            lambda: numpyro.sample("x", dist.HalfNormal()),
            {"initial_position": {"x": -1}},
            "`initial_position` lies",
        ),
        (standard, {"bounds": (0, 1)}, "`bounds` does not apply"),
        (lambda: observe(1.0 if standard() > 0 else 0.0, 1.0), {}, "Python `if`"),
    ],
)
def test_bad_models_and_arguments_are_named(model, keywords, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jaxscout.sample_numpyro(SEED, model, **keywords)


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
