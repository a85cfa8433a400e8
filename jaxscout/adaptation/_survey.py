"""The survey: waves of climbers, sent ever around and between the peaks known, until they find no more."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._arrays import matmul
from jaxscout.adaptation._climb import climb
from jaxscout.adaptation._peaks import NOTABLE_LOG_MASS, Scouts, Survey
from jaxscout.base import Array, Numeric
from jaxscout.kernels._batch_density import BatchDensity
from jaxscout.kernels._charts import Charts, search, whiten
from jaxscout.kernels._noise import open_uniform, to_normal

MAX_WAVES = 12
FEW_FINDERS = 3

_INFLATIONS = (8.0, 64.0)
_MAX_UNREPELLED = 4
_REPULSIONS = 8
# +inf further out than this, in the user's units or in the target's widths, is more likely an overflow
# or a failed cancellation than a fault of the model.
_TRUSTED_DISTANCE = 30.0


def blank_survey(capacity: int, dim: int, dtype: Any) -> Survey:
    """Made with NumPy, which costs no compilation."""
    eyes = np.tile(np.eye(dim, dtype=dtype), (capacity, 1, 1))
    zeros, points = np.zeros(capacity, dtype), np.zeros((capacity, dim), dtype)
    zero, counts = np.zeros((), np.int32), np.zeros(capacity, np.int32)
    charts = Charts._make([zeros, points, eyes, np.ones((), dtype), eyes, zeros, zero])
    lowest, widths = zeros - np.inf, np.ones(dim, dtype)
    return Survey._make(
        [charts, points, lowest, lowest, counts > 0, counts, counts, widths, zero, zero, np.False_, zero]
    )


def scout_at_home(homes: Any, num_scouts: int) -> Scouts:
    """A wave with one live scout, which stands at the first of `homes` (d, h)."""
    heights = np.where(np.arange(num_scouts) == 0, 0, -np.inf).astype(homes.dtype)
    origins, inflations = np.full(num_scouts, -1, np.int32), np.ones(num_scouts, homes.dtype)
    return Scouts._make(
        [homes[:, np.zeros(num_scouts, int)], heights, np.zeros(num_scouts, bool), origins, inflations]
    )


def _repel(charts: Charts, is_notable: Array, starts: Array, home: Array, strength: Array) -> Array:
    """Slide each start, at a fixed distance from home, to where the known peaks are weakest.

    In high dimension the widest mode's tails drown out the others almost everywhere. A narrower one
    shows through only in the few directions that are unlikely under every known peak.
    """
    units = jnp.sqrt(
        matmul(is_notable / is_notable.sum(dtype=starts.dtype), jnp.sum(charts.choleskys**2, axis=2))
    )[:, None]

    def direction(vectors: Array) -> Array:
        return vectors / jnp.linalg.norm(vectors, axis=0)

    distance = jnp.linalg.norm((starts - home) / units, axis=0)

    def slide(iteration: Array, heading: Array) -> Array:
        points = home + units * distance * heading

        def add_push(index: Array, push: Array) -> Array:
            whitened, squares = whiten(charts, index, points)
            # A high power of the distance lets the nearest peak lead.
            weight = jnp.where(is_notable[index], (distance**2 / squares) ** 4 / squares, 0)
            return push + weight * matmul(charts.whiteners[index].T, whitened)

        push = direction(units * jax.lax.fori_loop(0, charts.num_used, add_push, jnp.zeros_like(points)))
        return direction(heading + strength * jnp.nan_to_num(push))

    moved = home + units * distance * jax.lax.fori_loop(
        0, _REPULSIONS, slide, direction((starts - home) / units)
    )
    return jnp.where((strength > 0) & jnp.isfinite(moved), moved, starts)


def _starts(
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
    if dim > _MAX_UNREPELLED:
        strength = jnp.where(is_home | (kind < 4), 0, 2 * second_pick)
        starts = _repel(survey.charts, is_notable, starts, home, strength)
    return (
        starts,
        jnp.where(is_home, home, survey.peaks[first].T),
        jnp.where(is_home | (kind >= 5), -1, first),
    )


def send_scouts(
    rng_key: Array, density: BatchDensity, survey: Survey, homes: Array, radius: Numeric, count: int
) -> tuple[Survey, Scouts]:
    """Send one wave of `count` climbers."""
    starts, fallbacks, origins = _starts(rng_key, survey, homes, radius, count)
    heaviest = jnp.argmax(survey.log_masses)
    metric = survey.charts.choleskys[heaviest]
    end = climb(
        density,
        density.placement.spread(fallbacks),
        density.placement.spread(starts),
        metric,
        40 + min(len(homes), 60),
    )

    # A broad mode beneath a sharp one has no peak of its own, but a fit that begins wide finds it.
    inflations = np.concatenate([_INFLATIONS, np.ones(count - len(_INFLATIONS))]).astype(homes.dtype)
    is_wide = inflations > 1
    scouts = Scouts(
        jnp.where(is_wide, survey.peaks[heaviest][:, None], end.points),
        jnp.where(is_wide, survey.heights[heaviest], end.heights),
        end.is_converged & ~is_wide,
        origins,
        jnp.asarray(inflations),
    )
    units = jnp.minimum(jnp.linalg.norm(metric, axis=1, keepdims=True), 1)
    is_near = jnp.max(jnp.abs(starts - fallbacks) / units, axis=0) < _TRUSTED_DISTANCE
    survey = survey._replace(
        num_waves=survey.num_waves + 1,
        is_infinite=survey.is_infinite | jnp.any(end.is_infinite & is_near),
        num_evaluations=survey.num_evaluations + count * end.num_iterations,
    )
    return density.placement.gather((survey, scouts))


def needs_wave(survey: Survey) -> Any:
    """Whether the last few waves found a mode, or a mode rests on few finders. Works on NumPy arrays too."""
    is_notable = survey.is_summit & (survey.log_masses > survey.log_masses.max() + NOTABLE_LOG_MASS + 1)
    is_rare = (is_notable & (survey.num_finders <= FEW_FINDERS) & (survey.found_in_wave > 0)).any()
    dim = survey.peaks.shape[1]
    num_quiet = 2 + (dim > 4) + (dim > 8) * (is_notable.sum() > 1)
    return (survey.num_waves < MAX_WAVES) & ((survey.num_waves < survey.last_discovery + num_quiet) | is_rare)
