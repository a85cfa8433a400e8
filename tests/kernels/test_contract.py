import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscout
from tests.helpers import key
from tests.kernels.table import KERNELS, poor_atlas, uneven_bank

each_kernel = pytest.mark.parametrize("name", KERNELS)


def tree_density(position):
    # NumPy data stands for float64 data when that is on.
    return -((position["a"] - np.ones(1)[0]) ** 2) / 2 - jnp.sum(position["b"][0] ** 2) / 2


def tree_position(dtype):
    return {"a": jnp.zeros((), dtype), "b": (jnp.ones((1, 2), dtype),)}


@each_kernel
@pytest.mark.quick
@pytest.mark.parametrize(("x64", "dtype"), [(False, "float32"), (True, "float64"), (True, "float32")])
def test_state_types_are_stable_on_pytrees(name, x64, dtype):
    with jax.enable_x64(x64):
        algorithm = KERNELS[name](tree_density, 3)
        state = jax.eval_shape(algorithm.init, tree_position(dtype))
        stepped, info = jax.eval_shape(algorithm.step, key(), state)
        chex.assert_trees_all_equal_shapes_and_dtypes(state, stepped)
        chex.assert_trees_all_equal_shapes_and_dtypes(stepped.position, tree_position(dtype))
    assert [leaf.weak_type for leaf in jax.tree.leaves(state)] == [
        leaf.weak_type for leaf in jax.tree.leaves(stepped)
    ]
    assert isinstance(state, tuple) and {"position", "logdensity"} <= set(state._fields)
    assert info.is_accepted.dtype == bool and info.acceptance_rate.shape == ()


@pytest.mark.slow
@each_kernel
def test_batched_equals_one_by_one_and_caches_stay_true(name, float64):
    algorithm = KERNELS[name](tree_density, 3)

    def chain(rng_key):
        step = lambda state, step_key: (algorithm.step(step_key, state)[0], None)  # noqa: E731
        return jax.lax.scan(step, algorithm.init(tree_position("float64")), jax.random.split(rng_key, 30))[0]

    keys = jax.random.split(key(), 3)
    batched = jax.jit(jax.vmap(chain))(keys)
    chex.assert_trees_all_close(batched, jax.lax.map(chain, keys), atol=1e-9)
    chex.assert_trees_all_close(batched.logdensity, jax.vmap(tree_density)(batched.position))
    assert (batched.position["a"] != 0).any()


@each_kernel
@pytest.mark.quick
def test_density_is_traced_a_few_times_only(name):
    chex.clear_trace_counter()
    algorithm = KERNELS[name](chex.assert_max_traces(lambda x: -x @ x, n=5), 2)
    states = jax.eval_shape(jax.vmap(algorithm.init), jnp.zeros((4, 2)))
    _, kept = jax.eval_shape(lambda states: jaxscout.run_chains(key(), algorithm, states, 50), states)
    assert kept.shape == (4, 50, 2)


@each_kernel
def test_invalid_proposals_are_rejected_and_flagged(name):
    start = jnp.array([0.5, -1.0])

    def chain(elsewhere):
        algorithm = KERNELS[name](lambda x: jnp.where(jnp.all(x == start), -1.5, elsewhere + x.sum()), 2)
        return jax.lax.scan(
            lambda s, k: algorithm.step(k, s), algorithm.init(start), jax.random.split(key(), 6)
        )

    states, infos = jax.jit(jax.vmap(chain))(jnp.array([jnp.nan, -jnp.inf, jnp.inf]))
    chex.assert_tree_all_finite(states)
    assert (states.position == start).all() and (states.logdensity == -1.5).all()
    assert not infos.is_accepted.any() and (infos.acceptance_rate == 0).all()
    assert infos.is_nan.any(axis=1).tolist() == [True, False, False]
    assert infos.is_infinite.any(axis=1).tolist() == [False, False, True]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("sampler", "fixed", "option"),
    [
        (jaxscout.rwm, (), "scale"),
        (jaxscout.adaptive_rwm, (), "initial_scale"),
        (jaxscout.mala, (), "step_size"),
        (jaxscout.parallel_tempering, (), "scale"),
        (jaxscout.dm, (), "learning_rate"),
        (jaxscout.scout, (), "beta"),
        (jaxscout.scout_finite, (uneven_bank(2),), "scout_scale"),
        (jaxscout.atlas, (poor_atlas(2),), "step_size"),
    ],
)
def test_options_can_be_vmapped_and_unbound_parts_agree(sampler, fixed, option):
    logdensity_fn = lambda x: -x @ x / 2  # noqa: E731

    def step_both_ways(value):
        algorithm = sampler(logdensity_fn, *fixed, **{option: value})
        bound = algorithm.step(key(), algorithm.init(jnp.ones(2)))
        return bound, sampler.build_kernel()(
            key(), sampler.init(jnp.ones(2), logdensity_fn), logdensity_fn, *fixed, **{option: value}
        )

    bound, unbound = jax.jit(jax.vmap(step_both_ways))(jnp.linspace(0.01, 0.5, 8))
    chex.assert_trees_all_close(bound, unbound, atol=1e-5)
    assert any(len(np.unique(leaf, axis=0)) > 1 for leaf in jax.tree.leaves(bound))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        (jaxscout.rwm, {"scale": -1.0}),
        (jaxscout.mala, {"step_size": float("nan")}),
        (jaxscout.dm, {"num_gradient_samples": 0}),
        (jaxscout.dm, {"clip": 0}),
        (jaxscout.dm, {"optimizer": "adam"}),
        (jaxscout.scout, {"inverse_temperature": 1.5}),
        (jaxscout.scout, {"swap_every": 2.5}),
        (jaxscout.parallel_tempering, {"inverse_temperatures": [0.5, 0.1]}),
        (jaxscout.parallel_tempering, {"swaps": "all"}),
    ],
)
def test_bad_options_are_named(sampler, options):
    with pytest.raises((ValueError, TypeError), match=f"`{next(iter(options))}` must be"):
        sampler(lambda x: -x @ x, **options)


@pytest.mark.quick
def test_run_chains_thins_and_keeps_what_is_asked():
    algorithm = jaxscout.rwm(lambda x: -x @ x)
    states = jax.vmap(algorithm.init)(jnp.zeros((3, 2)))
    _, every = jaxscout.run_chains(key(), algorithm, states, 12)
    last, thinned = jaxscout.run_chains(
        key(), algorithm, states, 4, thin=3, keep=lambda state, info: state.position[0]
    )
    chex.assert_trees_all_close(thinned, every[:, 2::3, 0])
    chex.assert_trees_all_close(last.position, every[:, -1])
    with pytest.raises(ValueError, match="leading chain axis"):
        jaxscout.run_chains(key(), algorithm, algorithm.init(jnp.zeros(2)), 5)
