"""The fit by Fisher divergence of a diagonal and a few directions (Seyboldt and others, 2026).

Where a chart fits a Gaussian, a whitened draw and its score cancel exactly. So their sum points along the
directions that the diagonal gets wrong, and is almost free of the noise that swamps the draws' covariance.
"""

import numpy as np

from jaxscout._numerics import linalg
from jaxscout._numerics.arrays import matmul
from jaxscout._numerics.backend import fori_loop, xp
from jaxscout._numerics.low_rank import LowRank
from jaxscout._plan.charting import FIT_ITERATIONS, PRIOR_DRAWS
from jaxscout.base import Array, Numeric

# Iterations of the power method, and the directions that it has to spare.
_POWERS, _SPARE = 2, 8
# In log stretch. A direction that changes less is not worth its product.
_NEGLIGIBLE = 0.1
# A longer stretch would magnify float32's rounding of the directions.
_MAX_STRETCH = 1e3


def balanced(spread: Numeric, steepness: Numeric) -> Array:
    """The S that solves ``S @ steepness @ S == spread``."""
    root = linalg.cholesky(spread)
    values, axes = linalg.eigh(matmul(root.T, matmul(steepness, root)))
    half = matmul(root, axes) * values**-0.25
    return matmul(half, half.T)


def _leading(columns: Numeric, rank: int) -> Array:
    """The first left singular vectors, as rows, by a randomised power method."""
    mixing = np.random.default_rng(0).standard_normal((columns.shape[1], rank + _SPARE), np.float32)
    basis = xp.linalg.qr(matmul(columns, mixing))[0]
    for _ in range(_POWERS):
        basis = xp.linalg.qr(matmul(columns, matmul(columns.T, basis)))[0]
    within = matmul(basis.T, columns)
    return matmul(linalg.eigh(matmul(within, within.T))[1][:, -rank:].T, basis.T)


def fit_low_rank(old: LowRank, offsets: Numeric, scores: Numeric, count: Numeric) -> LowRank:
    """From centred columns whose squares sum to variances, and are worth `count` draws."""
    inertia, rank = PRIOR_DRAWS / count, len(old.stretches)
    # One half of the draws picks the directions and the other measures them, so noise is no stretch.
    half = offsets.shape[1] // 2
    remembered = matmul(old, old.directions.T), matmul(old.inverse().T, old.directions.T)

    def alternate(iteration: Numeric, factor: LowRank) -> LowRank:
        whitened, pulls = matmul(factor.inverse(), offsets), matmul(factor.T, scores)
        ratios = (xp.sum(whitened**2, axis=1) + inertia) / (xp.sum(pulls**2, axis=1) + inertia)
        scales = (factor.scales * ratios**0.25)[:, None]

        kept = inertia**0.5 * (remembered[0] / scales - remembered[1] * scales)
        misfits = 2**0.5 * (offsets[:, :half] / scales + scores[:, :half] * scales)
        directions = _leading(xp.concatenate([misfits, kept], axis=1), rank)

        def covariance(rows: Numeric, columns: Numeric, root: LowRank) -> Array:
            seen, assumed = 2**0.5 * matmul(rows, columns[:, half:]), matmul(root.T, rows.T)
            return matmul(seen, seen.T) + inertia * matmul(assumed.T, assumed)

        spread = covariance(directions / scales.T, offsets, old)
        steepness = covariance(directions * scales.T, scores, old.inverse().T)
        values, axes = linalg.eigh(balanced(spread, steepness))
        stretches = xp.clip(xp.sqrt(values), 1 / _MAX_STRETCH, _MAX_STRETCH)
        stretches = xp.where(xp.abs(xp.log(stretches)) < _NEGLIGIBLE, 1, stretches)
        return LowRank(scales[:, 0], matmul(axes.T, directions), stretches)

    return fori_loop(FIT_ITERATIONS, alternate, old)
