"""Where a wave of scouts sets out: around the start, around and between the peaks, and away from them."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._arrays import matmul, select
from jaxscout._plan import SurveyPlan
from jaxscout._problem.batching import BatchDensity
from jaxscout.adaptation._survey.state import Survey
from jaxscout.base import Array, Numeric
from jaxscout.kernels._atlas.charts import search, whiten
from jaxscout.kernels._noise import open_uniform, to_normal

SEARCH_RADIUS = 300.0

# Scouts take turns at the kinds of start, so that any share of a wave has them all.
_NUM_KINDS = 8
_AROUND_PEAK, _FIRST_REPELLED, _FIRST_BEYOND_HOME, _FIRST_SCREENED = 2, 4, 5, 6
# The ratio of the widest spread to the narrowest: around the start, around a peak, and along a line.
_HOME_SCALES, _PEAK_SCALES, _LINE_SCALES = 1000.0, 100.0, 20.0
_REPULSIONS = 8
_TRIES_WITH_ONE_MODE, _TRIES_WITH_SEVERAL = 32, 512
# As a share of the predicted fall. Less than this is rounding, or a skew.
_LEAST_SURPRISE = 0.003


def _own_units(survey: Survey) -> Array:
    """The notable peaks' typical width in each coordinate, as a column."""
    return jnp.sqrt(matmul(survey.notable_shares, jnp.sum(survey.charts.choleskys**2, axis=2)))[:, None]


def _direction(vectors: Array) -> Array:
    return vectors / jnp.linalg.norm(vectors, axis=0)


def _repel(survey: Survey, starts: Array, home: Array, strength: Array) -> Array:
    """Slide each start, at a fixed distance from home, to where the known peaks are weakest.

    In high dimension the widest mode's tails drown out the others almost everywhere. A narrower one
    shows through only in the few directions that are unlikely under every known peak.
    """
    charts, is_notable, units = survey.charts, survey.is_notable, _own_units(survey)
    distance = jnp.linalg.norm((starts - home) / units, axis=0)

    def slide(iteration: Array, heading: Array) -> Array:
        points = home + units * distance * heading

        def add_push(index: Array, push: Array) -> Array:
            whitened, squares = whiten(charts, index, points)
            # A high power of the distance lets the nearest peak lead.
            weight = jnp.where(is_notable[index], (distance**2 / squares) ** 4 / squares, 0)
            return push + weight * matmul(charts.whiteners[index].T, whitened)

        push = _direction(units * jax.lax.fori_loop(0, charts.num_used, add_push, jnp.zeros_like(points)))
        return _direction(heading + strength * jnp.nan_to_num(push))

    moved = home + units * distance * jax.lax.fori_loop(
        0, _REPULSIONS, slide, _direction((starts - home) / units)
    )
    return jnp.where((strength > 0) & jnp.isfinite(moved), moved, starts)


def _scatter(
    rng_key: Array, plan: SurveyPlan, survey: Survey, homes: Array, radius: Array
) -> tuple[Array, Array, Array]:
    """Each scout's start, a point of the support to back off toward, and the peak there or -1."""
    dim, count = len(homes), plan.num_scouts
    noise = open_uniform(rng_key, (dim + 4, count), homes.dtype)
    reach, along, first_pick, second_pick = noise[dim:]
    kind = np.arange(count) % _NUM_KINDS
    home = homes[:, (np.arange(count) // _NUM_KINDS) % homes.shape[1]]

    ranks = jnp.cumsum(survey.is_notable)
    first, second = search(ranks, survey.charts.num_used, jnp.stack([first_pick, second_pick]) * ranks[-1])
    peak = survey.charts.means[first].T
    variances = jnp.sum(survey.charts.choleskys**2, axis=2)
    extents = jnp.where(survey.is_notable[:, None], (survey.charts.means - homes[:, 0]) ** 2 + variances, 0)
    extent = jnp.sqrt(matmul(survey.notable_shares, extents))[:, None]

    # Around the start, at many scales: in the target's own widths, and in the user's units.
    is_home = (kind < _AROUND_PEAK) | (survey.num_waves == 0)
    home_spread = _HOME_SCALES**reach * jnp.where(
        kind % 2 == 0, survey.widths[:, None] * (radius / SEARCH_RADIUS), radius / _HOME_SCALES
    )
    # Around a peak; along the line to another peak; or beyond the start, where known peaks are weakest.
    is_around, is_between = kind == _AROUND_PEAK, kind < _FIRST_BEYOND_HOME
    far_end = jnp.where(is_between, survey.charts.means[second].T, home)
    # A line runs a whole gap past either peak, since modes often repeat, or up to 1.5 gaps past the start.
    centre = peak + jnp.where(is_around, 0, jnp.where(is_between, 3 * along - 1, 1 + 1.5 * along)) * (
        far_end - peak
    )
    # From two of a peak's widths, which just clears it; or from a small share of all the peaks' extent.
    peak_spread = jnp.where(
        is_around, 2 * _PEAK_SCALES**reach * jnp.sqrt(variances)[first].T, 0.15 * _LINE_SCALES**reach * extent
    )

    starts = jnp.where(is_home, home, centre) + jnp.where(is_home, home_spread, peak_spread) * to_normal(
        noise[:dim]
    )
    if plan.seeks_small_basins:
        strength = jnp.where(is_home | (kind < _FIRST_REPELLED), 0, 2 * second_pick)
        starts = _repel(survey, starts, home, strength)
    return (
        starts,
        jnp.where(is_home, home, survey.peaks[first].T),
        jnp.where(is_home | ~is_between, -1, first),
    )


def _screen(
    rng_key: Array, density: BatchDensity, survey: Survey, home: Array, starts: Array
) -> tuple[Array, Array]:
    """Trade each start for the try at which the density most exceeds what the known peaks predict.

    A try costs one evaluation and a climb dozens, so this finds far smaller basins. Tries lie about as far
    out as the known peaks, and lean toward their start. Also returns the number of tries for each.
    """
    charts, (dim, count) = survey.charts, starts.shape
    shares, units = survey.notable_shares, _own_units(survey)
    centroid, heading = matmul(shares, charts.means)[:, None], _direction((starts - home) / units)

    def try_once(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        # Every fifth try is around the peaks' own middle, in case the start is off to one side. The rest lean
        # toward their own start, from not at all to twice the noise.
        turn = (index % 5).astype(starts.dtype)
        centre, lean = jnp.where(turn == 4, centroid, home), turn % 4 * (2 / 3)
        extent = jnp.sqrt(dim + matmul(jnp.sum(((charts.means.T - centre) / units) ** 2, axis=0), shares))
        noise = open_uniform(jax.random.fold_in(rng_key, index), (dim + 1, count), starts.dtype)
        bearing = _direction(to_normal(noise[:dim]) / dim**0.5 + lean * heading)
        # Within 40% of the peaks' own distance.
        points = centre + units * bearing * extent * (0.6 + 0.8 * noise[dim])

        def add_peak(peak: Array, carry: Array) -> Array:
            return jnp.maximum(carry[0], survey.heights[peak] - whiten(charts, peak, points)[1] / 2)[None]

        predicted = jax.lax.fori_loop(0, charts.num_used, add_peak, jnp.full_like(points[:1], -jnp.inf))[0]
        surprise = (density.values(points) - predicted) / (survey.heights.max() - predicted + dim)
        return select(jnp.isfinite(surprise) & (surprise > best[1]), (points, surprise), best)

    has_several = jnp.sum(survey.is_notable & survey.is_summit) > 1
    num_tries = jnp.where(has_several, _TRIES_WITH_SEVERAL, _TRIES_WITH_ONE_MODE) * (survey.num_waves > 0)
    unsurprising = (starts, jnp.full_like(starts[0], _LEAST_SURPRISE))
    return jax.lax.fori_loop(0, num_tries, try_once, unsurprising)[0], num_tries.astype(jnp.int32)


def choose_starts(
    rng_key: Array, plan: SurveyPlan, density: BatchDensity, survey: Survey, homes: Array, radius: Array
) -> tuple[Array, Array, Array, Numeric]:
    """As `_scatter`, with a quarter screened where basins are small. Also returns the evaluations spent."""
    starts, fallbacks, origins = _scatter(rng_key, plan, survey, homes, radius)
    if not plan.seeks_small_basins:
        return starts, fallbacks, origins, 0
    lanes = np.flatnonzero(np.arange(plan.num_scouts) % _NUM_KINDS >= _FIRST_SCREENED)
    screened, num_tries = _screen(
        jax.random.fold_in(rng_key, 1), density, survey, homes[:, :1], starts[:, lanes]
    )
    return starts.at[:, lanes].set(screened), fallbacks, origins, num_tries * len(lanes)
