"""The survey: waves of climbers, for as long as another is expected to find a mode."""

from typing import Any

import numpy as np

from jaxscout._arrays import variances
from jaxscout._backend import xp
from jaxscout._low_rank import LowRank
from jaxscout._plan import SurveyPlan
from jaxscout._problem.host import Density
from jaxscout._problem.prior import Prior
from jaxscout.adaptation._survey.climb import Climb, climb
from jaxscout.adaptation._survey.peaks import height_tolerance
from jaxscout.adaptation._survey.starts import choose_starts
from jaxscout.adaptation._survey.state import KEPT_LOG_MASS, NOTABLE_LOG_MASS, Scouts, Survey
from jaxscout.base import Array, Numeric

# +inf further out than this, in the user's units or in the target's widths, is more likely an overflow
# or a failed cancellation than a fault of the model.
_TRUSTED_DISTANCE = 30.0
# Before any are seen, the odds that a peak which only one climber reaches is notable: one in this many.
_LONE_PEAKS_PER_MODE = 32
# Climbers also stop on a model's far plateaus, each at a height of its own. Where the top is reached this
# many times as often as that, the landscape is one funnel, and such stops are no sign of a rugged one.
_SUCCESSES_PER_LOW_PEAK = 5
# A mode that this share of the scouts find lies somewhere special, as under a wider one.
_RARE_SHARE = 0.05
# The share of a survey's evaluations that are fresh tries at new places.
_USEFUL_EVALUATIONS = 0.1


def scouts_at(points: Array, heights: Array, count: int) -> Scouts:
    """Scouts that have not climbed, padded to `count` with others that are nowhere."""
    lanes = np.arange(count)
    return Scouts(
        points=points[:, lanes % len(heights)],
        heights=xp.where(lanes < len(heights), heights[lanes % len(heights)], -xp.inf),
        is_converged=xp.zeros(count, bool),
        origins=xp.full(count, -1),
    )


def _count_alone(end: Climb, is_free: Array, known_top: Array) -> Numeric:
    """Far below the top, lone peaks hint at unseen mass only if they are common beside the climbs to it."""
    heights = xp.sort(xp.where(end.is_converged & xp.isfinite(end.heights), end.heights, xp.nan))
    is_joined, no = xp.diff(heights) < height_tolerance(heights[1:]), xp.zeros(1, bool)
    is_alone = xp.isfinite(heights) & ~xp.concatenate([is_joined, no]) & ~xp.concatenate([no, is_joined])
    top = xp.maximum(end.heights.max(), known_top)
    num_successes = xp.sum(is_free & (end.heights > top + NOTABLE_LOG_MASS))
    num_low = xp.sum(is_alone & (heights < top + 2 * KEPT_LOG_MASS))
    return is_alone.sum() - xp.minimum(num_low, num_successes // _SUCCESSES_PER_LOW_PEAK)


def send_scouts(
    rng_key: Any,
    plan: SurveyPlan,
    density: Density,
    survey: Survey,
    homes: Array,
    radius: Numeric,
    prior: Prior | None,
) -> tuple[Survey, Scouts]:
    """Send one wave of climbers."""
    with density.sparing(0.75):
        starts, num_screened = choose_starts(rng_key, plan, density, survey, homes, radius, prior)
    metric = survey.charts.choleskys[xp.argmax(survey.log_masses)]
    metric = LowRank.diagonal(metric.scales) if isinstance(metric, LowRank) else metric
    with density.sparing(0.3):
        end, num_climbed = climb(density, starts.fallbacks, starts.points, metric, plan.max_climb_iterations)
    units = xp.minimum(xp.sqrt(variances(metric))[:, None], 1)
    is_near = xp.max(xp.abs(starts.points - starts.fallbacks) / units, axis=0) < _TRUSTED_DISTANCE
    survey = survey._replace(
        num_waves=survey.num_waves + 1,
        num_scouts=survey.num_scouts + plan.num_scouts,
        num_alone=_count_alone(end, starts.origins < 0, survey.heights.max()),
        is_infinite=survey.is_infinite | xp.any(end.is_infinite & is_near),
        num_evaluations=survey.num_evaluations + num_screened + num_climbed,
    )
    return survey, Scouts(
        survey.charts.wrap_columns(end.points), end.heights, end.is_converged, starts.origins
    )


def narrowness(survey: Survey, is_mode: Numeric) -> Numeric:
    """The log volume of the widest mode over that of the narrowest which few scouts found; or 0.

    A narrow mode rises above a wide one's tails in about that share of the space. So if the search took fewer
    evaluations than that, one like it elsewhere would probably have been missed.
    """
    is_rare = is_mode & (survey.found_in_wave > 0) & (survey.num_finders < _RARE_SHARE * survey.num_scouts)
    volumes = survey.charts.log_volumes
    return xp.fmax(xp.where(is_mode, volumes, -xp.inf).max() - xp.where(is_rare, volumes, xp.inf).min(), 0)


def expected_discoveries(survey: Survey) -> Numeric:
    """How many notable modes a further wave should find, after Good and Turing.

    What was found once in all the waves so far is as common as what as many again would add. A mode with a
    few finders counts in part, since basins differ in size by orders of magnitude; and so do the lone
    climbers, since on a rugged landscape the next lone peak may be a heavy one.
    """
    waves = xp.maximum(survey.num_waves, 1)
    # The peak under the start was not found by searching, and says nothing of the search.
    rare = xp.sum(
        (survey.is_summit & survey.is_notable & (survey.found_in_wave > 0))
        / xp.maximum(survey.num_finders, 1) ** 2.0
    )
    # The chance that a twin of the narrowest mode has escaped every evaluation so far.
    log_share = -narrowness(survey, survey.is_summit & survey.is_notable)
    escaped = xp.exp(-_USEFUL_EVALUATIONS * survey.num_evaluations * xp.exp(log_share))
    return (rare + escaped) / waves + survey.num_alone / (survey.num_alone * waves + _LONE_PEAKS_PER_MODE)


def is_promising(plan: SurveyPlan, survey: Survey) -> Numeric:
    """A discovery changes where the next scouts go, so the estimate holds only after a wave without one."""
    return (survey.num_waves <= survey.last_discovery) | (
        expected_discoveries(survey) > plan.least_discoveries
    )


def is_smooth(plan: SurveyPlan, survey: Survey) -> Numeric:
    """Whether the climbers kept ending on the same few peaks."""
    return (survey.num_alone <= 1) & ~is_promising(plan, survey)
