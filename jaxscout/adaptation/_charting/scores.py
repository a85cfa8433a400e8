"""Fitting the charts to draws and their scores, where they serve mostly as metrics.

A few hundred draws cannot give a large covariance. The matrix that least distorts both the draws and their
scores (as in nutpie) is exact for a Gaussian as soon as the draws span the space.
"""

from collections.abc import Callable

import numpy as np

from jaxscout import _linalg
from jaxscout._arrays import finite_or_zero, log_determinant, matmul, variances
from jaxscout._backend import fori_loop, put, xp
from jaxscout._low_rank import LowRank
from jaxscout.adaptation._charting.directions import balanced, fit_low_rank
from jaxscout.adaptation._charting.fit import with_floor
from jaxscout.base import Array, Numeric
from jaxscout.kernels._atlas.charts import Charts, log_decay, log_heights, set_chart
from jaxscout.kernels._atlas.mixture import whiten

# In typical lengths. A longer score or draw is shortened, or one chain in a neck would set the metric.
_LONGEST = 3.0
# The present chart counts as this many draws for each dimension.
_INERTIA = 0.25
_LEAST_DRAWS = 8


def _shortening(columns: Array, shares: Array) -> Array:
    """What to multiply each column by, so that their squares sum to robust variances."""
    squares = xp.sum(columns**2, axis=0)
    typical = xp.exp(matmul(xp.log(squares + 1e-30), shares))
    return xp.sqrt(shares / xp.maximum(squares / (_LONGEST**2 * typical), 1))


def _refit_dense(
    factor: Array, whitened: Array, pulls: Array, shares: Array, count: Array
) -> tuple[Array, Array]:
    """The mean's shift and the new factor."""
    inertia, shift = _INERTIA * len(whitened) / count, matmul(whitened, shares)

    def covariance(columns: Array) -> Array:
        centred = columns - matmul(columns, shares)[:, None]
        shortened = centred * _shortening(centred, shares)
        return matmul(shortened, shortened.T) + inertia * np.eye(len(columns), dtype=columns.dtype)

    root = _linalg.cholesky(balanced(covariance(whitened), covariance(pulls)))
    return matmul(factor, shift) / (1 + inertia), matmul(factor, root)


def _refit_low_rank(
    factor: LowRank, whitened: Array, pulls: Array, shares: Array, count: Array
) -> tuple[Array, LowRank]:
    both = [columns - matmul(columns, shares)[:, None] for columns in (whitened, pulls)]
    whitened_part, pulls_part = (columns * _shortening(columns, shares) for columns in both)
    offsets, scores = matmul(factor, whitened_part), matmul(factor.inverse().T, pulls_part)
    fitted = fit_low_rank(factor, offsets, scores, count)
    # The scores have mean 0, so theirs tells how far off the draws' mean is: for a Gaussian, exactly.
    slope = -xp.sum(offsets * scores) / xp.sum(matmul(fitted.T, scores) ** 2)
    mean_score = matmul(factor.inverse().T, matmul(pulls, shares[:, None]))
    shift = matmul(factor, matmul(whitened, shares[:, None]))
    shift += xp.clip(slope, 0, 1) * matmul(fitted, matmul(fitted.T, mean_score))
    return shift[:, 0], fitted


def refit_to_scores(charts: Charts, points: Array, scores: Array, log_atlas: Array) -> Charts:
    heights, scores = log_heights(charts), finite_or_zero(scores)
    refit: Callable = _refit_low_rank if charts.is_low_rank else _refit_dense

    def refit_one(index: Numeric, fitted: Charts) -> Charts:
        whitened, squares = whiten(charts, index, points)
        responsibility = xp.exp(xp.clip(heights[index] + log_decay(charts, squares) - log_atlas, -40, 0))
        count, factor = responsibility.sum(), charts.choleskys[index]
        shift, new = refit(factor, whitened, matmul(factor.T, scores), responsibility / count, count)
        is_sound = xp.isfinite(log_determinant(new) + variances(new).sum() + shift.sum()) & (
            count > _LEAST_DRAWS
        )
        fitted = set_chart(fitted, xp.where(is_sound, index, len(heights)), charts.means[index] + shift, new)
        return fitted._replace(weights=put(fitted.weights, index, count))

    fitted = fori_loop(charts.num_used, refit_one, charts)
    return fitted._replace(weights=with_floor(fitted.weights, charts.num_used))
