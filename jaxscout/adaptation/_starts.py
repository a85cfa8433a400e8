"""Where a wave of scouts sets out: around the start, around and between the peaks, and away from them."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._arrays import matmul, select
from jaxscout.adaptation._peaks import NOTABLE_LOG_MASS, Survey
from jaxscout.base import Array, Numeric
from jaxscout.kernels._batch_density import BatchDensity
from jaxscout.kernels._charts import Charts, search, whiten
from jaxscout.kernels._noise import open_uniform, to_normal

_MAX_ROOMY_DIM = 4
_REPULSIONS = 8
_TRIES_WITH_ONE_MODE, _TRIES_WITH_SEVERAL = 32, 512
_LEAST_SURPRISE = 0.003


def _own_units(charts: Charts, is_notable: Array) -> Array:
    """The notable peaks' typical width in each coordinate, as a column."""
    shares = is_notable / is_notable.sum(dtype=charts.means.dtype)
    return jnp.sqrt(matmul(shares, jnp.sum(charts.choleskys**2, axis=2)))[:, None]


def _direction(vectors: Array) -> Array:
    return vectors / jnp.linalg.norm(vectors, axis=0)


def _repel(charts: Charts, is_notable: Array, starts: Array, home: Array, strength: Array) -> Array:
    """Slide each start, at a fixed distance from home, to where the known peaks are weakest.

    In high dimension the widest mode's tails drown out the others almost everywhere. A narrower one
    shows through only in the few directions that are unlikely under every known peak.
    """
    units = _own_units(charts, is_notable)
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
    rng_key: Array, survey: Survey, homes: Array, radius: Array, count: int
) -> tuple[Array, Array, Array]:
    """Each scout's start, a point of the support to back off toward, and the peak there or -1."""
    dim = len(homes)
    noise = open_uniform(rng_key, (dim + 4, count), homes.dtype)
    reach, along, first_pick, second_pick = noise[dim:]
    kind = np.arange(count) % 8
    home = homes[:, (np.arange(count) // 8) % homes.shape[1]]

    is_notable = survey.log_masses > survey.log_masses.max() + NOTABLE_LOG_MASS
    ranks = jnp.cumsum(is_notable)
    first, second = search(ranks, survey.charts.num_used, jnp.stack([first_pick, second_pick]) * ranks[-1])
    peak = survey.charts.means[first].T
    variances = jnp.sum(survey.charts.choleskys**2, axis=2)
    extents = jnp.where(is_notable[:, None], (survey.charts.means - homes[:, 0]) ** 2 + variances, 0)
    extent = jnp.sqrt(matmul(is_notable / ranks[-1].astype(homes.dtype), extents))[:, None]

    # Around the start, at many scales: in the target's own widths, and in the user's units.
    is_home = (kind < 2) | (survey.num_waves == 0)
    home_spread = 1000.0**reach * jnp.where(
        kind % 2 == 0, survey.widths[:, None] * (radius / 300), radius / 1000
    )
    # Around a peak; along the line to another peak; or beyond the start, where known peaks are weakest.
    is_around = kind == 2
    far_end = jnp.where(kind < 5, survey.charts.means[second].T, home)
    centre = peak + jnp.where(is_around, 0, jnp.where(kind < 5, 3 * along - 1, 1 + 1.5 * along)) * (
        far_end - peak
    )
    peak_spread = jnp.where(
        is_around, 2 * 100.0**reach * jnp.sqrt(variances)[first].T, 0.15 * 20.0**reach * extent
    )

    starts = jnp.where(is_home, home, centre) + jnp.where(is_home, home_spread, peak_spread) * to_normal(
        noise[:dim]
    )
    if dim > _MAX_ROOMY_DIM:
        strength = jnp.where(is_home | (kind < 4), 0, 2 * second_pick)
        starts = _repel(survey.charts, is_notable, starts, home, strength)
    return (
        starts,
        jnp.where(is_home, home, survey.peaks[first].T),
        jnp.where(is_home | (kind >= 5), -1, first),
    )


def _screen(
    rng_key: Array, density: BatchDensity, survey: Survey, home: Array, starts: Array
) -> tuple[Array, Array]:
    """Trade each start for the try at which the density most exceeds what the known peaks predict.

    A try costs one evaluation and a climb dozens, so this finds far smaller basins. Tries lie about as far
    out as the known peaks, and lean toward their start. Also returns the number of tries for each.
    """
    charts, (dim, count) = survey.charts, starts.shape
    is_notable = survey.log_masses > survey.log_masses.max() + NOTABLE_LOG_MASS
    shares, units = is_notable / is_notable.sum(dtype=starts.dtype), _own_units(charts, is_notable)
    centroid, heading = matmul(shares, charts.means)[:, None], _direction((starts - home) / units)

    def try_once(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        # Every fifth try is around the peaks' own middle, in case the start is off to one side.
        turn = (index % 5).astype(starts.dtype)
        centre, lean = jnp.where(turn == 4, centroid, home), turn % 4 * (2 / 3)
        extent = jnp.sqrt(dim + matmul(jnp.sum(((charts.means.T - centre) / units) ** 2, axis=0), shares))
        noise = open_uniform(jax.random.fold_in(rng_key, index), (dim + 1, count), starts.dtype)
        bearing = _direction(to_normal(noise[:dim]) / dim**0.5 + lean * heading)
        points = centre + units * bearing * extent * (0.6 + 0.8 * noise[dim])

        def add_peak(peak: Array, carry: Array) -> Array:
            return jnp.maximum(carry[0], survey.heights[peak] - whiten(charts, peak, points)[1] / 2)[None]

        predicted = jax.lax.fori_loop(0, charts.num_used, add_peak, jnp.full_like(points[:1], -jnp.inf))[0]
        surprise = (density.values(points) - predicted) / (survey.heights.max() - predicted + dim)
        return select(jnp.isfinite(surprise) & (surprise > best[1]), (points, surprise), best)

    has_several = jnp.sum(is_notable & survey.is_summit) > 1
    num_tries = jnp.where(has_several, _TRIES_WITH_SEVERAL, _TRIES_WITH_ONE_MODE) * (survey.num_waves > 0)
    unsurprising = (starts, jnp.full_like(starts[0], _LEAST_SURPRISE))
    return jax.lax.fori_loop(0, num_tries, try_once, unsurprising)[0], num_tries.astype(jnp.int32)


def choose_starts(
    rng_key: Array, density: BatchDensity, survey: Survey, homes: Array, radius: Array, count: int
) -> tuple[Array, Array, Array, Numeric]:
    """As `_scatter`, with a quarter screened where basins are small. Also returns the evaluations spent."""
    starts, fallbacks, origins = _scatter(rng_key, survey, homes, radius, count)
    if len(homes) <= _MAX_ROOMY_DIM:
        return starts, fallbacks, origins, 0
    lanes = np.flatnonzero(np.arange(count) % 8 >= 6)
    screened, num_tries = _screen(
        jax.random.fold_in(rng_key, 1), density, survey, homes[:, :1], starts[:, lanes]
    )
    return starts.at[:, lanes].set(screened), fallbacks, origins, num_tries * len(lanes)
