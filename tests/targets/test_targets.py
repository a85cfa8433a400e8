"""Each target's density, sampler and moments must describe one distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxscout import targets
from tests.helpers import SEED, assert_mean, key

TARGETS = [
    targets.banana(),
    targets.double_banana(),
    targets.basis_vectors(),
    targets.banana_bunch(),
    targets.gaussian_mixture(6, 3, SEED),
    targets.banana_mixture(2, 3, SEED),
    targets.plane_of_modes(5, SEED),
    targets.correlated_gaussian(5, SEED),
    targets.ring(),
    targets.funnel(2),
    targets.student_t(2, 7),
    targets.rescaled(targets.banana(), [10, 0.1]),
]


@pytest.mark.parametrize("target", TARGETS, ids=lambda target: target.name)
def test_density_sampler_and_moments_agree(target):
    @jax.jit
    def measure(rng_key):

        x = target.sample(rng_key, 2**16)
        scores = jax.vmap(jax.grad(target.logdensity_fn))(x)
        return x, scores

    x, scores = (np.asarray(array).reshape(16, -1, target.dim) for array in measure(key()))
    assert_mean(x, target.mean)
    if target.name != "funnel":  # whose squares have too heavy a tail for their mean to settle
        assert_mean(x**2, target.second_moment)
    # Stein's identity holds only if the draws follow the density.
    assert_mean(x * scores, -1.0, max_error=0.5)


@pytest.mark.parametrize(
    "target", [t for t in TARGETS if t.dim == 2 and t.name != "funnel"], ids=lambda target: target.name
)
def test_plane_densities_are_normalised(target):
    sds = np.sqrt(target.second_moment - target.mean**2)
    axes = [
        np.linspace(mean - 12 * sd, mean + 12 * sd, 1501) for mean, sd in zip(target.mean, sds, strict=True)
    ]
    values = jax.jit(jax.vmap(target.logdensity_fn))(np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2))
    cell = np.prod([axis[1] - axis[0] for axis in axes])
    assert np.exp(np.asarray(values, float)).sum() * cell == pytest.approx(1, abs=2e-3)


def test_the_paper_targets_have_their_stated_moments():
    for target, mean, second_moment in [
        (targets.banana(), [0, -8], [9, 230]),
        (targets.double_banana(), [0, -25], [9, 1080]),
        (targets.basis_vectors(), 0, 26),
        (targets.banana_bunch(), 0, 401),
    ]:
        np.testing.assert_allclose(target.mean, mean, atol=1e-12)
        np.testing.assert_allclose(target.second_moment, second_moment)


def test_both_forms_of_the_horseshoe_are_one_posterior(float64):
    x = np.random.default_rng(SEED).normal(size=42)
    log_sd = x[20:40] + x[40]
    centred = targets.horseshoe().logdensity_fn(jnp.append(x[:20] * np.exp(log_sd), x[20:]))
    assert centred + log_sd.sum() == pytest.approx(targets.horseshoe(centered=False).logdensity_fn(x))
