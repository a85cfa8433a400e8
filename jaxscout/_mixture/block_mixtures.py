"""Small Student-t mixtures, one for each block of coordinates, fitted side by side on the host.

Components begin as the distinct marginals of the peaks' Gaussians, which know modes that few draws could
show. Expectation-maximisation fits them, and the likelihood of held-out chains chooses how far the peaks are
trusted.
"""

from typing import NamedTuple

import numpy as np

from jaxscout._mixture.charts import log_t_constant
from jaxscout._mixture.em import maximised, student_pulls, tail_likelihoods, weighted_moments
from jaxscout._numerics.arrays import logsumexp, wrap
from jaxscout._plan.charting import FLOOR_SHARE, MOST_COMPONENTS, PRIOR_DRAWS

# A product of many blocks needs lighter tails than any one chart does.
_TAIL_CHOICES = np.array([1.0, 2.0, 3.0, 5.0, 8.0, 15.0, 40.0])
_FIRST_TAILS, _BORROWED, _ITERATIONS = 3.0, 4, 8
_PRIOR_STRENGTHS = np.array([1, 4, 16])
# The Bhattacharyya distance within which two marginals are one, for each root of a dimension.
_ALIKE = 0.1


class Gaussians(NamedTuple):
    """`weights` (k,), `means` (k, d) and `covariances` (k, d, d); or each block's, with an axis more."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    def take(self, index: np.ndarray | int) -> "Gaussians":
        return Gaussians(*(field[index] for field in self))


class Mixtures(NamedTuple):
    """For blocks of `sizes` (B,). Each is filled up with standard normal coordinates that stay 0."""

    components: Gaussians
    tails: np.ndarray
    sizes: np.ndarray

    @property
    def log_heights(self) -> np.ndarray:
        weights, _, covariances = self.components
        constants = log_t_constant(self.tails, self.sizes)[:, None]
        return np.log(weights) - np.linalg.slogdet(covariances)[1] / 2 + constants

    def log_terms(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(B, K, n), at offsets from the means; and their squared lengths."""
        squares = np.sum(
            (np.linalg.inv(np.linalg.cholesky(self.components.covariances)) @ offsets) ** 2, axis=2
        )
        nu, sizes = self.tails[:, None, None], self.sizes[:, None, None]
        return self.log_heights[..., None] - (nu + sizes) / 2 * np.log1p(squares / nu), squares


def marginals(peaks: Gaussians, block: np.ndarray, periods: np.ndarray) -> Gaussians:
    """The heaviest stands for all that are like it."""
    means, covariances = peaks.means[:, block], peaks.covariances[:, block[:, None], block]
    volumes, weights = np.linalg.slogdet(covariances)[1], peaks.weights.copy()
    kept: list[int] = []
    totals = []
    while weights.any() and len(kept) < MOST_COMPONENTS:
        kept.append(first := int(weights.argmax()))
        gaps, both = wrap(means - means[first], periods[block]), (covariances + covariances[first]) / 2
        distances = np.sum(gaps * np.linalg.solve(both, gaps[..., None])[..., 0], axis=1) / 8
        distances += (np.linalg.slogdet(both)[1] - (volumes + volumes[first]) / 2) / 2
        is_alike = ~(distances > _ALIKE * len(block) ** 0.5)
        totals.append(weights[is_alike].sum())
        weights[is_alike] = 0
    return Gaussians(np.array(totals) / sum(totals), means[kept], covariances[kept])


def stacked(parts: list[Gaussians], size: int, room: int = 0) -> Gaussians:
    """Each block's used components, followed by some of no weight."""
    parts = [part.take(part.weights > 0) for part in parts]
    shape = len(parts), max(room, *(len(part.weights) for part in parts))
    both = Gaussians(np.zeros(shape), np.zeros((*shape, size)), np.tile(np.eye(size), (*shape, 1, 1)))
    for number, (weights, means, covariances) in enumerate(parts):
        count, dim = means.shape
        both.weights[number, :count], both.means[number, :count, :dim] = weights, means
        both.covariances[number, :count, :dim, :dim] = covariances
    return both


def _offsets(points: np.ndarray, means: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """(B, K, s, n)."""
    return wrap(points[:, None] - means[..., None], periods[:, None, :, None] if periods.any() else None)


def _fitted(first: Mixtures, points: np.ndarray, periods: np.ndarray, prior: float) -> Mixtures:
    """Each of the `first` components counts as `prior` draws."""
    mixtures, (start, _, sizes) = first, first
    is_used, is_real = start.weights > 0, np.arange(points.shape[1]) < sizes[:, None]
    is_pair = np.expand_dims(is_real, (1, 3)) & np.expand_dims(is_real, (1, 2))
    offsets, even = _offsets(points, start.means, periods), is_used / is_used.sum(axis=1, keepdims=True)
    remembered = np.pad(start.covariances, [(0, 0), (0, 0), (0, 1), (0, 1)])
    remembered[..., -1, -1] = 1
    for _ in range(_ITERATIONS):
        terms, squares = mixtures.log_terms(offsets - (mixtures.components.means - start.means)[..., None])
        shares, nu = (
            np.exp((terms - logsumexp(terms, axis=1)[:, None]).clip(-40)),
            mixtures.tails[:, None, None],
        )
        pulls = shares * student_pulls(squares, nu, sizes[:, None, None])
        shifts, covariances = maximised(weighted_moments(offsets, pulls) + prior * remembered)
        covariances = np.where(is_pair, covariances, start.covariances)
        weights = (shares.sum(axis=2) * is_used + prior * start.weights) / (points.shape[2] + prior)
        own = np.sum(shares * squares * np.expand_dims(is_used, 2), axis=1)
        fits = tail_likelihoods(own, _TAIL_CHOICES[:, None], sizes)
        # A few draws say little of a tail, so the blocks borrow from each other.
        fits = points.shape[2] * fits + _BORROWED * prior * fits.mean(axis=1, keepdims=True)
        mixtures = Mixtures(
            Gaussians((1 - FLOOR_SHARE) * weights + FLOOR_SHARE * even, start.means + shifts, covariances),
            _TAIL_CHOICES[fits.argmax(axis=0)],
            sizes,
        )
    return mixtures


def defensive(mixtures: Mixtures) -> Mixtures:
    """With one more component in each block, as wide as all the others together (Hesterberg, 1995).

    Without it, a chain sticks in any mode that no component covers. The blocks divide one floor between them,
    so that a jump of them all seldom uses any.
    """
    weights, means, covariances = mixtures.components
    mean = np.einsum("bk,bks->bs", weights, means)
    gaps = means - mean[:, None]
    covariance = np.einsum("bk,bkst->bst", weights, covariances + gaps[..., None] * gaps[..., None, :])
    share = np.full(len(weights), FLOOR_SHARE / len(weights))
    narrow, wide = (weights * (1 - share[:, None]), means, covariances), (share, mean, covariance)
    both = (np.concatenate([old, new[:, None]], axis=1) for old, new in zip(narrow, wide, strict=True))
    return mixtures._replace(components=Gaussians(*both))


def fit_mixtures(
    known: Gaussians, sizes: np.ndarray, points: np.ndarray, periods: np.ndarray, worth: float
) -> Mixtures:
    """To draws (B, s, n), chain after chain, that are each `worth` so many independent ones."""
    first = Mixtures(known, np.full(len(sizes), _FIRST_TAILS), sizes)
    if (count := points.shape[2]) < 2 * PRIOR_DRAWS:
        return first
    shown, held_out = np.split(points, [2 * count // 3], axis=2)

    def score(prior: float) -> float:
        fit = _fitted(first, shown, periods, prior)
        return logsumexp(fit.log_terms(_offsets(held_out, fit.components.means, periods))[0], axis=1).mean()

    return _fitted(first, points, periods, max(PRIOR_DRAWS / worth * _PRIOR_STRENGTHS, key=score))
