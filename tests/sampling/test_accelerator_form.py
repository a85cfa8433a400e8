"""`sample` as it runs on an accelerator, forced on the CPU."""

import types

import jax
import numpy as np
import pytest
from scipy import stats

import jaxscout
from benchmarks import accuracy, hierarchies
from benchmarks.suite import PAPER, SUITE
from jaxscout._density.setup import make_problem
from jaxscout._density.staging import compilation, devices
from jaxscout._density.staging.blocks import Runner
from jaxscout._density.staging.executable import Executable
from jaxscout._numerics.backend import accelerator_form, on_host
from jaxscout._plan.budget import Budget, plan_lanes
from jaxscout.sampling import _atlas_method, _memory, _run
from jaxscout.sampling._atlas_method import AtlasMethod
from tests.adaptation.test_search import run_lattice
from tests.helpers import SEED, assert_mean, compilations, key, slow
from tests.kernels.test_accelerators import export, normal, waits
from tests.storage.runs import Killed, assert_same, interrupt, run


@pytest.fixture(autouse=True)
def forced():
    with accelerator_form():
        yield


@pytest.fixture
def sampling_programs(monkeypatch):
    """The CUDA export of each program that draws a block, and whether its chains came from the device."""
    call, exports, is_resident = compilation.compiled.__call__, {}, []

    def watched(stage, *arguments, **static):
        function = stage._recipe[0]
        if static.get("size"):
            if function not in exports:
                with on_host(False):
                    exports[function] = export(lambda *traced: function(*traced, **static), *arguments)
            leaves = [leaf for leaf in jax.tree.leaves(arguments) if np.size(leaf) > 8]
            is_resident.append(all(isinstance(leaf, jax.Array) for leaf in leaves))
        return call(stage, *arguments, **static)

    monkeypatch.setattr(compilation.compiled, "__call__", watched)
    return exports, is_resident


def assert_never_waits(exports, is_resident):
    assert exports and all(is_resident[-3:])
    for module in exports.values():
        num_loops, num_branches = waits(module)
        assert num_loops == 0 and num_branches <= 2


@pytest.mark.parametrize("name", [PAPER[0], *slow(PAPER[2])])
def test_the_papers_targets(name, sampling_programs):
    outcome = accuracy.judge(SEED, SUITE[name](SEED), 2**19, num_draws=512, dtype="float32")
    assert accuracy.is_right(outcome) and not outcome["warned"], outcome
    assert_never_waits(*sampling_programs)


@pytest.mark.slow
def test_the_ladder(sampling_programs):
    result = run_lattice()
    assert result.search.num_rungs
    assert_mean(result.draws**2, 25.0, max_error=1.0)
    assert_never_waits(*sampling_programs)


@pytest.mark.slow
def test_the_papers_sampler(sampling_programs):
    result = jaxscout.sample(key(), normal, [0, 0], method="scout_finite", num_warmup=2000, num_draws=5000)
    assert_mean(result.draws**2, 1.0, max_error=0.05)
    assert_never_waits(*sampling_programs)


@pytest.mark.slow
def test_a_budget_with_low_rank_charts():
    result = jaxscout.sample(key(), normal, np.zeros(300), target_ess=1000, max_evaluations=60_000)
    assert_mean(np.mean(result.draws**2, axis=2), 1.0, max_error=0.01)
    assert result.num_evaluations <= 60_000


def wide_problem(name):
    """The dimension, the density, and the CDF of the first coordinate where that is known."""
    if name == "banana":
        return 2, SUITE[name](SEED).logdensity_fn, stats.norm(0, 3).cdf
    if name == "hierarchy":
        return hierarchies.groups(300)
    design = np.random.default_rng(0).normal(size=(500, 25))
    return 25, lambda beta: jax.nn.log_sigmoid(design @ beta).sum() - beta @ beta / 2, None


@pytest.mark.parametrize("name", ["banana", *slow("logistic", "hierarchy")])
def test_a_target_takes_few_waits_and_programs_and_fills_its_batches(name, monkeypatch):
    """The host waits once for each queue of evaluations, and at most once for each block of steps."""
    dim, logdensity_fn, cdf = wide_problem(name)
    widths, fill, launch = [], Executable._fill, Runner.launch
    monkeypatch.setattr(
        Executable, "_fill", lambda self, *rest: (widths.append(self.width), fill(self, *rest))
    )
    monkeypatch.setattr(
        Runner, "launch", lambda self, *rest: (widths.append(len(rest[4].logdensity)), launch(self, *rest))[1]
    )
    report, before_report = AtlasMethod.report, []
    monkeypatch.setattr(
        AtlasMethod, "report", lambda *given: (before_report.append(len(widths)), report(*given))[1]
    )
    # Only a CPU's options are tried out, each by a program of its own.
    for heat in compilation.Heat:
        compilation._options(heat)
    with compilations() as programs:
        result = jaxscout.sample(SEED, logdensity_fn, np.zeros(dim), target_ess=1000)
    assert before_report[0] <= 1000 and len(widths) - before_report[0] <= 100
    assert min(widths) >= 512 and len(programs) <= 4, programs
    assert len(result.draws) == 512
    if cdf is not None:
        assert_mean(cdf(result.draws[..., :1]) < [0.05, 0.5], [0.05, 0.5], max_error=0.01)


@pytest.mark.slow
def test_a_cap_narrows_the_batches_and_holds():
    result = jaxscout.sample(SEED, normal, np.zeros(5), target_ess=1000, max_evaluations=60_000)
    assert result.num_evaluations <= 60_000 and len(result.draws) == 32


@pytest.mark.slow
def test_a_block_starts_before_the_last_is_copied_and_a_break_loses_neither(tmp_path, monkeypatch):
    calls, store, started = (
        interrupt(monkeypatch, _atlas_method.AtlasMethod, "draw", after=3),
        _run.Run._store,
        [],
    )
    monkeypatch.setattr(
        _run.Run, "_store", lambda *arguments: (started.append(len(calls)), store(*arguments))
    )
    with pytest.raises(Killed):
        run(tmp_path / "run", num_draws=192)
    assert started == [2, 3, 4]
    assert_same(run(tmp_path / "run", num_draws=192), run(num_draws=192))


def test_the_density_is_traced_at_full_precision():
    problem = make_problem(normal, np.zeros(3))
    assert "dot_general" in export(problem.density.fn, np.zeros(3, np.float32))


def test_memory_is_sized_by_the_meshs_devices(monkeypatch):
    def mesh(*limits):
        local = [types.SimpleNamespace(memory_stats=lambda n=n: {"bytes_limit": n}) for n in limits]
        return types.SimpleNamespace(local_devices=local, size=len(local))

    assert devices.device_bytes(mesh(4e9, 1e9)) == 1e9
    method = types.SimpleNamespace(working_bytes=lambda: (1e8, 3e9), num_chains=1, size_options="")
    problem = make_problem(normal, np.zeros(3))
    assert _memory.draws_that_fit(method, problem._replace(mesh=mesh(*[1e9] * 4)), 1, 0) > 1
    with pytest.raises(ValueError, match=r"needs 1\.6 GB.*there are 1\.0 GB"):
        _memory.draws_that_fit(method, problem._replace(mesh=mesh(1e9, 1e9)), 1, 0)


def test_a_wide_model_has_fewer_chains_than_fill_the_device():
    """The host must fit and check every chain's draws."""
    lanes = [plan_lanes(dim, 1e4, False, Budget(2000)) for dim in (10, 1000, 10_000, 10**6)]
    assert lanes == [512, 512, 64, 8]
