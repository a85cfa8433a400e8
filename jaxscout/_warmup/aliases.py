"""With no gradient, the search for narrow modes along a rugged coordinate, such as the aliases of a period.

Annealing may meet such a mode at no temperature, since it is too light until it is too narrow. But it often
differs from a known mode in just that coordinate and one other, such as a phase. So draws of the atlas have
two redrawn, and optimisers climb from the highest that land beyond its reach.
"""

import numpy as np

from jaxscout._mixture.distribution import choose_by_weight, place
from jaxscout._numerics.noise import noise
from jaxscout._plan.checks import NEGLIGIBLE_DIFFERENCE
from jaxscout._plan.search import FEW_PEAKS, KEPT_LOG_MASS, NOTABLE_LOG_MASS
from jaxscout._plan.sizes import LANES
from jaxscout._tempering.path import Logistic
from jaxscout._warmup.searching import climb_from_points
from jaxscout._warmup.state import Context, Warmup

# For each of annealing's particles, the tries that are shared among the rugged coordinates. Each
# mode that they find earns as many again, up to this many times.
_TRIES_EACH, _MOST_EARNINGS = 128, 3
_NUM_CLIMBS, _TRIED_COPIES = 2 * LANES, 4


def _num_crests(heights: np.ndarray) -> np.ndarray:
    return np.sum(
        heights[:, 1:-1] > np.maximum(heights[:, :-2], heights[:, 2:]) + NEGLIGIBLE_DIFFERENCE, axis=1
    )


def _ruggedness(context: Context, warmup: Warmup, reference: Logistic) -> np.ndarray:
    """For each axis through the highest peak, the crests that a grid gains when its spacing is halved.

    That is scaled to 0 where the grid resolves the density, and to 1 where the heights are as noise.
    """
    peaks, dim, count = warmup.survey.peaks, len(context.starts), 2 * LANES
    top = peaks.locations[peaks.heights.argmax()]
    along = reference.draw(np.tile((np.arange(count, dtype=top.dtype) + 0.5) / count, (dim, 1)))
    lines = np.where(np.eye(dim, dtype=bool)[..., None], along[:, None], top[:, None, None])
    heights = context.density.values(lines.reshape(dim, -1)).reshape(dim, count)
    return np.maximum(_num_crests(heights) - _num_crests(heights[:, ::2]) - 1, 0) / (count / 6)


def search_for_aliases(context: Context, warmup: Warmup) -> Warmup:
    if warmup.survey.num_modes > FEW_PEAKS:
        return warmup
    charting, rng, dim = warmup.atlas, context.rng, len(context.starts)
    charts, reference = charting.charts, context.reference(warmup.survey.peaks.widths)
    shares = _ruggedness(context, warmup, reference)
    earnings = min(warmup.survey.num_modes, _MOST_EARNINGS)
    allowed = min(earnings * _TRIES_EACH * context.plan.no_gradient_smc.num_particles, context.meter.room / 4)
    if not len(rows := np.arange(dim).repeat((allowed * shares / max(shares.sum(), 1)).astype(int))):
        return warmup
    normals, uniforms = noise(rng, dim, dim + 1, rows.shape, charts.means.dtype)
    is_redrawn = np.any(np.arange(dim)[:, None, None] == [rows, rng.integers(dim, size=len(rows))], axis=1)
    drawn = place(charts, choose_by_weight(charts, uniforms[-1]), normals)[0]
    points, peaks = np.where(is_redrawn, reference.draw(uniforms[:-1]), drawn), warmup.survey.peaks.kept()
    if (found := warmup.survey.found) is not None:
        # A mode may have been found without its copies.
        tops = peaks.locations.T.repeat(_TRIED_COPIES, axis=1)
        frames = found.symmetry.random(rng.random((len(found.symmetry.levels), tops.shape[1])))
        points = np.hstack([points, found.symmetry.apply(frames, tops)])
    heights, top = context.density.values(points), peaks.heights.max()
    leads = np.flatnonzero(heights > top + KEPT_LOG_MASS - dim)
    if not len(leads) or not len(leads := leads[charting.is_uncharted(points[:, leads], heights[leads])]):
        return warmup
    highest = leads[np.argsort(heights[leads])[-_NUM_CLIMBS:]]
    return climb_from_points(context, warmup, points[:, highest], top + NOTABLE_LOG_MASS)
