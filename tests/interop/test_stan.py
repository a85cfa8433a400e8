"""Stan programs, against posteriors that are known in closed form."""

import json

import numpy as np
import pytest
from scipy import stats

import jaxscout
from jaxscout import benchmark
from jaxscout.interop._stan import StanProgram
from tests.helpers import SEED, assert_evidence, assert_mean, run_python

stanli = pytest.importorskip("stanli")

Y = np.array([0.3, 1.9, 1.2, 0.6])
DATA = {"N": len(Y), "y": Y}
NORMAL = """
data { int N; vector[N] y; }
parameters { real mu; matrix<lower=0>[2, 3] m; }
transformed parameters { real twice = 2 * mu; }
model {
  target += normal_lpdf(mu | 0, 1);  // no ~ here
  target += normal_lpdf(y | mu, 1);
  for (i in 1:2) for (j in 1:3) target += gamma_lpdf(m[i, j] | 10 * i + j, 1);
}
generated quantities {
  real y_new = normal_rng(mu, 1);
  vector[N] log_lik;
  for (n in 1:N) log_lik[n] = normal_lpdf(y[n] | mu, 1);
}
"""
MEAN, VARIANCE = Y.sum() / 5, 1 / 5


@pytest.fixture
def program(tmp_path):
    def write(code=NORMAL):
        (path := tmp_path / "model.stan").write_text(code)
        return path

    return write


@pytest.mark.quick
def test_variables_evidence_and_arviz(program):
    result = jaxscout.sample_stan(SEED, program(), DATA, target_ess=2000)
    draws = result.draws
    assert set(draws) == {"mu", "m", "twice", "y_new", "log_lik"}
    assert_mean(draws["mu"], MEAN, max_error=0.02)
    assert_mean((draws["y_new"] - MEAN) ** 2, 1 + VARIANCE, max_error=0.06)
    assert_mean(draws["m"][..., 0, 2], 13, max_error=0.15)
    assert_mean(draws["m"][..., 1, 0], 21, max_error=0.15)
    np.testing.assert_allclose(draws["twice"], 2 * draws["mu"])
    assert_evidence(result, stats.multivariate_normal(cov=np.eye(4) + 1).logpdf(Y))
    arviz = pytest.importorskip("arviz")
    data = result.to_arviz(log_likelihood=True)
    np.testing.assert_allclose(data.log_likelihood["log_lik"], stats.norm.logpdf(Y, draws["mu"][..., None]))
    assert arviz.loo(data).n_data_points == len(Y)


def test_it_finds_both_modes_and_gives_no_evidence_where_constants_are_dropped(program):
    code = """parameters { real x; real z; }
    model { z ~ normal(0, 1); target += log_mix(0.25, normal_lpdf(x | 0, 1), normal_lpdf(x | 20, 1)); }"""
    result = jaxscout.sample_stan(SEED, program(code))
    assert_mean(result.draws["x"] > 10, 0.75, max_error=0.02)
    assert np.isnan(result.log_evidence) and "constants" in str(result)


def test_files_as_editors_save_them_and_a_checkpoint(tmp_path):
    (model := tmp_path / "é.stan").write_bytes(NORMAL.replace("\n", "\r\n").encode("utf-8-sig"))
    (data := tmp_path / "data.json").write_bytes(json.dumps({"N": 4, "y": Y.tolist()}).encode("utf-8-sig"))
    keywords = {"target_ess": 500, "checkpoint": tmp_path / "run", "var_names": ["mu", "y_new"]}
    first, again = (jaxscout.sample_stan(SEED, str(model), data, **keywords) for _ in range(2))
    assert_mean(first.draws["mu"], MEAN, max_error=0.04)
    np.testing.assert_equal(again.draws, first.draws)
    with pytest.raises(ValueError, match="checkpoint"):
        jaxscout.sample_stan(SEED, model, DATA | {"y": Y + 1}, **keywords)


def test_a_bridgestan_model_with_a_start():
    model = stanli.bridgestan_model(stan_code=NORMAL, data=DATA)
    result = jaxscout.sample_stan(SEED, model, initial_position={"mu": 1.0}, var_names="mu", target_ess=500)
    assert_mean(result.draws["mu"], MEAN, max_error=0.04)
    with pytest.raises(ValueError, match="has its data already"):
        jaxscout.sample_stan(SEED, model, DATA)


@pytest.mark.parametrize(
    ("code", "keywords", "message"),
    [
        ("parameters { real x } model {}", {}, "Syntax error"),
        (NORMAL, {"data": {"N": 4}}, r"\by\b"),
        ("data { int<lower=0> N; } parameters { real x; }", {"data": {"N": -1}}, "N is -1"),
        ('parameters { real x; } model { reject("no good"); }', {}, "no good"),
        ("generated quantities { real x = 1; }", {}, "no parameter"),
        (NORMAL, {"data": DATA, "initial_position": {"nu": 0}}, "offers only: mu, m"),
        (NORMAL, {"data": DATA, "initial_position": {"m": [1, 2]}}, "shapes"),
    ],
)
def test_bad_input_gets_its_cause(program, code, keywords, message):
    with pytest.raises(ValueError, match=message):
        jaxscout.sample_stan(SEED, program(code), **keywords)


def test_compare_gives_nutpie_the_library_itself(program):
    pytest.importorskip("nutpie")
    samplers = {"ours": benchmark.method(target_ess=500), "nutpie": "nutpie"}
    comparison = benchmark.compare(program(), data=DATA, samplers=samplers, num_runs=1)
    assert all(row["failure"] is None and row["ess"] >= 500 for row in comparison.values())
    assert "diagonal metric; on Stan's library" in comparison["nutpie"]["settings"]
    assert not comparison.findings


def test_a_wide_program_does_not_hang_on_one_core(program):
    """XLA copies a large argument of a callback on the one thread that the callback is holding."""
    path = program("parameters { vector[400] x; } model { x ~ std_normal(); }")
    script = f"""
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {{min(os.sched_getaffinity(0))}})
import jaxscout
print(jaxscout.sample_stan(0, {str(path)!r}, num_chains=16, num_draws=64, num_warmup=32).draws["x"].shape)
"""
    assert "(16, 64, 400)" in run_python("-c", script)


@pytest.mark.parametrize("rest", ["", "1.3 ~ normal(x, s);"], ids=["unused", "until it overflows"])
def test_a_scale_with_no_prior_is_called_improper(rest, program):
    code = "parameters { real x; real<lower=0> s; } model { x ~ normal(0, 1); " + rest + " }"
    with pytest.warns(jaxscout.SamplingWarning) as raised:
        result = jaxscout.sample_stan(SEED, program(code), target_ess=400)
    assert any("does not fall off along s" in str(warning.message) for warning in raised)
    assert result.num_evaluations < 10**6


def test_a_simplex_is_relabelled_with_its_components(program):
    counts, centres = np.array([5, 10, 15, 20]), np.array([-9.0, -3, 3, 9])
    y = np.concatenate([at + np.linspace(-0.5, 0.5, n) for at, n in zip(centres, counts, strict=True)])
    code = """data { vector[50] y; }
    parameters { vector[4] centre; simplex[4] weight; }
    model {
      centre ~ normal(0, 10);
      for (n in 1:50) target += log_sum_exp(log(weight) - 2 * square(y[n] - centre));
    }"""
    result = jaxscout.sample_stan(SEED, program(code), {"y": y}, target_ess=1500)
    aligned = result.aligned_draws
    order = np.argsort(aligned["centre"][0, 0])
    assert result.parameters["symmetry"].order == 24
    assert_mean(aligned["weight"][..., order], (counts + 1) / (counts + 1).sum(), max_error=0.003)
    assert_mean(result.draws["weight"], 0.25, max_error=0.006)


def test_each_vector_with_a_fixed_sum_gets_a_layer_and_no_other_constraint_does(program):
    code = """parameters {
      cov_matrix[3] spread; array[2] simplex[3] rows; cholesky_factor_corr[3] factor;
      sum_to_zero_vector[4] effects; simplex[2] pair;
    }"""
    layers = StanProgram(program(code), None).as_model(None, None).layers
    assert [layer.contrasts.tolist() for layer in layers] == [[[6, 7], [8, 9]], [[13, 14, 15]]]
