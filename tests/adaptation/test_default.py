"""The default, from zero with no options. `benchmarks.accuracy` covers the whole suite in the same way."""

import pytest
from scipy import stats

import jaxscout
from benchmarks import accuracy, posteriordb
from benchmarks.check import problems
from benchmarks.suite import SUITE
from tests.helpers import FALSE_ALARM, SEED, slow

NUM_MODES = {
    "banana": 1,
    "basis_vectors": 8,
    "banana_bunch": None,
    "double_banana_milli": None,
    "gaussian_mixture_8": 5,
    "funnel_10": 1,
}


@pytest.mark.parametrize("name", [*list(NUM_MODES)[:2], *slow(*list(NUM_MODES)[2:])])
def test_targets_with_exact_samplers(name):
    run = accuracy.judge(SEED, SUITE[name](SEED), 2**19)
    assert accuracy.is_right(run) and not run["warned"], run
    assert NUM_MODES[name] in (None, run["modes"])


@pytest.mark.slow
def test_a_sharp_banana_is_one_mode():
    def logdensity_fn(x):
        return -(x[0] ** 2) / 18 - (x[1] - x[0] ** 2) ** 2 / 0.02

    for index in range(3):
        assert len(jaxscout.sample(100 * SEED + index, logdensity_fn, [0, 0], num_draws=500).modes) == 1


@pytest.mark.slow
def test_the_standard_error_of_the_evidence_is_honest():
    results = (accuracy.sample_from_zero(100 * SEED + index, SUITE["banana"](0)) for index in range(16))
    squares = sum((result.log_evidence / result.log_evidence_se) ** 2 for result in results)
    assert stats.chi2.ppf(FALSE_ALARM, 16) < squares < stats.chi2.isf(FALSE_ALARM, 16)


@pytest.mark.parametrize("name", ["sblrc-blr"])
def test_real_posteriors(name):
    if name not in posteriordb.names():
        pytest.skip("set JAXSCOUT_POSTERIORDB to a checkout of posteriordb")
    assert problems.stan(name, SEED).is_right
