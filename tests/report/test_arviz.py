import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxscout
from tests.helpers import SEED

pytestmark = pytest.mark.quick


@pytest.mark.slow
def test_arviz_accepts_a_result():
    start = {"mu": 0.0, "nested": {"w": np.zeros(2)}}
    result = jaxscout.sample(
        SEED,
        lambda p: -(p["mu"] ** 2) - p["nested"]["w"] @ p["nested"]["w"],
        start,
        method="rwm",
        num_chains=4,
        num_draws=4000,
    )
    data = result.to_arviz()
    assert data.posterior["nested.w"].shape == (4, 4000, 2)
    np.testing.assert_array_equal(data.sample_stats["lp"], result.stats["logdensity"])
    assert list(az.summary(data).index) == ["mu", "nested.w[0]", "nested.w[1]"]
    az.plot_trace(data)
    assert plt.gcf().axes
    plt.close("all")
