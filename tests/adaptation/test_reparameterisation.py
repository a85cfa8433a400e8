"""The learnt change of variables: its calculus, the necks that it opens, and its life after a run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxscout
from benchmarks import hierarchies
from jaxscout._numerics.backend import accelerator_form, on_host
from tests.helpers import SEED, assert_distribution, assert_evidence, assert_mean, key, slow
from tests.kernels.table import poor_map


def run(dim, logdensity, target_ess=4000, **keywords):
    keywords = {"max_evaluations": 1000 * target_ess} | keywords
    return jaxscout.sample(
        key(), logdensity, np.zeros(dim), target_ess=target_ess, progress=False, **keywords
    )


def test_the_inverse_the_jacobian_and_the_scores_agree_with_autodiff(float64):
    coordinates = jax.tree.map(
        lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, poor_map()
    )
    inner, slopes = np.random.default_rng(SEED).normal(size=(2, 4, 3))

    def outer(point):
        return coordinates.forward(point[:, None])[0][:, 0]

    def log_jacobian(point):
        return jnp.linalg.slogdet(jax.jacfwd(outer)(point))[1]

    terms = jax.jit(jax.vmap(log_jacobian, 1))(inner)
    scores = jax.jit(jax.vmap(jax.grad(lambda y, slope: slope @ outer(y) + log_jacobian(y)), 1, 1))(
        inner, slopes
    )
    with on_host():
        points, found, pull_back = coordinates.forward(inner)
        np.testing.assert_allclose(coordinates.inverse(points), inner, atol=1e-5)
        np.testing.assert_allclose(found, terms, atol=1e-5)
        np.testing.assert_allclose(pull_back(slopes), scores, atol=1e-8)


@pytest.mark.parametrize("count", [10, 100])
def test_the_neck_of_a_centred_hierarchy_agrees_with_quadrature(count):
    dim, logdensity, cdf = hierarchies.groups(count)
    result = run(dim, logdensity, 8000)
    levels = np.array([0.01, 0.05, 0.5, 0.95])
    assert_mean(cdf(result.draws[..., :1]) < levels, levels, max_error=0.02)
    assert not result.warnings
    assert f"x ({count + 1:,}) scaled by x[0]" in str(result)
    assert result.num_evaluations < 60 * jaxscout.diagnostics.ess_bulk(result.draws).min()


@pytest.mark.slow
def test_a_centre_is_found_before_the_chains_have_spread(float64):
    """Rubin's eight schools. A map that misses their common mean costs ten times as much, and diverges."""
    effects, errors = np.array([28, 8, -3, 7, -1, 1, 18, 12]), np.array([15, 10, 16, 11, 9, 11, 10, 18])

    def logdensity(x):
        schools, mean, log_scale = x[:8], x[8], x[9]
        prior = log_scale - jnp.log1p(jnp.exp(2 * log_scale) / 25) - mean**2 / 50
        between = ((schools - mean) * jnp.exp(-log_scale)) ** 2 / 2 + log_scale
        return prior - jnp.sum(between + ((effects - schools) / errors) ** 2 / 2)

    for index in range(6):
        result = jaxscout.sample(
            key(index), logdensity, np.zeros(10), target_ess=1500, options={"effort": 0.1}
        )
        assert result.num_evaluations < 80_000 and not result.warnings


@pytest.mark.parametrize("model", [hierarchies.nested, hierarchies.walk, *slow(hierarchies.volatility)])
def test_levels_and_series_need_few_evaluations(model):
    """Each takes more than 500 for an effective draw with no map."""
    result = run(*model(), target_ess=2000)
    assert not result.warnings
    assert result.num_evaluations < 150 * 2000


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The check for missed modes was inconclusive")
def test_local_scales_are_found():
    result = run(*hierarchies.horseshoe(), target_ess=1000, max_evaluations=None)
    assert np.isin(np.arange(31, 61), result.parameters["reparameterisation"].children).mean() > 0.75


def test_a_neck_that_is_narrower_than_rounding_is_a_warning():
    dim, logdensity = hierarchies.funnel(10)
    shift = np.float32(3e4) * (np.arange(dim) > 0)
    with pytest.warns(jaxscout.SamplingWarning) as caught:
        jaxscout.sample(
            key(),
            lambda x: logdensity(x - shift),
            shift,
            target_ess=1000,
            max_evaluations=300_000,
            dtype="float32",
        )
    assert any("more precision than float32" in str(warning.message) for warning in caught)


def test_a_gaussian_is_left_alone():
    scales = np.geomspace(0.1, 10, 30, dtype=np.float32)
    result = run(30, lambda x: -jnp.sum((jnp.cumsum(x) / scales) ** 2) / 2)
    assert "reparameterisation" not in result.parameters
    assert "reparameterised" not in str(result)


@pytest.fixture(scope="module")
def funnel():
    dim, logdensity = hierarchies.funnel(10)
    return logdensity, run(dim, logdensity, 20_000)


def test_draws_evidence_and_modes_are_in_the_user_s_coordinates(funnel):
    logdensity, result = funnel
    assert_distribution(result.draws[..., 0], stats.norm(0, 3))
    assert_evidence(result, 5 * np.log(2 * np.pi))
    assert len(result.modes) == 1
    heights = jax.vmap(logdensity)(result.draws[0])
    np.testing.assert_allclose(result.stats["logdensity"][0], heights, rtol=1e-3, atol=1e-3)


def test_the_stored_parameters_are_a_pure_kernel_as_good_as_the_run(funnel, tmp_path):
    logdensity, result = funnel
    result.save(tmp_path / "funnel")
    loaded = jaxscout.Result.load(tmp_path / "funnel")
    assert str(loaded) == str(result)
    algorithm = jaxscout.atlas(logdensity, **loaded.parameters)
    _, positions = jaxscout.run_chains(key(1), algorithm, jax.vmap(algorithm.init)(result.draws[:, -1]), 800)
    assert_distribution(positions[..., 0], stats.norm(0, 3))


@pytest.mark.slow
def test_the_accelerator_form_learns_it_too():
    with accelerator_form():
        result = run(*hierarchies.funnel(10), 20_000)
    assert "reparameterisation" in result.parameters
    assert_distribution(result.draws[..., 0], stats.norm(0, 3))
