"""Finding all of the mass: the prior, the second opinion, the ladder, and the doubts that remain."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special

import jaxscout
from benchmarks import field
from benchmarks.field import __main__ as field_benchmark
from jaxscout import SamplingWarning, targets
from jaxscout._density.setup import make_problem
from jaxscout._mixture.charts import prepare
from jaxscout._moves.chains import Parameters
from jaxscout._numerics.backend import on_host
from jaxscout._search import confirming
from jaxscout._warmup import frozen, ladder, policy, searching
from jaxscout.sampling import _atlas_method
from tests.helpers import SEED, assert_evidence, assert_mean, key, slow
from tests.kernels.test_transformed import drawn
from tests.storage.runs import Killed, assert_same, interrupt

SMALL = {
    "eggbox": (field.eggbox, 18),
    "spike_slab": (lambda: field.spike_and_slab(10, 0.0), 1),
    "shells": (lambda: field.shells(5), 2),
    "loggamma": (lambda: field.loggamma(4), 4),
    "mixture": (lambda: field.mixture(3), 6),
}


@pytest.mark.parametrize("name", [*list(SMALL)[:1], *slow(*list(SMALL)[1:])])
def test_small_problems_of_the_field(name, float64):
    make, num_modes = SMALL[name]
    run = field_benchmark.judge(make(), SEED, num_draws=300)
    assert run["right"] and not run["warned"] and abs(run["evidence error / se"]) < 5, run
    assert run["modes"] == num_modes


def far_needle(x, centre):
    return jnp.logaddexp(-x @ x / 2, -jnp.sum((x - centre) ** 2) / 0.02 + 2 * np.log(10))


@pytest.mark.parametrize(
    "guide",
    [
        {"prior": dist.Normal(5000.0, 0.5).expand([2])},
        {"bounds": ([-9, -9], [5010, 5010]), "prior": dist.Uniform(4999.0, 5011.0).expand([2])},
    ],
)
def test_a_prior_guides_the_search_and_does_not_change_the_posterior(guide):
    result = jaxscout.sample(key(), far_needle, [0, 0], args=(5000.0,), num_draws=200, **guide)
    assert_mean(result.draws[..., 0] > 100, 0.5, max_error=0.005)
    assert result.log_evidence == pytest.approx(np.log(4 * np.pi), abs=0.02)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"prior": 1.0}, "`prior` must have the methods"),
        ({"prior": dist.Normal()}, r"must return one position.*`expand`"),
        ({"prior": dist.Normal(99.0).expand([2]), "bounds": (-1, 1)}, "no mass within `bounds`"),
    ],
)
def test_a_prior_that_does_not_fit_is_named(keywords, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxscout.sample(key(), far_needle, [0, 0], args=(5.0,), **keywords)


def pair(x):
    return jnp.logaddexp(-jnp.sum((x - 12) ** 2) / 2, -x @ x / 2)


def without_stages(monkeypatch, *names):
    monkeypatch.setattr(policy, "STAGES", [stage for stage in policy.STAGES if stage.name not in names])


@pytest.fixture
def blind_survey(monkeypatch):
    """No scout is sent, so only the mode under the start is known."""
    without_stages(monkeypatch, "searching")


def test_the_second_opinion_finds_what_the_survey_missed(blind_survey):
    result = jaxscout.sample(key(), pair, [0, 0], num_draws=200)
    assert result.search.num_waves == result.search.num_rungs == 0 and len(result.modes) == 2
    assert_mean(result.draws[..., 0] > 6, 0.5, max_error=0.005)
    assert "by annealing alone" in str(result)


def test_a_gap_in_the_evidence_that_stays_is_a_warning(blind_survey, monkeypatch):
    anneal = searching.anneal

    def with_more_mass(*arguments):
        population, *rest = anneal(*arguments)
        return population._replace(log_evidences=population.log_evidences + 1), *rest

    monkeypatch.setattr(searching, "anneal", with_more_mass)
    with pytest.warns(SamplingWarning, match="Annealing found more mass"):
        jaxscout.sample(key(), pair, [0, 0], num_draws=100)


def test_an_easy_target_pays_little_for_the_second_opinion(monkeypatch):
    result = jaxscout.sample(key(), lambda x: -x @ x / 2, [0, 0], num_draws=2000)
    assert result.search.num_waves == 1 and result.search.num_rungs == 0
    without_stages(monkeypatch, "annealing")
    without = jaxscout.sample(key(), lambda x: -x @ x / 2, [0, 0], num_draws=2000)
    assert 1 < result.num_evaluations / without.num_evaluations < 1.02


def lattice(x):
    """About a thousand modes of note. It is turned and shifted, so it has no symmetry."""
    turned = jnp.array([[0.8, 0.6], [-0.6, 0.8]]) @ x + jnp.array([0.15, 0.35])
    return 8 * jnp.sum(jnp.cos(2 * np.pi * turned)) - x @ x / 50


def without_block_jumps():
    """They would sample these few dimensions as one block, with no ladder."""
    return mock.patch.object(policy, "_wants_blocks", lambda *_: False)


@without_block_jumps()
def run_lattice(**keywords):
    return jaxscout.sample(
        key(),
        lattice,
        [0, 0],
        **{"num_chains": 128, "num_draws": 300, "options": {"effort": 0.25}} | keywords,
    )


@pytest.mark.slow
def test_the_ladder_takes_over_where_modes_are_too_many_and_is_stored_and_resumes(tmp_path, monkeypatch):
    result = run_lattice()
    assert result.search.num_round_trips > 400 and result.stats["is_swapped"].any()
    assert result.search.unlisted_weight > 0.2 and "too many to list" in str(result)
    assert_mean(result.draws**2, 25.0, max_error=0.7)
    assert_evidence(result, 2 * np.log(special.i0(8) * np.sqrt(50 * np.pi)))
    result.save(tmp_path / "result")
    loaded = jaxscout.Result.load(tmp_path / "result")
    assert loaded.search == result.search
    algorithm = loaded.kernel(lattice)
    assert len(algorithm.init(loaded.draws[0, 0]).replicas) == loaded.search.num_rungs - 1
    assert_mean(drawn(algorithm, loaded, 2000)[0][:, 500:] ** 2, 25.0, max_error=2.0)

    for owner, name in ((ladder, "ladder_round"), (_atlas_method.AtlasMethod, "draw")):
        interrupt(monkeypatch, owner, name, after=3)
        with pytest.raises(Killed):
            run_lattice(checkpoint=tmp_path / "run")
    assert_same(run_lattice(checkpoint=tmp_path / "run"), result)


@pytest.mark.slow
def test_too_few_round_trips_are_a_warning():
    with pytest.warns(SamplingWarning) as raised:
        result = run_lattice(num_chains=2, num_draws=10)
    assert any("round trips, too few" in str(warning.message) for warning in raised)
    assert result.draws.shape == (2, 10, 2)


@pytest.mark.slow
def test_a_ladder_that_contradicts_the_atlas_is_a_warning(monkeypatch):
    freeze = frozen.freeze_ladder

    def with_another_reference(*arguments):
        kept = freeze(*arguments)
        return kept._replace(
            ladder=kept.ladder._replace(inverse_temperatures=0.8 * kept.ladder.inverse_temperatures)
        )

    monkeypatch.setattr(frozen, "freeze_ladder", with_another_reference)
    with pytest.warns(SamplingWarning, match="estimates of the log evidence disagree"):
        run_lattice()


@pytest.mark.slow
def test_a_narrow_mode_found_by_luck_is_a_warning():
    """Two of this mixture's six modes show above the others' tails almost nowhere."""
    target = targets.gaussian_mixture(32, 6, 1024, 3.0)
    with pytest.warns(SamplingWarning, match="found by luck"):
        jaxscout.sample(key(), target.logdensity_fn, np.zeros(32), num_draws=100)


@pytest.mark.slow
def test_the_ladder_adapts_and_samples_as_pure_functions():
    @jax.jit
    def run(rng_key):
        (states, parameters), info = jaxscout.ladder_adaptation(lattice, num_rungs=6).run(
            rng_key, jnp.zeros(2)
        )
        algorithm = jaxscout.ladder(lattice, **parameters)
        return info, jaxscout.run_chains(
            key(1), algorithm, states, 500, keep=lambda s, i: (s.position, i.is_round_trip)
        )[1]

    info, (draws, is_round_trip) = run(key())
    assert info.is_settled and np.ptp(info.swap_rates) < 0.15 and is_round_trip.mean() > 0.02
    assert info.log_evidence == pytest.approx(2 * np.log(special.i0(8) * np.sqrt(50 * np.pi)), abs=0.15)
    assert_mean(draws**2, 25.0, max_error=0.7)


@pytest.mark.slow
def test_the_mode_of_a_funnel_is_not_the_start():
    effects, errors = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def centred(x):
        theta, mu, log_tau = x[:8], x[8], x[9]
        prior = -7 * log_tau - jnp.sum((theta - mu) ** 2) * jnp.exp(-2 * log_tau) / 2 - mu**2 / 50
        return prior - jnp.log1p(jnp.exp(2 * log_tau) / 25) - jnp.sum(((effects - theta) / errors) ** 2) / 2

    result = jaxscout.sample(key(), centred, np.zeros(10), num_draws=500)
    assert len(result.modes) == 1 and abs(result.modes[0].location[8] - 4.4) < 2


def funnel_with_ripples(x, depth):
    return targets.funnel(len(x)).logdensity_fn(x) + depth * jnp.sum(jnp.cos(3 * x + np.arange(len(x))))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxscout.SamplingWarning")
def test_only_true_lone_peaks_promise_more_modes(monkeypatch):
    without_stages(monkeypatch, "annealing", "tempering")
    smooth, rugged = (
        jaxscout.sample(key(), funnel_with_ripples, np.zeros(dim), args=(depth,), num_draws=20).search
        for dim, depth in ((10, 0.0), (6, 3.0))
    )
    assert smooth.num_scouts <= 3 * 2048 and smooth.expected_discoveries < 0.1 < rugged.expected_discoveries


def wide_and_narrow(x, centre, width, share):
    narrow = -jnp.sum((x - centre) ** 2) / (2 * width**2) - 2 * jnp.log(width)
    return jnp.logaddexp(jnp.log1p(-share) - x @ x / 2, jnp.log(share) + narrow)


@pytest.mark.slow
def test_every_way_in_has_the_search_that_finds_a_narrow_mode():
    centres = np.random.default_rng(SEED).normal(size=(8, 2))
    centres *= 4 / np.linalg.norm(centres, axis=1, keepdims=True)
    many = jaxscout.sample_many(SEED, wide_and_narrow, np.zeros(2), (centres,), args=(0.1, 0.5))

    def run(share, **keywords):
        return jaxscout.sample(SEED, wide_and_narrow, np.zeros(2), args=(centres[0], 0.1, share), **keywords)

    alone = run(0.5), run(0.5, target_ess=400), run(0.5, target_ess=400, warm_start=run(1e-30))
    assert len({result.search.num_scouts / result.search.num_waves for result in alone}) == 1
    for result, centre in zip([*many, *alone], [*centres, *centres[[0, 0, 0]]], strict=True):
        assert_mean(np.linalg.norm(result.draws - centre, axis=-1) < 0.5, 0.5, max_error=0.04)


def test_a_solver_that_stalls_in_one_place_hides_no_mode_behind_it():
    def density(x):
        rate = jnp.where(jnp.abs(x - 8) < 1, 0.0, 0.5)
        residual = jax.lax.while_loop(lambda left: left > 1e-6, lambda left: left * (1 - rate), 1.0)
        return jnp.logaddexp(-(x**2) / 2, np.log(9) - (x - 100) ** 2 / 2) + 0 * residual

    assert_mean(jaxscout.sample(SEED, density, 0.0, target_ess=1000).draws > 50, 0.9, max_error=0.015)


def test_peaks_that_chains_leave_at_once_buy_no_search():
    """Each ripple is a peak of its own, but none holds a chain."""
    result = jaxscout.sample(SEED, lambda x: 0.1 * jnp.cos(15 * x).sum() - x @ x / 2, np.zeros(3))
    assert result.search.num_waves <= 2 and len(result.modes) == 1
    assert_mean(result.draws**2, 1.0, max_error=0.05)


def test_a_candidate_with_no_density_around_it_is_no_mode():
    def logdensity_fn(x):
        return jnp.where(x[0] < 15, jnp.logaddexp(-x @ x / 2, -jnp.sum((x + 30) ** 2) / 2), -jnp.inf)

    def chart_at(centre):
        return prepare(jaxscout.Atlas(np.ones(1), np.full((1, 2), centre), np.eye(2)[None], 30.0), np.float32)

    density = make_problem(logdensity_fn, np.zeros(2, np.float32)).host
    known, mode, void = jax.device_get([chart_at(centre) for centre in (0.0, -30.0, 30.0)])
    with on_host():
        regions = [
            confirming._regions(np.random.default_rng(SEED), density, Parameters(known), 5.0, candidate)[0]
            for candidate in (mode, void)
        ]
    assert regions == [1, 0]
