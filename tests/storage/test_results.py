"""Saved results."""

import collections
import datetime
import json
import os

import chex
import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import jaxscout
from jaxscout._storage import records, trees
from tests.helpers import SEED
from tests.storage.runs import assert_same, run
from tests.strategies import positions, seeded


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


@seeded()
@given(positions)
def test_any_pytree_survives_storage(position):
    stored = {}
    chex.assert_trees_all_equal(trees.decode(trees.encode(position, stored), stored), position, strict=True)


def test_of_two_writers_the_last_wins_whole_and_the_folder_is_synced(tmp_path, monkeypatch):
    path, synced, fsync = tmp_path / "result", [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda file: (synced.append(os.fstat(file).st_ino), fsync(file)))

    def interleaved():
        yield {"writer": np.array(1)}
        records.write(path, [{"writer": np.array(2)}])
        yield {"writer": np.array(1)}

    records.write(path, interleaved())
    assert [record["writer"] for record in records.read(path)] == [1, 1]
    assert list(tmp_path.iterdir()) == [path] and synced[-1] == tmp_path.stat().st_ino


@pytest.mark.quick
@pytest.mark.parametrize(
    "labels",
    [
        ["a", 1, 2.5, None, ("b", 2)],
        pd.date_range("2020-03-28", periods=3, tz="Europe/Paris"),
        pd.period_range("2020-01", periods=2, freq="M"),
        pd.interval_range(0, 2),
        pd.timedelta_range("1h", periods=2),
        [
            datetime.date(2020, 1, 2),
            datetime.datetime(2020, 1, 2, 3),
            datetime.timedelta(1),
            np.datetime64("2020"),
        ],
    ],
)
def test_labels_survive_storage(labels):
    stored = json.dumps(trees.encode(np.fromiter(labels, object), {}))
    loaded = trees.decode(json.loads(stored), {})
    assert [(type(label), label) for label in loaded] == [(type(label), label) for label in labels]


def test_a_label_that_cannot_be_stored_is_not_lost_silently():
    with pytest.warns(UserWarning, match="complex are saved as text"):
        assert trees.decode(trees.encode(np.array([1j], object), {}), {}).tolist() == ["1j"]


def test_rewriting_a_file_keeps_its_permissions_and_any_link_to_it(tmp_path):
    paths = {name: tmp_path / name for name in ("result", "run")}
    for path in paths.values():
        path.symlink_to(tmp_path / "durable" / path.name)
    run(paths["run"]).save(paths["result"])
    for path in paths.values():
        path.chmod(0o600)
    longer = run(paths["run"], num_draws=300)
    longer.save(paths["result"])
    assert all(path.is_symlink() and path.stat().st_mode & 0o777 == 0o600 for path in paths.values())
    assert_same(jaxscout.Result.load(tmp_path / "durable" / "result"), longer)


def test_saving_destroys_no_other_kind_of_file(tmp_path):
    result = run(tmp_path / "run")
    (tmp_path / "data.csv").write_text("x,y\n1,2\n")
    jaxscout.Results([result], [True]).save(tmp_path / "many")
    for name, words in {"run": "holds a checkpoint", "data.csv": "is not a jaxscout", "many": "many"}.items():
        before = (tmp_path / name).read_bytes()
        with pytest.raises(ValueError, match=words):
            result.save(tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
    with pytest.raises(ValueError, match="not a regular file"):
        result.save(tmp_path)
    (tmp_path / "empty").touch()
    result.save(tmp_path / "empty")
    assert_same(jaxscout.Result.load(tmp_path / "empty"), result)
