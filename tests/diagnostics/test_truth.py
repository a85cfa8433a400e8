import numpy as np
import pytest
from scipy import stats

from jaxscout import diagnostics, targets
from tests.helpers import key


def test_true_ess_counts_exact_draws_and_sees_a_missing_mode():
    target = targets.basis_vectors()
    reference = diagnostics.exact_reference(key(), target, 2**19)
    runs = np.asarray(target.sample(key(1), 64_000)).reshape(64, 1000, 4)
    ess = diagnostics.true_ess([diagnostics.standardized_errors(run, reference) for run in runs])
    # However alike the test functions are, 64 runs give 64 degrees of freedom.
    low, high = stats.chi2.interval(1 - 1e-4, 64)
    assert low < 64 * 1000 / ess < high
    stuck = [diagnostics.standardized_errors(run[run[:, 0] < 5], reference) for run in runs]
    assert diagnostics.true_ess(stuck) < 150


def test_esjd_is_the_mean_squared_jump():
    assert diagnostics.esjd(np.array([[[0.0, 0], [3, 4], [3, 4]]])) == pytest.approx([12.5])
