"""Fitting the charts by Fisher divergence, to draws and their scores together.

A few hundred draws cannot give a large covariance. The matrix ``S`` that solves ``S Cov(score) S = Cov(x)``
is exact for a Gaussian as soon as the draws span the space (Seyboldt and others, 2026; nutpie's metric).
"""

import numpy as np

from jaxscout._mixture.charts import Charts, log_decay, log_heights, set_chart
from jaxscout._mixture.distribution import whiten
from jaxscout._mixture.em import with_floor
from jaxscout._mixture.low_rank import balanced, fit_low_rank
from jaxscout._numerics import linalg
from jaxscout._numerics.arrays import matmul, wrap
from jaxscout._numerics.backend import fori_loop, put, xp
from jaxscout._numerics.factors import inverse, log_determinant, rank_of, variances
from jaxscout._plan.charting import LONGEST_SCORE, PRIOR_DRAWS
from jaxscout.base import Array, Numeric

# The present chart counts as this many draws for each dimension.
_INERTIA = 0.25


def _shortening(columns: Numeric, shares: Numeric) -> Array:
    """What to multiply each column by, so that their squares sum to robust variances."""
    squares = xp.sum(columns**2, axis=0)
    typical = xp.exp(matmul(xp.log(squares + 1e-30), shares))
    return xp.sqrt(shares / xp.maximum(squares / (LONGEST_SCORE**2 * typical), 1))


def _refit_dense(factor: Numeric, whitened: Numeric, pulls: Numeric, count: Array) -> Numeric:
    """From centred columns whose squares sum to variances, in the coordinates of the present `factor`."""
    inertia = _INERTIA * len(whitened) / count * np.eye(len(whitened), dtype=whitened.dtype)
    spread, steepness = (matmul(columns, columns.T) + inertia for columns in (whitened, pulls))
    return matmul(factor, linalg.cholesky(balanced(spread, steepness)))


def _refit_one(
    factor: Numeric, whitened: Numeric, pulls: Numeric, shares: Numeric, count: Array
) -> tuple[Array, Numeric]:
    """The mean's shift and the new factor, from draws and scores in the coordinates of the present one."""
    means = [matmul(columns, shares[:, None]) for columns in (whitened, pulls)]
    centred = (columns - mean for columns, mean in zip((whitened, pulls), means, strict=True))
    whitened, pulls = (columns * _shortening(columns, shares) for columns in centred)
    to_scores = inverse(factor).mT
    scores = matmul(to_scores, pulls)
    if rank_of(factor) is None:
        fitted = _refit_dense(factor, whitened, pulls, count)
    else:
        fitted = fit_low_rank(factor, matmul(factor, whitened), scores, count)
    # The scores have mean 0, so theirs tells how far off the draws' mean is: for a Gaussian, exactly.
    slope = xp.clip(-xp.sum(whitened * pulls) / (xp.sum(matmul(fitted.mT, scores) ** 2) + 1e-30), 0, 1)
    correction = matmul(fitted, matmul(fitted.mT, matmul(to_scores, means[1])))
    return (matmul(factor, means[0]) + slope * correction)[:, 0], fitted


def refit_to_scores(charts: Charts, points: Numeric, scores: Numeric, log_atlas: Numeric) -> Charts:
    """Fit each chart to the draws (d, n) that it is responsible for. One with few stays as it is."""
    heights = log_heights(charts)

    def refit_one(index: Numeric, fitted: Charts) -> Charts:
        whitened, squares = whiten(charts, index, points)
        responsibility = xp.exp(xp.clip(heights[index] + log_decay(charts, squares) - log_atlas, -40, 0))
        count, factor = responsibility.sum(), charts.choleskys[index]
        shift, new = _refit_one(factor, whitened, matmul(factor.mT, scores), responsibility / count, count)
        is_sound = xp.isfinite(log_determinant(new) + variances(new).sum() + shift.sum()) & (
            count > PRIOR_DRAWS
        )
        mean = wrap(charts.means[index] + shift, charts.periods)
        fitted = set_chart(fitted, xp.where(is_sound, index, len(heights)), mean, new)
        return fitted._replace(weights=put(fitted.weights, index, count))

    fitted = fori_loop(charts.num_used, refit_one, charts)
    return fitted._replace(weights=with_floor(fitted.weights, charts.num_used))
