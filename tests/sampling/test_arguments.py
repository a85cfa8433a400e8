"""What `sample` accepts, what it refuses, and what it compiles."""

import gc

import chex
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscout
from jaxscout import SamplingWarning
from jaxscout.sampling import _kernel_method
from jaxscout.sampling._method import Outlook
from tests.helpers import SEED, assert_mean, compilations, key, run_python


def normal(position, centre=0.0):
    return -sum(jnp.sum((leaf - centre) ** 2) for leaf in jax.tree.leaves(position)) / 2


def short(rng_key=SEED, start=(0.0, 0.0), **keywords):
    return jaxscout.sample(rng_key, normal, start, **{"num_draws": 64} | keywords)


@pytest.mark.quick
def test_starts_and_seeds_may_be_typed_loosely():
    expected = short(start=jnp.zeros(2)).draws
    assert expected.shape == (512, 64, 2) and expected.dtype == np.float64
    for start in ([0, 0], (0, 0.0), np.zeros(2, int), np.zeros(2)):
        np.testing.assert_array_equal(short(start=start).draws, expected)
    for seed in (jax.random.key(SEED), jax.random.PRNGKey(SEED), np.int64(SEED)):
        np.testing.assert_array_equal(short(seed).draws, expected)
    assert not np.array_equal(short(SEED + 1).draws, expected)


@pytest.mark.parametrize(("loose", "strict"), [(0, 0.0), ({"a": 1}, {"a": 1.0})])
def test_integer_scalars_are_floats(loose, strict):
    draws = short(start=loose, method="rwm", num_draws=2000).draws
    chex.assert_trees_all_equal(draws, short(start=strict, method="rwm", num_draws=2000).draws)
    assert jax.tree.leaves(draws)[0].shape == (16, 2000)


@pytest.mark.slow
def test_a_nested_start_with_as_many_chains_as_dimensions():
    start = {"a": 0, "b": {"c": np.zeros((2, 3))}}
    result = jaxscout.sample(
        key(),
        lambda p: normal(p["a"], 5.0) + normal(p["b"], np.arange(6.0).reshape(2, 3)),
        start,
        num_chains=7,
        num_draws=20_000,
    )
    assert jax.tree.map(np.shape, result.draws) == {"a": (7, 20_000), "b": {"c": (7, 20_000, 2, 3)}}
    assert_mean(result.draws["b"]["c"], np.arange(6).reshape(2, 3), max_error=0.01)
    assert result.modes[0].location["a"] == pytest.approx(5, abs=0.05)
    assert list(result.summary())[:3] == ["a", "b.c[0, 0]", "b.c[0, 1]"]


@pytest.mark.parametrize("num_chains", [1, 700])
def test_any_number_of_chains(num_chains):
    result = short(num_chains=num_chains, num_draws=3000, thin=2)
    assert result.draws.shape == (num_chains, 3000, 2)
    assert len(np.unique(result.draws[:, 0, 0])) > 0.99 * num_chains
    assert_mean(result.draws.reshape(30, -1, 2) ** 2, 1.0, max_error=0.05)
    assert result.num_evaluations > 2 * 3000 * num_chains


@pytest.mark.parametrize(
    ("method", "dtype"),
    [
        ("atlas", "float32"),
        ("scout_finite", "float32"),
        pytest.param("scout_finite", "float64", marks=pytest.mark.slow),
    ],
)
def test_float64_data_with_either_start(method, dtype, float64):
    data = np.array([1.0, 2.0])
    result = jaxscout.sample(
        key(),
        lambda x, data: normal(x, data) - 1e8,
        np.zeros(2, dtype),
        args=(data,),
        method=method,
        num_chains=16,
        num_draws=1000 if method == "atlas" else None,
    )
    assert result.draws.dtype == np.float64
    assert_mean(result.draws, data, max_error=0.02)


@pytest.mark.slow
def test_new_data_compiles_nothing_and_keeps_nothing():
    def run(index):
        centre = np.array([index, -index], float)
        assert_mean(
            jaxscout.sample(key(index), normal, [0, 0], args=(centre,), num_draws=50 + index).draws, centre
        )

    run(0)
    gc.collect()
    num_arrays = len(jax.live_arrays())
    with compilations() as compiled:
        for index in range(1, 20):
            run(index)
    gc.collect()
    assert not compiled
    assert len(jax.live_arrays()) <= num_arrays


def test_new_options_compile_nothing():
    short(method="rwm", num_draws=3000)
    with compilations() as compiled:
        short(method="rwm", num_draws=3000, options={"scale": 2.0})
    assert not compiled


def test_a_long_run_in_200_dimensions_builds_no_array_of_factors():
    def adapt(rng_key):
        return jaxscout.bank_adaptation(jaxscout.scout, normal).run(rng_key, jnp.zeros(200), 100_000)

    def largest(jaxpr):
        own = [variable.aval.size for equation in jaxpr.eqns for variable in equation.outvars]
        return max([0, *own, *map(largest, jax.extend.core.subjaxprs(jaxpr))])

    assert 200**2 < largest(jax.make_jaxpr(adapt)(key()).jaxpr) < 100_000 * 200**2 / 400


def test_a_long_warm_up_in_200_dimensions_holds_a_small_bank(monkeypatch):
    sizes = []

    def stop_after_one_block(method, warmup):
        sizes.extend(leaf.size for leaf in jax.tree.leaves(warmup))
        return Outlook("warm-up", 0, 1) if warmup.num_steps == 0 else None

    monkeypatch.setattr(_kernel_method.KernelMethod, "outlook", stop_after_one_block)
    with pytest.warns(SamplingWarning):
        short(start=np.zeros(200), method="dm_finite", num_chains=1, num_warmup=100_000, num_draws=10)
    assert 200**2 < max(sizes) <= 2**23


@pytest.mark.slow
def test_the_atlas_in_200_dimensions():
    result = short(start=np.zeros(200), num_draws=100)
    assert_mean(result.draws**2, 1.0, max_error=0.02)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"method": "nuts"}, "`method` must be one of 'atlas', 'dm'"),
        ({"options": {"efort": 2}}, "'efort'.*search_radius, effort"),
        ({"options": {"effort": 0}}, "`effort` must be between 0.1 and 100"),
        ({"options": {"search_radius": -1}}, "`search_radius` must be .* above 0"),
        ({"options": [1]}, "`options` must be a mapping"),
        (
            {"method": "scout", "options": {"inverse_temperature": 2}},
            "`inverse_temperature` must be above 0 and at most 1",
        ),
        ({"method": "dm_finite", "num_warmup": 0}, "`num_warmup` must be at least 1"),
        ({"num_chains": 0}, "`num_chains` must be an integer of at least 1"),
        ({"num_draws": 1.5}, "`num_draws` must be an integer"),
        ({"num_warmup": -1}, "`num_warmup` must be an integer of at least 0"),
        ({"thin": 0}, "`thin` must be"),
        ({"rng_key": "seed"}, "`rng_key` must be one key"),
        ({"start": [0, np.nan]}, "`initial_position` holds NaN"),
        ({"start": {}}, "`initial_position` is empty"),
        ({"start": "zero"}, "`initial_position` must hold real numbers"),
        ({"start": np.zeros((3, 2)), "start_per_chain": True, "num_chains": 4}, "has 3 starts"),
        ({"args": np.zeros(2)}, "`args` must be a tuple"),
        ({"bounds": 1}, "`bounds` must be a pair"),
        ({"bounds": ([0, 1], [1, -1])}, r"`bounds` must have lower below upper, but x\[1\]"),
        ({"bounds": (np.zeros(3), 1)}, "lower side of `bounds`"),
        ({"bounds": (1, 2)}, r"outside `bounds`: x\[0\]"),
        ({"periodic": True}, r"x\[0\] is `periodic`, so it needs two finite `bounds`"),
        ({"periodic": [False, True], "bounds": (0, [1, np.inf])}, r"x\[1\] is `periodic`"),
        ({"periodic": 6.28, "bounds": (0, 1)}, "`periodic` must be one boolean.*periods themselves"),
        ({"periodic": [True] * 3, "bounds": (0, 1)}, "`periodic` must be one boolean, or have the structure"),
        ({"start": np.zeros(100_000), "method": "dm"}, r"Lower `num_chains` or the"),
        ({"target_ess": 0}, "`target_ess` must be a finite number above 0"),
        ({"target_ess": [10, 20]}, "`target_ess` must be one number"),
        ({"max_evaluations": 2.5}, "`max_evaluations` must be an integer"),
        ({"max_evaluations": 20}, r"`max_evaluations` is 20, too few.*give at least \d+"),
        ({"batch_size": 0}, "`batch_size` must be an integer of at least 1"),
        ({"mesh": 2}, "`mesh` must be"),
        ({"checkpoint": "."}, "is a directory"),
        ({"progress": "yes"}, "`progress` must be"),
        ({"num_draws": 10**10}, r"need [\d,.]+ GB.*Lower `num_draws`"),
        ({"start": np.zeros(100_000), "options": {"effort": 100}}, r"needs [\d,.]+ GB.*charts.*Lower"),
    ],
)
def test_bad_arguments_are_named(keywords, words):
    with pytest.raises((ValueError, TypeError), match=words):
        short(**keywords)


@pytest.mark.quick
def test_a_density_that_returns_a_vector():
    with pytest.raises(ValueError, match=r"shape \(2,\).*sum"):
        jaxscout.sample(key(), lambda x: -(x**2), np.zeros(2))


@pytest.mark.quick
def test_importing_changes_no_setting_and_loads_no_extra():
    run_python(
        "-c",
        "import sys, jax, optax; before = dict(jax.config.values); import jaxscout\n"
        "assert dict(jax.config.values) == before\n"
        "assert not jax._src.xla_bridge.backends_are_initialized()\n"
        "assert not {'matplotlib', 'arviz', 'numpyro', 'pymc', 'blackjax'} & set(sys.modules)",
    )
