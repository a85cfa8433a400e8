"""When to stop searching: the Good-Turing estimate of what a further wave would find (Good, 1953).

What was found just once in ``n`` waves is about as common as what ``n`` more would add.
"""

from typing import NamedTuple

import numpy as np

from jaxscout._numerics.backend import xp
from jaxscout._plan.search import (
    KEPT_LOG_MASS,
    LEAST_DISCOVERIES,
    LONE_PEAKS_PER_MODE,
    NOTABLE_LOG_MASS,
    RARE_SHARE,
    SUCCESSES_PER_LOW_PEAK,
    USEFUL_EVALUATIONS,
)
from jaxscout._plan.tempering import MAX_MISSING
from jaxscout._search.peaks import Peaks, Scouts, height_tolerance
from jaxscout._search.symmetries import Found
from jaxscout.base import Numeric


class Survey(NamedTuple):
    """The effort of a search by scouts. `widths` are those probed at the start.

    `num_alone` counts the last wave's scouts that ended on a peak at a height which no other reached.
    `num_evaluations` are the search's own. Any symmetry that it `found` is in the coordinates of the
    reparameterisation's base.
    """

    widths: Numeric
    num_waves: Numeric = 0
    num_scouts: Numeric = 0
    last_discovery: Numeric = 0
    num_alone: Numeric = 0
    is_infinite: Numeric = False
    num_evaluations: Numeric = 0
    found: Found | None = None


def count_alone(scouts: Scouts, known_top: Numeric) -> int:
    """Far below the top, lone peaks hint at unseen mass only if they are common beside the climbs to it."""
    heights = np.sort(scouts.heights[scouts.is_converged & np.isfinite(scouts.heights)])
    gaps = np.diff(heights, prepend=-np.inf, append=np.inf)
    is_alone = np.minimum(gaps[:-1], gaps[1:]) >= height_tolerance(heights)
    top = max(scouts.heights.max(), known_top)
    num_successes = np.sum((scouts.origins < 0) & (scouts.heights > top + NOTABLE_LOG_MASS))
    num_low = np.sum(is_alone & (heights < top + 2 * KEPT_LOG_MASS))
    return int(is_alone.sum() - min(num_low, num_successes // SUCCESSES_PER_LOW_PEAK))


def narrowness(survey: Survey, peaks: Peaks, is_mode: Numeric) -> float:
    """The log volume of the widest mode over that of the narrowest which few scouts found; or 0.

    A narrow mode rises above a wide one's tails in about that share of the space. So if the search took fewer
    evaluations than that, one like it elsewhere would probably have been missed.
    """
    is_rare = is_mode & (peaks.found_in_wave > 0) & (peaks.num_finders < RARE_SHARE * survey.num_scouts)
    volumes = peaks.charts.log_volumes
    return float(volumes[is_mode].max() - volumes[is_rare].min()) if is_rare.any() else 0.0


def num_rare(peaks: Peaks, weights: Numeric = 1) -> Numeric:
    """The modes found once.

    One with a few finders counts in part, since basins differ by orders of magnitude.
    """
    return xp.sum(
        weights * (peaks.is_mode & (peaks.found_in_wave > 0)) / xp.maximum(peaks.num_finders, 1) ** 2.0
    )


def expected_discoveries(survey: Survey, peaks: Peaks, weights: Numeric = 1) -> float:
    """The notable modes that a further wave should find.

    Lone scouts count in part, since on a rugged landscape the next lone peak may be a heavy one.
    """
    waves = max(int(survey.num_waves), 1)
    # The chance that a twin of the narrowest mode has escaped every evaluation so far.
    escaped = np.exp(
        -USEFUL_EVALUATIONS * survey.num_evaluations * np.exp(-narrowness(survey, peaks, peaks.is_mode))
    )
    alone = survey.num_alone / (survey.num_alone * waves + LONE_PEAKS_PER_MODE)
    return float((num_rare(peaks, weights) + escaped) / waves + alone)


def is_promising(survey: Survey, peaks: Peaks) -> bool:
    """A discovery changes where the next scouts go, so the estimate holds only after a wave without one.

    It is unseen mass that matters, so a light mode counts in proportion to its weight. A slack is generous,
    and about four times the expected shortfall.
    """
    masses = np.exp(peaks.log_masses + peaks.slacks / 4 - peaks.log_masses.max()) * peaks.is_mode
    weights = np.fmin(masses / max(masses.sum(), 1) * LEAST_DISCOVERIES / MAX_MISSING, 1)
    return bool(
        survey.num_waves <= survey.last_discovery
        or expected_discoveries(survey, peaks, weights) > LEAST_DISCOVERIES
    )


def hints_at_modes(survey: Survey, peaks: Peaks) -> bool:
    return bool(
        peaks.is_mode.sum() > 1
        or survey.num_alone > 1
        or survey.last_discovery > 1
        or (peaks.charts.symmetry is not None and survey.last_discovery > 0)
    )


def is_smooth(survey: Survey, peaks: Peaks) -> bool:
    """Whether the scouts kept ending on the same few peaks."""
    return bool(survey.num_alone <= 1 and not is_promising(survey, peaks))
