"""Periodic parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxscout
from tests.helpers import FALSE_ALARM, SEED, assert_evidence, assert_mean, key

TAU = 2 * np.pi


def angles(x, concentration, centre):
    """Two von Mises angles, and a normal that follows the first."""
    return jnp.sum(concentration * jnp.cos(x[:2] - centre)) - (x[2] - jnp.sin(x[0] - centre[0])) ** 2 / 2


def mean_cosine(concentration):
    return special.i1(concentration) / special.i0(concentration)


def run(concentration, centre, lower=-np.pi, **keywords):
    bounds = ([lower, lower, -np.inf], [lower + TAU, lower + TAU, np.inf])
    args = (np.array(concentration, float), np.array(centre, float))
    return jaxscout.sample(
        key(), angles, [0, 0, 0], args=args, bounds=bounds, periodic=[True, True, False], **keywords
    )


@pytest.mark.parametrize(
    ("concentration", "centre", "lower"),
    [([2, 30], [np.pi, -np.pi], -np.pi), ([4, 0], [0, 0], 0.0), ([0.3, 50], [1, 3.1], 100.0)],
)
def test_a_mode_on_the_seam_is_one_mode_and_the_evidence_covers_one_period(concentration, centre, lower):
    result = run(concentration, centre, lower, num_draws=500)
    turned = result.draws[..., :2]
    assert len(result.modes) == 1 and turned.min() >= lower and turned.max() <= np.float32(lower + TAU)
    assert_mean(np.cos(turned - centre), mean_cosine(np.array(concentration)), max_error=0.005)
    assert_mean(np.sin(turned - centre), 0.0, max_error=0.005)
    assert_evidence(result, np.log(TAU * special.i0(concentration)).sum() + np.log(TAU) / 2)
    np.testing.assert_allclose(result.parameters["periods"], [TAU, TAU, 0], rtol=1e-5)


@pytest.mark.parametrize("method", ["rwm", pytest.param("scout_finite", marks=pytest.mark.slow)])
def test_the_other_methods_wrap_too(method):
    result = run([8, 0.5], [np.pi, 1], method=method)
    assert_mean(np.cos(result.draws[..., :2] - [np.pi, 1]), mean_cosine(np.array([8, 0.5])), max_error=0.02)
    assert_mean(result.draws[..., 0] > 0, 0.5, max_error=0.02)
    expected = jax.vmap(angles, (0, None, None))(result.draws[0], np.array([8, 0.5]), np.array([np.pi, 1]))
    np.testing.assert_allclose(result.stats["logdensity"][0], expected, atol=1e-3)


@pytest.mark.slow
def test_many_angles_on_their_seams():
    result = jaxscout.sample(
        key(),
        lambda x: 3 * jnp.cos(x - np.pi).sum(),
        np.zeros(12),
        bounds=(-np.pi, np.pi),
        periodic=True,
        num_draws=200,
    )
    assert len(result.modes) == 1
    assert_mean(-np.cos(result.draws), mean_cosine(3), max_error=0.005)
    assert_evidence(result, 12 * np.log(TAU * special.i0(3)))


@pytest.mark.parametrize("moves", [{"num_jumps": 0}, {"num_local_moves": 0}])
def test_moves_with_charts_wider_than_the_circle_are_invariant(moves):
    poor = jaxscout.Atlas(jnp.ones(2), jnp.array([[3.0], [-1.0]]), jnp.array([[[0.4]], [[4.0]]]), 3.0)
    algorithm = jaxscout.atlas(lambda x: jnp.cos(x[0] - 2.5), poor, periods=[TAU], **moves)
    offset = stats.vonmises(1)
    starts = 2.5 + offset.rvs((20_000, 1), random_state=SEED)
    states = jax.vmap(algorithm.init)(starts)
    moved = np.asarray(jaxscout.run_chains(key(), algorithm, states, 10)[0].position)
    assert np.mean(np.abs(moved - starts) > 1e-4) > 0.8
    assert stats.kstest((moved[:, 0] - 2.5 + np.pi) % TAU - np.pi, offset.cdf).pvalue > FALSE_ALARM
