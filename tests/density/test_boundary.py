"""What goes into the user's code and comes back keeps its meaning, or is refused by name."""

import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxscout
from jaxscout import SamplingWarning, black_box
from jaxscout._density.setup import make_problem
from tests.helpers import assert_mean, compilations, key

MASKED = np.ma.masked_values([1.0, 2.0, -999.0, 3.0], -999.0)
LABELLED = pd.Series([1.0, 2.0, 3.0, 6.0], index=[3, 2, 1, 0])
DATES = 2459000.5 + np.array([0.01, 0.02, 0.06])


def normal(x):
    return -np.sum(x**2, axis=-1) / 2


def lean(density, start, **keywords):
    return jaxscout.sample(key(), density, start, **{"target_ess": 1000} | keywords)


def value_at_one(density, *args, start=0.0):
    problem = make_problem(density, start, args=args)
    return problem.evaluate(np.ones_like(problem.starts))[0]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("density", "data", "value"),
    [
        (lambda x, y: x * y[0], LABELLED, 6),
        (lambda x, y: x * y.var(), LABELLED, 14 / 3),
        (lambda x, y: jnp.sum(x * y) + jnp.sum(y), LABELLED, 24),
        (lambda x, y: jnp.sum(y) * x + y[0], LABELLED.reset_index(drop=True), 13),
        (
            lambda x, frame: x * frame["y"].to_numpy().sum(),
            pd.DataFrame({"y": [1.0, 2.0], "z": ["a", "b"]}),
            3,
        ),
        (lambda x, frame: x * jnp.sum(frame[:, 0]), pd.DataFrame({"y": [1.0, 2.0]}), 3),
        (lambda x, y: x * y.mean(), MASKED, 2),
        (lambda x, y: jnp.sum(x * y), np.ma.masked_array([1.0, 2.0]), 3),
        (lambda x, t: x * jnp.sum(t - t[0]), DATES, 0.06),
        (lambda x, t: x * jnp.sum(t - t[0]), 2**40 + np.arange(3), 3),
        (lambda x, named: x * next(iter(named.values())), {"b": 2.0, "a": 1.0}, 2),
        (lambda x, flag: x * (flag is True), True, 1),
    ],
)
def test_the_density_sees_its_args_as_in_a_direct_call(density, data, value):
    assert value_at_one(density, data) == pytest.approx(value, rel=1e-5)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("density", "data", "words"),
    [
        (lambda x, y: jnp.sum((y - x) ** 2), MASKED, r"`args\[0\]` is a masked array"),
        (lambda x, d: jnp.sum(d["y"] - x), {"y": MASKED}, r"`args\[0\]\['y'\]` is a masked array"),
        (lambda x, y: jnp.sum(y) * x + y[0], LABELLED, r"`args\[0\]` is a Series.*to_numpy"),
        (
            lambda x, f: jnp.sum(f["y"] * jnp.exp(x)),
            pd.DataFrame({"y": [1.0]}),
            r"`args\[0\]` is a DataFrame",
        ),
        (lambda x, t: t.at[0].get() * x, 2**40 + np.arange(3), r"`args\[0\]` holds integers beyond 32 bits"),
    ],
)
def test_what_would_lose_its_meaning_is_refused_by_name(density, data, words):
    with pytest.raises((TypeError, ValueError), match=words):
        value_at_one(density, data)


def test_a_new_series_compiles_nothing():
    value_at_one(density := lambda x, y: x * y[0], LABELLED)
    with compilations() as seen:
        assert value_at_one(density, 2 * LABELLED) == 12
    assert not seen


def test_data_that_float32_spoils_are_a_warning():
    with pytest.warns(SamplingWarning, match="needs more precision"):
        lean(lambda x, t: jnp.sum(jnp.cos(t + x)) - x**2, 0.0, args=(DATES,), dtype="float32")


@pytest.mark.parametrize("wrap", [lambda density: density, black_box])
def test_a_position_keeps_the_order_of_its_keys(wrap):
    density = wrap(lambda position: -((next(iter(position.values())) - 5) ** 2) - position["a"] ** 2)
    assert_mean(lean(density, {"z": 0.0, "a": 0.0}).draws["z"], 5, max_error=0.05)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_masked_value_is_rejected(vectorized):
    result = lean(black_box(lambda x: np.ma.log(x) - x, vectorized=vectorized), 1.0)
    assert result.draws.min() > 0
    assert_mean(result.draws, 2.0, max_error=0.1)


def test_a_buffer_may_be_reused():
    buffer = np.empty(1)

    def density(x):
        buffer[0] = normal(x)
        return buffer

    assert_mean(lean(black_box(density), [0.0, 0.0]).draws ** 2, 1.0, max_error=0.1)


@pytest.mark.parametrize("blob", [1.0, np.zeros(2)])
@pytest.mark.parametrize("method", ["atlas", "rwm"])
def test_blobs_are_named(blob, method):
    with pytest.raises(ValueError, match=r"`black_box` must return one real number.*blobs"):
        lean(black_box(lambda x: (normal(x), blob)), [0.0, 0.0], method=method)


@pytest.mark.parametrize("floor", [-1e300, -1e10])
def test_a_finite_floor_does_as_well_as_minus_infinity(floor):
    density = black_box(
        lambda x: np.where((abs(x - 5) < 4).all(axis=-1), normal(x - 5), floor), vectorized=True
    )
    result = lean(density, [5.0] * 6, bounds=(-50, 50))
    assert_mean(result.draws, 5.0, max_error=0.06)
    assert abs(result.log_evidence - 5.513) < 5 * result.log_evidence_se < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("is_opaque", [True, False])
def test_magnitudes_may_be_anything(is_opaque, float64):
    mean, sd = np.array([2459000.5, 2e30, 1e-21]), np.array([1e-4, 1e28, 1e-23])

    def density(x):
        return -(((x - mean) / sd) ** 2).sum(axis=-1) / 2

    result = lean(black_box(density, vectorized=True) if is_opaque else density, mean + sd)
    assert_mean(((result.draws - mean) / sd) ** 2, 1.0, max_error=0.1)
    assert result.num_evaluations < 150_000


def test_a_black_box_keeps_float64_under_another_method():
    date = 2459000.5
    density = black_box(lambda x: normal((x - date) / 0.01), vectorized=True)
    result = lean(density, [date], bounds=(date - 1, date + 1), method="adaptive_rwm", num_warmup=500)
    assert_mean(((result.draws - date) / 0.01) ** 2, 1.0, max_error=0.1)
    assert not jax.config.jax_enable_x64


def test_an_error_under_another_method_is_raised_outside_the_callback():
    def density(x):
        if x > 1:
            raise ArithmeticError("no solution")
        return -(x**2) / 2

    with pytest.raises(ArithmeticError, match=r"no solution\s+The position was"):
        lean(black_box(density), 0.0, method="rwm")


class SolverError(Exception):
    def __init__(self, where, why):
        super().__init__(f"{where}: {why}")


def failing_far_out(x, data):
    if x[0] > 12:
        raise SolverError("ode", "stiff")
    return normal(x)


def test_a_pool_gets_args_once_a_worker_and_any_error_comes_back():
    sizes = []

    def pickling_map(function, tasks):
        sizes.append(len(tasks))
        return [pickle.loads(pickle.dumps(function(task))) for task in tasks]

    pool = types.SimpleNamespace(map=pickling_map, _max_workers=3)
    pooled, plain = (lean(black_box(failing_far_out, pool=each), [0.0], args=(1,)) for each in (pool, None))
    np.testing.assert_array_equal(pooled.draws, plain.draws)
    assert max(sizes) == 3 and pooled.num_failures == plain.num_failures > 0
    assert pooled.first_failure == plain.first_failure and "SolverError: ode: stiff" in str(pooled)


def test_two_pairs_as_bounds_are_refused_with_both_readings():
    def density(x):
        return -jnp.sum((x - jnp.array([0.5, 3])) ** 2)

    words = r"0 < x\[0\] < 2 and 1 < x\[1\] < 5.*0 < x\[0\] < 1 and 2 < x\[1\] < 5"
    with pytest.raises(ValueError, match=words):
        lean(density, [0.5, 3], bounds=[(0, 1), (2, 5)])
    assert lean(density, [0.5, 3], bounds=tuple(np.transpose([(0, 1), (2, 5)]))).draws[..., 0].max() < 1
    with pytest.raises(TypeError, match=r"as SciPy takes"):
        lean(normal, [0.5] * 3, bounds=[(0, 1)] * 3)


def test_a_gradient_that_is_nan_everywhere_is_named_and_done_without():
    data = np.array([1.0, np.nan, 3.0])
    with pytest.warns(SamplingWarning, match="gradient is NaN for x .*missing data"):
        result = lean(lambda x: -jnp.nansum((data - x) ** 2), 0.0)
    assert_mean(result.draws, 2.0, max_error=0.03)
    assert result.parameters["uses_gradient"] is False


def test_sampling_works_with_jit_disabled():
    with jax.disable_jit():
        assert_mean(lean(lambda x: -x @ x / 2, [0.0, 0.0]).draws ** 2, 1.0, max_error=0.1)


@pytest.mark.parametrize(
    "prior",
    [
        stats.norm([5000, 5000], 2),
        stats.multivariate_normal([5000, 5000]),
        [stats.norm(5000), stats.uniform(4995, 10)],
        *([stats.Normal(mu=np.full(2, 5000), sigma=2)] if hasattr(stats, "Normal") else []),
    ],
)
def test_scipys_distributions_serve_as_priors(prior):
    guide = make_problem(lambda x: -x @ x, np.zeros(2), prior=prior).prior
    np.testing.assert_allclose(guide.centre, 5000, atol=1)


def test_a_prior_that_cannot_be_drawn_from_is_named():
    with pytest.raises(TypeError, match="Drawing from `prior` failed"):
        lean(normal, [0.0], prior=types.SimpleNamespace(sample=lambda: 0))
