"""The survey: waves of climbers, sent ever around and between the peaks known, until they find no more."""

import jax.numpy as jnp
import numpy as np

from jaxscout._plan import SurveyPlan
from jaxscout._problem.batching import BatchDensity
from jaxscout.adaptation._survey.climb import climb
from jaxscout.adaptation._survey.starts import choose_starts
from jaxscout.adaptation._survey.state import NOTABLE_LOG_MASS, Scouts, Survey
from jaxscout.base import Array, Numeric

FEW_FINDERS = 3

_INFLATIONS = (8.0, 64.0)
# +inf further out than this, in the user's units or in the target's widths, is more likely an overflow
# or a failed cancellation than a fault of the model.
_TRUSTED_DISTANCE = 30.0


def scout_at_home(plan: SurveyPlan, homes: Numeric) -> Scouts:
    """A wave with one live scout, which stands at the first of `homes` (d, h)."""
    count = plan.num_scouts
    return Scouts(
        points=homes[:, np.zeros(count, int)],
        heights=np.where(np.arange(count) == 0, 0, -np.inf).astype(homes.dtype),
        is_converged=np.zeros(count, bool),
        origins=np.full(count, -1, np.int32),
        inflations=np.ones(count, homes.dtype),
    )


def send_scouts(
    rng_key: Array, plan: SurveyPlan, density: BatchDensity, survey: Survey, homes: Array, radius: Numeric
) -> tuple[Survey, Scouts]:
    """Send one wave of climbers."""
    count = plan.num_scouts
    starts, fallbacks, origins, num_screened = choose_starts(rng_key, plan, density, survey, homes, radius)
    heaviest = jnp.argmax(survey.log_masses)
    metric = survey.charts.choleskys[heaviest]
    end = climb(
        density,
        density.placement.spread(fallbacks),
        density.placement.spread(starts),
        metric,
        plan.max_climb_iterations,
    )

    # A broad mode beneath a sharp one has no peak of its own, but a fit that begins wide finds it.
    inflations = np.concatenate([_INFLATIONS, np.ones(count - len(_INFLATIONS))]).astype(homes.dtype)
    is_wide = inflations > 1
    scouts = Scouts(
        points=jnp.where(is_wide, survey.peaks[heaviest][:, None], survey.charts.wrap_columns(end.points)),
        heights=jnp.where(is_wide, survey.heights[heaviest], end.heights),
        is_converged=end.is_converged & ~is_wide,
        origins=origins,
        inflations=jnp.asarray(inflations),
    )
    units = jnp.minimum(jnp.linalg.norm(metric, axis=1, keepdims=True), 1)
    is_near = jnp.max(jnp.abs(starts - fallbacks) / units, axis=0) < _TRUSTED_DISTANCE
    survey = survey._replace(
        num_waves=survey.num_waves + 1,
        is_infinite=survey.is_infinite | jnp.any(end.is_infinite & is_near),
        num_evaluations=survey.num_evaluations + num_screened + count * end.num_iterations,
    )
    return density.placement.gather((survey, scouts))


def needs_wave(plan: SurveyPlan, survey: Survey) -> Numeric:
    """Whether the last few waves found a mode, or a mode rests on few finders. Works on NumPy arrays too."""
    # A peak on the edge of notice is not worth a wave.
    is_mode = survey.is_summit & (survey.log_masses > survey.log_masses.max() + NOTABLE_LOG_MASS + 1)
    is_rare = (is_mode & (survey.num_finders <= FEW_FINDERS) & (survey.found_in_wave > 0)).any()
    num_quiet = survey.num_waves - survey.last_discovery
    is_lively = (num_quiet < plan.quiet_waves_with_one_mode) | (
        (is_mode.sum() > 1) & (num_quiet < plan.quiet_waves_with_several)
    )
    return (survey.num_waves < plan.max_waves) & (is_lively | is_rare)
