"""Mean-field variational inference around one point, for as many evaluations in any dimension.

With a few fixed points standing for the Gaussian, the bound ``E_q[log p] + sum log s`` is a smooth function
to climb (Giordano, Ingram and Broderick, 2024). It leaves a funnel's neck, where the density itself is
highest.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxscout._density.host import Density
from jaxscout._numerics.arrays import finite_or_zero, wrap
from jaxscout._numerics.backend import while_loop, xp
from jaxscout._numerics.lbfgs import climb
from jaxscout._numerics.low_rank import LowRank
from jaxscout._plan.sizes import MEAN_FIELD_PAIRS, SurveyPlan
from jaxscout._search.full_rank import GaussianFit
from jaxscout._search.widths import MAX_LOG2_WIDTH, PROBE_RESOLUTION, WIDEST_TURN
from jaxscout.base import Array, Numeric

# What each probe may multiply a width by, as a power of 2.
_PROBE_STRIDES = (4, 4, 4, 3, 3, 2, 2, 1, 1, 1, 1, 1)
_FIRST_WIDTH = 0.01
# Each climb begins again in the units of the last one's end.
_MAX_CLIMBS, _ITERATIONS_PER_CLIMB = 8, 25
# In log mass: a climb that gains less ends the fit, and a step that promised less is not tried again.
_NEGLIGIBLE, _NEGLIGIBLE_STEP = 0.5, 0.01
_NUM_FRESH = 32


@functools.cache
def antithetic_signs(dim: int, num_pairs: int) -> np.ndarray:
    """Antithetic columns, which give each coordinate exactly unit variance."""
    half = np.random.default_rng(dim).choice(np.array([-1, 1], np.float32), (dim, num_pairs))
    return np.concatenate([half, -half], axis=1)


def probe_widths_by_scores(density: Density, point: Numeric) -> tuple[Array, Array]:
    """Those at which every coordinate of the score changes by about 1, and the number of probes taken."""
    design = antithetic_signs(len(point), MEAN_FIELD_PAIRS)

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        widths, index, _ = carry
        values, scores = density.values_and_scores(point[:, None] + widths[:, None] * design)
        up, down = xp.split(widths[:, None] * scores, 2, axis=1)
        wanted = -xp.log2(xp.mean((up - down) ** 2, axis=1) / 4) / 4
        stride = xp.asarray(_PROBE_STRIDES, point.dtype)[index]
        is_sound = xp.isfinite(values).all() & ~xp.isnan(wanted)
        new = widths * xp.exp2(xp.where(is_sound, xp.clip(wanted, -stride, stride), -2 * stride))
        if density.periods is not None:
            new = xp.where(density.periods > 0, xp.minimum(new, WIDEST_TURN * density.periods), new)
        return new, index + 1, xp.all(xp.abs(xp.log2(new / widths)) < PROBE_RESOLUTION)

    zero = xp.zeros((), int)
    start = _FIRST_WIDTH * xp.maximum(xp.abs(point) / 100, 1), zero, zero > 0
    return while_loop(lambda now: ~now[2] & (now[1] < len(_PROBE_STRIDES)), refine, start)[:2]


def _held(log_widths: Numeric) -> Array:
    """Along a flat axis, a width would grow until it overflowed."""
    return xp.minimum(log_widths, MAX_LOG2_WIDTH * math.log(2))


class _Bound(NamedTuple):
    """The bound, less a constant, as a density over one column of means and then log widths."""

    density: Density
    design: np.ndarray

    def values_and_scores(self, column: Numeric, wanted: Array | None = None) -> tuple[Array, Array]:
        mean, wanted_log_widths = xp.split(column, 2)
        log_widths = _held(wanted_log_widths)
        offsets = xp.exp(log_widths) * self.design
        values, scores = self.density.values_and_scores(mean + offsets)
        widening = (1 + finite_or_zero(scores * offsets)) * (log_widths == wanted_log_widths)
        slopes = xp.concatenate([finite_or_zero(scores), widening])
        bound = values.mean() + log_widths.sum()
        if (periods := self.density.periods) is not None:
            # Or a flat circle would be fitted as endless.
            bound = xp.where(xp.all(wrap(offsets[:, 0], periods) == offsets[:, 0]), bound, -xp.inf)
        return bound[None], slopes.mean(axis=1, keepdims=True)


def most_evaluations() -> int:
    return (len(_PROBE_STRIDES) + _MAX_CLIMBS * _ITERATIONS_PER_CLIMB) * 2 * MEAN_FIELD_PAIRS + _NUM_FRESH + 2


def fit_mean_field(plan: SurveyPlan, density: Density, point: Numeric, inflation: Numeric) -> GaussianFit:
    """As `fit_full_rank`."""
    dim, design = len(point), antithetic_signs(len(point), MEAN_FIELD_PAIRS)
    widths, num_probes = probe_widths_by_scores(density, point)

    def climb_on(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        column, bound, _, iteration, count = carry
        # A unit step in each is then about a Newton step.
        units = xp.exp(_held(column[dim:, 0]))
        metric = LowRank.diagonal(xp.concatenate([units, xp.full_like(point, 0.5**0.5)]))
        end, spent = climb(
            _Bound(density, design),
            column,
            column,
            metric,
            _ITERATIONS_PER_CLIMB,
            least_gain=_NEGLIGIBLE_STEP,
        )
        is_done = end.is_converged[0] | ~(end.heights[0] - bound > _NEGLIGIBLE)
        return end.points, end.heights[0], is_done, iteration + 1, count + spent

    zero = xp.zeros((), int)
    start = (
        xp.concatenate([point, xp.log(inflation * widths)])[:, None],
        point[0] - xp.inf,
        zero > 0,
        zero,
        zero,
    )
    column, _, is_done, _, count = while_loop(lambda now: ~now[2] & (now[3] < _MAX_CLIMBS), climb_on, start)
    mean, scales = column[:dim, 0], xp.exp(_held(column[dim:, 0]))

    # The fit has adapted to its own points, so fresh ones measure it.
    normals = np.random.default_rng(0).standard_normal((dim, _NUM_FRESH), np.float32)
    fresh = mean[:, None] + scales[:, None] * normals
    values = density.values(xp.concatenate([fresh, mean[:, None], point[:, None]], axis=1))
    top = values[:-2] + np.sum(normals**2, axis=0) / 2
    # Quartiles, since a far point may fall off a cliff. Log-normal weights leave a gap of half the variance.
    low, middle, high = xp.quantile(xp.where(xp.isfinite(top), top, -1e30), xp.array([0.25, 0.5, 0.75]))
    is_measured = low > -1e29
    top = xp.where(is_measured, middle, values[-1] - 2 * dim).astype(point.dtype)
    return GaussianFit(
        mean=wrap(mean, density.periods),
        cholesky=LowRank.diagonal(scales, plan.rank or 0),
        log_mass=top + xp.log(scales).sum() + dim / 2 * math.log(2 * math.pi),
        slack=xp.where(is_measured, xp.minimum((high - low) ** 2, dim), 0).astype(point.dtype),
        top=top,
        is_stationary=is_done & is_measured,
        height_at_mean=values[-2],
        height=values[-1],
        num_evaluations=(num_probes + count) * design.shape[1] + len(values),
    )
