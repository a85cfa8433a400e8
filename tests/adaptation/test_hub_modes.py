"""Large models whose modes differ in a few hubs: the search of their marginal, and a map in pieces."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxscout
from jaxscout._map.conditional import Conditional, Features
from jaxscout._map.layers import Pieces, Reparameterisation
from jaxscout._numerics.backend import on_host
from tests.helpers import assert_evidence, assert_mean, key

TIMES, DAMPING = np.arange(220), 0.97
OBSERVED = (
    np.sin(0.5 * TIMES) + 0.987 * np.sin(2.2 * TIMES + 1) + np.random.default_rng(0).normal(0, 0.3, 220)
)


def innovations(frequency, series, xp=jnp):
    padded = xp.concatenate([0 * series[:2], series])
    return padded[2:] - 2 * DAMPING * xp.cos(frequency) * padded[1:-1] + DAMPING**2 * padded[:-2]


def one_cycle(x):
    """The frequency and log scale of an autoregression, and its series, which can follow either cycle."""
    normal = jax.scipy.stats.norm.logpdf
    prior = normal(x[1], -1.5, 0.3) + normal(innovations(x[0], x[2:]), 0, jnp.exp(x[1])).sum()
    return prior + normal(OBSERVED, x[2:], 0.8).sum()


@functools.cache
def log_masses():
    """Of the two modes, by quadrature."""
    log_scales, logs = np.arange(-4, 0, 0.05), []
    for frequency in np.add.outer([0.5, 2.2], np.arange(-0.1, 0.1, 0.004)).ravel():
        root = innovations(frequency, np.eye(len(TIMES)), np)
        precisions, axes = np.linalg.eigh(root.T @ root)
        spreads = np.sqrt(np.exp(2 * log_scales[:, None]) / precisions + 0.8**2)
        fits = stats.norm.logpdf(OBSERVED @ axes, 0, spreads).sum(axis=1)
        logs.append(fits + stats.norm.logpdf(log_scales, -1.5, 0.3))
    return special.logsumexp(np.reshape(logs, (2, -1)), axis=1) + np.log(0.05 * 0.004)


def test_both_modes_of_a_state_space_model_are_found_weighed_and_stored(tmp_path):
    far = np.full(len(TIMES) + 1, np.inf)
    start, bounds = np.append([0.6, -1.5], 0 * TIMES), (np.append(0, -far), np.append(np.pi, far))
    result = jaxscout.sample(key(), one_cycle, start, bounds=bounds, target_ess=1000)
    share = special.softmax(log_masses())[1]
    assert 0.2 < share < 0.8 and len(result.modes) == 2
    assert_mean(result.draws[..., 0] > 1.3, share, max_error=0.03)
    assert_evidence(result, special.logsumexp(log_masses()))

    result.save(tmp_path / "cycle.npz")
    kernel = jaxscout.Result.load(tmp_path / "cycle.npz").kernel(one_cycle)

    def run(rng_key):
        def step(state, rng_key):
            state = kernel.step(rng_key, state)[0]
            return state, state.position[0]

        return jax.lax.scan(step, kernel.init(result.draws[0, 0]), jax.random.split(rng_key, 200))[1]

    frequencies = jax.jit(jax.vmap(run))(jax.random.split(key(), 8))
    assert_mean(np.asarray(frequencies[:, 20:] > 1.3), share, max_error=0.05)


def test_two_scales_of_latent_variables_with_heavy_tails_are_joined():
    def logdensity_fn(x):
        prior = jnp.logaddexp(-8 * (x[0] + 2) ** 2, -8 * (x[0] - 2) ** 2)
        return prior + jax.scipy.stats.t.logpdf(x[1:], 10, 0, jnp.exp(x[0])).sum()

    result = jaxscout.sample(key(), logdensity_fn, np.zeros(210), target_ess=400, num_chains=8)
    assert_mean(result.draws[..., 0] > 0, 0.5, max_error=0.04)
    assert result.num_evaluations < 10**6


def test_a_map_in_pieces_has_its_inverse_jacobian_and_scores_and_repeats_with_an_angle(float64):
    rng, members = np.random.default_rng(0), np.array([[1], [2]])

    def piece():
        features = Features(
            np.array([[0]]), np.ones((1, 1, 1)), np.zeros((1, 1)), np.array([[0, 0], [0, 0], [0, 1]])
        )
        coefficients = rng.normal(0, 0.3, (2, 1, 3, 2)) * np.array([1, 1, 0])[:, None]
        layer = Conditional(members, np.arange(2), members[:, :0], np.zeros((2, 0)), features, coefficients)
        return Reparameterisation((layer,))

    periods, centres = np.array([2 * np.pi]), np.array([[0.0], [3.1]])
    pieces = Pieces(np.array([0]), periods, centres, np.ones((2, 1)), (piece(), piece()))
    points, slope = (
        np.vstack([[0.3, 3, 3 - 2 * np.pi], np.tile(rng.normal(size=(2, 1)), 3)]),
        rng.normal(size=(3, 1)),
    )
    with on_host():
        moved, log_jacobian, pull_back = pieces.forward(points)
        scores = pull_back(np.tile(slope, 3))
        np.testing.assert_allclose(pieces.inverse(moved), points)
        np.testing.assert_allclose(moved[:, :1], pieces.maps[0].forward(points[:, :1])[0])
        np.testing.assert_allclose(moved[:, 1:2], pieces.maps[1].forward(points[:, 1:2])[0])
    np.testing.assert_allclose(moved[1:, 1], moved[1:, 2])

    def forward(point):
        return pieces.forward(point[:, None])[0][:, 0]

    def log_volume(point):
        return jnp.linalg.slogdet(jax.jacobian(forward)(point))[1]

    np.testing.assert_allclose(log_jacobian, jax.jit(jax.vmap(log_volume))(points.T))
    pulled = jax.vmap(jax.grad(lambda point: forward(point) @ slope[:, 0] + log_volume(point)))
    np.testing.assert_allclose(scores, jax.jit(pulled)(points.T).T)
