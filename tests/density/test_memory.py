"""Batches that fit, a guard that counts everything, and draws that are never lost."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxscout
from jaxscout._density.batching import batch_density
from jaxscout._density.setup import make_problem
from jaxscout._density.staging import compilation, devices, executable
from jaxscout._density.staging.rows import RowMap
from jaxscout._mixture.charts import blank_charts
from jaxscout._moves.chains import Chains, Parameters, Tuning
from jaxscout._moves.sweep import sweep
from jaxscout._numerics.backend import Steps, accelerator_form
from jaxscout._numerics.noise import derive_words
from jaxscout.sampling import _memory
from jaxscout.sampling._atlas_method import AtlasMethod
from tests.helpers import assert_mean, key
from tests.sampling.test_budgets import counted, normal

GIB = 2**30


def logistic(beta, design, signs):
    return jax.nn.log_sigmoid(signs * (design @ beta)).sum() - beta @ beta / 2


def logistic_data(num_rows):
    rng = np.random.default_rng(0)
    design = rng.standard_normal((num_rows, 2), np.float32)
    return design, np.sign(design @ np.array([1, -0.5]) + rng.logistic(size=num_rows)).astype(np.float32)


def gaussian_process(log_scales, times, values):
    amplitude, length = jnp.exp(log_scales)
    covariance = amplitude**2 * jnp.exp(-jnp.abs(times[:, None] - times) / length) + jnp.eye(len(times))
    fit = jax.scipy.stats.multivariate_normal.logpdf(values, 0 * values, covariance)
    return fit - log_scales @ log_scales / 2


def process_data(count):
    times = np.linspace(0, 30, count)
    return times, np.sin(times) + np.random.default_rng(0).normal(size=count)


BIG = {"rows": (logistic, logistic_data, 2_000_000), "process": (gaussian_process, process_data, 1000)}


@pytest.mark.parametrize("name", BIG)
def test_a_big_model_is_planned_in_bounded_memory(name):
    logdensity_fn, make_data, size = BIG[name]
    problem = make_problem(logdensity_fn, np.zeros(2), args=make_data(size))
    points = jax.ShapeDtypeStruct((2, 1024), np.float32)
    wide = jax.jit(lambda density, points: density.values_and_scores(points)).lower(problem.density, points)
    assert 4 * size < problem.host.evaluator.working_bytes < GIB / 2
    assert wide.compile().memory_analysis().temp_size_in_bytes < GIB


@pytest.mark.quick
def test_a_long_scan_is_batched_so_that_it_fuses():
    def host_density(length):
        def logdensity_fn(x):
            return -jnp.sum(jax.lax.scan(lambda last, _: (last / 2 + x[0],) * 2, x[1], length=length)[1] ** 2)

        return make_problem(logdensity_fn, np.zeros(2)).host

    long = host_density(10_000)
    assert not long.evaluator._has_unfused_scans() and host_density(100).evaluator.width == 128
    points = np.linspace(1, 2, 37, dtype=np.float32) * np.float32([[1], [2]])
    np.testing.assert_allclose(long.values(points), -40_000 * points[0] ** 2, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxscout.SamplingWarning")
@pytest.mark.parametrize("name", BIG)
def test_a_big_model_runs(name):
    logdensity_fn, make_data, size = BIG[name]
    data = make_data(size)
    result = jaxscout.sample(key(), logdensity_fn, np.zeros(2), args=data, max_evaluations=400)
    assert logdensity_fn(result.modes[0].location, *data) > logdensity_fn(np.zeros(2), *data)


@pytest.mark.slow
def test_a_regression_on_many_rows_takes_few_evaluations(float64):
    data = logistic_data(40_000)
    result = jaxscout.sample(key(), logistic, np.zeros(2), args=data, target_ess=1500)
    peak = result.draws.mean(axis=(0, 1))
    for _ in range(3):
        peak -= np.linalg.solve(jax.hessian(logistic)(peak, *data), jax.grad(logistic)(peak, *data))
    assert_mean(result.draws, peak, max_error=0.001)
    assert result.num_evaluations < 15_000


@pytest.mark.parametrize("method", ["atlas", "mala"])
def test_batch_size_bounds_every_batch(method):
    logdensity_fn, sizes = counted(normal)
    options = {"step_size": 1.0} if method == "mala" else None
    result = jaxscout.sample(
        key(),
        logdensity_fn,
        0.0,
        method=method,
        options=options,
        num_warmup=200,
        target_ess=500,
        batch_size=3,
    )
    assert max(sizes) == 3
    assert_mean(result.draws, 3.0, max_error=0.08)


@pytest.mark.parametrize(
    "files",
    [
        {"/proc/self/cgroup": "4:memory:/\n", "/sys/fs/cgroup/memory/memory.limit_in_bytes": GIB},
        {
            "/proc/self/cgroup": "5:cpu,memory:/docker/box\n",
            "/sys/fs/cgroup/memory/docker/box/memory.limit_in_bytes": GIB,
        },
        {
            "/proc/self/cgroup": "0::/pods/pod/box\n",
            "/sys/fs/cgroup/pods/pod/box/memory.max": "max",
            "/sys/fs/cgroup/pods/pod/memory.max": GIB,
        },
    ],
    ids=["version 1", "version 1, nested", "version 2, nested"],
)
def test_a_containers_limit_is_respected(files, monkeypatch):
    read_text = Path.read_text

    def mocked(path, *arguments, **keywords):
        if not str(path).startswith(("/proc", "/sys")):
            return read_text(path, *arguments, **keywords)
        if str(path) not in files:
            raise FileNotFoundError(path)
        return f"{files[str(path)]}"

    monkeypatch.setattr(Path, "read_text", mocked)
    assert devices.host_bytes() == GIB
    with pytest.raises(ValueError, match=r"there are 1\.1 GB"):
        jaxscout.sample(key(), normal, 0.0, num_draws=400_000)


def test_the_guard_counts_the_models_own_arrays(monkeypatch):
    monkeypatch.setattr(_memory, "host_bytes", lambda: 3e6)
    with pytest.raises(ValueError, match=r"model's data.*Lower `batch_size`"):
        jaxscout.sample(key(), logistic, np.zeros(2), args=logistic_data(200_000))


def with_a_wide_deterministic():
    level = numpyro.sample("level", dist.Normal())
    numpyro.deterministic("curve", level * jnp.linspace(0, 1, 4000))


def test_a_wide_deterministic_is_refused_up_front(monkeypatch):
    monkeypatch.setattr(_memory, "host_bytes", lambda: 8 * GIB)
    assert list(jaxscout.sample_numpyro(key(), with_a_wide_deterministic, var_names="level").draws) == [
        "level"
    ]
    assert "curve" in jaxscout.sample_numpyro(key(), with_a_wide_deterministic, target_ess=500).draws
    monkeypatch.setattr(AtlasMethod, "start", lambda self: pytest.fail("warm-up began"))
    with pytest.raises(ValueError, match="`var_names`"):
        jaxscout.sample_numpyro(key(), with_a_wide_deterministic, num_draws=2000)


@pytest.mark.parametrize(("owner", "name"), [(RowMap, "__call__"), (AtlasMethod, "report")])
def test_a_later_error_loses_no_draw(owner, name, monkeypatch):
    def fail(*arguments):
        raise MemoryError

    def draw_then_fail(*arguments, draw=AtlasMethod.draw):
        monkeypatch.setattr(owner, name, fail)
        return draw(*arguments)

    monkeypatch.setattr(AtlasMethod, "draw", draw_then_fail)
    with pytest.warns(jaxscout.SamplingWarning, match="draws are whole.*MemoryError"):
        result = jaxscout.sample_numpyro(key(), with_a_wide_deterministic, target_ess=1000)
    assert_mean(result.draws["level"], 0.0, max_error=0.05)


@pytest.mark.slow
def test_a_compiled_sweep_does_not_copy_the_room_for_charts():
    dim = 40
    density, charts = batch_density(normal, np.zeros(dim))[0], blank_charts(256, dim, np.float32)
    zeros, one = np.zeros(4, np.float32), np.int32(1)
    chains = Chains(np.zeros((dim, 4), np.float32), zeros, np.zeros((dim, 4), np.float32))
    arguments = (
        density,
        Parameters(charts),
        Tuning(zeros[0], one, one, one, one),
        chains,
        Steps(one, one, one, np.False_),
    )
    needed = jax.jit(sweep).lower(derive_words([]), *arguments).compile().memory_analysis()
    assert needed.temp_size_in_bytes < max(leaf.nbytes for leaf in jax.tree.leaves(charts)) / 4


def test_the_first_batch_to_be_compiled_already_fits(monkeypatch):
    widths, bound = [], compilation.compiled.bound
    monkeypatch.setattr(executable, "device_bytes", lambda mesh: 2**27)
    monkeypatch.setattr(
        compilation.compiled,
        "bound",
        lambda *arguments, **static: widths.append(static.get("width")) or bound(*arguments, **static),
    )
    with accelerator_form():
        make_problem(logistic, np.zeros(2), args=logistic_data(200_000))
    assert 4 * 200_000 * widths[0] < 2**27
