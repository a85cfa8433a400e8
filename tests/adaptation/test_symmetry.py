"""Symmetries: finding them, sampling one copy for all, and what the result says of them."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxscout
from jaxscout._density.setup import make_problem
from jaxscout._numerics.backend import on_host
from jaxscout._plan.sizes import plan_atlas
from jaxscout._search.symmetries import find_symmetry
from jaxscout._symmetry.generating import all_elements, generated
from tests.helpers import SEED, assert_distribution, assert_mean, key, slow

pytestmark = pytest.mark.usefixtures("float64")
APART = np.array([-8.0, -3, 2, 7, 12])


def copies_of(centre):
    return np.array(list(itertools.permutations(centre)))


def relabelled(x, copies, log_weights=0.0):
    """A unit normal on each copy."""
    return jax.nn.logsumexp(
        log_weights + stats.norm.logpdf(0) * len(x) - jnp.sum((x - copies) ** 2, axis=1) / 2
    )


def assert_log_evidence(result, truth):
    assert abs(result.log_evidence - truth) < 5 * result.log_evidence_se < 0.25


def test_generators_give_the_whole_group_and_every_copy_aligns_alike():
    symmetry = None
    for element in ([2, 1, 3, 4], [2, 3, 4, 1], [-1, 2, 3, 4]):
        symmetry = generated(symmetry, np.array(element), ())
    with on_host():
        elements, rng = all_elements(symmetry), np.random.default_rng(SEED)
        copies = symmetry.apply(elements, np.tile(rng.normal(size=(4, 1)), symmetry.order))
        aligned = symmetry.apply(
            symmetry.aligning(copies, np.array([[3.0], [0], [0], [3]]), np.ones((4, 1)), None), copies
        )
    assert symmetry.order == len(np.unique(elements, axis=1).T) == 2**4 * math.factorial(4)
    assert np.ptp(aligned, axis=1).max() == 0


def found_at(logdensity_fn, peak, before=None):
    host = make_problem(logdensity_fn, peak, batch_size=4).host
    spent, ends = host.meter.num_evaluations, (peak[:, None], np.zeros(1))
    with on_host():
        found = find_symmetry(
            np.random.default_rng(SEED),
            plan_atlas(len(peak)).survey,
            host,
            (),
            ends,
            np.ones(len(peak)),
            before,
        )
    return found, host.meter.num_evaluations - spent


def test_a_density_with_no_symmetry_pays_a_few_batches():
    peak = np.linspace(3, 40, 50)
    found, evaluations = found_at(
        lambda x: -jnp.sum((x - peak) ** 2) / 2 - jnp.sum(jnp.diff(x - peak) ** 2), peak
    )
    assert found is None and evaluations <= 16


def test_a_symmetry_that_held_only_on_a_plateau_is_dropped_at_a_higher_peak():
    def copies(x):
        return relabelled(x, copies_of(APART))

    def with_a_lone_peak(x):
        return jnp.logaddexp(copies(x), 100 - jnp.sum((x - 3 * APART) ** 2) / 2)

    low = found_at(copies, APART)[0]
    assert low.symmetry.order == 120 and found_at(copies, APART, low)[0] is low
    assert found_at(with_a_lone_peak, 3 * APART, low)[0] is None


def test_the_units_of_a_network_may_be_relabelled_and_reflected():
    inputs = np.linspace(-2, 2, 30)

    def predicted(x):
        slopes, shifts, heights = x.reshape(3, 3, 1)
        return jnp.sum(heights * jnp.tanh(slopes * inputs + shifts), axis=0)

    peak = np.array([3.0, 4, 5, -4, 0.5, 6, 2, -3, 4])
    found, _ = found_at(lambda x: -jnp.sum((predicted(x) - predicted(peak)) ** 2) * 5e3 - x @ x / 200, peak)
    assert found.symmetry.order == 2**3 * math.factorial(3) and found.unevenness == 0


@pytest.mark.slow
def test_the_chains_of_a_network_with_spare_units_cross_between_its_copies():
    rng = np.random.default_rng(SEED)
    inputs = np.linspace(-2, 2, 40)
    outputs = np.sin(2 * inputs) + rng.normal(0, 0.15, 40)

    def logdensity_fn(x):
        slopes, shifts, heights = x[1:].reshape(3, 6, 1)
        errors = x[0] + jnp.sum(heights * jnp.tanh(slopes * inputs + shifts), axis=0) - outputs
        return -jnp.sum((errors / 0.15) ** 2) / 2 - x @ x / 2

    start = rng.normal(0, 0.5, 19)
    result = jaxscout.sample(key(), logdensity_fn, start, target_ess=400, max_evaluations=2_000_000)
    assert result.parameters["symmetry"].scales is not None and not result.warnings
    assert_mean(result.draws[..., 1:] > 0, 0.5, max_error=0.04)


def test_independent_parts_with_equal_data_are_no_labels():
    assert found_at(lambda x: -jnp.sum((x**2 - 25) ** 2 / 50 + x), np.array([5.0, -5, 5, -5]))[0] is None


@pytest.fixture(scope="module")
def two_solutions():
    copies = np.concatenate([copies_of(APART), copies_of(2 * APART + 20)])
    arguments = copies, np.log(np.repeat([0.7, 0.3], 120))
    with jax.enable_x64(True):
        return arguments, jaxscout.sample(key(), relabelled, np.zeros(5), args=arguments, target_ess=3000)


def test_one_chart_serves_all_copies_and_the_evidence_counts_them(two_solutions):
    result = two_solutions[1]
    assert result.parameters["symmetry"].order == 120 and len(result.parameters["atlas"].weights) < 12
    assert_log_evidence(result, np.log(120))
    assert_mean(result.draws.argmax(axis=2)[..., None] == np.arange(5), 0.2, max_error=0.015)
    assert "symmetry: of order 120, by relabelling x (5)" in str(result)
    assert "distinct solutions: 2, with weights" in str(result)


def test_labels_and_aligned_draws_show_each_solution_apart(two_solutions):
    result = two_solutions[1]
    assert len(result.modes) == 2
    np.testing.assert_array_equal(result.mode_labels, result.draws.mean(axis=2) > 13)
    np.testing.assert_array_equal(np.sort(result.aligned_draws), np.sort(result.draws))
    assert_mean(result.mode_labels, 0.3, max_error=0.015)
    for mode, centre in enumerate([APART, 2 * APART + 20]):
        rows = list(result.summary(mode=mode).values())
        np.testing.assert_allclose(sorted(row["mean"] for row in rows), centre, atol=0.25)
        np.testing.assert_allclose([row["sd"] for row in rows], 1, atol=0.2)
    with pytest.raises(ValueError, match="index into the 2 `modes`"):
        result.summary(mode=2)


@pytest.mark.slow
def test_a_saved_result_keeps_its_labels_and_its_kernel(two_solutions, tmp_path):
    arguments, result = two_solutions
    result.save(tmp_path / "result")
    loaded = jaxscout.Result.load(tmp_path / "result")
    assert str(loaded) == str(result)
    np.testing.assert_array_equal(loaded.mode_labels, result.mode_labels)
    np.testing.assert_array_equal(loaded.aligned_draws, result.aligned_draws)
    algorithm = loaded.kernel(relabelled, arguments)
    draws = jaxscout.run_chains(key(1), algorithm, jax.vmap(algorithm.init)(np.tile(APART, (64, 1))), 60)[1]
    assert_mean(draws[:, 20:].argmax(axis=2) == 4, 0.2, max_error=0.02)


def test_few_copies_are_each_listed():
    result = jaxscout.sample(key(), relabelled, np.zeros(3), args=(copies_of(APART[:3]),), target_ess=1000)
    assert len(result.modes) == 6 and "distinct solutions: 1" in str(result)
    locations = np.array([mode.location for mode in result.modes])
    assert np.mean(np.abs(result.draws - locations[result.mode_labels])) < 1
    np.testing.assert_allclose(result.aligned_draws.std(axis=(0, 1)), 1, atol=0.15)


@pytest.mark.slow
def test_a_symmetry_that_the_prior_breaks_gets_unequal_weights():
    copies, tilt = copies_of(APART), np.array([0.05, 0.02, 0, -0.02, -0.05])
    result = jaxscout.sample(key(), lambda x: relabelled(x, copies) + tilt @ x, np.zeros(5), target_ess=4000)
    shares = special.softmax(copies @ tilt) @ (copies.argmax(axis=1)[:, None] == np.arange(5))
    assert shares[0] > 2 * shares[4] and "approximate" in str(result) and "symmetry" in result.parameters
    assert_mean(result.draws.argmax(axis=2)[..., None] == np.arange(5), shares, max_error=0.012)
    assert_log_evidence(result, special.logsumexp(copies @ tilt) + tilt @ tilt / 2)


@pytest.mark.parametrize("case", ["no gradient", *slow("overlap")])
def test_copies_that_overlap_or_have_no_gradient(case):
    centre = APART if case == "no gradient" else np.array([0.0, 1, 7, 14, 21])
    copies = copies_of(centre)

    def opaque(x):
        return special.logsumexp(stats.norm.logpdf(x[:, None], copies).sum(axis=2), axis=1)

    logdensity_fn = (
        jaxscout.black_box(opaque, vectorized=True)
        if case == "no gradient"
        else lambda x: relabelled(x, copies)
    )
    result = jaxscout.sample(key(), logdensity_fn, np.zeros(5), bounds=(-40, 40), target_ess=2000)
    assert result.parameters["symmetry"].order > 20
    assert_log_evidence(result, np.log(120))
    cuts = np.array([-1.0, 0.5, 2, 7])
    assert_mean(
        result.draws[..., :1] < cuts, stats.norm.cdf(cuts[:, None], centre).mean(axis=1), max_error=0.02
    )


@pytest.mark.slow
def test_a_reflection_with_low_rank_charts():
    """Skewed, so that no jump joins the two copies."""

    def logdensity_fn(x):
        return jax.nn.logsumexp(jnp.stack([jnp.sum(2 * (y - 5) - jnp.exp(y - 5)) for y in (x, -x)]))

    result = jaxscout.sample(key(), logdensity_fn, np.ones(210), target_ess=1000)
    assert isinstance(result.parameters["atlas"], jaxscout.LowRankAtlas) and len(result.modes) == 2
    assert_mean(result.draws.mean(axis=2) > 0, 0.5, max_error=0.03)
    assert_distribution(np.abs(result.aligned_draws[..., 0]) - 5, stats.loggamma(2), max_error=0.03)


@pytest.mark.slow
def test_a_model_s_simplex_is_relabelled_with_its_components():
    counts, centres = np.array([5, 10, 15, 20]), np.array([-9.0, -3, 3, 9])
    data = np.concatenate(
        [centre + np.linspace(-0.5, 0.5, count) for centre, count in zip(centres, counts, strict=True)]
    )

    def model():
        weights = numpyro.sample("weight", dist.Dirichlet(np.ones(4)))
        means = numpyro.sample("mean", dist.Normal(0, 10).expand([4]))
        numpyro.sample(
            "y", dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, 0.5)), obs=data
        )

    result = jaxscout.sample_numpyro(key(), model, target_ess=1500)
    aligned = result.aligned_draws
    order = np.argsort(aligned["mean"][0, 0])
    assert result.parameters["symmetry"].order == 24
    assert_mean(aligned["weight"][..., order], (counts + 1) / (counts + 1).sum(), max_error=0.003)
    assert_mean(result.draws["weight"], 0.25, max_error=0.006)
