"""Kernels on bounded positions: `unconstrain`, and the one that a result gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxscout
from benchmarks import hierarchies
from jaxscout import diagnostics
from jaxscout._map.layers import Reparameterisation
from jaxscout._storage import trees
from jaxscout._storage.older_layers import Straightening
from tests.helpers import SEED, assert_mean, key

BOX = {
    "bounds": ({"rate": 0, "shares": 0, "turn": 0}, {"rate": None, "shares": [1, 2], "turn": 2 * np.pi}),
    "periodic": {"rate": False, "shares": False, "turn": True},
}
START = {"rate": 1.0, "shares": [0.5, 0.5], "turn": 5.0}


def bounded(x, shape=3.0):
    return (
        (shape - 1) * jnp.log(x["rate"])
        - x["rate"] / 100
        + jnp.log(x["shares"]).sum()
        + 4 * jnp.cos(x["turn"])
    )


def assert_right(draws):
    assert_mean(draws["rate"], 300, max_error=4)
    assert_mean(draws["shares"], [2 / 3, 4 / 3], max_error=0.01)
    assert_mean(np.cos(draws["turn"]), special.i1(4) / special.i0(4), max_error=0.005)
    assert 0 < draws["turn"].min() < draws["turn"].max() < 2 * np.pi


def drawn(algorithm, result, num_draws=500):
    states = jax.vmap(algorithm.init)(jax.tree.map(lambda leaf: leaf[:16, -1], result.draws))
    keep = lambda state, _: (state.position, state.logdensity)  # noqa: E731
    return jax.jit(lambda: jaxscout.run_chains(key(), algorithm, states, num_draws, keep=keep)[1])()


def test_the_maps_undo_each_other_and_the_density_has_their_jacobian():
    free = jaxscout.unconstrain(bounded, **BOX)
    start = free.from_user(START)
    np.testing.assert_allclose(jax.tree.leaves(free.to_user(start))[1], [0.5, 0.5], rtol=1e-6)
    flat, unflatten = jax.flatten_util.ravel_pytree(start)
    slopes = jax.jacobian(lambda y: jax.flatten_util.ravel_pytree(free.to_user(unflatten(y)))[0])(flat)
    expected = bounded(free.to_user(start), 5.0) + np.linalg.slogdet(slopes)[1]
    assert jax.jit(free.logdensity_fn)(start, 5.0) == pytest.approx(float(expected), abs=1e-5)
    with pytest.raises(ValueError, match="-1, which is outside its `bounds`"):
        free.from_user(START | {"rate": -1.0})
    assert np.isnan(jax.jit(free.from_user)({"rate": -1.0, "shares": jnp.ones(2), "turn": 9.0})["rate"])
    with pytest.raises(ValueError, match="lower below upper"):
        jaxscout.unconstrain(bounded, (1, 0)).to_user(0.0)


@pytest.mark.slow
def test_the_pure_adaptation_with_bounds_an_angle_a_prior_and_a_target():
    class Prior:
        def sample(self, rng_key):
            return {"rate": 5.0, "shares": jax.random.normal(rng_key, (2,)), "turn": 0.0}

    free = jaxscout.unconstrain(bounded, **BOX)
    warmup = jaxscout.atlas_adaptation(free.logdensity_fn, prior=Prior(), target_ess=2000)
    (states, parameters), info = warmup.run(key(), free.from_user(START))
    draws = jaxscout.run_chains(key(1), jaxscout.atlas(free.logdensity_fn, **parameters), states, 1500)[1]
    assert_right(free.to_user(draws))
    assert len(states.logdensity) == 8 and info.is_survey_finished and info.is_settled
    assert abs(info.log_evidence - np.log(2e6 * 2 * np.pi * special.i0(4))) < 5 * info.log_evidence_se < 0.3


@pytest.mark.slow
def test_a_loaded_result_gives_its_kernel_in_the_users_space(tmp_path):
    jaxscout.sample(SEED, bounded, START, target_ess=2000, **BOX).save(tmp_path / "result")
    result = jaxscout.Result.load(tmp_path / "result")
    draws, logdensity = drawn(result.kernel(bounded, (3.0,)), result)
    assert_right(draws)
    assert diagnostics.ess_bulk(draws["rate"]) > 0.4 * logdensity.size
    np.testing.assert_allclose(
        logdensity[0], jax.vmap(bounded)(jax.tree.map(lambda x: x[0], draws)), atol=1e-3
    )


@pytest.mark.parametrize("method", ["mala", "scout_finite"])
def test_other_methods_give_their_kernels(method):
    logdensity_fn = lambda x: 2 * jnp.log(x) - x  # noqa: E731
    result = jaxscout.sample(
        SEED, logdensity_fn, 1.0, method=method, bounds=(0, None), num_chains=16, num_draws=2000
    )
    assert_mean(drawn(result.kernel(logdensity_fn), result, 2000)[0], 3.0, max_error=0.1)


@pytest.mark.slow
def test_a_learnt_map_is_in_the_kernel():
    dim, logdensity_fn, cdf = hierarchies.groups(30)
    result = jaxscout.sample(SEED, logdensity_fn, np.zeros(dim), target_ess=1500)
    assert_mean(cdf(drawn(result.kernel(logdensity_fn), result)[0][..., 0]) < 0.05, 0.05, max_error=0.01)


def test_every_kind_of_layer_is_stored_as_itself():
    arrays, layer = {}, Straightening(np.zeros(1, np.int32), np.ones(1))
    assert (
        type(trees.decode(trees.encode(Reparameterisation((layer,)), arrays), arrays).layers[0])
        is Straightening
    )
