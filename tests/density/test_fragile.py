"""Solvers that raise or stall: harmless far out, and a clear error where the posterior has mass."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy import stats

import jaxscout
from jaxscout._density import starts
from jaxscout._density.staging.interpreter import within_iterations
from tests.helpers import assert_distribution, assert_mean, key, slow

TIMES = np.linspace(0, 3, 7)
DATA = np.exp(-TIMES) + 0.05 * np.random.default_rng(0).normal(size=7)


def by_diffrax(rate):
    term, saved = diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.SaveAt(ts=jnp.asarray(TIMES))
    control = diffrax.PIDController(rtol=1e-5, atol=1e-5)
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0.0, 3.0, 0.1, 1.0, rate, saveat=saved, stepsize_controller=control
    ).ys


def by_odeint(rate):
    return odeint(lambda y, t, rate: -rate * y, 1.0, jnp.asarray(TIMES), rate)


def decay(solve):
    return lambda x: -(x**2) / 2 - jnp.sum((solve(jnp.exp(x)) - DATA) ** 2) / 0.005


@pytest.mark.parametrize(
    ("solve", "keywords"),
    [
        (by_odeint, {"target_ess": 2000}),
        pytest.param(by_odeint, {"num_draws": 50}, marks=pytest.mark.slow),
        pytest.param(by_diffrax, {"target_ess": 2000}, marks=pytest.mark.slow),
    ],
)
def test_a_decay_rate_through_an_adaptive_solver(solve, keywords, float64):
    grid = np.linspace(-1, 1, 4001)
    weights = np.exp(jax.vmap(decay(lambda rate: jnp.exp(-rate * TIMES)))(grid))
    result = jaxscout.sample(key(), decay(solve), 0.0, **keywords)
    assert_mean(result.draws, np.average(grid, weights=weights), max_error=0.003)


def raising_beyond(edge):
    def check(x):
        if np.any(np.abs(x) > edge):
            raise FloatingPointError("the solver gave up")
        return np.zeros_like(x)

    def logdensity_fn(x):
        x_alone = jax.lax.stop_gradient(x)
        return jax.pure_callback(check, x_alone, x_alone, vmap_method="broadcast_all") - x**2 / 2

    return logdensity_fn


def stalling_beyond(edge):
    def logdensity_fn(x):
        is_out = jnp.abs(jax.lax.stop_gradient(x)) > edge
        return jax.lax.while_loop(lambda n: is_out | (n < 3), lambda n: n + 1, 0) - x**2 / 2

    return logdensity_fn


@pytest.mark.quick
@pytest.mark.parametrize("failing_beyond", [raising_beyond, stalling_beyond])
def test_a_failure_where_there_is_no_mass_is_harmless(failing_beyond):
    result = jaxscout.sample(key(), failing_beyond(7), 0.0, target_ess=2000)
    assert_distribution(result.draws, stats.norm(), max_error=0.02)


@pytest.mark.parametrize("failing_beyond", [raising_beyond, *slow(stalling_beyond)])
def test_a_failure_within_the_mass_names_the_point_and_the_remedy(failing_beyond, monkeypatch):
    # Every stall runs to the limit, so a low one saves time.
    monkeypatch.setattr(starts, "LEAST_ITERATIONS", 2200)
    with pytest.raises(RuntimeError, match=r"fails at x = -?1\.\d+, with .*(gave up|iterations).*`bounds`"):
        jaxscout.sample(key(), failing_beyond(1), 0.0, target_ess=2000)


def test_a_failure_at_the_start_is_named():
    with pytest.raises(ValueError, match=r"fails at the start.*the solver gave up"):
        jaxscout.sample(key(), raising_beyond(1), 2.0)


def test_a_mode_beyond_a_failing_stretch_is_found():
    def logdensity_fn(x):
        return raising_beyond(3)(jnp.where(jnp.abs(x - 12) < 2, 9.0, 0.0)) + jnp.logaddexp(
            -(x**2) / 2, -((x - 24) ** 2) / 2
        )

    result = jaxscout.sample(key(), logdensity_fn, 0.0, bounds=(-40, 40), target_ess=1000)
    assert_mean(result.draws > 12, 0.5, max_error=0.03)


@pytest.mark.quick
def test_counting_turns_changes_no_value():
    def halvings(x):
        return jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, x)

    def nested(xs):
        inner = lambda total, x: (total + jax.lax.cond(x > 5, halvings, jnp.sin, x), x)  # noqa: E731
        return jax.lax.scan(inner, 0.0, xs)[0], jax.jit(jax.vmap(halvings))(xs)

    xs = jnp.array([3.0, 9.0, 100.0])
    left, values = within_iterations(nested, xs, jnp.int32(50))
    jax.tree.map(np.testing.assert_allclose, values, nested(xs))
    assert left == 50 - (4 + 7) - 7 and within_iterations(nested, xs, jnp.int32(10))[0] <= 0
