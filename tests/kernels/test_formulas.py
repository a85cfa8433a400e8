"""Each kernel's arithmetic against an independent calculation."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxscout
from jaxscout._density.staging.devices import Placement
from jaxscout._mixture.charts import prepare
from jaxscout._mixture.distribution import draw, log_mixture
from jaxscout._moves.chains import Chains, Parameters, Tuning
from jaxscout._moves.step import advance
from jaxscout._numerics.backend import on_host
from jaxscout._numerics.noise import normals_and_uniform, open_uniform
from jaxscout._numerics.trajectory import Phase, integrate
from jaxscout.kernels import cholesky_gradient
from tests.helpers import FALSE_ALARM, SEED, key
from tests.kernels.table import uneven_bank

pytestmark = pytest.mark.quick


def skewed(x):
    return jnp.sum(2 * x - jnp.exp(x)) - (x[0] - x[-1]) ** 2 / 4


@pytest.mark.parametrize("dim", [3, 12])
def test_cholesky_gradient_is_the_gradient_of_the_objective(dim, float64):
    position, noise = jax.random.normal(key(), (dim,)), jax.random.normal(key(1), (10, dim))
    cholesky = uneven_bank(dim).choleskys[0] / 3

    def objective(factor):
        values = jax.vmap(skewed)(position + noise @ factor.T)
        entropy = jnp.log(jnp.diag(factor)).sum()
        return 0.3 * (entropy + values.mean()) + jnp.minimum(0, values - skewed(position)).mean()

    expected = jnp.tril(jax.jit(jax.grad(objective))(cholesky))
    chex.assert_trees_all_close(
        cholesky_gradient(skewed, position, cholesky, noise, 0.3), expected, rtol=1e-9
    )


def test_a_sample_outside_the_support_adds_nothing_to_the_gradient():
    gradient = cholesky_gradient(
        lambda x: jnp.log(x[0]), jnp.ones(1), jnp.eye(1), jnp.array([[1.0], [-3.0]]), 0.2
    )
    assert gradient[0, 0] == pytest.approx(0.2 + 0.2 * 0.5 / 2)


@pytest.mark.parametrize(
    ("options", "step"),
    [
        ({"learning_rate": 0.5}, lambda g: 0.5 * np.clip(g, -20, 20)),
        ({"clip": 0.1}, lambda g: 0.002 * np.clip(g, -0.1, 0.1)),
        ({"optimizer": optax.sign_sgd(0.25)}, lambda g: 0.25 * np.sign(g)),
    ],
)
def test_dm_takes_the_clipped_step_and_keeps_its_diagonal_positive(options, step, float64):
    algorithm = jaxscout.dm(skewed, **options)
    before = algorithm.init(jnp.ones(3))
    after, _ = jax.jit(algorithm.step)(key(), before)
    noise, _ = normals_and_uniform(key(), (10, 3), float)
    expected = before.cholesky + step(cholesky_gradient(skewed, before.position, before.cholesky, noise))
    np.testing.assert_allclose(after.cholesky @ after.cholesky.T, expected @ expected.T, atol=1e-9)
    assert (jnp.diag(after.cholesky) > 0).all()


def test_dm_shrinks_its_step_once_for_each_rejection():
    algorithm = jaxscout.dm(skewed, shrink_on_rejection=0.9)
    state, infos = jax.lax.scan(
        lambda s, k: algorithm.step(k, s), algorithm.init(jnp.ones(2)), jax.random.split(key(), 30)
    )
    assert 0 < (~infos.is_accepted).sum() < 30
    assert state.update_scale == pytest.approx(0.9 ** int((~infos.is_accepted).sum()), rel=1e-4)


@pytest.mark.parametrize("dim", [2, 6])
def test_finite_acceptance_matches_scipy_for_unequal_covariances(dim, float64):
    bank = jax.tree.map(np.asarray, uneven_bank(dim))
    algorithm = jaxscout.dm_finite(skewed, bank)
    starts, keys = jax.random.normal(key(), (1000, dim)), jax.random.split(key(1), 1000)
    states, infos = jax.jit(jax.vmap(lambda k, x: algorithm.step(k, algorithm.init(x))))(keys, starts)
    num_telling = 0
    for index in np.flatnonzero(infos.is_accepted):
        x, y = np.asarray(starts)[index], np.asarray(states.position)[index]
        at_x, at_y = (np.linalg.norm(bank.anchors - point, axis=1).argmin() for point in (x, y))
        forward, reverse = (
            stats.multivariate_normal(cov=bank.choleskys[i] @ bank.choleskys[i].T) for i in (at_x, at_y)
        )
        ratio = np.exp(skewed(y) - skewed(x) + reverse.logpdf(x - y) - forward.logpdf(y - x))
        assert infos.acceptance_rate[index] == pytest.approx(min(ratio, 1), rel=1e-8)
        assert states.anchor[index] == at_y
        num_telling += at_x != at_y and ratio < 1
    assert num_telling > 0


@pytest.mark.parametrize(("count", "dim"), [(1, 2), (65, 1), (5000, 3), (700, 42)])
def test_nearest_anchor_is_exact_in_float32_far_from_the_origin(count, dim):
    rng = np.random.default_rng(SEED)
    anchors, points = (
        np.float32(rng.choice([-1e4, 2e4], (n, 1)) + rng.normal(size=(n, dim))) for n in (count, 200)
    )
    found = jax.jit(jax.vmap(jaxscout.Bank(anchors, None).nearest))(points)
    distances = np.linalg.norm(anchors.astype(float) - points[:, None], axis=2)
    np.testing.assert_allclose(distances[np.arange(200), found], distances.min(axis=1), rtol=1e-6)


def test_adaptive_rwm_keeps_the_covariance_of_its_history(float64):
    algorithm = jaxscout.adaptive_rwm(skewed)
    states, positions = jaxscout.run_chains(key(), algorithm, jax.vmap(algorithm.init)(jnp.ones((1, 2))), 200)
    history = np.concatenate([np.ones((1, 2)), positions[0, :-1]])
    np.testing.assert_allclose(states.covariance[0], np.cov(history.T, ddof=0), atol=1e-10)


def test_a_swap_refreshes_any_cache_and_keeps_what_was_learned():
    class State(NamedTuple):
        position: jax.Array
        logdensity: jax.Array
        cube: jax.Array
        visits: jax.Array

    def step(rng_key, state):
        return state._replace(visits=state.visits + 1), jaxscout.kernels.MetropolisInfo(
            1.0, False, False, False
        )

    still = jaxscout.SamplingAlgorithm(lambda x, rng_key=None: State(x, skewed(x), x**3, jnp.zeros(())), step)
    algorithm = jaxscout.with_scout(skewed, still, scout_scale=1.0, swap_every=3)
    states = jax.vmap(algorithm.init)(jnp.ones((50, 2)))
    states, is_swapped = jaxscout.run_chains(
        key(), algorithm, states, 30, keep=lambda state, info: info.is_swapped
    )
    assert is_swapped[:, 2::3].sum() == is_swapped.sum() > 0
    assert (states.main.visits == 30).all()
    chex.assert_trees_all_close(states.main.cube, states.position**3, rtol=1e-5)


def test_the_swap_stays_a_branch_under_vmap():
    algorithm = jaxscout.scout(skewed)
    states = jax.vmap(algorithm.init)(jnp.ones((4, 2)))
    jaxpr = jax.make_jaxpr(jax.vmap(algorithm.step))(jax.random.split(key(), 4), states)
    assert "cond" in [equation.primitive.name for equation in jaxpr.eqns]


@pytest.mark.parametrize("degrees_of_freedom", [1.0, 7.0, 600.0])
def test_atlas_draws_follow_the_student_t(degrees_of_freedom):
    charts = prepare(
        jaxscout.Atlas(jnp.ones(1), jnp.ones((1, 1)), 2 * jnp.ones((1, 1, 1)), degrees_of_freedom),
        jnp.float32,
    )
    points, is_exact, _ = draw(
        charts, jax.random.normal(key(), (1, 500_000)), open_uniform(key(1), (4, 500_000), jnp.float32)
    )
    assert is_exact.mean() > 0.95
    assert (
        stats.kstest(np.asarray(points)[0, is_exact], stats.t(degrees_of_freedom, 1, 2).cdf).pvalue
        > FALSE_ALARM
    )


def test_the_split_integrator_is_exact_for_a_normal_and_of_second_order_otherwise(float64):
    start, momentum = np.random.default_rng(SEED).normal(0, 0.5, (2, 6, 4))

    def end(quartic, num_steps, is_split):
        def evaluate(x):
            return -np.sum(x**2 / 2 + quartic * x**4 / 4, axis=0), -x - quartic * x**3

        with on_host():
            first = Phase(start, momentum, *evaluate(start))
            return integrate(
                evaluate, first, np.full(4, np.pi / 2 / num_steps), num_steps, is_split
            ).end.offsets

    np.testing.assert_allclose(end(0, 1, True), momentum, atol=1e-12)
    coarse, fine = (np.abs(end(1, count, True) - end(1, 4000, False)).max() for count in (20, 40))
    assert coarse / fine == pytest.approx(4, rel=0.05) and fine < 1e-3


class Bowl:
    """A Gaussian of this `curvature`, which drops by `cliff` away from the origin."""

    has_scores, placement = True, Placement()

    def __init__(self, curvature, cliff):
        self.curvature, self.cliff = curvature, cliff

    def values_and_scores(self, points):
        values = -self.curvature * points[0] ** 2 / 2 - self.cliff * (points[0] != 0)
        return values, -self.curvature * points


@pytest.mark.parametrize(("curvature", "cliff", "is_blamed"), [(9, 0, True), (1, 50, False), (1, 0, False)])
def test_the_step_is_blamed_for_instability_and_not_for_a_cliff(curvature, cliff, is_blamed, float64):
    """Two steps of 1 at a curvature of 9 are unstable, but seldom by enough to count as a divergence."""
    atlas = jaxscout.Atlas(np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1)))
    charts, points = jax.device_get(prepare(atlas, np.float64)), np.zeros((1, 500))
    with on_host():
        chains = Chains(points, points[0], points, log_atlas=log_mixture(charts, points))
        arguments = Bowl(curvature, cliff), Parameters(charts), Tuning(np.float64(1), 2, 0, 1, 1), chains, 0
        rates = advance(np.random.default_rng(SEED), *arguments)[1].rates[1, 1]
    assert (rates < 0).any() == is_blamed
