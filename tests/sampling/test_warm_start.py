"""Beginning from an earlier result."""

import chex
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxscout
from benchmarks import hierarchies
from jaxscout.sampling._atlas_method import AtlasMethod
from tests.helpers import SEED, assert_mean
from tests.storage.runs import FIXTURES, Killed, assert_same, interrupt, two_bumps


def two_modes(x, centres, logit):
    return jnp.logaddexp(logit - jnp.sum((x - centres[0]) ** 2) / 2, -jnp.sum((x - centres[1]) ** 2) / 2)


def in_numpy(x, centres, logit):
    return np.logaddexp(logit - np.sum((x - centres[0]) ** 2, -1) / 2, -np.sum((x - centres[1]) ** 2, -1) / 2)


DENSITIES = {"gradient": two_modes, "none": jaxscout.black_box(in_numpy, vectorized=True)}


def run(kind, centres, logit, seed=1, **keywords):
    return jaxscout.sample(
        SEED + seed,
        DENSITIES[kind],
        np.zeros(3),
        args=(np.array(centres), logit),
        target_ess=700,
        **keywords,
    )


def assert_right(result, centres, logit):
    is_first = np.abs(result.draws.mean(axis=2) - centres[0]) < np.abs(result.draws.mean(axis=2) - centres[1])
    assert_mean(is_first, special.expit(logit), max_error=0.03)
    assert_mean(result.draws - np.where(is_first, *centres)[..., None], 0, max_error=0.06)
    truth = np.logaddexp(logit, 0) + 1.5 * np.log(2 * np.pi)
    assert abs(result.log_evidence - truth) < 5 * result.log_evidence_se < 0.2


@pytest.mark.parametrize("kind", DENSITIES)
def test_a_small_change_is_right_and_spares_the_fits(kind, tmp_path):
    run(kind, [-5, 5], 0.0, seed=0).save(tmp_path / "earlier")
    warm = run(kind, [-5.1, 5.2], 0.3, warm_start=jaxscout.Result.load(tmp_path / "earlier"))
    assert_right(warm, [-5.1, 5.2], 0.3)
    assert kind == "none" or warm.num_evaluations < 0.8 * run(kind, [-5.1, 5.2], 0.3).num_evaluations


@pytest.mark.parametrize("kind", DENSITIES)
@pytest.mark.parametrize(
    ("before", "after"),
    [
        (([-5, 5], 0.0), ([12, -15], 1.0)),
        (([-5, 5], -50.0), ([-5, 5], 1.0)),
        (([-5, 5], 0.0), ([-5, 14], 0.0)),
    ],
    ids=["all moved", "a new mode", "one moved"],
)
def test_a_model_that_has_moved_far_is_still_right(kind, before, after):
    assert_right(run(kind, *after, warm_start=run(kind, *before, seed=0)), *after)


@pytest.mark.slow
def test_a_reparameterisation_is_kept():
    dim, logdensity, cdf = hierarchies.groups(100)
    cold = jaxscout.sample(SEED, lambda x: logdensity(x) + 0.1 * x[1], np.zeros(dim), target_ess=1000)
    warm = jaxscout.sample(SEED + 1, logdensity, np.zeros(dim), target_ess=1000, warm_start=cold)
    chex.assert_trees_all_equal(*(result.parameters["reparameterisation"] for result in (cold, warm)))
    assert_mean(cdf(warm.draws[..., :1]) < [0.05, 0.5], [0.05, 0.5], max_error=0.03)


def test_a_warm_run_resumes_and_is_not_taken_for_a_cold_one(tmp_path, monkeypatch):
    keywords = {"warm_start": run("gradient", [-5, 5], 0.0, seed=0), "checkpoint": tmp_path / "run"}
    interrupt(monkeypatch, AtlasMethod, "warm_up", after=1)
    with pytest.raises(Killed):
        run("gradient", [-5, 5], 0.2, **keywords)
    assert_same(
        run("gradient", [-5, 5], 0.2, **keywords),
        run("gradient", [-5, 5], 0.2, **keywords | {"checkpoint": None}),
    )
    with pytest.raises(ValueError, match="`warm_start` differs"):
        run("gradient", [-5, 5], 0.2, checkpoint=tmp_path / "run")


def test_a_result_of_an_earlier_release_serves():
    earlier = jaxscout.Result.load(FIXTURES / "atlas.v1.result")
    result = jaxscout.sample(SEED, two_bumps, {"x": 0.0}, args=(3.3,), target_ess=1000, warm_start=earlier)
    assert_mean(np.abs(result.draws["x"]), 3.3, max_error=0.05)
    with pytest.warns(jaxscout.SamplingWarning, match="saved without its `bounds`"):
        earlier.kernel(two_bumps)
    assert earlier.kernel(two_bumps, bounds=(None, None)).init({"x": 3.0}).position["x"] == 3


def test_an_unlike_result_is_refused():
    earlier = run("gradient", [-5, 5], 0.0, seed=0)
    for keywords, words in (
        ({"warm_start": earlier}, "has 3 parameters, and this model has 1"),
        ({"warm_start": earlier.parameters}, "must be a jaxscout.Result"),
        ({"warm_start": earlier, "method": "rwm"}, "for the default method"),
    ):
        with pytest.raises((TypeError, ValueError), match=words):
            jaxscout.sample(SEED, two_bumps, {"x": 0.0}, **keywords)
