"""Modes that factor, and modes of a few hyperparameters above many latent variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxscout
from jaxscout._density.setup import make_problem
from jaxscout._mixture.factored import FactoredAtlas, _students, jumps_within, with_a_whole_jump
from jaxscout._mixture.latents import Latents, conditional
from jaxscout._numerics.backend import on_host
from jaxscout._search import waves
from jaxscout._warmup import policy
from tests.helpers import FALSE_ALARM, SEED, assert_mean, key

pytestmark = pytest.mark.usefixtures("float64")


def test_a_block_is_drawn_from_a_multivariate_t():
    with on_host():
        rows = np.array(_students(np.random.default_rng(SEED).normal(size=(6, 50_000)), 3.0))
    for size in (1, 3, 6):
        assert stats.kstest(np.mean(rows[:size] ** 2, axis=0), stats.f(size, 3).cdf).pvalue > FALSE_ALARM


def spikes_and_slabs(x, shares):
    narrow, wide = (jax.scipy.stats.norm.logpdf(x, mean, sd) for mean, sd in ((0, 0.02), (4, 0.5)))
    return jnp.sum(jnp.logaddexp(jnp.log1p(-shares) + narrow, jnp.log(shares) + wide))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The check for missed modes was inconclusive")
def test_modes_that_factor_need_no_ladder(tmp_path):
    shares = np.linspace(0.3, 0.7, 10)
    result = jaxscout.sample(
        key(), spikes_and_slabs, np.zeros(10), args=(shares,), target_ess=1500, options={"effort": 0.25}
    )
    assert "factored" in result.parameters and result.search.num_rungs == 0
    assert result.modes and "too many to list" in str(result)
    assert_mean(result.draws > 1, shares, max_error=0.02)
    assert abs(result.log_evidence) < 5 * result.log_evidence_se < 0.25
    result.save(tmp_path / "result")
    algorithm = jaxscout.Result.load(tmp_path / "result").kernel(spikes_and_slabs, (shares,))
    draws = jaxscout.run_chains(key(1), algorithm, jax.vmap(algorithm.init)(jnp.zeros((64, 10))), 60)[1]
    assert_mean(draws[:, 20:] > 1, shares, max_error=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The check for missed modes was inconclusive")
def test_block_jumps_that_lost_once_are_tried_again_before_a_ladder(monkeypatch):
    factor, tries = policy.factor, []

    def lose_the_first(context, warmup, *draws):
        tries.append(warmup.num_rounds)
        return factor(context, warmup, *draws) if tries[1:] else None

    monkeypatch.setattr(policy, "factor", lose_the_first)
    shares = np.linspace(0.3, 0.7, 10)
    result = jaxscout.sample(
        key(), spikes_and_slabs, np.zeros(10), args=(shares,), target_ess=1500, options={"effort": 0.25}
    )
    assert len(tries) > 1 and "factored" in result.parameters and result.search.num_rungs == 0
    assert_mean(result.draws > 1, shares, max_error=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The check for missed modes was inconclusive")
def test_modes_whose_tails_differ_by_coordinate_are_joined():
    centres, tails = np.random.default_rng(0).uniform(-10, 10, (3, 40)), np.resize([1.5, 2, 20], 40)

    def log_components(x):
        return jax.scipy.stats.t.logpdf(x[..., None, :], tails, centres).sum(axis=-1)

    result = jaxscout.sample(
        key(), lambda x: jax.nn.logsumexp(log_components(x)), np.zeros(40), target_ess=1000
    )
    assert "factored" in result.parameters
    assert_mean(log_components(result.draws).argmax(axis=2)[..., None] == np.arange(3), 1 / 3, max_error=0.03)
    assert abs(result.log_evidence - np.log(3)) < 5 * result.log_evidence_se < 0.4


FREQUENCIES = np.linspace(0, 3, 220)
# Two bands of power, of which a process with one band can explain either.
SERIES = np.resize([1.0, -1], 220) * np.sqrt(
    1 + 9 * np.exp(-((FREQUENCIES - 0.6) ** 2) / 0.02) + 8.8 * np.exp(-((FREQUENCIES - 2.2) ** 2) / 0.02)
)


def amplitudes(x):
    return 0.05 + jnp.exp(x[1] - (FREQUENCIES - x[0]) ** 2 / 0.04)


def one_band(x):
    """The band's frequency and log amplitude, and then the latent coefficients."""
    normal = jax.scipy.stats.norm.logpdf
    return normal(x[2:], 0, amplitudes(x)).sum() + normal(SERIES, x[2:]).sum()


def log_marginal(x):
    return jax.scipy.stats.norm.logpdf(SERIES, 0, jnp.hypot(amplitudes(x), 1)).sum()


def test_rounding_makes_no_false_peak_down_a_neck():
    def neck(x):
        return jax.scipy.stats.norm.logpdf(x[1:], 3.0, jnp.exp(x[0])).sum()

    anchor, steps = (np.append(0, np.full(1000, value)).astype(np.float32) for value in (3, 1))
    with jax.enable_x64(False):
        host, values = make_problem(neck, anchor).host, -np.arange(0, 20, 0.5, dtype=np.float32)[None]
        with on_host():
            values = conditional(host, Latents(np.array([0]), anchor, steps), values).log_marginal
    # The marginal is flat.
    assert np.abs(values[:18]).max() < 0.1 and values.max() < 0.1


@pytest.mark.slow
def test_a_mode_of_the_hyperparameters_that_the_survey_missed_is_found_and_weighed(monkeypatch):
    def climb_nowhere(plan, density, peaks, starts):
        return climb_from(plan, density, peaks, starts._replace(points=starts.fallbacks))

    climb_from = waves.climb_from
    monkeypatch.setattr(waves, "climb_from", climb_nowhere)
    far, start = np.full(220, np.inf), np.append([0.6, 1.0], np.zeros(220))
    bounds = np.append([0, -1], -far), np.append([3, 3], far)
    result = jaxscout.sample(key(), one_band, start, bounds=bounds, target_ess=1000)

    grid = np.stack(np.meshgrid(np.arange(0.005, 3, 0.01), np.arange(-0.975, 3, 0.05)), axis=-1).reshape(
        -1, 2
    )
    logs = np.asarray(jax.vmap(log_marginal)(grid))
    assert len(result.modes) == 2
    assert_mean(result.draws[..., 0] > 1.4, special.softmax(logs) @ (grid[:, 0] > 1.4), max_error=0.03)
    assert (
        abs(result.log_evidence - special.logsumexp(logs) - np.log(0.01 * 0.05))
        < 5 * result.log_evidence_se
        < 0.2
    )


def test_block_jumps_that_get_any_work_get_a_whole_jump():
    fitted = FactoredAtlas(*[None] * 11, Latents(np.array([0]), np.zeros(3), np.ones(3)))
    counts = [jumps_within(fitted, with_a_whole_jump(fitted, work) - 1) for work in (1, 9, 15)]
    assert counts == [1, 1, 2] and with_a_whole_jump(fitted, 0) == 0
