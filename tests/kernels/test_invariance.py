"""Exact draws, moved by an exact kernel, must look like fresh ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxscout
from jaxscout._moves import local, step
from jaxscout._tempering import ladder as ladder_sweep
from jaxscout.kernels import LadderState, RWMState, ScoutState, TemperingState, _dm_finite
from tests.helpers import FALSE_ALARM, key, optimised
from tests.kernels.table import EXACT, MOVES

NUM_CHAINS, NUM_STEPS = 40_000, 10
GRID = np.linspace(-60, 30, 400_001)


def shape_of(is_skewed, x):
    """One coordinate's log density. Being a product, each target has an exact sampler at any temperature."""
    two_modes = jnp.logaddexp(-2 * (x + 2) ** 2, -((x - 2) ** 2) / 2)
    return jnp.where(is_skewed, 2 * x - jnp.exp(x), two_modes)


def exact_draws(is_skewed, power, shape, seed, has_reference=False):
    log_reference = (1 - power) * has_reference * stats.logistic(0.5, 1.5).logpdf(GRID)
    cdf = np.cumsum(np.exp(power * np.asarray(shape_of(is_skewed, GRID), float) + log_reference))
    uniforms = np.asarray(jax.random.uniform(key(seed), shape))
    return jnp.asarray(np.interp(uniforms, cdf / cdf[-1], GRID))


def smallest_p_values(make, dim=2, num_chains=NUM_CHAINS):
    """For the skewed target, then the multimodal one; and the share of chains that moved."""

    @optimised
    def move(is_skewed, cold, warm, hot):
        logdensity_fn = lambda x: jnp.sum(shape_of(is_skewed, x))  # noqa: E731
        algorithm = make(logdensity_fn, dim)

        def init(cold, warm, hot):
            state = algorithm.init(cold)
            if isinstance(state, ScoutState):
                return state._replace(scout=RWMState(hot, logdensity_fn(hot)))
            if isinstance(state, TemperingState):
                both = jnp.stack([warm, hot])
                return state._replace(replicas=RWMState(both, jax.vmap(logdensity_fn)(both)))
            if isinstance(state, LadderState):
                both = jnp.stack([warm, hot])
                return state._replace(replicas=both, replica_logdensity=jax.vmap(logdensity_fn)(both))
            return state

        states, _ = jaxscout.run_chains(
            key(), algorithm, jax.vmap(init)(cold, warm, hot), NUM_STEPS, keep=lambda *_: None
        )
        return states.position

    is_ladder = isinstance(jax.eval_shape(make(jnp.sum, dim).init, jnp.zeros(dim)), LadderState)
    for is_skewed in (True, False):
        starts = [
            exact_draws(is_skewed, power, (num_chains, dim), i + 1, is_ladder)
            for i, power in enumerate([1, 0.6, 0.3])
        ]
        moved, fresh = (
            np.asarray(move(is_skewed, *starts)),
            np.asarray(exact_draws(is_skewed, 1, (num_chains, dim), 9)),
        )
        views = [lambda x: x[:, 0], lambda x: x[:, 1], lambda x, s=is_skewed: np.sum(shape_of(s, x), axis=1)]
        p_value = min(stats.ks_2samp(view(moved), view(fresh)).pvalue for view in views)
        yield p_value, np.mean(moved != starts[0])


@pytest.mark.parametrize("name", EXACT | MOVES)
def test_exact_kernels_are_invariant_and_move(name):
    for p_value, share_moved in smallest_p_values((EXACT | MOVES)[name]):
        assert p_value > FALSE_ALARM
        assert share_moved > 0.4


@pytest.mark.slow
def test_atlas_is_invariant_where_it_uses_matrix_products_and_tempered_picks():
    def make(fn, dim):
        means = jnp.stack([jnp.zeros(dim), jnp.ones(dim), jnp.full(dim, 0.4)])
        skew = jnp.eye(dim) + 0.1 * jnp.tril(jnp.ones((dim, dim)), -1) / dim**0.5
        return jaxscout.atlas(
            fn,
            jaxscout.Atlas(jnp.ones(3), means, jnp.stack([skew, 0.6 * skew, 0.8 * skew]), 20.0),
            step_size=0.6,
        )

    for p_value, share_moved in smallest_p_values(make, dim=17, num_chains=20_000):
        assert p_value > FALSE_ALARM
        assert share_moved > 0.4


def test_finite_kernel_without_its_hastings_term_fails(monkeypatch):
    monkeypatch.setattr(_dm_finite, "log_hastings_ratio", lambda *_: 0.0)
    assert all(p_value < FALSE_ALARM for p_value, _ in smallest_p_values(EXACT["dm_finite"]))


def test_local_move_without_its_responsibility_ratio_fails(monkeypatch):
    def uncorrected(*arguments):
        proposal = local.HAMILTONIAN.propose(*arguments)
        return proposal._replace(atlas_power=0 * proposal.atlas_power)

    monkeypatch.setattr(step, "HAMILTONIAN", local.HAMILTONIAN._replace(propose=uncorrected))
    p_value_if_skewed, _ = next(smallest_p_values(MOVES["atlas_local"]))
    assert p_value_if_skewed < FALSE_ALARM


@pytest.mark.slow
def test_a_ladder_that_accepts_every_swap_fails(monkeypatch):
    monkeypatch.setattr(ladder_sweep, "gaps", lambda ladder: 0 * ladder.inverse_temperatures)
    assert all(p_value < FALSE_ALARM for p_value, _ in smallest_p_values(EXACT["ladder"]))
