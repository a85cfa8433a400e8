"""Checkpoints and saved results."""

import collections
import shutil
import time

import chex
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscout
from jaxscout.sampling import _atlas_method, _kernel_method, _records, _run
from tests.helpers import ROOT, SEED, assert_mean, start_python

FIXTURES = ROOT / "tests" / "fixtures"


def two_bumps(position, gap=3.0):
    return jnp.logaddexp(-((position["x"] - gap) ** 2) / 2, -((position["x"] + gap) ** 2) / 2)


def run(path=None, rng_key=SEED, logdensity_fn=two_bumps, start=None, **keywords):
    return jaxscout.sample(
        rng_key, logdensity_fn, start or {"x": 0.0}, checkpoint=path, **{"num_draws": 200} | keywords
    )


def assert_same(first, second):
    for field in ("draws", "stats", "modes", "parameters"):
        chex.assert_trees_all_equal(getattr(first, field), getattr(second, field))
    for field in (
        "method",
        "warnings",
        "num_evaluations",
        "num_nan_proposals",
        "log_evidence",
        "log_evidence_se",
    ):
        assert getattr(first, field) == getattr(second, field)


def interrupt(monkeypatch, owner, name, after):
    """Ctrl-C in a stage's next call once it has run `after` times. Returns the list of its calls."""
    original, calls = getattr(owner, name), []

    def stage(*arguments):
        calls.append(None)
        if len(calls) == after + 1:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(owner, name, stage)
    monkeypatch.setattr(_run, "CHUNK_SECONDS", 0)
    monkeypatch.setattr(_run, "_MAX_SAVING_SHARE", np.inf)
    return calls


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
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "run", **keywords)
    resumed = run(tmp_path / "run", **keywords)
    num_with_break = len(calls)
    assert_same(resumed, run(**keywords))
    assert num_with_break == (len(calls) - num_with_break) + 1
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_a_killed_process_resumes_bit_for_bit(tmp_path):
    path, keywords = tmp_path / "run", {"num_draws": 1000, "thin": 4}
    script = (
        f"from tests.sampling.test_storage import _run, run; _run.CHUNK_SECONDS = 0; run({str(path)!r},"
        f" **{keywords})"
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
    append, sizes = _records.append, []

    def watched(path, record):
        before = path.read_bytes()
        append(path, record)
        assert path.read_bytes()[20:].startswith(before[20:])
        sizes.append(path.stat().st_size - len(before))

    monkeypatch.setattr(_records, "append", watched)
    run(tmp_path / "run", num_draws=256)
    assert len(sizes) == 8 and max(sizes) == min(sizes)


@pytest.mark.parametrize(
    ("keywords", "damage", "words"),
    [
        ({"rng_key": SEED + 1}, None, "another seed"),
        ({"logdensity_fn": lambda p: two_bumps(p, 3.01)}, None, "another model"),
        ({"args": (3.0,)}, None, "another model"),
        ({"start": {"x": 0.0, "y": 0.0}}, None, "another shape of position"),
        ({"start": {"x": 1.0}}, None, "another start"),
        ({"num_draws": 201}, None, "another shape of run"),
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


def test_two_runs_cannot_share_a_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(_atlas_method.AtlasMethod, "start", lambda self: run(tmp_path / "run"))
    with pytest.raises(ValueError, match="in use by another run"):
        run(tmp_path / "run")


def test_a_result_survives_saving(tmp_path):
    result = run(tmp_path / "run")
    assert sorted(round(float(mode.location["x"])) for mode in result.modes) == [-3, 3]
    result.save(tmp_path / "result")
    assert_same(jaxscout.Result.load(tmp_path / "result"), result)
    with pytest.raises(ValueError, match="is a checkpoint"):
        jaxscout.Result.load(tmp_path / "run")
    with pytest.raises(ValueError, match="holds a saved result"):
        run(tmp_path / "result")


def test_named_tuples_keep_their_fields(tmp_path):
    start = collections.namedtuple("Point", "x y")(0.0, np.zeros(2))
    result = jaxscout.sample(SEED, lambda p: -(p.x**2) - p.y @ p.y, start, method="rwm", num_draws=3000)
    result.save(tmp_path / "result")
    np.testing.assert_array_equal(jaxscout.Result.load(tmp_path / "result").draws.y, result.draws.y)


# These files were written in format version 1, and must open in every later release: never regenerate them.
VERSION_1 = {
    "atlas_warmup": {"num_chains": 16, "num_draws": 400, "options": {"effort": 0.1}},
    "atlas_drawing": {"num_chains": 16, "num_draws": 400, "options": {"effort": 0.1}},
    "scout_finite_drawing": {
        "method": "scout_finite",
        "num_chains": 8,
        "num_draws": 2000,
        "thin": 20,
        "options": {"num_anchors": 80},
    },
}


@pytest.mark.quick
@pytest.mark.parametrize("name", VERSION_1)
def test_version_1_checkpoints_resume(name, tmp_path):
    path = shutil.copy(FIXTURES / f"{name}.v1.checkpoint", tmp_path)
    stored = [record["draws/points"] for record in _records.read(tmp_path / path) if "draws/points" in record]
    result = run(path, rng_key=1, **VERSION_1[name])
    assert len(stored) == name.endswith("drawing")
    for points in stored:
        np.testing.assert_array_equal(result.draws["x"][:, : points.shape[1]], points[..., 0])
    assert_mean(result.draws["x"] ** 2, 10.0, max_error=0.3)


@pytest.mark.quick
def test_a_version_1_result_loads():
    result = jaxscout.Result.load(FIXTURES / "atlas.v1.result")
    assert result.draws["x"].shape == result.stats["is_accepted"].shape == (16, 400)
    assert sorted(round(float(mode.location["x"])) for mode in result.modes) == [-3, 3]
    assert result.log_evidence == pytest.approx(np.log(2 * np.sqrt(2 * np.pi)), abs=0.03)
    assert isinstance(result.parameters["atlas"], jaxscout.Atlas)
