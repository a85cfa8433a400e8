"""Fitting the charts by Fisher divergence, where they serve mostly as metrics.

A few hundred draws cannot give a large covariance. The matrix ``S`` that solves ``S Cov(score) S = Cov(x)``
is exact for a Gaussian as soon as the draws span the space (Seyboldt and others, 2026; nutpie's metric).
"""

from collections.abc import Callable

import numpy as np

from jaxscout._atlas.charts import Charts, log_decay, log_heights, set_chart
from jaxscout._atlas.fitting.em import with_floor
from jaxscout._atlas.fitting.low_rank import balanced, fit_low_rank
from jaxscout._atlas.mixture import whiten
from jaxscout._numerics import linalg
from jaxscout._numerics.arrays import finite_or_zero, matmul
from jaxscout._numerics.backend import fori_loop, put, xp
from jaxscout._numerics.factors import log_determinant, rank_of, variances
from jaxscout._numerics.low_rank import LowRank
from jaxscout._plan.charting import LONGEST_SCORE, PRIOR_DRAWS
from jaxscout.base import Array, Numeric

# The present chart counts as this many draws for each dimension.
_INERTIA = 0.25


def _shortening(columns: Numeric, shares: Numeric) -> Array:
    """What to multiply each column by, so that their squares sum to robust variances."""
    squares = xp.sum(columns**2, axis=0)
    typical = xp.exp(matmul(xp.log(squares + 1e-30), shares))
    return xp.sqrt(shares / xp.maximum(squares / (LONGEST_SCORE**2 * typical), 1))


def _refit_dense(
    factor: Numeric, whitened: Numeric, pulls: Numeric, shares: Numeric, count: Array
) -> tuple[Array, Array]:
    """The mean's shift and the new factor."""
    inertia, shift = _INERTIA * len(whitened) / count, matmul(whitened, shares)

    def covariance(columns: Numeric) -> Array:
        centred = columns - matmul(columns, shares)[:, None]
        shortened = centred * _shortening(centred, shares)
        return matmul(shortened, shortened.T) + inertia * np.eye(len(columns), dtype=columns.dtype)

    root = linalg.cholesky(balanced(covariance(whitened), covariance(pulls)))
    return matmul(factor, shift) / (1 + inertia), matmul(factor, root)


def _refit_low_rank(
    factor: LowRank, whitened: Numeric, pulls: Numeric, shares: Numeric, count: Array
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


def refit_to_scores(charts: Charts, points: Numeric, scores: Numeric, log_atlas: Numeric) -> Charts:
    heights, scores = log_heights(charts), finite_or_zero(scores)
    refit: Callable = _refit_dense if rank_of(charts.choleskys) is None else _refit_low_rank

    def refit_one(index: Numeric, fitted: Charts) -> Charts:
        whitened, squares = whiten(charts, index, points)
        responsibility = xp.exp(xp.clip(heights[index] + log_decay(charts, squares) - log_atlas, -40, 0))
        count, factor = responsibility.sum(), charts.choleskys[index]
        own = (
            scores if charts.symmetry is None else charts.symmetry.apply(charts.frames(index, points), scores)
        )
        shift, new = refit(factor, whitened, matmul(factor.T, own), responsibility / count, count)
        is_sound = xp.isfinite(log_determinant(new) + variances(new).sum() + shift.sum()) & (
            count > PRIOR_DRAWS
        )
        fitted = set_chart(fitted, xp.where(is_sound, index, len(heights)), charts.means[index] + shift, new)
        return fitted._replace(weights=put(fitted.weights, index, count))

    fitted = fori_loop(charts.num_used, refit_one, charts)
    return fitted._replace(weights=with_floor(fitted.weights, charts.num_used))
