"""Sampling corrects a poor warm-up, and a run that cannot reach its target ends early."""

import numpy as np
import pytest

import jaxscout
from benchmarks import hierarchies
from jaxscout._numerics.backend import accelerator_form
from jaxscout._warmup import policy
from jaxscout.sampling import _atlas_method
from tests.adaptation.test_search import pair
from tests.helpers import assert_mean, key
from tests.storage.runs import Killed, assert_same, interrupt

DIM, DENSITY, CDF = hierarchies.groups(100)


def run(**keywords):
    return jaxscout.sample(
        key(), DENSITY, np.zeros(DIM), **{"target_ess": 2000, "progress": False} | keywords
    )


@pytest.fixture
def blind_rounds(monkeypatch):
    """So that only a review can find the funnel."""
    wants = policy._wants_reparameterisation
    monkeypatch.setattr(policy, "_wants_reparameterisation", lambda *now: now[1].num_thaws and wants(*now))


@pytest.mark.slow
def test_slow_draws_are_learnt_from_and_discarded(blind_rounds, tmp_path, monkeypatch):
    result = run()
    assert "reparameterisation" in result.parameters and not result.warnings
    levels = np.array([0.05, 0.5])
    assert_mean(CDF(result.draws[..., :1]) < levels, levels, max_error=0.02)

    interrupt(monkeypatch, _atlas_method.AtlasMethod, "freeze", after=1)
    with pytest.raises(Killed):
        run(checkpoint=tmp_path / "run")
    assert_same(run(checkpoint=tmp_path / "run"), result)


@pytest.mark.slow
def test_an_accelerator_draws_with_the_kernel_of_the_last_warm_up(blind_rounds, monkeypatch):
    launch, step_sizes = _atlas_method.launch_sweep, []

    def watched(context, path, charts, tuning, *rest):
        step_sizes.append(tuning.step_size)
        return launch(context, path, charts, tuning, *rest)

    monkeypatch.setattr(_atlas_method, "launch_sweep", watched)
    # A CPU pays for every lane of a real device's width.
    monkeypatch.setattr(_atlas_method, "DEVICE_WIDTH", 64)
    with accelerator_form():
        # With no map, a wide search would spend minutes in the funnel's neck.
        result = run(options={"effort": 0.1})
    assert step_sizes[0] != step_sizes[-1] == result.parameters["step_size"]
    assert "reparameterisation" in result.parameters and not result.warnings
    levels = np.array([0.05, 0.5])
    assert_mean(CDF(result.draws[..., :1]) < levels, levels, max_error=0.02)


@pytest.mark.filterwarnings("ignore::jaxscout.SamplingWarning")
def test_draws_that_were_returned_are_never_discarded(blind_rounds, tmp_path):
    keywords = {"checkpoint": tmp_path / "run", "target_ess": 400, "num_chains": 8}
    first, longer = (run(num_draws=count, **keywords) for count in (64, 400))
    np.testing.assert_array_equal(longer.draws[:, :64], first.draws)


def test_a_hopeless_run_ends_early_and_names_what_holds_it_back():
    with pytest.warns(jaxscout.SamplingWarning) as caught:
        result = jaxscout.sample(
            key(),
            lambda x: pair(x["stuck"]) - x["free"] ** 2,
            {"stuck": np.array([[0.0, 0], [12, 12]]), "free": np.zeros(2)},
            method="rwm",
            start_per_chain=True,
            target_ess=400,
        )
    assert result.draws["free"].shape[1] < 200 * 400 / 2 / 10
    assert any("held back by stuck (2)." in str(warning.message) for warning in caught)
