"""A density estimate of two parameters, for contours that follow thin ridges and stop at walls.

Each of a few hundred anchors has a Gaussian kernel with the covariance of the draws around it, so a kernel
lies along its ridge (manifold Parzen windows; Vincent and Bengio, 2002). How many neighbours count is chosen
by the likelihood of draws that were held out. Where the draws end at a wall, the kernels are reflected in it.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import spatial

_MOST_FITTED, _MOST_ANCHORS, _MOST_JUDGED = 20_000, 300, 1000
# The shares of the draws that may shape a kernel, and the fewest that do.
_NEIGHBOURHOODS, _LEAST_NEIGHBOURS = (0.005, 0.01, 0.02, 0.04, 0.08, 0.16), 12
# In the coordinates of the whole sample: no kernel is thinner than a grid can show.
_LEAST_VARIANCE = 1e-4
_COLUMNS_AT_ONCE = 512


class _Kernels(NamedTuple):
    weights: np.ndarray
    centres: np.ndarray
    covariances: np.ndarray

    def at(self, points: np.ndarray) -> np.ndarray:
        """The density at points (n, 2), up to a constant."""
        (a, b), (_, c) = np.linalg.inv(self.covariances).transpose(1, 2, 0)
        (u, v), heights, parts = (
            self.centres.T,
            (self.weights * np.sqrt(a * c - b * b)).astype(np.float32),
            [],
        )
        # Each kernel's exponent is linear in a point's six monomials.
        slopes = a * u + b * v, b * u + c * v
        forms = np.stack([a / -2, -b, c / -2, *slopes, (u * slopes[0] + v * slopes[1]) / -2])
        for x, y in np.array_split(points.T, len(points) // _COLUMNS_AT_ONCE + 1, axis=1):
            exponents = np.column_stack([x * x, x * y, y * y, x, y, np.ones_like(x)]) @ forms
            parts.append(np.exp(np.maximum(exponents, -40, dtype=np.float32)) @ heights)
        return np.concatenate(parts)


def _kernels(points: np.ndarray, share: float) -> _Kernels:
    """Each draw adds its weight to its nearest anchor, which moves to the mean of those."""
    anchors = points[:: -(-len(points) // _MOST_ANCHORS)]
    owners = spatial.KDTree(anchors).query(points)[1]
    counts = np.bincount(owners, minlength=len(anchors))
    sums = np.stack([np.bincount(owners, each, len(anchors)) for each in points.T], axis=1)
    centres = sums[counts > 0] / counts[counts > 0, None]
    near = points[
        spatial.KDTree(points).query(centres, max(round(share * len(points)), _LEAST_NEIGHBOURS))[1]
    ]
    near -= near.mean(axis=1, keepdims=True)
    return _Kernels(counts[counts > 0], centres, near.mT @ near / near.shape[1] + _LEAST_VARIANCE * np.eye(2))


def walls_of(values: np.ndarray) -> list[float]:
    """The ends at which draws stop short. Toward any other, they thin out."""
    ends = np.quantile(values, [[0, 0.01, 0.05], [1, 0.99, 0.95]])
    return [end for end, near, far in ends if abs(near - end) < abs(far - near) / 2]


def estimate(x: np.ndarray, y: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function from points (n, 2) to their density, up to a constant."""
    points = np.random.default_rng(0).permutation(np.column_stack([x, y]))[:_MOST_FITTED]
    # Clipped, so that a heavy tail does not set the scale.
    core = points.clip(*np.quantile(points, [0.01, 0.99], axis=0))
    covariance = np.cov(core.T) + 1e-9 * np.diag(points.var(axis=0))
    centre, whitener = core.mean(axis=0), np.linalg.inv(np.linalg.cholesky(covariance)).T
    whitened, num_judged = (points - centre) @ whitener, min(len(points) // 3, _MOST_JUDGED)

    def likelihood(share: float) -> float:
        heights = _kernels(whitened[num_judged:], share).at(whitened[:num_judged])
        # The floor keeps a few lone draws from deciding it.
        return float(np.log(heights + np.median(heights) / 100).sum())

    # More than the best for the density gives steadier contours.
    kernels = _kernels(whitened, 3 * max(_NEIGHBOURHOODS, key=likelihood))
    mirrors = [[(1, 0), *((-1, 2 * wall) for wall in walls_of(values))] for values in (x, y)]

    def density(points: np.ndarray) -> np.ndarray:
        images = (points * signs + shifts for signs, shifts in map(np.transpose, itertools.product(*mirrors)))
        return np.sum([kernels.at((image - centre) @ whitener) for image in images], axis=0)

    return density
