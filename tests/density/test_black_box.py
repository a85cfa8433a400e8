"""NumPy likelihoods."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxscout
from benchmarks.field import PROBLEMS
from jaxscout import black_box
from jaxscout._tempering import mixture_move
from tests.helpers import assert_distribution, assert_mean, key, slow


def two_modes(x):
    low, high = (-np.sum((x - centre) ** 2, axis=-1) / 2 for centre in (-6, 6))
    return np.logaddexp(np.log(0.3) + low, np.log(0.7) + high) - np.log(2 * np.pi)


def small(density, **keywords):
    return jaxscout.sample(key(), density, [0, 0], target_ess=500, options={"effort": 0.1}, **keywords)


@pytest.mark.quick
def test_two_modes_with_no_gradient():
    seen = []
    result = jaxscout.sample(
        key(), black_box(lambda x: seen.append(x) or float(two_modes(x))), [0, 0], target_ess=4000
    )
    assert_mean(result.draws[..., 0] > 0, 0.7, max_error=0.012)
    assert abs(result.log_evidence) < 5 * result.log_evidence_se < 0.1
    assert len(result.modes) == 2 and result.num_evaluations == len(seen)
    assert type(seen[0]) is np.ndarray and seen[0].dtype == result.draws.dtype == np.float64


def test_a_long_run_and_a_kernel_from_the_result():
    result = jaxscout.sample(key(), black_box(two_modes, vectorized=True), [0, 0], num_draws=2000)
    assert result.draws.shape == (512, 2000, 2)
    assert_mean(result.draws[..., 0] > 0, 0.7, max_error=0.002)
    algorithm = jaxscout.atlas(black_box(two_modes), **result.parameters)
    states = jax.vmap(algorithm.init)(result.draws[:32, -1])
    assert_mean(jaxscout.run_chains(key(), algorithm, states, 50)[1][..., 0] > 0, 0.7, max_error=0.03)


@pytest.mark.parametrize("kind", ["threads", *slow("processes")])
def test_neither_a_pool_nor_vectorising_changes_a_draw(kind):
    expected = small(black_box(two_modes)).draws
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(2, spawn) as pool:
        for keywords in ({"pool": pool}, {"vectorized": True}, {"vectorized": True, "pool": pool}):
            np.testing.assert_array_equal(small(black_box(two_modes, **keywords)).draws, expected)


def test_a_tree_with_data_bounds_and_an_angle():
    def logdensity(p, shape):
        return stats.gamma.logpdf(p["rate"], shape) + 2 * np.cos(p["angle"] - np.pi)

    result = jaxscout.sample(
        key(),
        black_box(logdensity, vectorized=True),
        {"rate": 1.0, "angle": 0.0},
        args=(3.0,),
        bounds=({"rate": 0, "angle": -np.pi}, {"rate": np.inf, "angle": np.pi}),
        periodic={"rate": False, "angle": True},
        target_ess=3000,
    )
    assert_distribution(result.draws["rate"], stats.gamma(3), max_error=0.015)
    assert_distribution(result.draws["angle"] % (2 * np.pi), stats.vonmises(2, np.pi), max_error=0.015)
    assert len(result.modes) == 1


def test_a_random_walk_takes_a_black_box_too():
    density = black_box(lambda x, sd: -((x / sd) ** 2) / 2, vectorized=True)
    result = jaxscout.sample(key(), density, 0.0, args=(2.0,), method="rwm", num_warmup=100, target_ess=500)
    assert_distribution(result.draws, stats.norm(0, 2), max_error=0.05)


@pytest.mark.parametrize("cap", [600, 5000, 40_000])
def test_the_cap_and_the_batch_size_are_hard(cap):
    sizes = []
    density = black_box(lambda x: sizes.append(len(x)) or two_modes(x), vectorized=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxscout.SamplingWarning)
        result = jaxscout.sample(key(), density, [0, 0], max_evaluations=cap, batch_size=50)
    assert sum(sizes) == result.num_evaluations <= cap and max(sizes) <= 50
    assert result.warnings or abs(result.modes[0].weight - 0.7) < 0.1


@pytest.mark.parametrize("vectorized", [False, True])
def test_errors_count_only_where_there_is_mass(vectorized):
    def failing_beyond(edge):
        def logdensity(x):
            if np.any(x > edge):
                raise ArithmeticError("no solution")
            return two_modes(x)

        return black_box(logdensity, vectorized=vectorized)

    assert_mean(small(failing_beyond(15)).draws[..., 0] > 0, 0.7, max_error=0.05)
    with pytest.raises(RuntimeError, match=r"fails at x\[0\] = .*ArithmeticError: no solution"):
        small(failing_beyond(6.5))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: black_box(3), "`fn` must be a function"),
        (lambda: black_box(two_modes, pool=4), "`pool` must have a method `map`"),
        (lambda: black_box(lambda x: -(x**2)), r"must return one real number.*shape \(2,\).*sum"),
        (lambda: black_box(lambda x: None), "must return one real number, but returned a NoneType"),
        (lambda: black_box(lambda x: -np.sum(x**2), vectorized=True), "one number for each.*`vectorized"),
        (lambda: black_box(lambda x: x.typo), "fails at the start.*AttributeError"),
        (lambda: lambda x: stats.norm.logpdf(x).sum(), "NumPy or SciPy.*`jaxscout.black_box`"),
    ],
)
def test_misuse_is_named(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        small(make())


@pytest.mark.parametrize("name", ["shells_2", *slow("eggbox")])
def test_the_fields_problems(name, float64):
    problem = PROBLEMS[name]()
    batched = jax.jit(jax.vmap(lambda x: problem.log_prior(x) + problem.log_likelihood(x)))

    def logdensity(points):
        return np.asarray(batched(np.resize(points, (1024, problem.dim))))[: len(points)]

    density = black_box(logdensity, vectorized=True)
    result = jaxscout.sample(key(), density, problem.start, bounds=problem.bounds, target_ess=2000)
    assert problem.error(result.draws.reshape(-1, problem.dim)) < 5 / 2000**0.5
    assert abs(result.log_evidence - problem.log_evidence) < 0.1 and result.num_evaluations < 100_000


def test_a_mode_that_tempering_meets_late_is_weighed_with_an_honest_error():
    """A narrow mode on a plateau takes over at once, as at a first-order transition."""

    def logdensity(x):
        return np.logaddexp(0, 30 + stats.norm.logpdf(x, 0.3, 0.03).sum(axis=1))

    result = jaxscout.sample(
        key(), black_box(logdensity, vectorized=True), np.zeros(4), bounds=(-1, 1), target_ess=500
    )
    assert abs(result.search.annealed_log_evidence - 30) < 4 * result.search.annealed_log_evidence_se < 1


@pytest.mark.slow
def test_stages_that_do_not_mix_widen_the_error_and_are_a_warning(monkeypatch):
    def forgetful(*arguments):
        population, size = with_importance_draws(*arguments)
        return population._replace(worth=population.worth * np.minimum(30 / population.size, 1)), size

    with_importance_draws = mixture_move._with_importance_draws
    monkeypatch.setattr(mixture_move, "_with_importance_draws", forgetful)
    monkeypatch.setattr(mixture_move, "_DRAWS_OVER_WALKS", np.inf)
    with pytest.warns(jaxscout.SamplingWarning, match="particles stopped mixing"):
        result = small(black_box(two_modes, vectorized=True), bounds=(-12, 12))
    assert result.log_evidence_se >= 1


@pytest.mark.slow
def test_the_far_end_of_a_thin_ridge_is_charted(float64):
    """Annealing alone loses most of the mass whose last coordinate is above 2."""

    def logdensity(x):
        return -np.sum(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2, axis=1)

    density = black_box(logdensity, vectorized=True)
    result = jaxscout.sample(key(), density, np.zeros(10), bounds=(-5, 5), target_ess=1000)
    points, log_weights = PROBLEMS["rosenbrock_10"]().draw_reference(np.random.default_rng(0), 2**16)
    truth = np.average(points[:, -1] > 2, weights=np.exp(log_weights - log_weights.max()))
    assert_mean(result.draws[..., -1] > 2, truth, max_error=0.01)


@pytest.mark.slow
def test_both_ends_of_a_funnel_are_charted():
    """Annealing alone keeps under half of its mass."""

    def logdensity(x):
        return -(x[:, 0] ** 2) / 18 - np.sum(x[:, 1:] ** 2, axis=1) * np.exp(-x[:, 0]) / 2 - 4.5 * x[:, 0]

    result = jaxscout.sample(key(), black_box(logdensity, vectorized=True), np.ones(10), target_ess=1000)
    levels = np.array([0.03, 0.5, 0.97])
    assert_mean(stats.norm.cdf(result.draws[..., :1] / 3) < levels, levels, max_error=0.025)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Annealing found")
def test_the_aliases_of_a_period_are_found_and_weighed():
    problem = PROBLEMS["two_sinusoids"]()
    batched = jax.jit(jax.vmap(lambda x: problem.log_prior(x) + problem.log_likelihood(x)))

    def logdensity(points):
        parts = np.split(np.resize(points, (len(points) + -len(points) % 256, 6)), -(-len(points) // 256))
        return np.concatenate([*map(batched, parts)])[: len(points)]

    def is_alias(x):
        return x[..., ::3].min(axis=-1) < np.log10(1.5)

    points, log_weights = problem.draw_reference(np.random.default_rng(0), 2**17)
    opaque = black_box(logdensity, vectorized=True)
    result = jaxscout.sample(key(), opaque, problem.start, bounds=problem.bounds, target_ess=1000)
    assert_mean(is_alias(result.draws), special.softmax(log_weights) @ is_alias(points), max_error=0.01)
