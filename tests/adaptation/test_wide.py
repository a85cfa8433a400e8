"""Hundreds and thousands of parameters, where charts are a diagonal and a few directions."""

import re
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscout
from benchmarks import wide_models
from jaxscout import SamplingWarning
from jaxscout._numerics.backend import on_host
from jaxscout._numerics.low_rank import LowRank
from jaxscout._plan import sizes
from jaxscout.sampling._atlas_method import AtlasMethod
from tests.helpers import assert_mean, key, slow
from tests.storage.runs import Killed, assert_same, interrupt

DIM = 300
SCALES = np.geomspace(1e-3, 1e3, DIM)
AXES = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, 4)))[0].T
STRETCHES = np.array([20, 5, 0.2, 0.05])


def whitened(x):
    return x / SCALES + ((x / SCALES) @ AXES.T * (1 / STRETCHES - 1)) @ AXES


def stretched(x):
    return -jnp.sum(whitened(x) ** 2) / 2


def sample_stretched(**keywords):
    return jaxscout.sample(key(), stretched, np.zeros(DIM), target_ess=1000, **keywords)


@pytest.mark.quick
def test_the_fit_finds_the_scales_and_the_directions(tmp_path):
    result = sample_stretched(dtype="float32")
    white = whitened(result.draws)
    assert_mean(np.concatenate([white @ AXES.T, white[..., :4]], axis=2) ** 2, 1.0, max_error=0.12)
    truth = DIM / 2 * np.log(2 * np.pi) + np.log(SCALES).sum() + np.log(STRETCHES).sum()
    assert abs(result.log_evidence - truth) < 5 * result.log_evidence_se < 0.3
    assert result.draws.dtype == np.float32 and result.num_evaluations < 150_000

    result.save(tmp_path / "result")
    loaded = jaxscout.Result.load(tmp_path / "result")
    assert_same(loaded, result)
    atlas = loaded.parameters["atlas"]
    assert isinstance(atlas, jaxscout.LowRankAtlas) and atlas.factors.directions.shape == (1, 32, DIM)
    (dense,) = atlas.choleskys
    assert (dense == np.tril(dense)).all()
    np.testing.assert_allclose(np.linalg.svd(whitened(dense.T), compute_uv=False), 1, atol=0.5)

    for form in (
        atlas,
        jaxscout.Atlas(atlas.weights, atlas.means, atlas.choleskys, atlas.degrees_of_freedom),
    ):
        algorithm = jaxscout.atlas(stretched, **loaded.parameters | {"atlas": form})
        draws = jaxscout.run_chains(key(), algorithm, jax.vmap(algorithm.init)(result.draws[:, -1]), 30)[1]
        assert_mean(np.mean(whitened(draws) ** 2, axis=2), 1.0, max_error=0.012)


@pytest.mark.parametrize("is_gaussian", [True, *slow(False)])
def test_two_modes_get_their_weights(is_gaussian):
    dim, logdensity_fn = wide_models.two_modes(1000 if is_gaussian else DIM, is_gaussian)
    result = jaxscout.sample(key(), logdensity_fn, np.zeros(dim), target_ess=2000)
    assert_mean(result.draws.mean(axis=2) < 0, 0.3, max_error=0.02)
    assert len(result.modes) == 2 and abs(result.log_evidence) < 5 * result.log_evidence_se


def test_modes_that_lie_closer_than_a_typical_draw_are_told_apart():
    def logdensity_fn(x):
        return jnp.logaddexp(np.log(0.3) - 6 * x[7], np.log(0.7) + 6 * x[7]) - x @ x / 2

    result = jaxscout.sample(key(), logdensity_fn, np.zeros(DIM), target_ess=1000)
    assert_mean(result.draws[..., 7] < 0, 0.3, max_error=0.02)


@pytest.mark.slow
def test_modes_that_no_jump_can_weigh_are_a_warning():
    def logdensity_fn(x):
        rough = jax.scipy.stats.t.logpdf(x - 10, 3).sum()
        return jnp.logaddexp(rough, jax.scipy.stats.norm.logpdf(x + 10).sum())

    with pytest.warns(SamplingWarning) as caught:
        result = jaxscout.sample(
            key(), logdensity_fn, np.zeros(1000), num_chains=16, num_warmup=128, num_draws=100
        )
    assert result.search.num_peaks > 1
    assert any("mix poorly" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_both_forms_of_a_hierarchical_model_agree(float64):
    first, second = (
        jaxscout.sample(key(index), fn, np.zeros(dim), target_ess=1000).draws[..., :4].mean(axis=1)
        for index, (dim, fn) in enumerate(wide_models.hierarchical(DIM, form) for form in (True, False))
    )
    assert_mean((first - second)[:, None], 0.0, max_error=0.005)


@pytest.mark.slow
def test_nothing_is_as_large_as_a_dense_matrix():
    dim = 12_000
    tracemalloc.start()
    try:
        result = jaxscout.sample(key(), lambda x: -x @ x / 2, np.zeros(dim), target_ess=100)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < result.draws.itemsize * dim**2 and result.num_evaluations < 4 * dim


@pytest.mark.slow
@pytest.mark.parametrize(("stage", "after"), [("warm_up", 3), ("draw", 1)])
def test_a_run_resumes(stage, after, tmp_path, monkeypatch):
    interrupt(monkeypatch, AtlasMethod, stage, after)
    with pytest.raises(Killed):
        sample_stretched(checkpoint=tmp_path / "run")
    assert_same(sample_stretched(checkpoint=tmp_path / "run"), sample_stretched())


@pytest.mark.slow
def test_a_checkpoint_with_dense_charts_resumes(tmp_path, monkeypatch):
    def run():
        keywords = {"target_ess": 500, "options": {"effort": 0.1}, "checkpoint": tmp_path / "run"}
        return jaxscout.sample(key(), lambda x: -x @ x / 2, np.zeros(201), **keywords)

    interrupt(monkeypatch, AtlasMethod, "draw", after=1)
    with monkeypatch.context() as earlier, pytest.raises(Killed):
        earlier.setattr(sizes, "DENSE_DIM", 1000)
        run()
    result = run()
    assert type(result.parameters["atlas"]) is jaxscout.Atlas
    assert_mean(np.mean(result.draws**2, axis=2), 1.0, max_error=0.02)


@pytest.mark.slow
def test_the_pure_adaptation():
    dim, logdensity_fn = wide_models.two_modes(DIM)
    (states, parameters), info = jaxscout.atlas_adaptation(logdensity_fn, num_chains=32).run(
        key(), jnp.zeros(dim)
    )
    draws = jaxscout.run_chains(key(1), jaxscout.atlas(logdensity_fn, **parameters), states, 100)[1]
    assert info.num_charts == 2 and info.is_survey_finished
    assert_mean(draws.mean(axis=2) < 0, 0.3, max_error=0.02)


def test_long_columns_meet_the_same_factor_on_the_host():
    rng = np.random.default_rng(0)
    directions = np.linalg.qr(rng.normal(size=(2, 2000, 3)))[0].mT
    factors = LowRank(rng.uniform(1, 2, (2, 2000)), directions, rng.uniform(0.1, 9, (2, 3)))
    columns = rng.normal(size=(2000, 5))
    for factor in (factors, factors.inverse(), jax.tree.map(lambda leaf: leaf[0], factors)):
        with on_host():
            product = factor @ columns
        np.testing.assert_allclose(product, factor @ jnp.asarray(columns), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rest", "doubt"),
    [
        (lambda x: -(x[0] ** 2) / 2, "improper"),
        (lambda x: -(x[0] ** 2) / 2 - jax.nn.softplus(x[1]), "improper"),
        (lambda x: -((x[0] + x[1]) ** 2) / 2, "improper|not converged"),
    ],
    ids=["flat", "plateau", "ridge"],
)
def test_an_improper_density_is_a_warning(rest, doubt):
    def logdensity_fn(x):
        return rest(x[-2:]) - jnp.sum((x[:-2] / SCALES[2:]) ** 2) / 2

    with pytest.warns(SamplingWarning) as caught:
        jaxscout.sample(key(), logdensity_fn, np.zeros(DIM), target_ess=400, max_evaluations=300_000)
    assert any(re.search(doubt, str(warning.message)) for warning in caught)
