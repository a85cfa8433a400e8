"""The adaptations as pure functions, under `jit` and `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscout
from jaxscout import adaptation
from tests.helpers import assert_mean, key


def two_modes(position, gap):
    x = position["x"]
    return jnp.logaddexp(np.log(0.3) - jnp.sum((x + gap) ** 2) / 2, np.log(0.7) - jnp.sum((x - gap) ** 2) / 2)


@pytest.mark.slow
def test_the_atlas_adapts_and_samples_under_vmap_over_data_sets():
    def run(rng_key, gap):
        adapt_key, draw_key = jax.random.split(rng_key)
        logdensity_fn = lambda position: two_modes(position, gap)  # noqa: E731
        warmup = jaxscout.atlas_adaptation(logdensity_fn, num_chains=64, effort=0.25)
        (states, parameters), info = warmup.run(adapt_key, {"x": jnp.zeros(2)})
        algorithm = jaxscout.atlas(logdensity_fn, **parameters)
        return jaxscout.run_chains(draw_key, algorithm, states, 400)[1]["x"], info

    gaps = jnp.array([6.0, 40.0])
    draws, info = jax.jit(jax.vmap(run))(jax.random.split(key(), 2), gaps)
    assert (info.is_survey_finished & info.is_settled & (info.jump_acceptance_rate > 0.7)).all()
    np.testing.assert_array_less(np.abs(info.log_evidence - np.log(2 * np.pi)), 5 * info.log_evidence_se)
    assert (info.log_evidence_se < 0.05).all()
    for x, gap in zip(np.asarray(draws), gaps, strict=True):
        assert_mean(x[..., 0] > 0, 0.7, max_error=0.006)
        assert_mean(np.abs(x), gap, max_error=0.02)


def test_the_survey_works_alone():
    atlas = adaptation.survey_atlas(key(), lambda position: two_modes(position, 20), {"x": jnp.zeros(2)})
    np.testing.assert_allclose(atlas.weights[:3], [0.7, 0.3, 0], atol=1e-3)
    np.testing.assert_allclose(atlas.means[:2], [[20, 20], [-20, -20]], atol=0.01)


def test_the_fit_works_alone():
    factor = np.array([[2.0, 0.0], [1.0, 0.5]])
    noise = np.asarray(jax.random.normal(key(), (20_000, 2)))
    atlas, fit = (
        jaxscout.Atlas(jnp.ones(1), jnp.zeros((1, 2)), jnp.eye(2)[None]),
        jax.jit(adaptation.fit_atlas),
    )
    for _ in range(8):
        atlas = fit(atlas, 3 + noise @ factor.T, -np.sum(noise**2, axis=1) / 2)
    shape = np.linalg.solve(factor, atlas.choleskys[0])
    limit = 10 / np.sqrt(len(noise))
    np.testing.assert_allclose(np.linalg.solve(factor, atlas.means[0] - 3), 0, atol=limit)
    np.testing.assert_allclose(shape / shape[0, 0], np.eye(2), atol=limit)
    with pytest.raises(ValueError, match=r"`points` must have shape \(n, 2\)"):
        adaptation.fit_atlas(atlas, noise.T, noise[:, 0])
