"""Fitting the charts to draws and their scores, where they serve mostly as metrics.

A few hundred draws cannot give a large covariance. The matrix that least distorts both the draws and their
scores (as in nutpie) is exact for a Gaussian as soon as the draws span the space.
"""

import numpy as np

from jaxscout import _linalg
from jaxscout._arrays import finite_or_zero, matmul
from jaxscout._backend import fori_loop, put, xp
from jaxscout.adaptation._charting.fit import with_floor
from jaxscout.base import Array, Numeric
from jaxscout.kernels._atlas.charts import Charts, log_decay, log_heights, set_chart
from jaxscout.kernels._atlas.mixture import whiten

# In typical lengths. A longer score or draw is shortened, or one chain in a neck would set the metric.
_LONGEST = 3.0
# The present chart counts as this many draws for each dimension.
_INERTIA = 0.25


def _covariance(columns: Array, shares: Array, inertia: Array) -> Array:
    squares = xp.sum(columns**2, axis=0)
    typical = xp.exp(matmul(xp.log(squares + 1e-30), shares))
    shortened = columns * xp.sqrt(shares / xp.maximum(squares / (_LONGEST**2 * typical), 1))
    return matmul(shortened, shortened.T) + inertia * np.eye(len(columns), dtype=columns.dtype)


def _balanced_root(spread: Array, steepness: Array) -> Array:
    """The Cholesky factor of the S that solves ``S @ steepness @ S == spread``."""
    root = _linalg.cholesky(spread)
    values, axes = _linalg.eigh(matmul(root.T, matmul(steepness, root)))
    half = matmul(root, axes) * values**-0.25
    return _linalg.cholesky(matmul(half, half.T))


def refit_to_scores(charts: Charts, points: Array, scores: Array, log_atlas: Array) -> Charts:
    heights, scores = log_heights(charts), finite_or_zero(scores)

    def refit_one(index: Numeric, fitted: Charts) -> Charts:
        whitened, squares = whiten(charts, index, points)
        responsibility = xp.exp(xp.clip(heights[index] + log_decay(charts, squares) - log_atlas, -40, 0))
        count, factor = responsibility.sum(), charts.choleskys[index]
        shares, inertia = responsibility / count, _INERTIA * len(points) / count
        shift, pulls = matmul(whitened, shares), matmul(factor.T, scores)
        spread = _covariance(whitened - shift[:, None], shares, inertia)
        steepness = _covariance(pulls - matmul(pulls, shares)[:, None], shares, inertia)
        mean = charts.means[index] + matmul(factor, shift) / (1 + inertia)
        cholesky = matmul(factor, _balanced_root(spread, steepness))
        is_sound = xp.isfinite(cholesky.sum() + mean.sum())
        fitted = set_chart(fitted, xp.where(is_sound, index, len(heights)), mean, cholesky)
        return fitted._replace(weights=put(fitted.weights, index, count))

    fitted = fori_loop(charts.num_used, refit_one, charts)
    return fitted._replace(weights=with_floor(fitted.weights, charts.num_used))
