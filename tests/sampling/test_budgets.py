"""`target_ess` and `max_evaluations`: a run scales to the need, and says when it fell short."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxscout
from jaxscout import SamplingWarning, targets
from jaxscout._density.staging.blocks import Runner
from jaxscout.diagnostics import ess_bulk
from jaxscout.sampling import _atlas_method
from jaxscout.sampling._atlas_method import AtlasMethod
from tests.helpers import SEED, assert_distribution, assert_mean, key, slow
from tests.storage.runs import Killed, assert_same, interrupt, run


def normal(x):
    return -jnp.sum((x - 3) ** 2) / 2


def counted(logdensity_fn):
    """The same density, and a list that gets the size of every batch that is really evaluated."""
    sizes = []

    @jax.custom_batching.custom_vmap
    def count(x):
        jax.debug.callback(lambda: sizes.append(1))
        return x

    @count.def_vmap
    def count_lanes(size, is_batched, x):
        jax.debug.callback(lambda: sizes.append(size))
        return x, True

    return lambda x: logdensity_fn(x) + 0 * count(jax.lax.stop_gradient(x)).sum(), sizes


@pytest.mark.quick
def test_a_run_scales_to_its_target():
    small, large = (jaxscout.sample(key(), normal, np.zeros(5), target_ess=ess) for ess in (500, 20_000))
    for result, ess in ((small, 500), (large, 20_000)):
        assert ess <= ess_bulk(result.draws).min() < 3 * ess
        assert_mean(result.draws, 3.0)
    assert len(small.draws) < len(large.draws)
    assert 1 < (large.num_evaluations - small.num_evaluations) / 19_500 < 3


def test_a_short_run_weighs_the_modes():
    target = targets.gaussian_mixture(8, 5, SEED)
    result = jaxscout.sample(key(), target.logdensity_fn, np.zeros(8), target_ess=2000)
    weights = [mode.weight for mode in result.modes]
    np.testing.assert_allclose(weights, np.sort(target.weights)[::-1], atol=5 * 0.5 / 2000**0.5)
    assert abs(result.log_evidence - target.log_evidence) < 5 * result.log_evidence_se < 0.2


def test_sizes_that_are_given_are_kept():
    assert len(jaxscout.sample(key(), normal, 0.0, target_ess=500, num_chains=3).draws) == 3
    assert jaxscout.sample(key(), normal, 0.0, target_ess=4000, num_draws=50).draws.shape[1] == 50
    with pytest.warns(SamplingWarning, match="short of the `target_ess`"):
        jaxscout.sample(key(), normal, 0.0, target_ess=4000, num_chains=16, num_draws=100)


@pytest.mark.parametrize("method", ["rwm", *slow("mala", "scout_finite", "parallel_tempering")])
def test_the_other_methods_stop_at_the_target_too(method):
    result = jaxscout.sample(key(), normal, 0.0, method=method, target_ess=1000, batch_size=4)
    assert 1000 <= ess_bulk(result.draws) < 3000
    assert_distribution(result.draws, stats.norm(3), max_error=0.05)


def rugged(x):
    return jnp.sum(4 * jnp.cos(6 * x) - x**2 / 2)


@pytest.mark.parametrize(
    ("logdensity_fn", "method", "cap"),
    [
        (normal, "atlas", 1000),
        (normal, "atlas", 30_000),
        (rugged, "atlas", 8000),
        pytest.param(rugged, "atlas", 400_000, marks=pytest.mark.slow),
        (normal, "rwm", 3000),
        pytest.param(normal, "scout_finite", 20_000, marks=pytest.mark.slow),
    ],
)
def test_the_cap_is_hard(logdensity_fn, method, cap, tmp_path):
    logdensity_fn, sizes = counted(logdensity_fn)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplingWarning)
        result = jaxscout.sample(
            key(), logdensity_fn, np.zeros(6), method=method, max_evaluations=cap, checkpoint=tmp_path / "run"
        )
    jax.effects_barrier()
    assert cap / 2 < result.num_evaluations <= cap and cap / 2 < sum(sizes) <= cap


def test_a_cap_that_cuts_the_search_short_is_a_warning():
    with pytest.warns(SamplingWarning) as caught:
        jaxscout.sample(key(), rugged, np.zeros(6), max_evaluations=8000)
    assert any("cut the search for modes short" in str(warning.message) for warning in caught)


def test_a_cap_that_cuts_the_draws_short_is_a_warning():
    with pytest.warns(SamplingWarning, match="short of the `target_ess`.*Raise `max_evaluations`"):
        jaxscout.sample(key(), normal, 0.0, target_ess=10**6, max_evaluations=50_000)
    with pytest.warns(SamplingWarning, match="ran out after .* of the 100,000 draws"):
        jaxscout.sample(key(), normal, 0.0, num_draws=10**5, max_evaluations=50_000)


def two_tents(position):
    return -np.abs(np.abs(position["x"]) - 3)


@pytest.mark.parametrize(("stage", "after"), [("warm_up", 1), ("warm_up", 3), ("draw", 1)])
@pytest.mark.parametrize(
    "keywords",
    [
        {"target_ess": 1000},
        {"max_evaluations": 40_000},
        {"target_ess": 500, "logdensity_fn": jaxscout.black_box(two_tents, vectorized=True)},
    ],
    ids=["target", "cap", "black box"],
)
def test_a_budget_resumes_bit_for_bit(keywords, stage, after, tmp_path, monkeypatch):
    interrupt(monkeypatch, AtlasMethod, stage, after)
    with pytest.raises(Killed):
        run(tmp_path / "run", num_draws=None, **keywords)
    expected = run(num_draws=None, **keywords)
    for _ in range(2):
        assert_same(run(tmp_path / "run", num_draws=None, **keywords), expected)
    with pytest.raises(ValueError, match="from another, larger `max_evaluations`"):
        run(tmp_path / "run", num_draws=None, **keywords | {"max_evaluations": 39_000})


@pytest.mark.slow
def test_a_run_that_proves_long_compiles_its_sweep_and_still_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(
        _atlas_method, "is_worth_compiling", lambda count, num_chains: num_chains == 2 and count > 200
    )
    forms, launch = [], Runner.launch
    monkeypatch.setattr(
        Runner, "launch", lambda runner, *args: forms.append(runner.is_compiled) or launch(runner, *args)
    )
    keywords = {"target_ess": 500, "num_chains": 2, "num_draws": None}
    expected = run(**keywords)
    assert forms == sorted(forms) and not forms[0] and forms[-1]
    interrupt(monkeypatch, AtlasMethod, "draw", 6)
    with pytest.raises(Killed):
        run(tmp_path / "run", **keywords)
    assert_same(run(tmp_path / "run", **keywords), expected)
