"""Densities that break other samplers. Any warning that a test does not expect fails it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxscout
from jaxscout import SamplingWarning
from tests.helpers import assert_distribution, assert_evidence, assert_mean, key, slow

# Enough draws to see an error of half a percent.
LONG = {"num_draws": 300}
SCALAR = {
    "exponential": lambda x: jnp.where(x >= 0, -x, -jnp.inf),
    "nan_outside": lambda x: jnp.log(x) - x,
    "hidden_root": lambda x: jnp.where(x > 0, -(jnp.sqrt(x) ** 4) / 2, -(x**2) / 2),
    "cauchy": lambda x: -jnp.log1p(x**2),
    "student": lambda x: -2 * jnp.log1p(x**2 / 3),
    "infinite": lambda x: jnp.where(x > 2, jnp.inf, -(x**2) / 2),
    "constant": lambda x: 0 * x,
    "growing": lambda x: x,
    "growing_fast": lambda x: x**2,
    "plateau": lambda x: jax.nn.log_sigmoid(x),
    "huge": lambda x: -1e8 - x**2 / 2,
    "far": lambda x: -((x - 1e7) ** 2) / 8,
    "von_mises": lambda x: 2 * jnp.cos(x - jnp.pi),
    "poles_at_bounds": lambda x: -jnp.log(x) / 2 - jnp.log1p(-x) / 2,
    "log_gamma": lambda x: 2 * x - jnp.exp(x),
    "light_start": lambda x: jnp.logaddexp(np.log(1e-6) - x**2 / 2, -((x - 30) ** 2) / 2),
}


def scalar_density(x, index):
    """One function for all, so that they share a compilation."""
    return jax.lax.switch(index, list(SCALAR.values()), x)


def run(name, start=0.0, **keywords):
    return jaxscout.sample(key(), scalar_density, start, args=(list(SCALAR).index(name),), **keywords)


@pytest.mark.parametrize("name", ["exponential", "nan_outside"])
def test_a_start_without_density_is_refused(name):
    with pytest.raises(ValueError, match=r"start.*-1.*`bounds`"):
        run(name, -1.0)


@pytest.mark.parametrize(
    ("name", "start", "bounds", "truth", "log_evidence"),
    [
        ("exponential", 1.0, None, stats.expon(), 0.0),
        ("exponential", 0.0, None, stats.expon(), 0.0),
        ("exponential", 0.0, (0, np.inf), stats.expon(), 0.0),
        ("nan_outside", 0.1, None, stats.gamma(2), 0.0),
        ("hidden_root", -1.0, None, stats.norm(), np.log(2 * np.pi) / 2),
        ("cauchy", 0.0, None, stats.cauchy(), np.log(np.pi)),
        ("student", 0.0, None, stats.t(3), -stats.t(3).logpdf(0)),
        ("log_gamma", 0.0, None, stats.loggamma(2), 0.0),
        ("poles_at_bounds", 0.5, (0, 1), stats.beta(0.5, 0.5), np.log(np.pi)),
        ("constant", 3.0, (2, 7), stats.uniform(2, 5), np.log(5)),
        ("growing", -1.0, (None, 0), stats.weibull_max(1), 0.0),
        ("light_start", 0.0, None, stats.norm(30), np.log(2 * np.pi) / 2),
    ],
)
def test_scalar_densities_are_right(name, start, bounds, truth, log_evidence):
    result = run(name, start, bounds=bounds, **LONG)
    assert_distribution(result.draws, truth)
    assert_evidence(result, log_evidence)
    assert len(result.modes) == 1
    np.testing.assert_allclose(
        result.stats["logdensity"][0], SCALAR[name](result.draws[0]), atol=2e-3, rtol=1e-4
    )


def test_mass_at_both_ends_of_a_bounded_parameter():
    result = run("von_mises", bounds=(-np.pi, np.pi), **LONG)
    assert_distribution(result.draws % (2 * np.pi), stats.vonmises(2, loc=np.pi))


@pytest.mark.filterwarnings("ignore::jaxscout.SamplingWarning")
@pytest.mark.parametrize("method", jaxscout.sampling._arguments.METHODS)
def test_nan_proposals_are_rejected_and_counted_by_every_method(method):
    options = (
        {"initial_scale": 1.0}
        if method.startswith(("dm", "scout"))
        else {"step_size": 0.5}
        if method == "mala"
        else None
    )
    result = jaxscout.sample(
        key(),
        SCALAR["nan_outside"],
        0.1,
        method=method,
        options=options,
        num_chains=512,
        num_warmup=500,
        num_draws=300,
    )
    assert result.num_nan_proposals == result.stats["is_nan"].sum() > 0
    assert (result.draws > 0).all() and np.isfinite(result.stats["logdensity"]).all()
    if method not in ("dm", "scout", "adaptive_rwm"):  # still adapting, so not yet exact
        assert_distribution(result.draws, stats.gamma(2), max_error=0.01)


def test_a_start_with_a_nan_gradient():
    result = jaxscout.sample(key(), lambda x: -jnp.linalg.norm(x), np.zeros(3), **LONG)
    assert_distribution(np.linalg.norm(result.draws, axis=-1), stats.gamma(3))


@pytest.mark.slow
def test_a_start_in_a_corner_of_many_walls():
    def logdensity_fn(x):
        return jnp.where(jnp.all(x >= 0), -jnp.sum(x), -jnp.inf)

    result = jaxscout.sample(key(), logdensity_fn, np.zeros(6), target_ess=10_000)
    assert_mean(result.draws, 1.0, max_error=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "start", "words"),
    [
        ("infinite", 0.0, r"\+inf"),
        ("constant", 0.0, "looks improper"),
        ("growing", 0.0, "looks improper"),
        ("growing_fast", 0.0, "improper"),
        ("plateau", 0.0, "looks improper"),
        ("huge", 0.0, "more precision than float32"),
        ("far", 1e7, "more precision than float32"),
    ],
)
def test_hopeless_densities_are_called_so(name, start, words):
    with pytest.warns(SamplingWarning) as raised:
        result = run(name, start, num_draws=100, dtype="float32" if "float32" in words else None)
    assert [str(warning.message) for warning in raised] == result.warnings
    assert any(re.search(words, sentence) for sentence in result.warnings)


def test_a_scout_that_runs_away_is_reported():
    with pytest.warns(SamplingWarning) as raised:
        jaxscout.sample(key(), SCALAR["cauchy"], 0.0, method="scout", num_draws=2000)
    assert any("scout or hottest chain runs away" in str(warning.message) for warning in raised)


def plane_gaussian(x, whitener):
    return -jnp.sum((whitener @ x) ** 2) / 2


@pytest.mark.parametrize("covariance", [np.diag([1e-8, 1e8]), np.array([[1, 0.9999], [0.9999, 1]])])
def test_bad_scaling_needs_no_tuning(covariance):
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    result = jaxscout.sample(key(), plane_gaussian, np.zeros(2), args=(whitener,), **LONG)
    for whitened in np.moveaxis(result.draws @ whitener.T, -1, 0):
        assert_distribution(whitened, stats.norm())


@pytest.mark.parametrize("whitener", [[[1, -1], [0, 0]], *slow([[0.3, 1.7], [0, 0]])])
def test_a_flat_direction_is_called_improper(whitener):
    with pytest.warns(SamplingWarning) as raised:
        jaxscout.sample(key(), plane_gaussian, np.zeros(2), args=(np.array(whitener, float),), num_draws=100)
    assert any("looks improper" in str(warning.message) for warning in raised)


def two_modes(x, weight, width, centre):
    first = jnp.log(weight) - jnp.sum((x / width) ** 2) / 2 - x.size * jnp.log(width)
    return jnp.logaddexp(first, jnp.log1p(-weight) - jnp.sum((x - centre) ** 2) / 2)


@pytest.mark.parametrize(("weight", "width"), [(0.1, 1.0), (0.1, 0.25), (0.9, 0.25)])
def test_unequal_modes_in_20_dimensions_from_the_narrow_one(weight, width):
    result = jaxscout.sample(key(), two_modes, np.zeros(20), args=(weight, width, 5.0), num_draws=500)
    assert_mean(result.draws.mean(axis=-1) < 2.5, weight, max_error=0.002)
    assert [mode.weight for mode in result.modes] == pytest.approx([0.9, 0.1], abs=0.01)


def test_a_broad_mode_hidden_under_a_sharp_one():
    result = jaxscout.sample(key(), two_modes, np.zeros(20), args=(0.5, 0.05, 0.0), num_draws=500)
    assert_mean(np.linalg.norm(result.draws, axis=-1) < 1, 0.5, max_error=0.005)


@pytest.mark.parametrize(
    ("num_rungs", "swaps"), [(1, "random_pair"), (2, "even_odd"), (3, "random_pair"), (8, "even_odd")]
)
def test_tempering_is_right_on_a_skewed_target(num_rungs, swaps):
    options = {"inverse_temperatures": np.linspace(1, 0.1, num_rungs), "swaps": swaps}
    result = jaxscout.sample(
        key(), SCALAR["log_gamma"], 0.0, method="parallel_tempering", options=options, num_chains=16
    )
    assert_distribution(result.draws, stats.loggamma(2))
    assert result.stats["is_swapped"].any() == (num_rungs > 1)


def by_callback(x):
    return jax.pure_callback(
        lambda x: -(np.asarray(x) ** 2) / 2, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims"
    )


def by_loop(x):
    return jax.lax.while_loop(
        lambda carry: carry[0] < 2, lambda carry: (carry[0] + 1, carry[1] - x**2 / 4), (0, 0 * x)
    )[1]


@pytest.mark.parametrize("logdensity_fn", [by_loop, *slow(by_callback)])
def test_a_density_without_a_gradient(logdensity_fn):
    for method in ("rwm", "adaptive_rwm", "parallel_tempering"):
        result = jaxscout.sample(key(), logdensity_fn, 0.0, method=method, num_warmup=1000, num_draws=2000)
        assert_distribution(result.draws, stats.norm(), max_error=0.02)
    result = jaxscout.sample(key(), logdensity_fn, 0.0, target_ess=2000)
    assert_distribution(result.draws, stats.norm(), max_error=0.02)
    for method in ("dm", "dm_finite", "scout", "scout_finite", "mala"):
        with pytest.raises(ValueError, match="'rwm', 'adaptive_rwm' or 'parallel_tempering'"):
            jaxscout.sample(key(), logdensity_fn, 0.0, method=method)


@pytest.mark.parametrize(
    "keywords",
    [
        {"num_draws": 3},
        {"num_warmup": 0},
        {"num_chains": 2, "num_draws": 60},
        {"method": "rwm", "num_warmup": 0, "num_draws": 50},
    ],
)
def test_a_run_far_too_short_is_never_silent(keywords):
    with pytest.warns(SamplingWarning, match="[Rr]aise `num_"):
        jaxscout.sample(key(), SCALAR["nan_outside"], 0.1, **keywords)


def test_chains_stuck_in_different_modes_are_reported():
    starts = np.repeat([[0.0], [30.0]], 4, axis=0)
    with pytest.warns(SamplingWarning, match="mix poorly"):
        result = jaxscout.sample(
            key(), two_modes, starts, args=(0.5, 1.0, 30.0), method="rwm", start_per_chain=True
        )
    assert ((result.draws.mean(axis=1) > 15) == (starts > 15)).all()
