"""A metric for local moves on a tempered target, which may have any number of modes."""

import numpy as np

from jaxscout import _linalg
from jaxscout._arrays import finite_or_zero, matmul
from jaxscout._backend import xp
from jaxscout.base import Array
from jaxscout.kernels._ladder.reference import Reference

# A Hamiltonian move is best near this mean acceptance, when each walker takes a share of the step.
TARGET_RATE = 0.7
STEP_RANGE = (1e-4, 3.0)

# Scores longer than this many typical ones are shortened, or one walker in a neck would set the metric.
_LONGEST_SCORE = 3.0


def fisher_factors(scores: Array, reference: Reference) -> Array:
    """Square roots of the inverse of the scores' covariance, for scores (rung, d, n).

    The points' own covariance spans the gaps between modes. The scores' is the mean curvature within them.
    """
    _, dim, count = scores.shape
    widest = (
        reference.scale
        if reference.periods is None
        else xp.where(reference.periods > 0, reference.periods / 8, reference.scale)
    )
    sizes = xp.abs(scores)
    units = xp.maximum(xp.sort(sizes, axis=2)[..., 3 * count // 4, None], 0.1 / widest[:, None])
    scaled = xp.clip(scores / units, -1e6, 1e6)
    lengths = xp.sqrt(xp.mean(scaled**2, axis=1, keepdims=True))
    scaled /= xp.maximum(lengths / _LONGEST_SCORE, 1)
    covariance, eye = matmul(scaled, scaled.mT) / count, np.eye(dim, dtype=scores.dtype)
    # Few walkers leave false flat directions, in proportion to the dimension.
    ridge = (dim / count) ** 2 + 1e-5
    roots = _linalg.cholesky(
        covariance + eye * (ridge * covariance + xp.minimum((0.1 / widest[:, None] / units) ** 2, 1) + 1e-5)
    )
    return finite_or_zero(_linalg.invert_lower(roots).mT / units)
