"""The paper's samplers against its published figures, at its run lengths."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxscout
from benchmarks.paper import EXPERIMENTS, run_row
from jaxscout import diagnostics, targets
from tests.helpers import SEED, assert_mean, key, slow


@pytest.mark.parametrize("row", ["DM", "Scout"])
@pytest.mark.parametrize("name", ["double_banana", *slow("basis_vectors", "banana_bunch")])
def test_acceptance_and_jump_distance(name, row):
    acceptance, _, esjd, *_ = EXPERIMENTS[name].published[row]
    draws, accepted = run_row(name, row, 16, SEED)
    assert 100 * accepted.mean() == pytest.approx(acceptance, abs=2)
    assert np.median(diagnostics.esjd(draws)) == pytest.approx(esjd, rel=0.25)


@pytest.mark.slow
def test_finite_scout_is_unbiased_on_the_double_banana():
    draws, _ = run_row("double_banana", "Scout finite", 48, SEED)
    assert_mean(draws[..., 0] ** 2, 9.0, max_error=1.0)


@pytest.mark.slow
def test_scout_on_256_chains_of_a_hand_written_density():
    def logdensity_fn(x):
        return jnp.logaddexp(-jnp.sum((x - 3) ** 2) / 2, -jnp.sum((x + 3) ** 2) / 2)

    result = jaxscout.sample(key(), logdensity_fn, [3, 3], method="scout", num_chains=256, num_draws=5000)
    assert result.draws.shape == (256, 5000, 2)
    assert_mean(result.draws[..., 0] > 0, 0.5, max_error=0.01)


@pytest.mark.filterwarnings("ignore::jaxscout.SamplingWarning")
@pytest.mark.parametrize("method", ["dm", *slow("scout")])
def test_the_horseshoe_runs_and_nears_its_large_coefficients(method):
    result = jaxscout.sample(
        key(),
        targets.horseshoe().logdensity_fn,
        np.zeros(42),
        method=method,
        options={"initial_scale": 0.1, "clip": 1.0},
        num_chains=2,
        num_warmup=10_000,
        num_draws=2000,
    )
    assert np.isfinite(result.draws).all() and result.stats["is_accepted"].mean() > 0.01
    np.testing.assert_allclose(result.draws[..., :3].mean(axis=(0, 1)), [10, 5, 2.5], atol=0.25)
