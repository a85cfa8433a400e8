"""Integers in `sample`, against exact sums."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jax_stats
from scipy import special, stats

import jaxscout
from benchmarks import integers
from jaxscout.sampling._atlas_method import AtlasMethod
from tests.helpers import SEED, assert_evidence, assert_mean, key, slow
from tests.storage.runs import Killed, assert_same, interrupt

BINOMIAL = {
    "bounds": ({"size": 27, "chance": 0}, {"size": None, "chance": 1}),
    "integer": {"size": True, "chance": False},
}
# A prior whose tail falls as the square of the size.
SIZES = np.arange(200_000)
EXACT = integers.binomial_size(np.log(27 / ((SIZES + 1e-9) * (SIZES + 1))))


def binomial(position):
    size = position["size"]
    assert size.dtype.kind == "i"
    return (
        jnp.log(27 / size / (size + 1))
        + jax_stats.binom.logpmf(integers.COUNTS, size, position["chance"]).sum()
    )


def sample_binomial(logdensity_fn=binomial, **keywords):
    return jaxscout.sample(SEED, logdensity_fn, {"size": 40, "chance": 0.5}, **BINOMIAL | keywords)


def assert_sizes(draws):
    limits = np.array([27, 35, 60, 200])
    assert draws.dtype.kind == "i"
    assert_mean(draws[..., None] <= limits, EXACT.chances.cumsum()[limits], max_error=0.02)


@pytest.fixture(scope="module")
def result():
    return sample_binomial()


def test_a_count_with_no_upper_bound_that_is_tied_to_a_chance(result):
    assert_sizes(result.draws["size"])
    assert_evidence(result, EXACT.log_evidence)
    assert result.summary()["size"]["ess_bulk"] > 2000 and result.modes[0].location["size"].dtype.kind == "i"
    with jax.enable_x64(True):
        np.testing.assert_allclose(
            jax.vmap(jax.vmap(binomial))(result.draws), result.stats["logdensity"], 1e-8
        )


@pytest.mark.slow
def test_the_frozen_kernel_moves_integers_after_saving(result, tmp_path):
    result.save(tmp_path / "result")
    algorithm = jaxscout.Result.load(tmp_path / "result").kernel(binomial)
    states = jax.vmap(algorithm.init)(jax.tree.map(lambda leaf: leaf[:, -8:].ravel(), result.draws))
    draws = jaxscout.run_chains(key(), algorithm, states, 64)[1]
    assert_sizes(np.asarray(draws["size"]))


def test_a_checkpoint_resumes(result, tmp_path, monkeypatch):
    for stage in ("warm_up", "draw"):
        with monkeypatch.context() as patch, pytest.raises(Killed):
            interrupt(patch, AtlasMethod, stage, 3)
            sample_binomial(checkpoint=tmp_path / "run")
    assert_same(sample_binomial(checkpoint=tmp_path / "run"), result)


@pytest.mark.parametrize("keywords", [{}, *slow({"dtype": "float32"})])
def test_a_change_point(keywords):
    counts, exact = integers.change_point()

    def logdensity_fn(position):
        rates = position["rates"][1 * (np.arange(len(counts)) >= position["change"])]
        return (
            jax_stats.poisson.logpmf(counts, rates).sum() - position["rates"].sum() - np.log(len(counts) + 1)
        )

    support = {
        "bounds": (0, {"change": len(counts), "rates": None}),
        "integer": {"change": True, "rates": False},
    }
    result = jaxscout.sample(SEED, logdensity_fn, {"change": 0, "rates": np.ones(2)}, **support, **keywords)
    assert_mean(result.draws["change"], exact.chances @ np.arange(len(counts) + 1), max_error=0.3)
    assert_evidence(result, exact.log_evidence)


def test_a_black_box_gets_integers():
    def logdensity_fn(position):
        assert position.dtype.kind == "i"
        return stats.poisson.logpmf(position, [0.5, 30]).sum(axis=-1)

    result = jaxscout.sample(
        SEED, jaxscout.black_box(logdensity_fn, vectorized=True), [1, 1], bounds=(0, None), integer=True
    )
    assert_mean(result.draws, [0.5, 30], max_error=0.2)
    assert_evidence(result, 0)


@pytest.mark.slow
def test_both_phases_of_a_lattice_that_no_single_flip_crosses():
    side, coupling, field = 5, 0.7, 0.02
    rows = np.array([*itertools.product([-1, 1], repeat=side)])

    def log_sum(field):
        """By the transfer matrix."""
        own = coupling * np.sum(rows * np.roll(rows, 1, 1), axis=1) + field * rows.sum(axis=1)
        return np.log(
            np.sum(np.linalg.eigvalsh(np.exp(coupling * rows @ rows.T + (own[:, None] + own) / 2)) ** side)
        )

    def logdensity_fn(bits):
        spins = 2 * bits - 1
        return jnp.sum(spins * (coupling * (jnp.roll(spins, 1, 0) + jnp.roll(spins, 1, 1)) + field))

    result = jaxscout.sample(SEED, logdensity_fn, np.zeros((side, side)), bounds=(0, 1), integer=True)
    spin = (log_sum(field + 1e-6) - log_sum(field - 1e-6)) / 2e-6 / side**2
    assert_mean(2 * result.draws.mean(axis=(2, 3)) - 1, spin, max_error=0.03)
    assert abs(result.log_evidence - log_sum(field)) < 5 * result.log_evidence_se < 1.5
    assert [mode.location.mean().round() for mode in result.modes] == [1, 0]
    assert abs(result.modes[0].weight - (1 + spin) / 2) < 5 * result.mode_weight_se[0] + 0.01


@pytest.mark.slow
def test_selection_among_collinear_predictors():
    design, response, exact = integers.selection(12)

    def logdensity_fn(position):
        is_in, slopes = position["is_in"], position["slopes"]
        prior = jax_stats.bernoulli.logpmf(is_in, 0.2).sum() + jax_stats.norm.logpdf(slopes).sum()
        return prior + jax_stats.norm.logpdf(response, design @ (is_in * slopes)).sum()

    support = {
        "bounds": tuple({"is_in": side, "slopes": None} for side in (0, 1)),
        "integer": {"is_in": True, "slopes": False},
    }
    result = jaxscout.sample(
        SEED, logdensity_fn, dict.fromkeys(("is_in", "slopes"), np.zeros(12)), target_ess=800, **support
    )
    is_open = np.abs(exact.chances - 0.5) < 0.495
    assert_mean(result.draws["is_in"][..., is_open], exact.chances[is_open], max_error=0.025)
    assert is_open.sum() > 9 and result.draws["is_in"][..., ~is_open].mean() > 0.98
    assert abs(result.log_evidence - exact.log_evidence) < 5 * result.log_evidence_se < 0.5


def test_a_total_that_the_density_fixes_is_kept_while_the_parts_move():
    chances = np.array([0.2, 0.3, 0.5])

    def logdensity_fn(counts):
        return jnp.where(
            counts.sum() == 6,
            counts @ np.log(chances) - jax.scipy.special.gammaln(counts + 1).sum(),
            -jnp.inf,
        )

    result = jaxscout.sample(SEED, logdensity_fn, [6, 0, 0], bounds=(0, 6), integer=True)
    assert_mean(result.draws, 6 * chances, max_error=0.04)
    assert abs(result.log_evidence + special.gammaln(7)) < 5 * result.log_evidence_se < 0.25


@pytest.mark.parametrize(
    ("start", "keywords", "words"),
    [
        (0.5, {}, "x is `integer`, so its start .* whole number"),
        (4, {"bounds": (0, 3)}, "must lie between 0.0 and 3.0"),
        ([0, 0], {"integer": np.array([True, False])}, "only a part of x.*leaf of their own"),
        (0, {"integer": 1}, "`integer` must be one boolean"),
        ({"a": 0}, {"integer": {"b": True}}, "`integer` must be one boolean, or have the structure"),
        (0, {"bounds": (0, 3), "periodic": True}, "both `integer` and `periodic`"),
    ],
)
def test_bad_arguments_are_named(start, keywords, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxscout.sample(SEED, lambda position: 0.0, start, **{"integer": True} | keywords)
