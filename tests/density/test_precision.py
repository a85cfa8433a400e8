"""Runs work in float64 unless told otherwise, leave JAX as it was, and keep out of rounding error."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import special, stats

import jaxscout
from jaxscout import SamplingWarning
from tests.helpers import SEED, assert_evidence, assert_mean, slow

DATES = 2459000.37 + np.random.default_rng(0).normal(0, 0.02, 30)
COUNTS = np.random.default_rng(1).poisson(6, 60)


def run(density, start, **keywords):
    return jaxscout.sample(SEED, density, start, **{"target_ess": 2000} | keywords)


def epoch(offset, dates=DATES):
    return -jnp.sum((dates - (2459000.0 + offset)) ** 2) / (2 * 0.02**2)


def assert_epoch(draws):
    standard = (draws - (DATES.mean() - 2459000)) / (0.02 / 30**0.5)
    assert_mean(np.stack([standard, standard**2], axis=-1), [0, 1], max_error=0.1)


@pytest.mark.quick
def test_dates_in_a_closure_keep_their_digits_and_jax_its_settings():
    own = jax.jit(epoch)
    before = own(0.3)
    result = run(epoch, np.float32(0.3))
    assert result.draws.dtype == np.float64 and not jax.config.jax_enable_x64
    assert_epoch(result.draws)
    assert jax.jit(lambda offset: epoch(offset))(0.3) == before


def test_every_front_door_works_in_float64():
    many = jaxscout.sample_many(SEED, epoch, 0.3, (np.tile(DATES, (2, 1)),), target_ess=2000)
    assert_epoch(many[1].draws)
    assert_epoch(run(epoch, 0.3, method="adaptive_rwm", options={"initial_scale": 0.01}).draws)
    compared = jaxscout.benchmark.compare(epoch, 0.37, samplers="atlas", num_runs=1)
    assert abs(compared.draws["atlas"].std() / (0.02 / 30**0.5) - 1) < 0.15


@pytest.mark.parametrize("has_x64", [False, True])
@pytest.mark.parametrize("wrap", [lambda density: density, jaxscout.black_box])
def test_float32_is_there_for_the_asking(has_x64, wrap):
    with jax.enable_x64(has_x64):
        result = run(wrap(lambda x: -x @ x / 2), np.zeros(2), dtype=jnp.float32)
    assert result.draws.dtype == result.stats["logdensity"].dtype == np.float32
    assert_mean(result.draws**2, 1.0, max_error=0.1)


@pytest.mark.parametrize("dtype", ["float16", int, "double precision"])
def test_any_other_dtype_is_refused(dtype):
    with pytest.raises(ValueError, match="`dtype` must be float32, float64 or None"):
        run(epoch, 0.3, dtype=dtype)


def with_a_float32_carry(x):
    return -jax.lax.scan(lambda total, _: (total + x**2 / 4, None), jnp.float32(0), length=2)[0]


def with_a_callback(x, dtype):
    def square(x):
        return -(np.asarray(x) ** 2) / 2

    return jax.pure_callback(square, jax.ShapeDtypeStruct((), dtype or x.dtype), x, vmap_method="expand_dims")


@jax.custom_vjp
def with_a_float32_rule(x):
    return -(x**2) / 2


with_a_float32_rule.defvjp(lambda x: (-(x**2) / 2, x), lambda x, g: (jax.lax.mul(-x * g, np.float32(1)),))
SHIFT = float(jax.random.normal(jax.random.key(3)))
WRITTEN_FOR = {
    "carry": (with_a_float32_carry, np.float32),
    "float32 callback": (lambda x: with_a_callback(x, np.float32), np.float32),
    "callback": (lambda x: with_a_callback(x, None), np.float64),
    "derivative": (with_a_float32_rule, np.float32),
    "noise": (lambda x: -((x + SHIFT - jax.random.normal(jax.random.key(3))) ** 2) / 2, np.float32),
    "cast": (lambda x: -(x.astype(jnp.float32) ** 2) / 2, np.float64),
}


@pytest.mark.parametrize("name", WRITTEN_FOR)
def test_a_density_that_was_written_for_float32_keeps_working(name):
    density, dtype = WRITTEN_FOR[name]
    result = run(density, 0.0, target_ess=1000)
    assert result.draws.dtype == dtype and not jax.config.jax_enable_x64
    assert ("uses_gradient" in result.parameters) == ("callback" in name)
    assert_mean(np.stack([result.draws, result.draws**2], axis=-1), [0, 1], max_error=0.15)


@pytest.mark.parametrize("count", [3e6, jnp.int32(3e6), jnp.float32(3e6)], ids=["float", "int32", "float32"])
def test_a_large_count_has_its_evidence(count):
    result = run(lambda log, k: k * log - jnp.exp(log) - gammaln(k + 1), np.log(3e6), args=(count,))
    assert_evidence(result, -np.log(3e6))


ROUGH = {
    "large constant": (lambda x: -1e8 - x**2 / 2, 0.0, "float32"),
    "far from 0": (lambda x: -((x - 1e7) ** 2) / 8, 1e7, "float32"),
    "dates": (epoch, 0.3, "float32"),
    "dates that JAX has rounded": (lambda x: epoch(x, DATES.astype(np.float32)), 0.3, None),
    "a share next to 1": (lambda x: 0.02 * jnp.log(jax.nn.sigmoid(x) * (1 - jax.nn.sigmoid(x))), 0.0, None),
}


@pytest.mark.parametrize("name", ROUGH)
def test_rounding_error_where_the_mass_is_is_a_warning_and_leaves_no_evidence(name):
    density, start, dtype = ROUGH[name]
    with pytest.warns(SamplingWarning):
        result = run(density, start, dtype=dtype, target_ess=None, num_chains=32, num_draws=100)
    assert any(
        re.search(f"(precision than|only because) {dtype or 'float64'}", sentence)
        for sentence in result.warnings
    )
    assert np.isnan(result.log_evidence) and "log evidence: none, since" in str(result)


def saturating(logit, prior_sd):
    p = jax.nn.sigmoid(logit)
    return jnp.sum(np.ones(5) * jnp.log(p) + np.zeros(5) * jnp.log(1 - p)) - (logit / prior_sd) ** 2 / 2


def test_a_probability_that_rounds_to_1_loses_no_mass_in_silence():
    grid = np.linspace(-80, 80, 16001)
    weights = special.expit(grid) ** 5 * stats.norm.pdf(grid, 0, 10)
    assert_mean(run(saturating, 0.0, args=(10.0,)).draws > 17, weights[grid > 17].sum() / weights.sum(), 0.02)
    with pytest.warns(SamplingWarning, match="ends at x = 3.* only because float64 rounds"):
        run(saturating, 0.0, args=(30.0,))


def test_a_deep_neck_keeps_its_mass():
    def centred(p):
        prior = -(p["log"] ** 2) / 50 - (p["mean"] - 8) ** 2 / 2
        return prior + jax.scipy.stats.norm.logpdf(p["effects"], p["mean"], jnp.exp(p["log"])).sum()

    result = run(centred, {"log": 0.0, "mean": 0.0, "effects": np.zeros(8)}, target_ess=10_000)
    assert_mean(result.draws["log"] < stats.norm(0, 5).ppf(0.01), 0.01, max_error=0.002)


def negative_binomial(x, xp, gammaln):
    """Of Poisson counts. As the dispersion tends to 0, its terms cancel and leave a plateau."""
    mean, size = xp.exp(x[0]), xp.exp(-2 * x[1])
    terms = gammaln(COUNTS + size) - gammaln(size) + size * xp.log(size) + COUNTS * x[0]
    return xp.sum(terms - (size + COUNTS) * xp.log(size + mean)) - (x[0] - 1) ** 2 / 2 - 1 / size / 2 + x[1]


def in_a_scan(x):
    return jax.lax.scan(lambda _, x: (None, negative_binomial(x, jnp, gammaln)), None, x[None])[1][0]


CANCELLING = {
    "traced": lambda x: negative_binomial(x, jnp, gammaln),
    "black box": jaxscout.black_box(lambda x: negative_binomial(x, np, special.gammaln)),
    "in a scan": in_a_scan,
}


@pytest.mark.parametrize("name", ["traced", "black box", *slow("in a scan")])
def test_a_plateau_of_rounding_error_is_no_mass(name):
    """The truths are by quadrature of a form that does not cancel."""
    result = run(CANCELLING[name], [0.0, 0.0])
    assert_mean(np.exp(result.draws), [5.804, 0.1003], max_error=0.02)
    assert len(result.modes) == 1


@pytest.mark.slow
def test_a_long_run_that_has_met_rounding_error_keeps_out_of_it():
    result = run(CANCELLING["traced"], [0.0, 0.0], target_ess=None, num_chains=512, num_draws=200)
    assert_mean(np.exp(result.draws), [5.804, 0.1003], max_error=0.002)


def test_a_far_mode_of_a_black_box_passes_the_further_proof():
    density = jaxscout.black_box(lambda x: np.logaddexp(-(x**2) / 2, -((x - 30) ** 2) / 2), vectorized=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_mean(run(density, 0.0).draws > 15, 0.5, max_error=0.03)
