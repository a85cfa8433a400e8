import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.smc import extend_params, resampling

import jaxscout
from tests.helpers import assert_mean, key
from tests.kernels.table import KERNELS, poor_atlas, poor_low_rank_atlas, uneven_bank


@pytest.mark.quick
@pytest.mark.parametrize("name", ["dm", "scout_finite", "tempering_even_odd", "atlas"])
def test_kernels_run_in_the_blackjax_loop(name):
    algorithm = KERNELS[name](lambda x: -x @ x / 2, 2)
    _, (states, infos) = blackjax.util.run_inference_algorithm(
        key(), algorithm, 4000, initial_position=jnp.zeros(2)
    )
    assert infos.is_accepted.mean() > 0.1
    assert_mean(states.position.reshape(10, -1, 2), 0.0, max_error=0.3)


@pytest.mark.parametrize(
    ("sampler", "parameters"),
    [
        (jaxscout.mala, {"step_size": 0.5}),
        (jaxscout.dm_finite, {"bank": uneven_bank(2)}),
        (jaxscout.atlas, {"atlas": poor_atlas(2), "num_jumps": 2}),
        pytest.param(jaxscout.atlas, {"atlas": poor_low_rank_atlas(2)}, marks=pytest.mark.slow),
    ],
)
def test_kernels_move_the_particles_of_tempered_smc(sampler, parameters):
    smc = blackjax.tempered_smc(
        lambda x: -x @ x / 18,
        lambda x: -jnp.sum((x - 2) ** 2) / 2,
        sampler.build_kernel(),
        sampler.init,
        extend_params(parameters),
        resampling.systematic,
        num_mcmc_steps=8,
    )

    def run(rng_key):
        start_key, *keys = jax.random.split(rng_key, 7)
        state = smc.init(3 * jax.random.normal(start_key, (1000, 2)))
        stages = jnp.stack(keys), jnp.array([0.05, 0.15, 0.3, 0.6, 1.0, 1.0])
        return jax.lax.scan(
            lambda state, stage: (smc.step(stage[0], state, stage[1])[0], None), state, stages
        )[0].particles

    particles = np.asarray(jax.jit(jax.vmap(run))(jax.random.split(key(), 16)))
    assert_mean(particles, 1.8, max_error=0.03)
    assert_mean((particles - 1.8) ** 2, 0.9, max_error=0.03)
    assert len(np.unique(particles[0, :, 0])) > 900


@pytest.mark.parametrize("name", ["mala", "dm_finite", "atlas"])
def test_a_kernel_as_a_gibbs_block(name):
    def sweep(position, rng_key):
        x_key, y_key = jax.random.split(rng_key)
        ours = KERNELS[name](lambda x: -jnp.sum((x - 0.8 * position[1]) ** 2) / 0.72, 1)
        x = ours.step(x_key, ours.init(position[0]))[0].position
        theirs = blackjax.mala(lambda y: -jnp.sum((y - 0.8 * x) ** 2) / 0.72, 0.3)
        y = theirs.step(y_key, theirs.init(position[1]))[0].position
        return (x, y), jnp.concatenate([x * x, x * y])

    chain = lambda keys: jax.lax.scan(sweep, (jnp.zeros(1), jnp.zeros(1)), keys)[1]  # noqa: E731
    assert_mean(
        jax.jit(jax.vmap(chain))(jax.random.split(key(), (128, 2000)))[:, 300:], [1.0, 0.8], max_error=0.03
    )


@pytest.mark.slow
def test_a_scout_gives_nuts_the_weights_that_it_misses_alone():
    def logdensity_fn(x):
        return jnp.logaddexp(
            jnp.log(0.25) - jnp.sum((x + 5) ** 2) / 2, jnp.log(0.75) - jnp.sum((x - 5) ** 2) / 2
        )

    def in_heavy_mode(algorithm):
        states = jax.vmap(algorithm.init)(jnp.full((64, 2), -5.0))
        states, kept = jaxscout.run_chains(
            key(), algorithm, states, 3000, keep=lambda state, info: state.position[0] > 0
        )
        return states, kept[:, 800:]

    nuts = blackjax.nuts(logdensity_fn, step_size=0.8, inverse_mass_matrix=jnp.ones(2))
    assert in_heavy_mode(nuts)[1].mean() < 0.01
    states, kept = in_heavy_mode(jaxscout.with_scout(logdensity_fn, nuts, swap_every=5))
    assert_mean(kept, 0.75, max_error=0.02)
    np.testing.assert_allclose(
        states.main.logdensity_grad, jax.vmap(jax.grad(logdensity_fn))(states.position), atol=1e-4
    )


def test_a_scout_around_a_kernel_whose_info_has_no_acceptance_rate():
    walk = jaxscout.rwm(lambda x: -x @ x / 2)
    quiet = jaxscout.SamplingAlgorithm(walk.init, lambda rng_key, state: (walk.step(rng_key, state)[0], ()))
    algorithm = jaxscout.with_scout(lambda x: -x @ x / 2, quiet)
    states = jax.vmap(algorithm.init)(jnp.zeros((32, 2)))
    _, (draws, rates) = jaxscout.run_chains(
        key(), algorithm, states, 1000, keep=lambda state, info: (state.position, info.acceptance_rate)
    )
    assert 0.3 < rates.mean() < 0.8
    assert_mean(draws[:, 100:] ** 2, 1.0, max_error=0.05)
