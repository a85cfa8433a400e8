"""The guard fails when it should."""

import numpy as np
import pytest

from benchmarks import frontier, posteriordb, records
from benchmarks.check import problems, runs
from benchmarks.frontier.problem import error
from jaxscout._moves import step

pytestmark = pytest.mark.filterwarnings("ignore::jaxscout.SamplingWarning")
GOOD = {"right": True, "warned": False, "evaluations": 1000, "error": 0.01, "mechanisms": []}


@pytest.mark.parametrize(
    ("before", "after", "fails"),
    [
        ({}, {"evaluations": 1100}, False),
        ({}, {"evaluations": 1300}, True),
        ({}, {"warned": "R-hat"}, False),
        ({}, {"right": False, "warned": "R-hat"}, True),
        ({}, {"right": None}, True),
        ({"right": None}, {"right": None}, False),
        ({"right": False, "warned": "R-hat"}, {"right": False}, True),
        ({"right": False, "warned": "R-hat"}, {"right": False, "warned": "R-hat"}, False),
    ],
)
def test_a_new_wrong_or_silent_run_or_a_clear_rise(before, after, fails):
    assert bool(runs.compare({"run": GOOD | before}, {"run": GOOD | after})[1]) == fails


def test_a_tenfold_cost_in_one_problem():
    record = records.load("check")
    assert {name.partition(",")[0] for name in record} == set(problems.PROBLEMS)
    assert not runs.compare(record, record)[1]
    dearer = {
        name: run | {"evaluations": 10 * run["evaluations"]}
        for name, run in record.items()
        if "rats," in name
    }
    assert runs.compare(record, record | dearer)[1] == ["rats: 10.00 of the record's evaluations"]


def test_a_biased_kernel(monkeypatch, float64):
    honest = runs.run_seeds("groups_10", [0])
    assert not runs.compare(honest, honest)[1]
    ((run),) = honest.values()
    assert sum(run["spent"].values()) == run["evaluations"] and "reparameterisation" in run["mechanisms"]
    offered = step._offered

    def leaning(*arguments):
        proposal, frames = offered(*arguments)
        lean = (proposal.points[0] - arguments[-1].points[0]) / 2
        return proposal._replace(correction=proposal.correction + lean), frames

    monkeypatch.setattr(step, "_offered", leaning)
    assert "right -> wrong" in runs.compare(honest, runs.run_seeds("groups_10", [0]))[1][0]


def test_missing_data(monkeypatch, tmp_path):
    monkeypatch.setattr(posteriordb, "ROOT", tmp_path)
    assert "JAXSCOUT_POSTERIORDB" in runs.compare({}, runs.run_seeds("rats", [0]))[1][0]


def test_a_frontier_truth_passes_its_own_draws_and_fails_those_of_one_mode(float64):
    target, truth = frontier.load("students_50")
    draws = target.draw_reference(np.random.default_rng(0))[0][::16]
    assert error(target, truth, draws) < 5 / len(draws) ** 0.5 < 1 < error(target, truth, draws[:400])
