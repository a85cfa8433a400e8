"""Looking for small basins with the known modes suppressed: Langevin walks on a sphere around the peaks."""

from typing import Any

import numpy as np

from jaxscout._density.host import Density
from jaxscout._mixture.charts import Charts
from jaxscout._mixture.distribution import fold_charts, whiten_in_each
from jaxscout._numerics.arrays import finite_or_zero, matmul, select
from jaxscout._numerics.backend import fori_loop, get, xp
from jaxscout._numerics.factors import variances
from jaxscout._numerics.noise import fold, noise
from jaxscout._plan.search import FEW_PEAKS, TRIES_PER_START
from jaxscout._plan.sizes import SurveyPlan
from jaxscout._search.peaks import Peaks
from jaxscout.base import Array, Numeric

# An unknown mode is likeliest to show about as far out as the known ones, or a little further.
_REACH = (0.9, 1.5)
# The range of the walkers' inverse temperatures.
_GREED = (0.2, 3.0)
# As a share of the predicted fall. Less than this is rounding, or a skew.
_LEAST_SURPRISE = 0.003


def _own_units(peaks: Peaks) -> Array:
    """The notable peaks' typical width in each coordinate, as a column."""
    return xp.sqrt(matmul(peaks.notable_shares, variances(peaks.charts.choleskys)))[:, None]


def _direction(vectors: Numeric) -> Array:
    return vectors / xp.linalg.norm(vectors, axis=0)


def prospect(
    rng_key: Any, plan: SurveyPlan, density: Density, peaks: Peaks, home: Numeric, count: int
) -> tuple[Array, Array, Numeric]:
    """Wander where the known peaks are weakest, and keep the place where the density most exceeds them.

    In high dimension the widest mode's tails drown out the others almost everywhere, and a narrower one shows
    through only where every known peak is unlikely. A try costs one evaluation and a climb dozens. Returns
    the places, which of them were a surprise, and the evaluations.
    """
    charts, dim, units = peaks.charts, len(home), _own_units(peaks)
    normals, (reach, greed) = noise(fold(rng_key, 0), dim, 2, (count,), home.dtype)
    # Every fourth goes round the peaks' own middle, in case the start is off to one side.
    centres = xp.where(np.arange(count) % 4 == 3, matmul(peaks.notable_shares, charts.means)[:, None], home)
    spread = matmul(xp.sum(((charts.means - home.T) / units.T) ** 2, axis=1), peaks.notable_shares)
    radii = units * xp.sqrt(dim + spread) * _REACH[0] * (_REACH[1] / _REACH[0]) ** reach
    # Langevin steps on the sphere. The greedier a walker, the lower it gets, and the less it roams.
    greed = _GREED[0] * (_GREED[1] / _GREED[0]) ** greed
    rate = xp.minimum(0.3, 0.5 / greed)

    def walk(key: Any, headings: Array) -> tuple[Array, Array, Array]:
        """The walkers' places, how far the known peaks have fallen there, and their next headings."""
        points = centres + radii * headings

        def add_peaks(
            index: Any, part: Charts, carry: tuple[Array, Array, Array]
        ) -> tuple[Array, Array, Array]:
            whitened, squares = whiten_in_each(part, points)
            falls = peaks.heights.max() - get(peaks.heights, index)[:, None] + squares / 2 + dim
            # A high power lets the nearest peak lead.
            weights = (dim / falls) ** 2
            weights = (weights * weights) ** 2
            pushes = matmul(part.whiteners.mT, whitened * (weights / falls)[:, None])
            return (
                xp.minimum(carry[0], falls.min(axis=0)),
                carry[1] + weights.sum(axis=0),
                carry[2] + pushes.sum(axis=0),
            )

        blank = xp.zeros_like(reach)
        fall, total, push = fold_charts(
            charts, points, add_peaks, (blank + 1e30, blank, xp.zeros_like(points))
        )
        slope, kick = finite_or_zero(radii * push / total), noise(key, dim, 0, (count,), home.dtype)[0]
        along = slope - headings * xp.sum(slope * headings, axis=0)
        return (
            points,
            fall,
            _direction(headings + rate * greed * along + xp.sqrt(2 * rate / dim) * kick).astype(home.dtype),
        )

    def try_once(index: Numeric, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        points, fall, headings = walk(fold(rng_key, index + 1), carry[0])
        surprise = (density.values(points) - peaks.heights.max() + fall - dim) / fall
        return headings, *select(xp.isfinite(surprise) & (surprise > carry[2]), (points, surprise), carry[1:])

    is_among_modes = (peaks.is_mode.sum() > 1) & (charts.num_used <= FEW_PEAKS)
    num_tries = xp.where(is_among_modes, plan.tries_among_modes, TRIES_PER_START)
    _, best, most = fori_loop(
        num_tries, try_once, (_direction(normals), normals, xp.full_like(reach, _LEAST_SURPRISE))
    )
    return best, most > _LEAST_SURPRISE, num_tries * count
