"""Where scouts set out: from the prior; and around the start, around and between the peaks, and away from them."""

from typing import Any, NamedTuple

import numpy as np

from jaxscout._arrays import matmul, select
from jaxscout._backend import fori_loop, put, xp
from jaxscout._plan import SurveyPlan
from jaxscout._problem.host import Density
from jaxscout._problem.prior import Prior
from jaxscout.adaptation._survey.state import Survey
from jaxscout.base import Array, Numeric
from jaxscout.kernels._atlas.charts import Charts
from jaxscout.kernels._atlas.mixture import fold_charts, search, whiten, whiten_in_each
from jaxscout.kernels._ladder.reference import Reference
from jaxscout.kernels._noise import fold, noise, uniforms

SEARCH_RADIUS = 300.0

# Scouts take turns at the kinds of start, so that any share of a wave has them all.
_NUM_KINDS = 8
_AROUND_PEAK, _FIRST_REPELLED, _FIRST_BEYOND_HOME, _FIRST_SCREENED = 2, 4, 5, 6
# The ratio of the widest spread to the narrowest: around the start, around a peak, and along a line.
_HOME_SCALES, _PEAK_SCALES, _LINE_SCALES = 1000.0, 100.0, 20.0
_REPULSIONS = 8
_PRIOR_TRIES = 32
_TRIES_WITH_ONE_MODE, _TRIES_WITH_SEVERAL = 32, 512
# As a share of the predicted fall. Less than this is rounding, or a skew.
_LEAST_SURPRISE = 0.003


class Starts(NamedTuple):
    """Each scout's start, a point of the support to back off toward, and the peak there or -1."""

    points: Array
    fallbacks: Array
    origins: Array


def _own_units(survey: Survey) -> Array:
    """The notable peaks' typical width in each coordinate, as a column."""
    return xp.sqrt(matmul(survey.notable_shares, xp.sum(survey.charts.choleskys**2, axis=2)))[:, None]


def _direction(vectors: Array) -> Array:
    return vectors / xp.linalg.norm(vectors, axis=0)


def _repel(survey: Survey, starts: Array, home: Array, strength: Array) -> Array:
    """Slide each start, at a fixed distance from home, to where the known peaks are weakest.

    In high dimension the widest mode's tails drown out the others almost everywhere. A narrower one
    shows through only in the few directions that are unlikely under every known peak.
    """
    charts, is_notable, units = survey.charts, survey.is_notable, _own_units(survey)
    distance = xp.linalg.norm((starts - home) / units, axis=0)

    def slide(iteration: Array, heading: Array) -> Array:
        points = home + units * distance * heading

        def add_push(index: Array, push: Array) -> Array:
            whitened, squares = whiten(charts, index, points)
            # A high power of the distance lets the nearest peak lead.
            weight = xp.where(is_notable[index], (distance**2 / squares) ** 4 / squares, 0)
            return push + weight * matmul(charts.whiteners[index].T, whitened)

        push = _direction(units * fori_loop(charts.num_used, add_push, xp.zeros_like(points)))
        return _direction(heading + strength * xp.nan_to_num(push))

    moved = home + units * distance * fori_loop(_REPULSIONS, slide, _direction((starts - home) / units))
    return xp.where((strength > 0) & xp.isfinite(moved), moved, starts)


def _scatter(
    rng_key: Any, plan: SurveyPlan, survey: Survey, homes: Array, radius: Array, count: int
) -> Starts:
    normals, (reach, along, first_pick, second_pick) = noise(rng_key, len(homes), 4, (count,), homes.dtype)
    kind = np.arange(count) % _NUM_KINDS
    home = homes[:, (np.arange(count) // _NUM_KINDS) % homes.shape[1]]

    ranks = xp.cumsum(survey.is_notable)
    first, second = search(ranks, survey.charts.num_used, xp.stack([first_pick, second_pick]) * ranks[-1])
    peak = survey.charts.means[first].T
    variances = xp.sum(survey.charts.choleskys**2, axis=2)
    extents = xp.where(survey.is_notable[:, None], (survey.charts.means - homes[:, 0]) ** 2 + variances, 0)
    extent = xp.sqrt(matmul(survey.notable_shares, extents))[:, None]

    # Around the start, at many scales: in the target's own widths, and in the user's units.
    is_home = (kind < _AROUND_PEAK) | ((survey.num_waves == 0) & (kind < _FIRST_BEYOND_HOME + 1))
    home_spread = _HOME_SCALES**reach * xp.where(
        kind % 2 == 0, survey.widths[:, None] * (radius / SEARCH_RADIUS), radius / _HOME_SCALES
    )
    # Around a peak; along the line to another peak; or beyond the start, where known peaks are weakest.
    is_around, is_between = kind == _AROUND_PEAK, kind < _FIRST_BEYOND_HOME
    far_end = xp.where(is_between, survey.charts.means[second].T, home)
    # A line runs a whole gap past either peak, since modes often repeat, or up to 1.5 gaps past the start.
    centre = peak + xp.where(is_around, 0, xp.where(is_between, 3 * along - 1, 1 + 1.5 * along)) * (
        far_end - peak
    )
    # From two of a peak's widths, which just clears it; or from a small share of all the peaks' extent.
    peak_spread = xp.where(
        is_around, 2 * _PEAK_SCALES**reach * xp.sqrt(variances)[first].T, 0.15 * _LINE_SCALES**reach * extent
    )

    starts = xp.where(is_home, home, centre) + xp.where(is_home, home_spread, peak_spread) * normals
    if plan.seeks_small_basins:
        strength = xp.where(is_home | (kind < _FIRST_REPELLED), 0, 2 * second_pick)
        starts = _repel(survey, starts, home, strength)
    return Starts(
        starts,
        xp.where(is_home, home, survey.peaks[first].T),
        xp.where(is_home | ~is_between, -1, first),
    )


def _screen(
    rng_key: Any, density: Density, survey: Survey, home: Array, starts: Array
) -> tuple[Array, Numeric]:
    """Trade each start for the try at which the density most exceeds what the known peaks predict.

    A try costs one evaluation and a climb dozens, so this finds far smaller basins. Tries lie about as far
    out as the known peaks, and lean toward their start. Also returns the number of tries for each.
    """
    charts, (dim, count) = survey.charts, starts.shape
    shares, units = survey.notable_shares, _own_units(survey)
    centroid, heading = matmul(shares, charts.means)[:, None], _direction((starts - home) / units)

    def try_once(index: Numeric, best: tuple[Array, Array]) -> tuple[Array, Array]:
        # Every fifth try is around the peaks' own middle, in case the start is off to one side. The rest lean
        # toward their own start, from not at all to twice the noise.
        turn = xp.asarray(index % 5, starts.dtype)
        centre, lean = xp.where(turn == 4, centroid, home), turn % 4 * (2 / 3)
        extent = xp.sqrt(dim + matmul(xp.sum(((charts.means.T - centre) / units) ** 2, axis=0), shares))
        normals, (distance,) = noise(fold(rng_key, index), dim, 1, (count,), starts.dtype)
        # Within 40% of the peaks' own distance.
        points = centre + units * _direction(normals / dim**0.5 + lean * heading) * extent * (
            0.6 + 0.8 * distance
        )

        def add_peaks(index: Any, part: Charts, highest: Array) -> Array:
            heights = survey.heights[index][:, None] - whiten_in_each(part, points)[1] / 2
            return xp.maximum(highest, heights.max(axis=0))

        predicted = fold_charts(charts, points, add_peaks, xp.full_like(distance, -xp.inf))
        surprise = (density.values(points) - predicted) / (survey.heights.max() - predicted + dim)
        return select(xp.isfinite(surprise) & (surprise > best[1]), (points, surprise), best)

    has_several = xp.sum(survey.is_notable & survey.is_summit) > 1
    num_tries = xp.where(has_several & (survey.num_alone < 8), _TRIES_WITH_SEVERAL, _TRIES_WITH_ONE_MODE)
    return fori_loop(num_tries, try_once, (starts, xp.full_like(starts[0], _LEAST_SURPRISE)))[0], num_tries


def _from_prior(rng_key: Any, density: Density, prior: Prior, scattered: Array) -> tuple[Array, int]:
    """Draws, and as many that are each the best of several. `scattered` fills in what the prior leaves open."""
    (dim, count), half = scattered.shape, scattered.shape[1] // 2
    drawn = uniforms(rng_key, (dim + 1, count + half * (_PRIOR_TRIES - 1)), scattered.dtype)
    points = Reference(prior.centre, prior.scale, density.periods).draw(drawn[:dim])
    if prior.draws is not None:
        # The prior's own draws keep its shape; the fitted logistic gives the tries their variety.
        picks = xp.minimum((drawn[dim, :count] * prior.draws.shape[1]).astype(int), prior.draws.shape[1] - 1)
        points = put(points, (slice(None), slice(count)), prior.draws[:, picks])
    plain, tries = points[:, : count - half], points[:, count - half :].reshape(dim, _PRIOR_TRIES, half)
    tries = xp.where(prior.is_known[:, None, None], tries, scattered[:, None, count - half :])
    heights = density.values(tries.reshape(dim, -1)).reshape(_PRIOR_TRIES, half)
    best = tries[:, xp.argmax(xp.where(xp.isfinite(heights), heights, -xp.inf), axis=0), np.arange(half)]
    plain = xp.where(prior.is_known[:, None], plain, scattered[:, : count - half])
    return xp.concatenate([plain, best], axis=1), heights.size


def choose_starts(
    rng_key: Any,
    plan: SurveyPlan,
    density: Density,
    survey: Survey,
    homes: Array,
    radius: Array,
    prior: Prior | None,
) -> tuple[Starts, Numeric]:
    """Also returns the evaluations spent."""
    starts = _scatter(fold(rng_key, 0), plan, survey, homes, radius, plan.num_scouts)
    points, origins, num_evaluations = starts.points, starts.origins, 0
    num_own = plan.num_scouts if prior is None else plan.num_scouts - plan.num_from_prior
    if prior is not None:
        drawn, num_evaluations = _from_prior(fold(rng_key, 1), density, prior, points[:, num_own:])
        points, origins = (
            put(points, (slice(None), slice(num_own, None)), drawn),
            put(origins, slice(num_own, None), -1),
        )
    if plan.seeks_small_basins:
        lanes = np.flatnonzero(np.arange(num_own) % _NUM_KINDS >= _FIRST_SCREENED)
        screened, num_tries = _screen(fold(rng_key, 2), density, survey, homes[:, :1], points[:, lanes])
        points, num_evaluations = (
            put(points, (slice(None), lanes), screened),
            num_evaluations + num_tries * len(lanes),
        )
    return Starts(points.astype(homes.dtype), starts.fallbacks, origins), num_evaluations
