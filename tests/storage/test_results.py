"""Saved results."""

import collections

import chex
import numpy as np
import pytest
from hypothesis import given

import jaxscout
from jaxscout._storage import trees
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


@seeded
@given(positions)
def test_any_pytree_survives_storage(position):
    stored = {}
    chex.assert_trees_all_equal(trees.decode(trees.encode(position, stored), stored), position, strict=True)
