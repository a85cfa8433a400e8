"""A run broken off at any moment resumes, and a file that is not its own is refused."""

import sys
import time

import jax.numpy as jnp
import pytest

from jaxscout._storage import records
from jaxscout.sampling import _atlas_method, _kernel_method
from tests.helpers import SEED, start_python
from tests.storage.runs import assert_same, interrupt, run, two_bumps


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


@pytest.mark.parametrize("platform", [sys.platform, "win32"])
def test_two_runs_cannot_share_a_checkpoint(platform, tmp_path, monkeypatch):
    run()
    monkeypatch.setattr(sys, "platform", platform)
    monkeypatch.setattr(_atlas_method.AtlasMethod, "start", lambda self: run(tmp_path / "run"))
    with pytest.raises(ValueError, match="in use by another run"):
        run(tmp_path / "run")
