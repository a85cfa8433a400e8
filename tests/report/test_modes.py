import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxscout
from jaxscout._mixture.charts import blank_charts, set_chart
from jaxscout._moves.coordinates import Coordinates
from jaxscout._numerics.backend import on_host
from jaxscout._report.findings import Block, Counts
from jaxscout._report.modes.listing import list_modes
from jaxscout._search.peaks import blank_peaks
from tests.helpers import SEED, slow

DIM, NUM_DRAWS = 60, 8192


@pytest.mark.parametrize(("gap", "weights"), [(2.0, [1.0]), (6.0, [0.5, 0.5])])
def test_charts_of_unlike_shapes_are_one_mode_unless_the_draws_thin_out(gap, weights):
    """Two Gaussians, with no summit known. Their charts share under 2% of the draws at either gap."""
    rng, centres = np.random.default_rng(SEED), np.outer([-gap / 2, gap / 2], np.eye(DIM)[0])

    def evaluate(points):
        return np.logaddexp(*(stats.norm.logpdf(points - centre).sum(axis=-1) for centre in centres))

    points = centres[rng.integers(2, size=(1, NUM_DRAWS))] + rng.normal(size=(1, NUM_DRAWS, DIM))
    draws = Block(points, {"logdensity": evaluate(points)}, np.zeros((2, 1, 0)), Counts())
    scales = np.array([1, 1, *np.resize([0.3, 1 / 0.3], DIM - 2)]) ** np.array([[1], [-1]])
    with on_host():
        charts = set_chart(blank_charts(2, DIM, float), slice(2), centres, scales[:, None] * np.eye(DIM))
        charts = charts._replace(
            weights=np.full(2, 0.5), degrees_of_freedom=np.array(1e4), num_used=np.array(2)
        )
        groups = list_modes(evaluate, blank_peaks(0, DIM, float, None, None), charts, Coordinates(), draws)
    assert [group.weight for group in groups] == pytest.approx(weights, abs=5 * 0.5 / NUM_DRAWS**0.5)


def weak_sinusoid(xp):
    rng = np.random.default_rng(3)
    times = np.sort(rng.uniform(0, 30, 40))
    values = np.sin(2 * np.pi * times / 3.1 + 0.05) + 0.3 + rng.normal(0, 1.0, 40)

    def density(x):
        amplitude, period, phase, level, sd = x
        misfit = xp.sum((values - amplitude * xp.sin(2 * np.pi * times / period + phase) - level) ** 2)
        return -misfit / (2 * sd**2) - 41 * xp.log(sd) - xp.log(period) - level**2 / 8

    return density


@pytest.mark.parametrize("is_opaque", [True, *slow(False)])
def test_a_peak_is_not_given_the_background_around_it(is_opaque):
    result = jaxscout.sample(
        SEED,
        jaxscout.black_box(weak_sinusoid(np)) if is_opaque else weak_sinusoid(jnp),
        [1.0, 10, 1, 0, 1],
        bounds=([0, 1, 0, -np.inf, 0.1], [5, 30, 2 * np.pi, np.inf, 5]),
        periodic=np.arange(5) == 2,
        target_ess=1000,
    )
    # Neighbouring peaks are one over the span of the times apart in frequency.
    for mode, error in zip(result.modes, result.mode_weight_se, strict=True):
        assert (
            mode.weight < np.mean(abs(1 / result.draws[..., 1] - 1 / mode.location[1]) < 1 / 30) + 5 * error
        )
    assert abs(result.modes[0].weight - 0.65) < 0.01 + 5 * result.mode_weight_se[0]
    assert result.search.unlisted_weight == pytest.approx(np.mean(result.mode_labels < 0), abs=0.01)
    assert result.search.unlisted_weight > 0.1 and "\ndiffuse " in str(result)


@pytest.mark.parametrize("name", ["banana", "ring", "student_t", *slow("funnel")])
def test_a_peak_keeps_its_own_slopes(name):
    target = getattr(jaxscout.targets, name)()
    result = jaxscout.sample(SEED, target.logdensity_fn, np.zeros(target.dim), target_ess=1000)
    assert result.search.unlisted_weight < 0.01
