"""What is said of runs whose draws are made up, so that the truth is known."""

import numpy as np
import pytest

from jaxscout.benchmark._disagreement import disagreement
from jaxscout.benchmark._measuring import KEPT_DRAWS, Run
from tests.helpers import SEED


def findings_on(dim=3, **samplers):
    """Each sampler is ``(shares, r_hat)``: each run's share in a mode at 10 in the last coordinate."""
    rng, runs = np.random.default_rng(SEED), {}
    for name, (shares, r_hat, *fall) in samplers.items():
        runs[name] = []
        for share in shares:
            rows, is_far = rng.normal(size=(KEPT_DRAWS, dim)), rng.random(KEPT_DRAWS) < share
            heights = -np.sum(rows**2, axis=1) / 2 - sum(fall) * is_far
            rows[:, -1] += 10 * is_far
            runs[name].append(
                Run(1, 0, 1, KEPT_DRAWS if r_hat < 1.1 else 5, r_hat, np.nan, None, (), rows, heights)
            )
    return disagreement(runs, [f"x[{index}]" for index in range(dim)])


@pytest.mark.parametrize("dim", [1, 200])
def test_runs_that_agree_make_one_region(dim):
    found = findings_on(dim, a=([0.3] * 4, 1), b=([0.3] * 4, 1))
    assert found.regions == ["anywhere"] and not found.findings


@pytest.mark.parametrize(("dim", "share"), [(2, 0.04), (200, 0.3)])
def test_a_light_mode_or_one_in_a_single_coordinate_is_seen(dim, share):
    found = findings_on(dim, a=([share] * 4, 1), b=([0, 0, 0, share], 1))
    assert found.missed == {"a": 0, "b": pytest.approx(0.75 * share, abs=5 * (share / 4000) ** 0.5)}
    assert "3 of 4 runs" in found.findings[0] and f"where x[{dim - 1}] > " in found.findings[0]


def test_chains_that_are_stuck_far_down_do_not_accuse_the_others():
    found = findings_on(a=([0] * 4, 1), b=([0.25, 0, 0.5, 0], 1.5, 80))
    assert found.missed == {"a": 0, "b": 0} and found.findings[0].startswith("b has")
    assert "probably stuck" in found.findings[0]


def test_a_share_from_chains_that_do_not_mix_is_not_taken_for_mass():
    found = findings_on(a=([0] * 4, 1), b=([0.25, 0.5, 0.5, 0.25], 1.5))
    assert (
        found.missed["a"] == 0 and "a has no draws" in found.findings[0] and "do not mix" in found.findings[0]
    )


def test_wrong_weights_are_told_from_missed_mass():
    found = findings_on(a=([0.1] * 4, 1), b=([0.5, 0.25, 0.5, 0.75], 1.5))
    assert found.missed == {"a": 0, "b": 0} and found.findings[0].startswith("b and a disagree on the weight")
