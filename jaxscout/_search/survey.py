"""What the search has found, and the Good-Turing estimate of what a further wave would (Good, 1953).

What was found just once in ``n`` waves is about as common as what ``n`` more would add.
"""

from typing import NamedTuple

import numpy as np

from jaxscout._numerics.backend import xp
from jaxscout._plan.search import (
    CLEAR_DIFFERENCE,
    LEAST_DISCOVERIES,
    LONE_PEAKS_PER_MODE,
    RARE_SHARE,
    USEFUL_EVALUATIONS,
)
from jaxscout._plan.sizes import SurveyPlan
from jaxscout._plan.tempering import MAX_MISSING
from jaxscout._search.peaks import Peaks, count_alone
from jaxscout._search.symmetries import Found
from jaxscout._search.waves import Wave
from jaxscout.base import Array, Numeric

_COUNTED_COPIES = 8


class Survey(NamedTuple):
    """The `peaks`, and the effort behind them.

    Attributes:
        num_modes: how many have been confirmed, even if heavier ones have since made them negligible.
        last_discovery: the wave that confirmed the latest.
        num_alone: the last wave's scouts that ended on a peak of their own.
        num_evaluations: those of all the searchers.
        examined: the height up to which the points that the run has evaluated have been fitted.
        is_cut: whether a cap ended a search early.
        found: any symmetry, in the coordinates of the reparameterisation's base.
    """

    peaks: Peaks
    num_modes: Numeric = 1
    num_waves: Numeric = 0
    num_scouts: Numeric = 0
    last_discovery: Numeric = 0
    num_alone: Numeric = 0
    num_evaluations: Numeric = 0
    examined: Numeric = -np.inf
    is_infinite: Numeric = False
    is_cut: Numeric = False
    found: Found | None = None

    def after(self, wave: Wave) -> "Survey":
        return self._replace(
            num_waves=self.num_waves + 1,
            num_scouts=self.num_scouts + len(wave.scouts.heights),
            num_alone=count_alone(wave.scouts, self.peaks),
            is_infinite=self.is_infinite | wave.is_infinite,
        )

    def with_modes(self, peaks: Peaks, num_new: Numeric) -> "Survey":
        """A peak that dwarfs all the known ones is a discovery too, even if chains slide from those to it."""
        is_dwarfed = peaks.log_masses.max() > self.peaks.log_masses.max() + CLEAR_DIFFERENCE
        latest = xp.where((num_new > 0) | is_dwarfed, self.num_waves, self.last_discovery)
        return self._replace(peaks=peaks, num_modes=self.num_modes + num_new, last_discovery=latest)

    @property
    def earnings(self) -> Array:
        """What the search's allowance is multiplied by. A target with a few modes is likely to have more.

        It is the modes that were ever confirmed, times those of them that still have mass. Under a symmetry,
        a few copies of each count too.
        """
        copies = 1
        if self.found is not None and self.peaks.is_mode.any():
            copies = min(self.found.symmetry.order, _COUNTED_COPIES)
        return copies * xp.maximum(self.num_modes * xp.clip(self.peaks.is_mode.sum(), 1, self.num_modes), 1)

    def is_full(self, plan: SurveyPlan) -> bool:
        """On the host: whether it has found more peaks than it has room for."""
        return bool(self.num_waves > 0 and len(self.peaks.heights) >= plan.capacity // 2)

    def narrowness(self, is_mode: Numeric) -> Array:
        """The log volume of the widest mode over that of the narrowest which few scouts found; or 0.

        A narrow mode rises above a wide one's tails in about that share of the space. So if the search took
        fewer evaluations than that, one like it elsewhere would probably have been missed.
        """
        peaks, volumes = self.peaks, self.peaks.charts.log_volumes
        is_rare = is_mode & (peaks.found_in_wave > 0) & (peaks.num_finders < RARE_SHARE * self.num_scouts)
        return xp.maximum(
            xp.where(is_mode, volumes, -xp.inf).max() - xp.where(is_rare, volumes, xp.inf).min(), 0
        )

    def expected_discoveries(self, weights: Numeric = 1) -> Array:
        """The notable modes that a further wave should find, each counted by its `weights`.

        A mode with a few finders counts in part as found once, since basins differ by orders of magnitude.
        Lone scouts count in part too, since on a rugged landscape the next lone peak may be a heavy one. The
        odds of that begin from Jeffreys's prior, and fall with each that was not.
        """
        peaks, waves = self.peaks, xp.maximum(self.num_waves, 1)
        is_found = peaks.is_mode & (peaks.found_in_wave > 0)
        num_rare = xp.sum(weights * is_found / xp.maximum(peaks.num_finders, 1) ** 2.0)
        # The chance that a twin of the narrowest mode has escaped every evaluation so far.
        escaped = xp.exp(-USEFUL_EVALUATIONS * self.num_evaluations * xp.exp(-self.narrowness(peaks.is_mode)))
        return (num_rare + escaped) / waves + self.num_alone / (
            2 * self.num_alone * waves + LONE_PEAKS_PER_MODE
        )

    @property
    def is_promising(self) -> Array:
        """A discovery changes where the next scouts go, so the estimate holds only after a wave without one.

        It is unseen mass that matters, so a light mode counts in proportion to its weight. A slack is
        generous, and about four times the expected shortfall.
        """
        peaks = self.peaks
        masses = xp.exp(peaks.log_masses + peaks.slacks / 4 - peaks.log_masses.max()) * peaks.is_mode
        weights = xp.fmin(masses / xp.maximum(masses.sum(), 1) * LEAST_DISCOVERIES / MAX_MISSING, 1)
        return (self.num_waves <= self.last_discovery) | (
            self.expected_discoveries(weights) > LEAST_DISCOVERIES
        )
