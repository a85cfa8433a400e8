"""A run broken off at any moment resumes, and a file that is not its own is refused."""

import sys
import time

import filelock
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscout
from jaxscout import SamplingWarning, black_box
from jaxscout._storage import records
from jaxscout.sampling import _atlas_method, _kernel_method
from jaxscout.sampling._atlas_method import AtlasMethod
from tests.helpers import SEED, assert_mean, start_python
from tests.storage.runs import Killed, assert_same, interrupt, run, two_bumps


@pytest.mark.parametrize("stage", ["warm_up", "draw"])
@pytest.mark.parametrize(
    ("owner", "keywords"),
    [
        (_atlas_method.AtlasMethod, {}),
        (_kernel_method.KernelMethod, {"method": "scout_finite", "num_draws": 10_500}),
    ],
)
def test_ctrl_c_loses_only_the_chunk_in_hand(owner, keywords, stage, tmp_path, monkeypatch):
    calls = interrupt(monkeypatch, owner, stage, after=2)
    with pytest.raises(Killed):
        run(tmp_path / "run", **keywords)
    resumed = run(tmp_path / "run", **keywords)
    num_with_break = len(calls)
    assert_same(resumed, run(**keywords))
    assert num_with_break == (len(calls) - num_with_break) + 1
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


@pytest.mark.slow
def test_a_killed_process_resumes_bit_for_bit(tmp_path):
    path, keywords = tmp_path / "run", {"num_draws": 1000, "thin": 4}
    script = (
        f"from tests.storage.runs import _run, run; _run.CHUNK_SECONDS = 0; run({str(path)!r}, **{keywords})"
    )
    expected = run(**keywords)
    for size in (1, 1_000_000):
        process = start_python("-c", script)
        deadline = time.monotonic() + 300
        while (
            process.poll() is None
            and time.monotonic() < deadline
            and not (path.exists() and path.stat().st_size > size)
        ):
            time.sleep(0.002)
        process.kill()
        assert process.wait() < 0, process.communicate()
    assert path.stat().st_size < expected.draws["x"].nbytes * 2.5
    with path.open("ab") as file:
        file.write(b"half a record")
    assert_same(run(path, **keywords), expected)
    assert_same(run(path, **keywords), expected)


def test_saving_only_appends(tmp_path, monkeypatch):
    interrupt(monkeypatch, _atlas_method.AtlasMethod, "draw", after=10**6)
    append, sizes = records.append, []

    def watched(path, record):
        before = path.read_bytes()
        append(path, record)
        assert path.read_bytes()[20:].startswith(before[20:])
        sizes.append(path.stat().st_size - len(before))

    monkeypatch.setattr(records, "append", watched)
    run(tmp_path / "run", num_draws=256)
    assert len(sizes) == 8 and max(sizes) == min(sizes)


@pytest.mark.parametrize(
    ("keywords", "damage", "words"),
    [
        ({"rng_key": SEED + 1}, None, "another seed"),
        ({"logdensity_fn": lambda p: two_bumps(p, 3.01)}, None, "another model"),
        (
            {"logdensity_fn": lambda p: jnp.logaddexp(two_bumps(p), -((p["x"] - 9e3) ** 2))},
            None,
            "another model",
        ),
        ({"bounds": (-99, 99), "periodic": True}, None, "another set of periodic"),
        ({"args": (3.0,)}, None, "another model"),
        ({"start": {"x": 0.0, "y": 0.0}}, None, "another shape of position"),
        ({"start": {"x": 1.0}}, None, "another start"),
        ({"num_draws": 199}, None, "larger `num_draws`: it has 200"),
        ({"thin": 2}, None, "another shape of run"),
        ({"method": "rwm"}, None, "another method"),
        ({"options": {"search_radius": 5}}, None, "another set of options"),
        ({}, lambda data: data[: len(data) // 2], "cut short"),
        ({}, lambda data: data[:5], "cut short"),
        ({}, lambda data: data[:-9000] + bytes(8) + data[-8992:], "corrupt"),
        ({}, lambda data: b"my notes", "not a jaxscout"),
        ({}, lambda data: data[:8] + b"\x63" + data[9:], "version 99"),
    ],
)
def test_a_foreign_or_damaged_checkpoint_is_refused_and_left(keywords, damage, words, tmp_path):
    path = tmp_path / "run"
    run(path)
    if damage:
        path.write_bytes(damage(path.read_bytes()))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=words):
        run(path, **keywords)
    assert path.read_bytes() == before


@pytest.mark.parametrize("platform", [sys.platform, "win32"])
def test_two_runs_cannot_share_a_checkpoint(platform, tmp_path, monkeypatch):
    run()
    monkeypatch.setattr(sys, "platform", platform)
    monkeypatch.setattr(_atlas_method.AtlasMethod, "start", lambda self: run(tmp_path / "run"))
    with pytest.raises(ValueError, match="in use by another run"):
        run(tmp_path / "run")


def test_a_lock_that_outlives_its_job_is_named(tmp_path, monkeypatch):
    """As where the file system has no locks, and filelock falls back on a marker file."""
    monkeypatch.setattr(filelock, "FileLock", filelock.SoftFileLock)
    lock = tmp_path / ".run.lock"
    lock.write_text("12345\nanother-host\n")
    with pytest.raises(ValueError, match=r"\.run\.lock.*remove"):
        run(tmp_path / "run")
    lock.unlink()
    assert run(tmp_path / "run").draws["x"].shape[1] == 200


@pytest.mark.filterwarnings("ignore::jaxscout.SamplingWarning")
@pytest.mark.parametrize(
    ("first", "more"),
    [
        ({"num_draws": 50}, {"num_draws": 200}),
        ({"target_ess": 500}, {"target_ess": 5000}),
        ({"target_ess": 20_000, "max_evaluations": 30_000}, {"max_evaluations": None}),
        ({"max_evaluations": 30_000}, {"max_evaluations": 100_000}),
        ({"method": "adaptive_rwm", "target_ess": 500}, {"target_ess": 5000}),
    ],
    ids=["draws", "target", "no cap", "cap", "another method"],
)
def test_a_run_goes_on_when_more_is_asked_of_it(first, more, tmp_path):
    first = {"num_draws": None} | first
    before, after = run(tmp_path / "run", **first), run(tmp_path / "run", **first | more)
    kept = before.draws["x"].shape[1]
    np.testing.assert_array_equal(after.draws["x"][:, :kept], before.draws["x"])
    assert after.draws["x"].shape[1] > 1.5 * kept and not after.warnings
    assert_mean(after.draws["x"] ** 2, 10.0, max_error=0.2)
    assert_same(run(tmp_path / "run", **first | more), after)


def test_a_larger_cap_serves_a_warm_up_that_is_under_way(tmp_path, monkeypatch):
    interrupt(monkeypatch, _atlas_method.AtlasMethod, "warm_up", after=2)
    with pytest.raises(Killed):
        run(tmp_path / "run", num_draws=None, max_evaluations=20_000)
    result = run(tmp_path / "run", num_draws=None, max_evaluations=200_000)
    assert_mean(result.draws["x"] ** 2, 10.0, max_error=0.1)


def test_a_larger_cap_does_not_excuse_a_warm_up_that_was_cut_short(tmp_path):
    with pytest.warns(SamplingWarning) as caught:
        for cap in (20_000, 10**6):
            run(tmp_path / "run", method="rwm", num_draws=None, max_evaluations=cap)
    assert "warmed up within 20,000 evaluations" in str(caught[-1].message)


def test_a_density_that_does_not_repeat_exactly_resumes_and_another_is_still_refused(tmp_path):
    rng = np.random.default_rng(SEED)

    def noisy(sd):
        return black_box(lambda p: -((p["x"] / sd) ** 2) / 2 + 1e-7 * rng.normal())

    keywords = {"num_draws": None, "target_ess": 400}
    first = run(tmp_path / "run", logdensity_fn=noisy(1), **keywords)
    np.testing.assert_array_equal(
        run(tmp_path / "run", logdensity_fn=noisy(1), **keywords).draws["x"], first.draws["x"]
    )
    with pytest.raises(ValueError, match="another model"):
        run(tmp_path / "run", logdensity_fn=noisy(1.01), **keywords)


def test_ctrl_c_gives_the_draws_so_far_and_the_checkpoint_goes_on(tmp_path, monkeypatch):
    interrupt(monkeypatch, AtlasMethod, "draw", after=3, error=KeyboardInterrupt)
    with pytest.warns(jaxscout.SamplingWarning, match="interrupted, and these are the 96 draws"):
        partial = run(tmp_path / "run")
    whole = run(tmp_path / "run")
    assert_same(whole, run())
    np.testing.assert_array_equal(partial.draws["x"], whole.draws["x"][:, :96])
    assert len(partial.modes) == 2 and partial.checks["mixing"] == "passed"


def test_ctrl_c_in_warm_up_has_nothing_to_give(monkeypatch):
    interrupt(monkeypatch, AtlasMethod, "warm_up", after=1, error=KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        run()
