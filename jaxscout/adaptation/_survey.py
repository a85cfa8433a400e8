"""The survey: waves of climbers, sent ever around and between the peaks known, until they find no more."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxscout.adaptation._climb import climb
from jaxscout.adaptation._peaks import NOTABLE_LOG_MASS, Scouts, Survey
from jaxscout.adaptation._starts import choose_starts
from jaxscout.base import Array, Numeric
from jaxscout.kernels._batch_density import BatchDensity
from jaxscout.kernels._charts import Charts

MAX_WAVES = 12
FEW_FINDERS = 3

_INFLATIONS = (8.0, 64.0)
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


def send_scouts(
    rng_key: Array, density: BatchDensity, survey: Survey, homes: Array, radius: Numeric, count: int
) -> tuple[Survey, Scouts]:
    """Send one wave of `count` climbers."""
    starts, fallbacks, origins, num_screened = choose_starts(rng_key, density, survey, homes, radius, count)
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
        num_evaluations=survey.num_evaluations + num_screened + count * end.num_iterations,
    )
    return density.placement.gather((survey, scouts))


def needs_wave(survey: Survey) -> Any:
    """Whether the last few waves found a mode, or a mode rests on few finders. Works on NumPy arrays too."""
    is_notable = survey.is_summit & (survey.log_masses > survey.log_masses.max() + NOTABLE_LOG_MASS + 1)
    is_rare = (is_notable & (survey.num_finders <= FEW_FINDERS) & (survey.found_in_wave > 0)).any()
    dim = survey.peaks.shape[1]
    num_quiet = 2 + (dim > 4) + (dim > 8) * (is_notable.sum() > 1)
    return (survey.num_waves < MAX_WAVES) & ((survey.num_waves < survey.last_discovery + num_quiet) | is_rare)
