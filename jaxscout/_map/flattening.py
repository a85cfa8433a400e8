"""Layers that make the hubs' own marginal nearly normal, from its values at the knots.

That marginal has long tails and curved ridges, in which scores are small, and so tell a fit little. Here the
log density itself is fitted, by least squares. One hub leads, the others are normal given that one, and each
then gets a skew.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize

from jaxscout._map.conditional import Conditional, Features
from jaxscout._map.knots import Knots
from jaxscout._map.layers import Layer, Reparameterisation, Skew
from jaxscout._numerics.backend import put

# The leading hub's features are 1, z, log cosh z and tanh z.
_NUM_FEATURES = 4
# The knots that a fit needs for each of its parameters, and the most fits that are stacked.
_KNOTS_EACH, _MOST_FITS = 2, 2
# A mean squared error in the log density that no sampler would notice.
_NEGLIGIBLE = 0.05
# Each parameter has a prior about 0. A value of 1 costs as much as this error at every knot.
_PRIOR_ERROR = 0.03
_MOST_STEPS = 25


class _Fit(NamedTuple):
    """For k hubs in standard units, of which the first leads.

    Attributes:
        skews: (4, k), the centres, log widths, log powers and skewnesses of a `Skew`.
        forms: (k - 1, 2, f), the other hubs' means and log widths.
        shear: (k - 1, k - 1), as N in a `Conditional`.
    """

    skews: np.ndarray
    forms: np.ndarray
    shear: np.ndarray

    @classmethod
    def of(cls, parameters: np.ndarray, count: int) -> "_Fit":
        skews, forms, rest = np.split(parameters, np.cumsum([4 * count, 2 * _NUM_FEATURES * (count - 1)]))
        shear = np.zeros((count - 1, count - 1))
        shear[np.tri(count - 1, k=-1, dtype=bool)] = rest
        return cls(skews.reshape(4, count), forms.reshape(count - 1, 2, _NUM_FEATURES), shear)

    def log_density(self, units: np.ndarray, features: np.ndarray) -> np.ndarray:
        (means, log_widths), (centre, log_width, log_power, skewness) = (
            (self.forms @ features).swapaxes(0, 1),
            self.skews[..., None],
        )
        others = np.linalg.inv(np.eye(len(means)) + self.shear) @ (units[1:] - means) * np.exp(-log_widths)
        ratios = (np.vstack([units[:1], others]) - centre) * np.exp(-log_width)
        inner = np.sinh(((np.arcsinh(ratios) - skewness) * np.exp(-log_power)).clip(-5, 5))
        logs = np.log((1 + inner**2) / (1 + ratios**2)) / 2 - inner**2 / 2 - log_width - log_power
        return logs.sum(axis=0) - log_widths.sum(axis=0)

    def layers(self, hubs: np.ndarray, centres: np.ndarray, spreads: np.ndarray) -> tuple[Layer, ...]:
        centre, width, power, skewness = (
            self.skews[0].copy(),
            np.exp(self.skews[1]),
            np.exp(self.skews[2]),
            self.skews[3],
        )
        centre[0], width[0] = centres[0] + spreads[0] * centre[0], spreads[0] * width[0]
        skew, count = Skew(hubs, centre, width, power, skewness), len(hubs) - 1
        coefficients = np.zeros((count, 2 + count, _NUM_FEATURES))
        coefficients[:, 0], coefficients[:, 1] = spreads[1:, None] * self.forms[:, 0], self.forms[:, 1]
        coefficients[..., 0] += np.column_stack(
            [centres[1:], np.log(spreads[1:]), self.shear * spreads[1:, None] / spreads[1:]]
        )
        mixing, factors = 1 / (2 * spreads[None, :1, None]), np.outer([0, 0, 1], range(_NUM_FEATURES))
        features = Features(hubs[None, :1], mixing, -centres[0] * mixing[0], factors)
        given = Conditional(
            hubs[None, 1:], np.arange(count), hubs[None, :0], centres[None, :0], features, coefficients[None]
        )
        return (given, skew) if count else (skew,)


def _fitted(
    units: np.ndarray, heights: np.ndarray, weights: np.ndarray, is_plain: bool = False
) -> tuple[float, _Fit]:
    """The mean squared error, allowing for the parameters, and the fit. One that `is_plain` is a normal."""
    count, half = len(units), units[0] / 2
    features = np.stack([np.ones_like(half), half, np.logaddexp(half, -half), np.tanh(half)])
    numbers = _Fit.of(
        np.arange(size := 4 * count + (4 * _NUM_FEATURES + count - 2) * (count - 1) // 2), count
    )
    fixed = np.concatenate(
        [
            numbers.skews[:2, 1:],
            numbers.skews[2:, :] if is_plain else [],
            numbers.forms[:, 0, 2:] if is_plain else [],
            numbers.forms[:, 1, 1:] if is_plain else [],
        ],
        axis=None,
    )
    free = np.setdiff1d(np.arange(size), fixed)

    def errors(values: np.ndarray) -> np.ndarray:
        gaps = np.nan_to_num(
            heights - _Fit.of(put(np.zeros(size), free, values), count).log_density(units, features)
        )
        gaps -= weights @ gaps.clip(-1e3, 1e3)
        # Where the fit is too low, chains would stick or never come. Where it is too high, a jump is wasted.
        return np.append(np.sqrt(weights) * np.where(gaps > 0, gaps, np.arcsinh(gaps)), _PRIOR_ERROR * values)

    found = optimize.least_squares(errors, np.zeros(len(free)), max_nfev=_MOST_STEPS, ftol=1e-3)
    spare = 1 - _KNOTS_EACH * len(free) * np.sum(weights**2)
    return 2 * found.cost / spare if spare > 0 else np.inf, _Fit.of(put(np.zeros(size), free, found.x), count)


def flattening(knots: Knots, trust: np.ndarray, hubs: np.ndarray, dtype: np.dtype) -> tuple[Layer, ...]:
    """As many fits as each halve the error."""
    points, heights, weights = (
        knots.centres.T,
        knots.log_marginals - knots.log_marginals.max(),
        trust / trust.sum(),
    )
    layers: tuple[Layer, ...] = ()
    for _ in range(_MOST_FITS):
        centres = np.average(points, 1, trust**2)
        spreads = np.average((points - centres[:, None]) ** 2, 1, trust**2) ** 0.5
        units, orders = (
            (points - centres[:, None]) / spreads[:, None],
            [np.roll(hubs, -first) for first in range(len(hubs))],
        )
        if (plain := _fitted(units[hubs], heights, weights, is_plain=True)[0]) < _NEGLIGIBLE:
            break
        (error, fit), order = min(
            ((_fitted(units[order], heights, weights), order) for order in orders),
            key=lambda each: each[0][0],
        )
        if not error < plain / 2:
            break
        new = Reparameterisation(fit.layers(order, centres[order], spreads[order]))
        (points, heights), layers = new.carried(points, heights), layers + new.layers
    return jax.tree.map(lambda leaf: leaf.astype(dtype if leaf.dtype.kind == "f" else np.int32), layers)
