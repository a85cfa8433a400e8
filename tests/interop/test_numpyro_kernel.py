"""The default inside `numpyro.infer.MCMC`, and the discrete sites that `sample_numpyro` summed out."""

import itertools
import pickle

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC
from scipy import special, stats

import jaxscout
from tests.helpers import SEED, assert_mean, key, run_python, slow

FIELDS = ("potential_energy", "accept_prob", "num_steps", "adapt_state.step_size")


def two_signs(y):
    root = numpyro.sample("root", dist.Normal(0.5, 2))
    numpyro.sample("rate", dist.Gamma(3, 2))
    numpyro.sample("y", dist.Normal(numpyro.deterministic("square", root**2), 0.1), obs=y)


def positive_share(y):
    return special.expit(np.sqrt(y) / 4)


def runner(model, **keywords):
    settings = {"num_warmup": 10, "num_samples": 400, "num_chains": 16, "progress_bar": False} | keywords
    return MCMC(jaxscout.numpyro_kernel(model, seed=SEED), **settings)


@pytest.mark.parametrize("chain_method", ["vectorized", *slow("sequential")])
def test_chains_weigh_both_modes_and_convert_to_arviz(chain_method):
    mcmc = runner(two_signs, chain_method=chain_method, num_chains=8, num_samples=1000)
    mcmc.run(key(), 9.0, extra_fields=FIELDS)
    draws, fields = mcmc.get_samples(group_by_chain=True), mcmc.get_extra_fields(group_by_chain=True)
    assert_mean(draws["root"] > 0, positive_share(9.0), max_error=0.02)
    assert_mean(draws["rate"], 1.5, max_error=0.03)
    assert {np.shape(fields[name]) for name in (*FIELDS, "diverging")} == {(8, 1000)}
    values = {name: draws[name][3, 7] for name in ("root", "rate")}
    expected = numpyro.infer.util.log_density(two_signs, (9.0,), {}, values)[0] + np.log(values["rate"])
    assert np.isclose(-fields["potential_energy"][3, 7], expected, atol=1e-3)
    data = az.from_numpyro(mcmc)
    assert sorted(data.posterior.data_vars) == ["rate", "root", "square"] and "lp" in data.sample_stats
    assert len(mcmc.sampler.warmup_result.modes) == 2


@pytest.mark.slow
def test_parallel_chains():
    program = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
from tests.interop.test_numpyro_kernel import *
mcmc = runner(two_signs, chain_method="parallel", num_chains=2, num_samples=4000)
mcmc.run(key(), 9.0, extra_fields=FIELDS)
roots = mcmc.get_samples(group_by_chain=True)["root"]
assert (roots[0] != roots[1]).mean() > 0.9
assert_mean((roots > 0).reshape(20, -1), positive_share(9.0), max_error=0.02)
"""
    run_python("-c", program)


@pytest.mark.slow
def test_new_data_warm_up_again_and_a_saved_state_goes_on():
    mcmc = runner(two_signs, chain_method="vectorized", jit_model_args=True)
    for y in (9.0, 100.0):
        mcmc.run(key(), y)
        assert_mean(mcmc.get_samples(True)["root"] > 0, positive_share(y), max_error=0.02)
    mcmc = pickle.loads(pickle.dumps(mcmc))
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(key(1), 100.1)
    assert_mean(mcmc.get_samples(True)["square"][:, 50:], 100.1, max_error=0.01)


@pytest.mark.slow
def test_an_angle_a_start_and_a_progress_bar(capsys, monkeypatch):
    monkeypatch.delenv("PYTEST_XDIST_WORKER", raising=False)
    monkeypatch.delenv("CI", raising=False)
    mcmc = runner(
        lambda: numpyro.sample("angle", dist.VonMises(3.0, 4.0)),
        num_chains=1,
        num_samples=4000,
        progress_bar=True,
    )
    mcmc.run(jax.random.PRNGKey(SEED), init_params={"angle": 1.0})
    assert_mean(np.cos(mcmc.get_samples()["angle"] - 3).reshape(20, -1), special.i1(4) / special.i0(4), 0.01)
    mcmc.print_summary()
    output = capsys.readouterr()
    assert "angle" in output.out and "evaluations a step" in output.err


def test_what_the_kernel_cannot_do_is_named():
    with pytest.raises(ValueError, match="leave `method` unset"):
        jaxscout.numpyro_kernel(two_signs, method="rwm")
    with pytest.raises(TypeError, match="step_size"):
        jaxscout.numpyro_kernel(two_signs, step_size=1)
    with pytest.raises(TypeError, match="use `sample_many`"):
        jax.jit(lambda y: runner(two_signs, num_chains=1).run(key(), y))(1.0)


COUNTS = np.array([4, 5, 3, 6, 2, 1, 2, 0, 1, 0])


def change_point(counts):
    rates = numpyro.sample("rates", dist.Gamma(2, 1).expand([2]).to_event(1))
    change = numpyro.sample("change", dist.Categorical(logits=jnp.zeros(10)), infer={"enumerate": "parallel"})
    numpyro.deterministic("year", 1990 + change)
    with numpyro.plate("row", 10):
        numpyro.sample("counts", dist.Poisson(jnp.where(np.arange(10) < change, *rates)), obs=counts)


@pytest.mark.slow
def test_a_change_point_is_drawn_with_its_rates():
    result = jaxscout.sample_numpyro(SEED, change_point, (COUNTS,), target_ess=4000)
    before = np.append(0, COUNTS.cumsum()[:-1])
    shapes, rates = 2 + np.array([before, COUNTS.sum() - before]), 1 + np.array([range(10), range(10, 0, -1)])
    truth = special.softmax((special.gammaln(shapes) - shapes * np.log(rates)).sum(axis=0))
    change = result.draws["change"]
    assert_mean(change[..., None] == np.arange(3, 8), truth[3:8], max_error=0.02)
    assert_mean(change * result.draws["rates"][..., 0], truth @ (np.arange(10) * shapes[0] / rates[0]), 0.2)
    assert (result.draws["year"] == 1990 + change).all() and result.modes[
        0
    ].location.keys() == result.draws.keys()
    assert "change" in repr(result)


STAY, SEEN = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([0.4, 0.6, 0.5])


def unrolled():
    state = 0
    numpyro.sample("x", dist.Normal())
    for time, y in enumerate(SEEN):
        state = numpyro.sample(f"state_{time}", dist.Categorical(jnp.asarray(STAY)[state]))
        numpyro.sample(f"y_{time}", dist.Normal(state, 0.5), obs=y)


def scanned():
    def step(state, y):
        state = numpyro.sample(
            "state", dist.Categorical(jnp.asarray(STAY)[state]), infer={"enumerate": "parallel"}
        )
        numpyro.sample("y", dist.Normal(state, 0.5), obs=y)
        return state, None

    numpyro.sample("x", dist.Normal())
    scan(step, 0, jnp.asarray(SEEN))


@pytest.mark.slow
def test_linked_sites_are_drawn_jointly_unless_a_scan_holds_them():
    assert list(jaxscout.sample_numpyro(SEED, scanned, target_ess=400).draws) == ["x"]
    draws = jaxscout.sample_numpyro(SEED, unrolled, target_ess=10_000).draws
    states = np.stack([draws[f"state_{time}"] for time in range(3)], axis=2)
    paths = np.array(list(itertools.product((0, 1), repeat=3)))
    truth = (STAY[np.insert(paths[:, :2], 0, 0, axis=1), paths] * stats.norm.pdf(SEEN, paths, 0.5)).prod(
        axis=1
    )
    assert_mean((states[:, :, None] == paths).all(axis=3), truth / truth.sum(), max_error=0.01)


@pytest.mark.slow
def test_discrete_sites_can_be_chosen_and_never_cost_the_draws(monkeypatch):
    only = jaxscout.sample_numpyro(SEED, change_point, (COUNTS,), var_names=["change"], target_ess=400)
    assert list(only.draws) == ["change"]
    monkeypatch.setattr("jaxscout.interop._model.require_room", lambda *_: 1 / 0)
    with pytest.warns(jaxscout.SamplingWarning, match="They lack change, year"):
        assert list(jaxscout.sample_numpyro(SEED, change_point, (COUNTS,), target_ess=400).draws) == ["rates"]


@pytest.mark.slow
def test_a_run_on_new_data_after_a_warm_up_on_old_finds_the_new_modes():
    def model(places):
        x = numpyro.sample("x", dist.Normal(0, 20).expand([3]).to_event(1))
        numpyro.factor("two", jnp.logaddexp(*(-jnp.sum((x - place) ** 2) / 0.02 for place in places)))

    mcmc = runner(model, chain_method="vectorized", num_chains=8)
    mcmc.warmup(key(), np.array([5.0, 5.0]))
    mcmc.run(key(1), np.array([5.0, -5.0]))
    assert_mean(mcmc.get_samples(group_by_chain=True)["x"][..., 0] < 0, 0.5, max_error=0.03)
