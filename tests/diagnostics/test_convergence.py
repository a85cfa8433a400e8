import arviz as az
import numpy as np
import pytest
from scipy import signal

from jaxscout import diagnostics
from tests.helpers import SEED

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("shape", "memory"), [((4, 1000), 0.9), ((3, 201), -0.5), ((2, 50), 0.99), ((64, 100), 0.0)]
)
@pytest.mark.parametrize("view", [np.exp, np.round])
def test_diagnostics_agree_with_arviz(shape, memory, view):
    draws = view(signal.lfilter([1], [1, -memory], np.random.default_rng(SEED).normal(size=shape)))
    assert diagnostics.rhat(draws) == pytest.approx(float(az.rhat(draws)), rel=1e-6)
    assert diagnostics.ess_bulk(draws) == pytest.approx(float(az.ess(draws, method="bulk")), rel=1e-6)
    assert diagnostics.mcse_mean(draws) == pytest.approx(float(np.squeeze(az.mcse(draws))), rel=1e-6)
    if view is np.exp:
        assert diagnostics.ess_tail(draws) == pytest.approx(
            float(az.ess(draws, method="tail", prob=(0.05, 0.95))), rel=1e-6
        )


@pytest.mark.quick
@pytest.mark.parametrize("offset", [1.0, -1.0])
def test_draws_that_differ_in_their_last_bits_keep_their_ranks(offset):
    steps = np.random.default_rng(0).integers(-3, 4, (4, 500, 3)).cumsum(axis=1)
    np.testing.assert_allclose(diagnostics.ess_bulk(offset + steps * 2.0**-52), diagnostics.ess_bulk(steps))
