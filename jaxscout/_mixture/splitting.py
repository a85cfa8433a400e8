"""Divisive clustering: a Gaussian is split in two by expectation-maximisation, while that predicts better.

A split must raise the log likelihood by more than it raises the optimism, which is Akaike's penalty with its
correction for few draws.
"""

from typing import NamedTuple

import numpy as np

from jaxscout._mixture.charts import Charts, blank_charts, set_chart
from jaxscout._mixture.distribution import log_terms
from jaxscout._mixture.em import maximised, weighted_moments
from jaxscout._numerics import linalg
from jaxscout._numerics.arrays import logsumexp, wrap
from jaxscout._numerics.factors import log_determinant
from jaxscout._plan.sizes import CHARTABLE_DIM

_DIRECTIONS_TRIED, _ITERATIONS = 3, 6
# The best of several tries fits the noise more than one would.
_SELECTION = 1.5
# In the sum of two sides' standard deviations. The halves of a normal are 1.3 apart, and of a uniform 1.7.
_CLEAR_GAP = 2.5
# In mean squared distances. Draws further out hold under a hundredth of the weight. They may be too few to
# earn a Gaussian, and yet would set the scale of the rest, so they are always parted from those.
_OUTLYING = 100


class _Gaussian(NamedTuple):
    """One, or a stack."""

    mean: np.ndarray
    cholesky: np.ndarray

    def whiten(self, points: np.ndarray) -> np.ndarray:
        return linalg.invert_lower(self.cholesky) @ (points - self.mean[..., None])

    def logdensity(self, points: np.ndarray) -> np.ndarray:
        return -np.sum(self.whiten(points) ** 2, axis=-2) / 2 - log_determinant(self.cholesky)[..., None]


def _fit(points: np.ndarray, weights: np.ndarray) -> _Gaussian:
    """One Gaussian for each row of `weights` (..., n)."""
    centre = points.mean(axis=1, keepdims=True)
    shifts, covariances = maximised(weighted_moments(points - centre, weights))
    return _Gaussian(centre[:, 0] + shifts, linalg.cholesky(covariances))


def _effective(weights: np.ndarray, worth: float) -> float:
    return worth * weights.sum() ** 2 / max(weights @ weights, 1e-300)


def _optimism(count: float, dim: int) -> float:
    """How much better a Gaussian fits its own draws than fresh ones, in all: Akaike's, for few draws."""
    return (dim + 1) * (dim + 2) / 2 * count / (count - dim - 2) if count > 2 * dim + 3 else np.inf


def _first_guesses(points: np.ndarray, weights: np.ndarray, whole: _Gaussian) -> list[np.ndarray]:
    """Cuts across the directions that look most like two modes, and one between a core and its tails."""
    whitened, shares = whole.whiten(points), weights / weights.sum()
    squares = np.sum(whitened**2, axis=0)
    axes = linalg.eigh((whitened * squares * shares) @ whitened.T)[1]
    coordinates = whole.cholesky / np.linalg.norm(whole.cholesky, axis=1, keepdims=True)
    views = np.concatenate([axes.T, coordinates]) @ whitened
    # The kurtosis less the squared skew is least, at 1, for two points.
    bluntness = views**4 @ shares - (views**3 @ shares) ** 2
    return [*(views[np.argsort(bluntness)[:_DIRECTIONS_TRIED]] > 0), squares > np.median(squares)]


def _sides_of_gap(points: np.ndarray, shares: np.ndarray) -> np.ndarray | None:
    """Which draws lie beyond a clear gap along their first principal axis, if there is one.

    In many dimensions, that shows two modes long before the draws could justify a second covariance.
    """
    centred = points - points @ shares[:, None]
    centred /= np.sqrt(centred**2 @ shares[:, None])
    along = linalg.eigh((centred * shares) @ centred.T)[1][:, -1] @ centred
    order = np.argsort(along)
    below, moment = shares[order].cumsum()[:-1], (shares * along)[order].cumsum()[:-1]
    between = np.nan_to_num(moment**2 / (below * (1 - below)), posinf=0)
    is_beyond = along > along[order[between.argmax()]]
    parts = [_fit(along[None], shares * side) for side in (is_beyond, ~is_beyond)]
    gap = abs(parts[0].mean - parts[1].mean) / (parts[0].cholesky + parts[1].cholesky)
    return (
        is_beyond
        if gap.item() > _CLEAR_GAP and len(points) + 1 < min(is_beyond.sum(), (~is_beyond).sum())
        else None
    )


def _split(points: np.ndarray, weights: np.ndarray, whole: _Gaussian, worth: float) -> np.ndarray | None:
    """Which draws go to one side, if two Gaussians predict better than one."""
    dim, count, shares = len(points), _effective(weights, worth), weights / weights.sum()
    best, sides, baseline = 0.0, None, whole.logdensity(points) @ shares
    guesses = np.array(_first_guesses(points, weights, whole))
    parts = np.stack([guesses, ~guesses]) * shares
    for _ in range(_ITERATIONS):
        terms = np.log(parts.sum(axis=-1, keepdims=True)) + _fit(points, parts).logdensity(points)
        totals = logsumexp(terms)
        parts = np.exp(terms - totals) * shares
    for is_first, likelihood in zip(parts[0] > parts[1], totals @ shares, strict=True):
        excess = sum(_optimism(_effective(weights[side], worth), dim) for side in (is_first, ~is_first))
        gain = count * (likelihood - baseline) - _SELECTION * (excess - _optimism(count, dim))
        if gain > best:
            best, sides = gain, is_first
    return _sides_of_gap(points, shares) if sides is None and dim > CHARTABLE_DIM / 2 else sides


def _unwrapped(points: np.ndarray, weights: np.ndarray, periods: np.ndarray | None) -> np.ndarray:
    """With each circle's seam opposite the draws' mean direction."""
    if periods is None:
        return points
    turns = 2 * np.pi / np.where(periods > 0, periods, 1)
    middle = np.angle(weights @ np.exp(1j * turns * points.T)) / turns * (periods > 0)
    return (middle + wrap(points.T - middle, periods)).T


def _charts_of(
    groups: list[tuple[np.ndarray, np.ndarray]], worth: float, fallback: Charts, may_split: bool
) -> Charts:
    (capacity, dim), periods = fallback.means.shape, fallback.periods
    found: list[tuple] = []
    while groups:
        points, weights = groups.pop(0)
        points = _unwrapped(points, weights, periods)
        whole = _fit(points, weights)
        if len(weights) <= dim + 1 or not np.isfinite(whole.cholesky).all():
            continue
        # Half the room stays free for later charts.
        has_room = may_split and len(groups) + len(found) + 2 <= capacity // 2
        if (is_far := np.sum(whole.whiten(points) ** 2, axis=0) > _OUTLYING * dim).any():
            groups += [(points[:, side], weights[side]) for side in (~is_far, is_far)[: 1 + has_room]]
        elif has_room and (sides := _split(points, weights, whole, worth)) is not None:
            groups += [(points[:, side], weights[side]) for side in (sides, ~sides)]
        else:
            # A fresh draw lies further from a fitted Gaussian than its own draws do.
            widening = np.sqrt(1 + (dim + 2) / _effective(weights, worth))
            found.append((weights.sum(), whole.mean, whole.cholesky * widening))
    if not found:
        return fallback
    masses, means, choleskys = map(np.array, zip(*found, strict=True))
    charts = set_chart(
        blank_charts(capacity, dim, float, periods), slice(len(found)), wrap(means, periods), choleskys
    )
    return charts._replace(
        weights=np.pad(masses / masses.sum(), (0, capacity - len(found))),
        degrees_of_freedom=fallback.degrees_of_freedom,
        num_used=np.int32(len(found)),
    )


def cluster(points: np.ndarray, weights: np.ndarray, worth: float, fallback: Charts) -> Charts:
    """For draws (d, n), each `worth` so many independent ones.

    `fallback` gives the room, the periods and the tails, and stands if the draws do not span
    the space.
    """
    charts = _charts_of([(points, weights)], worth, fallback, may_split=True)
    # An early cut can part a few draws from their mode, and leave them to distort another's chart.
    for may_split in (False, True, False):
        labels = log_terms(charts, points).argmax(axis=0)
        groups = [(points[:, labels == label], weights[labels == label]) for label in np.unique(labels)]
        charts = _charts_of(groups, worth, fallback, may_split)
    return charts
