"""Each check passes on a healthy run, fails on some run, and cannot decide on another."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import jaxscout
from jaxscout import black_box
from jaxscout._density.setup import make_problem
from jaxscout._numerics.backend import on_host
from jaxscout._plan.sizes import plan_atlas
from jaxscout._report.checks.search import check_ladder
from jaxscout._search.collecting import collect_peaks
from jaxscout._search.fitting import Landscape
from jaxscout._search.peaks import Scouts, blank_peaks
from jaxscout._warmup import policy, searching
from jaxscout.sampling import _atlas_method
from tests.adaptation.test_search import pair
from tests.helpers import assert_mean, key
from tests.sampling.test_budgets import rugged


def run(density, start, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxscout.SamplingWarning)
        return jaxscout.sample(key(), density, start, **{"target_ess": 500} | keywords)


def assert_outcome(result, name, outcome, words=None):
    (line,) = [line for line in str(result).splitlines() if line.startswith(f"checks {outcome}:")]
    assert result.checks[name] == outcome and name.replace("second opinion", "annealing") in line
    assert words is None or any(words in sentence for sentence in result.warnings), result.warnings


def normal(x):
    return -(x**2).sum(axis=-1) / 2


def test_a_healthy_run_passes_every_check_and_keeps_them_when_saved(tmp_path):
    result = run(pair, [0, 0])
    assert set(result.checks.values()) == {"passed"} and len(result.checks) == 8 and not result.warnings
    result.save(tmp_path / "result")
    assert str(jaxscout.Result.load(tmp_path / "result")) == str(result)


def test_mixing():
    apart = run(pair, [[0, 0], [12, 12]], method="rwm", start_per_chain=True, num_draws=500)
    assert_outcome(apart, "mixing", "failed", "R-hat")
    assert_outcome(run(pair, [0, 0], num_draws=10), "mixing", "inconclusive", "too short")


def test_divergences(monkeypatch):
    assert_outcome(run(normal, [0.0], num_chains=2, num_draws=10), "divergences", "inconclusive")
    freeze = _atlas_method.freeze

    def with_long_steps(*arguments, **keywords):
        """They mix well, by their jumps, until a second warm-up mends them."""
        frozen = freeze(*arguments, **keywords)
        spoilt = frozen.tuning._make([np.float64(4), *np.int32([8, 1, 1, 1]), None, None])
        return frozen if frozen.num_thaws else frozen._replace(tuning=spoilt)

    def density(x):
        return x[1] - jnp.exp(x[1]) - x[0] ** 2

    monkeypatch.setattr(_atlas_method, "freeze", with_long_steps)
    assert run(density, [0.0, 0.0], target_ess=2000).stats["diverging"].mean() < 0.01
    result = run(density, [0.0, 0.0], num_warmup=200)
    assert_outcome(result, "divergences", "failed", "diverged")
    assert result.num_divergences == result.to_arviz().sample_stats["diverging"].sum() > 0


def test_precision():
    date = 2459000.5
    bounded = run(lambda x: normal((x - date) / 0.01), [date], bounds=(date - 1, date + 1), dtype="float32")
    assert_outcome(bounded, "precision", "failed", "more precision than float32")
    stuck = {"method": "rwm", "num_warmup": 0, "num_draws": 50, "dtype": "float32"}
    assert_outcome(run(lambda x: normal((x - date) / 0.01), [date + 0.25], **stuck), "precision", "failed")
    assert_outcome(run(normal, [0.0], options={"scale": 1e9}, **stuck), "precision", "inconclusive")


def failing(is_out, density=normal):
    def logdensity(x):
        if is_out(x):
            raise FloatingPointError("solver failed")
        return density(x)

    return black_box(logdensity)


def test_tails():
    assert_outcome(run(lambda x: 0 * x, 0.0, num_draws=50), "tails", "failed", "improper")
    result = run(failing(lambda x: abs(x[0]) > 50), [0.0])
    assert_outcome(result, "tails", "inconclusive")
    assert_outcome(result, "failures", "passed")
    assert result.num_failures and "solver failed" in result.first_failure and not result.warnings


@pytest.mark.parametrize(
    ("centre", "is_out", "words"),
    [
        (10, lambda x: x[0] > 5, "beside the mass"),
        (30, lambda x: abs(x - [30, 0]).max() < 7, "beside the mass"),
        (30, lambda x: x[0] > 10, "of the prior"),
    ],
    ids=["near", "rising", "much of the box"],
)
def test_failures_that_may_hide_a_mode(centre, is_out, words):
    density = failing(is_out, lambda x: np.logaddexp(normal(x), normal(x - [centre, 0])))
    result = run(density, [0.0, 0.0], bounds=(-40, 40))
    assert_outcome(result, "failures", "failed", words)
    assert any("solver failed" in sentence for sentence in result.warnings)


def test_failures_that_the_cap_leaves_no_room_to_trace():
    result = run(failing(lambda x: x[0] > 9), [0.0], bounds=(-10, 10), target_ess=None, max_evaluations=900)
    assert_outcome(result, "failures", "inconclusive", "no room")


def test_the_search():
    assert_outcome(run(rugged, np.zeros(6), max_evaluations=30_000), "search", "failed", "single optimiser")
    assert_outcome(run(normal, np.zeros(6), max_evaluations=2000), "search", "inconclusive", "cut the search")


def with_evidence_shifted(monkeypatch, shift):
    anneal, scales = searching.anneal, []

    def shifted(*arguments):
        scales.append(arguments[3].scale[0])
        population, *rest = anneal(*arguments)
        return population._replace(log_evidences=population.log_evidences + shift), *rest

    monkeypatch.setattr(searching, "anneal", shifted)
    return scales


def test_an_annealing_that_ends_short_is_tried_again_and_is_then_inconclusive(monkeypatch):
    scales = with_evidence_shifted(monkeypatch, -100)
    single = run(normal, [0, 0], target_ess=100_000)
    assert_outcome(single, "second opinion", "inconclusive")
    assert len(scales) == 2 and scales[1] < scales[0] / 2
    assert np.isnan(single.search.uncharted_share) and "reach" not in str(single) and not single.warnings
    assert_outcome(run(pair, [0, 0]), "second opinion", "inconclusive", "more may be missing")


def test_a_second_opinion_that_finds_more_mass_fails(monkeypatch):
    with_evidence_shifted(monkeypatch, 5)
    assert_outcome(run(normal, [0, 0], max_evaluations=500_000), "second opinion", "failed", "more mass")


def test_the_ladder():
    cases = (1000, 0.01, 0.01), (1000, 1.0, 0.01), (10, 0.0, 0.01), (1000, 1.0, np.inf)
    assert [check_ladder(*case).outcome for case in cases] == ["passed", "failed", *["inconclusive"] * 2]


def test_mode_weights(monkeypatch):
    assert_outcome(run(pair, [0, 0], num_warmup=0), "mode weights", "inconclusive", "settled")
    freeze = _atlas_method.AtlasMethod.freeze

    def with_the_chains_in_one_mode(method, warmup):
        frozen, states, counts = freeze(method, warmup)
        chains = states.chains.take(np.zeros(method.num_chains, int))
        return (
            frozen._replace(tuning=frozen.tuning._replace(num_jumps=np.int32(0))),
            type(states)(chains),
            counts,
        )

    monkeypatch.setattr(_atlas_method.AtlasMethod, "freeze", with_the_chains_in_one_mode)
    assert_outcome(run(pair, [0, 0]), "mode weights", "failed", "between modes")


def spike_and_bump(x):
    numbers = np if isinstance(x, np.ndarray) else jnp
    return numbers.logaddexp(normal(x / 2), 40 + normal((x - 3) / 0.03))


@pytest.mark.parametrize("start", [3.0, 3.08], ids=["on the peak", "on its slope"])
def test_a_black_box_keeps_the_peak_that_it_starts_on(start):
    result = run(black_box(spike_and_bump, vectorized=True), [start] * 5, bounds=(-10, 10))
    assert_mean(result.draws, 3.0, max_error=0.003)
    assert abs(result.log_evidence - 27.062) < 5 * result.log_evidence_se < 0.2


@pytest.mark.parametrize("wrap", [lambda density: density, black_box])
def test_every_start_is_explored(wrap):
    def density(x):
        numbers = np if isinstance(x, np.ndarray) else jnp
        return numbers.logaddexp(normal(x), normal((x - 3) / 1e-3) + 4 * np.log(1e3))

    starts = np.array([[0.0] * 4] * 7 + [[3.002] * 4])
    result = run(wrap(density), starts, start_per_chain=True, target_ess=1000)
    assert_mean(abs(result.draws - 3).max(axis=-1) < 0.01, 0.5, max_error=0.04)


def test_the_highest_point(monkeypatch):
    monkeypatch.setattr(policy, "STAGES_WITHOUT_GRADIENT", policy.STAGES_WITHOUT_GRADIENT[:2])
    density, keywords = black_box(spike_and_bump, vectorized=True), {"bounds": (-10, 10)}
    assert_outcome(run(density, [3.0] * 5, **keywords), "highest point", "failed", "than at any draw")
    assert_outcome(run(density, [3.0] * 5, num_draws=10, **keywords), "highest point", "inconclusive")


@pytest.mark.slow
def test_a_funnel_with_no_gradient_is_right_or_warns():
    def funnel(x):
        return -(x[:, 0] ** 2) / 18 + normal(x[:, 1:]) * np.exp(-x[:, 0]) - 2 * x[:, 0]

    result = run(black_box(funnel, vectorized=True), np.zeros(5))
    assert result.warnings or abs(result.draws[..., 0].mean()) < 5 * 3 / 500**0.5


def test_a_peak_of_rounding_error_is_set_aside(float64):
    def density(x):
        huge = jnp.exp(jnp.clip(x[0] - 20, max=50) * 4)
        return (
            normal(x)
            + (jnp.sqrt(huge) ** 2 - huge)
            + (huge / 3 * 3.0000000000000004 - huge) * jnp.sin(1e15 * x[1])
        )

    result = run(density, [0.0, 0.0])
    assert_mean(result.draws**2, 1.0, max_error=0.15)
    assert_outcome(result, "precision", "passed")


def test_checks_that_raise_are_inconclusive(monkeypatch):
    monkeypatch.setattr(_atlas_method.AtlasMethod, "report", lambda *_: 1 / 0)
    assert_outcome(run(normal, [0, 0]), "the rest", "inconclusive", "draws are whole")


def test_a_high_scout_far_from_every_chart_is_fitted_however_many_fits_fail():
    dim = 250
    host = make_problem(lambda x: jnp.logaddexp(normal(x - 3), normal(x + 3)), np.zeros(dim)).host
    plan, rng = plan_atlas(dim).survey, np.random.default_rng(0)
    # None has converged, and the one in the second mode is the lowest.
    points = np.float32(
        np.append(np.full(15, 3), -3) + np.linspace(0.1, 0.2, 16) * rng.normal(size=(dim, 16))
    )
    with on_host():
        scouts = Scouts(points, host.values(points) + 2, np.zeros(16, bool), np.full(16, -1))
        peaks = collect_peaks(
            plan, Landscape(host), blank_peaks(0, dim, np.float32, None, plan.rank), scouts, 1
        ).peaks
    assert sorted(peaks.charts.means[peaks.is_kept].mean(axis=1).round()) == [-3, 3]
