"""Outside code that gives its own gradient."""

import types

import jax
import numpy as np
import pytest
from scipy import special

import jaxscout
from benchmarks import hierarchies
from jaxscout._density import black_box
from tests.helpers import SEED, assert_evidence, assert_mean


def two_modes(x):
    """Normalised, with a quarter of the mass at 0."""
    offsets = x[..., None, :] - np.array([[0.0], [12.0]])
    terms = np.log([0.25, 0.75]) - np.sum(offsets**2 + np.log(2 * np.pi), axis=-1) / 2
    return special.logsumexp(terms, axis=-1), -np.sum(
        special.softmax(terms, -1)[..., None] * offsets, axis=-2
    )


def test_it_gets_the_search():
    density = jaxscout.black_box(two_modes, gradient=True, vectorized=True)
    result = jaxscout.sample(SEED, density, np.zeros(8))
    assert_mean(result.draws[..., 0] > 6, 0.75, max_error=0.02)
    assert_evidence(result, 0)


def test_it_gets_the_reparameterisation(float64):
    dim, logdensity_fn, cdf = hierarchies.groups(30)
    density = jaxscout.black_box(jax.jit(jax.value_and_grad(logdensity_fn)), gradient=True)
    result = jaxscout.sample(SEED, density, np.zeros(dim))
    assert_mean(cdf(result.draws[..., 0]) < 0.1, 0.1, max_error=0.015)
    assert "reparameterisation" in result.parameters


def gamma(position, shape):
    x = position["x"]
    return (shape - 1) * np.log(x) - x, {"x": (shape - 1) / x - 1}


@pytest.mark.parametrize("method", ["atlas", "mala"])
def test_named_positions_bounds_and_arguments(method):
    density, keywords = jaxscout.black_box(gamma, gradient=True), {"bounds": ({"x": 0}, {"x": np.inf})}
    result = jaxscout.sample(
        SEED, density, {"x": 1.0}, method=method, args=(3.0,), target_ess=1000, **keywords
    )
    assert_mean(result.draws["x"], 3, max_error=0.08)
    assert jax.grad(density)({"x": 4.0}, 3.0) == {"x": -0.5}


@pytest.mark.parametrize("returned", [0.0, (0.0, np.zeros(3))])
def test_a_missing_or_misshapen_gradient_is_named(returned):
    with pytest.raises((TypeError, ValueError), match="gradient"):
        jaxscout.sample(SEED, jaxscout.black_box(lambda x: returned, gradient=True), np.zeros(2))


def test_the_search_keeps_off_points_where_a_solver_is_slow(monkeypatch):
    clock = types.SimpleNamespace(now=0.0)
    monkeypatch.setattr(black_box, "time", types.SimpleNamespace(perf_counter=lambda: clock.now))

    def stiff(x):
        """On a clock of its own, a call takes a millisecond near the mass, and up to a minute far out."""
        clock.now += min(1e-3 + np.exp(min(x[1], 50) - 12), 60)
        return -x @ x / 2, -x

    result = jaxscout.sample(SEED, jaxscout.black_box(stiff, gradient=True), np.zeros(3))
    assert_mean(result.draws[..., 1] ** 2, 1, max_error=0.05)
    assert clock.now < 1e-3 * result.num_evaluations + 3 * 60
