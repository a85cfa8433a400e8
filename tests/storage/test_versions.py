"""Files of every released version open, and the stored names do not follow the code's."""

import functools
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxscout
from jaxscout._moves.chains import Chains
from jaxscout._storage import migrations, records, schema
from jaxscout.sampling import _atlas_method
from tests.helpers import assert_mean, slow
from tests.storage import released_models as released
from tests.storage.released_calls import CENTRES, VERSION_2, VERSION_3, VERSION_4, sample_many, unpacked
from tests.storage.runs import FIXTURES, Killed, assert_same, interrupt, run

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
    stored = [record["draws/points"] for record in records.read(tmp_path / path) if "draws/points" in record]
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


def assert_resumes(name, folder, sample):
    """Returns the result, whose first draws are those that the file holds."""
    path = Path(shutil.copy(FIXTURES / f"{name}_drawing.v1.checkpoint", folder))
    (stored,) = [record["draws/is_accepted"] for record in records.read(path) if "draws/points" in record]
    result = sample(checkpoint=path, **released.SMALL)
    np.testing.assert_array_equal(result.stats["is_accepted"][:, : stored.shape[1]], stored)
    return result


def test_a_version_1_checkpoint_with_args_and_bounds_resumes(tmp_path):
    sample = functools.partial(jaxscout.sample, 1, released.gamma, 1.0, **released.BOUNDED)
    assert_mean(assert_resumes("bounded", tmp_path, sample).draws, 4.5, max_error=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Continuous inference poorly handles circular")
def test_version_1_checkpoints_of_numpyro_models_resume(tmp_path):
    sample = functools.partial(jaxscout.sample_numpyro, 1, released.numpyro_rate, (released.DATA,))
    assert_mean(assert_resumes("numpyro", tmp_path, sample).draws["rate"], 6 / 9, max_error=0.01)
    sample = functools.partial(jaxscout.sample_numpyro, 1, released.numpyro_angle)
    assert_mean(
        np.cos(assert_resumes("numpyro_angle", tmp_path, sample).draws["angle"] - 1), 0.8635, max_error=0.01
    )


def resumed(name, folder, sample, version=2):
    """The result of a checkpoint, whose first draws are those that the file holds."""
    path = unpacked(f"{name}.v{version}.checkpoint", folder)
    chunks = [record for record in records.read(path) if "draws/points" in record]
    result = sample(checkpoint=path)
    assert bool(chunks) != name.endswith("warmup")
    if chunks:
        points, flags = (
            np.concatenate([chunk[f"draws/{field}"] for chunk in chunks], axis=1)
            for field in ("points", "is_accepted")
        )
        np.testing.assert_array_equal(result.stats["is_accepted"][:, : flags.shape[1]], flags)
        if isinstance(result.draws, np.ndarray) and result._learnt.box is None:
            np.testing.assert_array_equal(result.draws[:, : points.shape[1]], points)
    return result


@pytest.mark.filterwarnings("ignore:The budget `max_evaluations` ran out during warm-up")
@pytest.mark.parametrize(
    "name",
    [
        *("budget_warmup", "budget_drawing", "black_box_warmup", "black_box_drawing", "low_rank_drawing"),
        *("capped_finished", "prior_drawing", "series_drawing", "walk_drawing", "black_box_walk_drawing"),
        *slow("ladder_warmup", "ladder_drawing", "default_warmup", "default_drawing", "loop_drawing"),
        *slow("circle_drawing", "numpyro_drawing", "numpyro_finished", "black_box_walk_warmup"),
        *slow("scout_finite_warmup", "scout_finite_drawing"),
    ],
)
def test_version_2_checkpoints_resume(name, tmp_path):
    sample, statistic, truth = VERSION_2[name.rsplit("_", 1)[0]]
    assert_mean(statistic(resumed(name, tmp_path, sample).draws), truth, max_error=0.06 * truth)


@pytest.mark.quick
@pytest.mark.parametrize("name", ["numpyro", "circle", "black_box", "scout_finite", "ladder"])
def test_version_2_results_load_whole(name, tmp_path):
    result, (_, statistic, truth) = (
        jaxscout.Result.load(unpacked(f"{name}.v2.result", tmp_path)),
        VERSION_2[name],
    )
    assert_mean(statistic(result.draws), truth, max_error=0.06 * truth)
    assert result.parameters and "chains of" in str(result)
    assert (name == "ladder") == bool(result.search and result.search.num_rungs)
    if name == "numpyro":
        np.testing.assert_array_equal(result.to_arviz().observed_data["data"], released.DATA)


@pytest.mark.quick
def test_a_version_2_result_loads():
    result = jaxscout.Result.load(FIXTURES / "low_rank.v2.result")
    assert result.draws.shape[::2] == (4, 201) and result.search.num_peaks == 1
    assert result.log_evidence == pytest.approx(201 / 2 * np.log(2 * np.pi), abs=0.2)
    np.testing.assert_allclose(result.parameters["atlas"].choleskys[0], np.eye(201), atol=0.05)


def of_version(version, *names, marks=()):
    return [pytest.param(version, name, marks=marks) for name in names]


CALLS = {3: VERSION_3, 4: VERSION_4}
IN_BOTH = (
    *("symmetric_warmup", "symmetric_drawing", "mapped_warmup"),
    *("black_box_warmup", "black_box_drawing", "factored_drawing"),
)
SLOW_IN_BOTH = ("latent_drawing", "ladder_drawing", "scout_finite_drawing")


@pytest.mark.filterwarnings("ignore:The check for missed modes was inconclusive")
@pytest.mark.parametrize(
    ("version", "name"),
    [
        *of_version(3, *IN_BOTH, "mapped_drawing", "circle_drawing", "factored_warmup"),
        *of_version(3, "unsized_drawing", "bounded_black_box_drawing", "narrow_start_drawing"),
        *of_version(3, *SLOW_IN_BOTH, "numpyro_drawing", marks=pytest.mark.slow),
        *of_version(4, *IN_BOTH, "series_drawing", "integers_warmup", "integers_drawing"),
        *of_version(4, *SLOW_IN_BOTH, marks=pytest.mark.slow),
    ],
)
def test_later_checkpoints_resume(version, name, tmp_path):
    sample, statistic, truth = CALLS[version][name.rsplit("_", 1)[0]]
    assert_mean(statistic(resumed(name, tmp_path, sample, version).draws), truth, max_error=0.06 * truth)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("version", "name", "learnt"),
    [
        (3, "symmetric", "symmetry"),
        (3, "factored", "factored"),
        (3, "mapped", "reparameterisation"),
        (3, "numpyro", "reparameterisation"),
        (3, "circle", "periods"),
        (4, "symmetric", "symmetry"),
        (4, "factored", "factored"),
        (4, "series", "reparameterisation"),
        (4, "numpyro", "reparameterisation"),
        (4, "integers", "integers"),
    ],
)
def test_later_results_load_whole(version, name, learnt, tmp_path):
    _, statistic, truth = CALLS[version][name]
    result = jaxscout.Result.load(unpacked(f"{name}.v{version}.result", tmp_path))
    assert_mean(statistic(result.draws), truth, max_error=0.06 * truth)
    assert learnt in result.parameters and result.mode_labels.shape == result.stats["logdensity"].shape
    if name == "symmetric":
        assert result.aligned_draws.std(axis=(0, 1)).max() < 0.5 < result.draws.std(axis=(0, 1)).min()


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize("kind", ["result", *slow("checkpoint")])
def test_files_of_many_data_sets_open(kind, version, tmp_path):
    path = unpacked(f"many.v{version}.{kind}", tmp_path)
    results = jaxscout.Results.load(path) if kind == "result" else sample_many(checkpoint=path)
    for result, centre in zip(results, CENTRES, strict=True):
        assert_mean(result.draws, centre, max_error=0.06)


def test_an_older_checkpoint_is_migrated_as_it_is_read_and_rewritten_once_it_grows(tmp_path, monkeypatch):
    path = tmp_path / "run"
    interrupt(monkeypatch, _atlas_method.AtlasMethod, "draw", after=2)
    with pytest.raises(Killed):
        run(path)

    def mark(record):
        assert "marked" not in record, "a record was migrated twice"
        return record | {"marked": np.True_}

    monkeypatch.setitem(migrations.STEPS, migrations.VERSION, mark)
    monkeypatch.setattr(migrations, "VERSION", migrations.VERSION + 1)
    assert_same(run(path), run())
    assert path.read_bytes()[8] == migrations.VERSION
    assert_same(run(path), run())


def test_a_field_that_no_migration_supplies_is_refused():
    with pytest.raises(KeyError, match="'states/logdensity' is missing"):
        schema.unpack(schema.pack(states={"points": 0}), "states", Chains)
