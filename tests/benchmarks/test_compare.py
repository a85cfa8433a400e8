"""`compare`, as a user calls it."""

import importlib.util
import sys

import blackjax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxscout
from jaxscout import benchmark, plots
from tests.helpers import SEED, compilations

SHORT = {"seed": 10 * SEED, "num_runs": 2, "num_warmup": 300, "num_draws": 500}


def two_modes(x):
    """Normalised, with 0.3 of the mass far from the origin."""
    terms = np.log(0.7) - jnp.sum((x + 3) ** 2) / 2, np.log(0.3) - jnp.sum((x - 12) ** 2) / 2
    return jnp.logaddexp(*terms) - np.log(2 * np.pi)


def exact_draws(count=100_000):
    rng = np.random.default_rng(SEED)
    return rng.normal(size=(count, 2)) + np.where(rng.random((count, 1)) < 0.3, 12, -3)


@pytest.mark.slow
def test_a_missed_mode_shows_with_no_reference():
    comparison = benchmark.compare(two_modes, [0, 0], samplers=["atlas", "nuts"], seed=10 * SEED)
    table = comparison.to_pandas()
    assert list(table.index) == ["atlas", "nuts"] and "error" not in table
    assert table.r_hat.max() < 1.05 and table.missed_mass["atlas"] == 0
    assert table.missed_mass["nuts"] == pytest.approx(0.3, abs=5 * (0.21 / 2000) ** 0.5)
    assert comparison.findings[0].startswith("nuts missed a mode") and "4 of 4 runs" in comparison.findings[0]
    for shown in (str(comparison), comparison._repr_html_()):
        assert "no reference" in shown and "nuts missed" in shown and "4 chains of 1,000" in shown
    assert len(comparison.plot()[1].patches) == 4
    assert plots.pairs(overlay=comparison.draws).shape == (2, 2)
    plt.close("all")


@pytest.mark.slow
def test_every_peer_gives_its_true_error_and_compiles_once():
    own = {"mala": lambda f: blackjax.mala(f, 0.3), "hmc": blackjax.hmc(two_modes, 0.5, jnp.ones(2), 3)}
    names = ["atlas", "nuts", "nutpie", "tempered_smc", "nested_sampling", "emcee"]
    samplers = dict(zip(names, names, strict=True)) | own
    counts = []

    def reference(draws, weights):
        counts.append(len(programs))
        return (np.average(draws[:, 0] > 4.5, weights=weights) - 0.3) / 0.21**0.5

    with compilations() as programs:
        comparison = benchmark.compare(two_modes, [0, 0], samplers=samplers, reference=reference, **SHORT)
    assert len(counts) == 16 and counts[8] == counts[-1], programs[counts[8] :]
    for name in ("atlas", "tempered_smc", "nested_sampling"):
        assert comparison[name]["error"] < 0.3 and abs(comparison[name]["log_evidence"]) < 0.4, name
    for name in ("nuts", "nutpie", "mala", "hmc"):
        assert (
            comparison[name]["error"] == pytest.approx(0.3 / 0.21**0.5)
            and comparison[name]["missed_mass"] > 0.2
        )
    assert [comparison[name]["evaluations"] for name in own] == [16 * 800, 3 * 16 * 800]


@pytest.mark.slow
def test_a_ready_target_is_its_own_reference():
    target = jaxscout.targets.double_banana()
    row = benchmark.compare(target, samplers="atlas", seed=10 * SEED, num_runs=2)["atlas"]
    assert row["error"] < 5 / row["ess"] ** 0.5 and row["evidence_error"] < 0.1 and row["true_ess"] > 500


def test_bounds_data_and_names_reach_every_sampler():
    def logdensity(position, shape):
        return (shape - 1) * jnp.log(position["rate"]) - position["rate"] - position["angle"] ** 2 / 2

    rng = np.random.default_rng(SEED)
    comparison = benchmark.compare(
        logdensity,
        {"rate": 1.0, "angle": 0.0},
        samplers={
            "ours": "rwm",
            "built": jaxscout.rwm,
            "ready": jaxscout.rwm(lambda p: jnp.where(p["rate"] > 0, logdensity(p, 3.0), -jnp.inf)),
        },
        reference={"rate": rng.gamma(3, size=50_000), "angle": rng.normal(size=50_000)},
        args=(3.0,),
        bounds=({"rate": 0, "angle": None}, None),
        **SHORT,
    )
    assert all(row["error"] < 6 / row["ess"] ** 0.5 < 0.6 for row in comparison.values()), comparison
    assert comparison["built"]["evaluations"] == 16 * 800 and np.isnan(comparison["ready"]["evaluations"])
    assert not any("missed" in finding for finding in comparison.findings)


@pytest.mark.slow
def test_a_numpyro_model_is_compared_on_its_own_variables():
    def model(y):
        sd = numpyro.sample("sd", dist.HalfNormal(1.0))
        numpyro.deterministic("variance", sd**2)
        root = numpyro.sample("root", dist.Normal(0.0, 10.0))
        numpyro.sample("y", dist.Normal(root**2, sd), obs=y)

    one_chain = benchmark.nuts(num_chains=1)
    comparison = benchmark.compare(
        model,
        model_args=(25 + np.linspace(-1, 1, 9),),
        samplers=["atlas", one_chain, "smc"],
        seed=10 * SEED,
        num_runs=2,
    )
    assert (
        set(comparison.draws["nuts"]) == {"sd", "variance", "root"}
        and comparison.draws["smc"]["sd"].min() > 0
    )
    assert (
        comparison["nuts"]["missed_mass"] == pytest.approx(0.5, abs=0.07)
        and "where root" in comparison.findings[0]
    )
    assert comparison["smc"]["log_evidence"] == pytest.approx(comparison["atlas"]["log_evidence"], abs=0.3)


def test_a_models_peers_start_within_two_of_zero_as_in_stan():
    def model():
        numpyro.sample("x", dist.Normal(0.0, 1.0).expand([50]))

    still = benchmark.kernel(lambda f: jaxscout.rwm(f, 1e-9), num_warmup=1, num_draws=4)
    draws = benchmark.compare(model, samplers={"still": still}, num_runs=1).draws["still"]["x"]
    assert 1.9 < np.abs(draws).max() < 2.001


def test_a_sampler_that_fails_is_a_row_that_says_why(monkeypatch):
    monkeypatch.setitem(sys.modules, "nutpie", None)
    opaque = jaxscout.black_box(lambda x: -np.sum(x**2, axis=1) / 2, vectorized=True)
    samplers = {"atlas": "atlas", "nuts": "nuts", "nutpie": "nutpie", "emcee": "emcee", "odd": lambda f: 1}
    comparison = benchmark.compare(
        opaque, [0, 0], samplers=samplers, num_runs=1, max_seconds=1e-9, target_ess=400
    )
    reasons = {
        "nuts": "no gradient",
        "nutpie": "jaxscout[bench]",
        "emcee": "`max_seconds`",
        "odd": "not a kernel",
    }
    assert comparison["atlas"]["failure"] is None and comparison["atlas"]["ess"] >= 400
    for name, reason in reasons.items():
        assert reason in comparison[name]["failure"] and f"{name} failed" in str(comparison)
    assert comparison.to_pandas().ess.isna().sum() == 4


def test_peers_that_are_not_installed_are_left_out_and_named(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    comparison = benchmark.compare(two_modes, [0, 0], num_runs=1, reference=exact_draws())
    assert list(comparison) == ["atlas"] and "not installed: nuts, nutpie" in str(comparison)
    assert comparison["atlas"]["error"] < 5 / 2000**0.5


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"samplers": ["hmc"]}, "`samplers` must be one of"),
        ({"samplers": []}, "is empty"),
        ({"samplers": [3]}, "A sampler must be a name"),
        ({"reference": np.zeros((9, 3))}, "`reference` must be a Target"),
        ({"reference": jaxscout.targets.funnel(3)}, "has 3 parameters"),
        ({"method": "rwm"}, "name the methods in `samplers`"),
        ({"num_runs": 0}, "num_runs"),
        ({"num_drawz": 5}, "num_drawz"),
        ({"initial_position": [1e300, 0]}, "start where it is finite"),
        ({"initial_position": None}, "needs an `initial_position`"),
    ],
)
def test_bad_input_is_named(keywords, words):
    with pytest.raises((TypeError, ValueError), match=words):
        benchmark.compare(two_modes, **{"initial_position": [0, 0]} | keywords)
