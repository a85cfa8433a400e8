"""One model for many data sets."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxscout
from benchmarks import hierarchies, many
from jaxscout.sampling._atlas_method import AtlasMethod
from jaxscout.sampling.many import _job, _side_by_side
from tests.helpers import FALSE_ALARM, SEED, assert_mean, compilations, run_python
from tests.storage.runs import Killed, assert_same, interrupt

SQUARES = np.linspace(4, 30, 12)


def two_signs(position, square, noise=0.1):
    return -((position["root"] ** 2 - square) ** 2) / (2 * noise**2) - (position["root"] - 0.5) ** 2 / 8


def run(squares=SQUARES, **keywords):
    return jaxscout.sample_many(SEED, two_signs, {"root": 1.0}, (squares,), **keywords)


@pytest.fixture(scope="module")
def results():
    return run()


def test_each_set_has_its_own_modes_weights_and_evidence(results):
    assert len(results) == 12 and not results.ran_alone.any()
    for result, root in zip(results, np.sqrt(SQUARES), strict=True):
        assert_mean(result.draws["root"] > 0, special.expit(root / 4), max_error=0.6 / 400**0.5)
        np.testing.assert_allclose([mode.location["root"] for mode in result.modes], [root, -root], atol=0.01)
        heights = np.logaddexp(-((root - 0.5) ** 2) / 8, -((root + 0.5) ** 2) / 8)
        truth = heights + np.log(np.sqrt(2 * np.pi) * 0.05 / root)
        assert abs(result.log_evidence - truth) < 5 * result.log_evidence_se + 0.002 < 0.1
    assert len({(result.draws["root"][:4, :32] > 0).tobytes() for result in results}) == 12


def test_a_broken_set_spoils_no_other_and_new_data_compile_nothing(results):
    squares = np.where(np.isin(range(12), [0, 5]), np.nan, SQUARES)
    with compilations() as seen, pytest.warns(jaxscout.SamplingWarning, match="2 of the 12 data sets.*0, 5"):
        again = run(squares)
    assert not seen and again.doubtful == [0, 5] and np.isnan(again[5].draws["root"]).all()
    assert "is +nan at the start" in again[0].warnings[0] and "Warning for set 0" in repr(again)
    for index in (1, 4, 11):
        assert_same(again[index], results[index])
    with pytest.raises(ValueError, match="no kernel"):
        again[0].kernel(two_signs)


def test_the_table_and_the_file(results, tmp_path):
    table = results.to_pandas()
    assert list(table.index) == list(range(12)) and (table["ess_bulk"] >= 400).all()
    assert table.loc[3, "root mean"] == pytest.approx(results[3].draws["root"].mean(), abs=1e-5)
    assert (table["num_modes"] == 2).all() and "<table>" in results[:2]._repr_html_()
    results.save(path := tmp_path / "many")
    for saved, loaded in zip(results, jaxscout.Results.load(path), strict=True):
        assert_same(saved, loaded)
    with pytest.raises(ValueError, match=r"Results\.load"):
        jaxscout.Result.load(path)
    with pytest.raises(ValueError, match="would destroy"):
        results[0].save(path)
    results[0].save(tmp_path / "one")
    with pytest.raises(ValueError, match=r"Result\.load"):
        jaxscout.Results.load(tmp_path / "one")


def test_a_checkpoint_keeps_the_finished_sets(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_job, "BATCHES_IN_A_CHUNK", 1)
    squares, chunks, original = np.tile(SQUARES, 50), [], _side_by_side.SideBySide.run

    def second_fails(self, indices):
        chunks.append(indices)
        if len(chunks) == 2:
            raise Killed
        return original(self, indices)

    monkeypatch.setattr(_side_by_side, "sets_in_a_batch", lambda *_: 16)
    monkeypatch.setattr(_side_by_side.SideBySide, "run", second_fails)
    with pytest.raises(Killed):
        run(squares[:40], checkpoint=tmp_path / "run")
    resumed = run(squares[:40], checkpoint=tmp_path / "run", progress=True)
    assert [chunk[0] for chunk in chunks] == [0, 16, 16, 32] and "/40 data sets" in capsys.readouterr().err
    for first, second in zip(resumed, run(squares[:40]), strict=True):
        assert_same(first, second)
    for changed, words in (({"squares": squares[1:41]}, "model"), ({"target_ess": 800}, "budget")):
        with pytest.raises(ValueError, match=f"is from another {words}"):
            run(**{"squares": squares[:40], "checkpoint": tmp_path / "run"} | changed)


@pytest.mark.slow
def test_bounds_angles_a_prior_shared_data_and_sizes():
    def logdensity(x, data, is_doubled):
        return (
            4 * jnp.cos(x[0] - data["angle"])
            + data["count"] * jnp.log(x[1])
            - (2 if is_doubled else 1) * x[1]
        )

    class Prior:
        def sample(self, rng_key):
            return jax.random.uniform(rng_key, (2,)) * 3

    data = {"angle": np.linspace(-3.1, 3.1, 8), "count": np.arange(8)}
    sizes = {"num_chains": 8, "num_draws": 300, "thin": 2, "target_ess": None, "max_evaluations": 600_000}
    box = {
        "bounds": (np.array([-np.pi, 0]), np.array([np.pi, np.inf])),
        "periodic": [True, False],
        "prior": Prior(),
    }
    results = jaxscout.sample_many(SEED, logdensity, [0, 1], (data,), args=(True,), **sizes, **box)
    assert not results.ran_alone.any()
    for result, angle, count in zip(results, *data.values(), strict=True):
        assert result.draws.shape == (8, 300, 2) and result.num_evaluations <= 600_000
        assert_mean(np.cos(result.draws[..., 0] - angle), special.i1(4) / special.i0(4), max_error=0.01)
        assert_mean(result.draws[..., 1], (count + 1) / 2, max_error=0.06)


@pytest.mark.slow
def test_a_set_with_too_many_modes_runs_alone_within_the_cap():
    def comb(x, depth):
        return depth * jnp.cos(2 * jnp.pi * x) - x**2 / 72

    results = jaxscout.sample_many(SEED, comb, 0.0, (np.array([0.0] * 7 + [6.0]),), max_evaluations=2_000_000)
    assert list(results.ran_alone) == [False] * 7 + [True] and results[7].num_evaluations <= 2_000_000
    assert abs(results[7].draws.std() - 6) < 5 * 6 / np.sqrt(2 * 400) and len(results[7].modes) > 16


@pytest.mark.slow
def test_the_neck_of_a_centred_hierarchy_is_reached():
    dim, logdensity, cdf = hierarchies.groups(10)
    results = jaxscout.sample_many(SEED, lambda x, _: logdensity(x), np.zeros(dim), (np.zeros(8),))
    shares = np.array([[np.mean(cdf(result.draws[..., 0]) < 0.05)] for result in results])
    assert_mean(shares, 0.05, max_error=0.012)


@pytest.mark.slow
def test_mixtures_are_weighed_and_calibrated():
    truths, data = many.simulate(64, SEED)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxscout.SamplingWarning)
        results = jaxscout.sample_many(SEED, many.mixture, np.zeros(4), (data,))
    draws = [result.draws for result in results]
    assert np.abs([many.weight_error(one) for one in draws]).max() < 5 * 0.5 / np.sqrt(400)
    assert many.calibration(draws, truths) > FALSE_ALARM and results.ran_alone.mean() < 0.1
    assert many.calibration([one + np.array([0, 0, 0.3, 0]) for one in draws], truths) < FALSE_ALARM


@pytest.mark.slow
def test_a_mesh_shares_out_the_sets():
    program = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
from tests.sampling.test_many import *
results = run(mesh=jax.make_mesh((2,), ("sets",)))
assert results[0].draws["root"].dtype == np.float64
test_each_set_has_its_own_modes_weights_and_evidence(results)
"""
    run_python("-c", program)


@pytest.mark.parametrize("keywords", [{"method": "rwm", "options": {"scale": 2.0}}, {}])
def test_what_lockstep_cannot_serve_runs_one_by_one(keywords):
    def normal(x, mean):
        return -((x - mean) ** 2) / 2

    density = normal if keywords else jaxscout.black_box(normal, vectorized=True)
    results = jaxscout.sample_many(SEED, density, 0.0, (list(range(8)),), **keywords)
    assert results.ran_alone.all()
    assert_mean(np.array([[result.draws.mean() - mean] for mean, result in enumerate(results)]), 0, 0.04)


@pytest.mark.parametrize(
    ("batched_args", "words"),
    [
        (SQUARES, r"must be a tuple.*ndarray"),
        ((), "with no array"),
        ((SQUARES, 0.1), r"`batched_args\[1\]` must be an array.*`args`"),
        ((SQUARES, np.ones(3)), r"12 in `batched_args\[0\]`, 3 in"),
        ((SQUARES[:0],), "one or more data sets"),
        ((np.ma.masked_less(SQUARES, 5),), "masked array"),
        ((SQUARES * np.nan,), "nan at the start"),
    ],
)
def test_bad_data_are_named(batched_args, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxscout.sample_many(SEED, two_signs, {"root": 1.0}, batched_args)


def test_ctrl_c_gives_the_sets_that_have_finished(monkeypatch):
    interrupt(monkeypatch, AtlasMethod, "start", after=2, error=KeyboardInterrupt)
    with pytest.warns(jaxscout.SamplingWarning, match="2 of the 4 data sets"):
        results = run(SQUARES[:4])
    assert [bool(np.isfinite(result.draws["root"]).all()) for result in results] == [True, True, False, False]


def rate_model(counts, scale):
    rate = numpyro.sample("rate", dist.Exponential(1 / scale))
    with numpyro.plate("row", len(counts)):
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)
    numpyro.deterministic("wait", 1 / rate)


@pytest.mark.slow
def test_a_numpyro_model_on_sets_of_unequal_length():
    rng = np.random.default_rng(0)
    sets = [rng.poisson(number + 1, 9 if number == 3 else 5) for number in range(10)]
    results = jaxscout.sample_many(SEED, rate_model, None, (sets,), args=(4,))
    assert results.ran_alone.tolist() == [number == 3 for number in range(10)]
    for result, counts in zip(results, sets, strict=True):
        shape, rate = counts.sum() + 1, len(counts) + 1 / 4
        assert_mean(result.draws["rate"], shape / rate, max_error=0.08 * shape**0.5 / rate)
        np.testing.assert_allclose(result.draws["wait"] * result.draws["rate"], 1)
        truth = special.gammaln(shape) - shape * np.log(rate) - np.log(4) - special.gammaln(counts + 1).sum()
        assert abs(result.log_evidence - truth) < 5 * result.log_evidence_se < 0.1
    data = results.to_arviz(log_likelihood=True)
    assert data.posterior["rate"].dims == ("chain", "draw", "data_set")
    np.testing.assert_array_equal(data.observed_data["counts"][7], [*sets[7], *[np.nan] * 4])
    rates, terms = data.posterior["rate"].values[..., 7], data.log_likelihood["counts"].values[:, :, 7, 0]
    np.testing.assert_allclose(terms, stats.poisson.logpmf(sets[7][0], rates))


def test_a_density_on_sets_of_unequal_length_and_a_list_that_reads_two_ways():
    def logdensity_fn(mean, values, sd):
        return -jnp.sum((values - mean) ** 2) / (2 * sd**2)

    results = jaxscout.sample_many(SEED, logdensity_fn, 0.0, ([[1, 3], [5, 6, 7]], np.array([1, 2])))
    assert_mean(results.to_arviz().posterior["x"].values, [2, 6], max_error=0.1)
    with pytest.raises(ValueError, match=r"list of 2 arrays of one length.*`np.stack`.*a tuple"):
        jaxscout.sample_many(SEED, logdensity_fn, 0.0, ([np.ones(3), np.ones(3)],))
