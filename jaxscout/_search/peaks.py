"""The result of a search for modes, with or without a gradient: peaks, each with a chart and a mass."""

from typing import Any, NamedTuple

import numpy as np

from jaxscout._mixture.charts import Charts, blank_charts, joined, set_chart, take
from jaxscout._mixture.distribution import whiten
from jaxscout._numerics.backend import put, xp
from jaxscout._numerics.factors import rank_of, variances
from jaxscout._plan.search import (
    CLEAR_SQUARED,
    KEPT_LOG_MASS,
    NOTABLE_LOG_MASS,
    SAME_HEIGHT,
    SUCCESSES_PER_LOW_PEAK,
    TOP_SQUARED,
)
from jaxscout._plan.sizes import DENSE_DIM, SurveyPlan
from jaxscout._search.fitting import Summit
from jaxscout._search.full_rank import GaussianFit
from jaxscout.base import Array, Numeric


class Scouts(NamedTuple):
    """Where a wave ended. `origins` is the peak that each left from, or -1."""

    points: Numeric
    heights: Numeric
    is_converged: Numeric
    origins: Numeric


def scouts_at(points: Numeric, heights: Numeric) -> Scouts:
    """Scouts that have not climbed."""
    return Scouts(points, heights, xp.zeros(len(heights), bool), xp.full(len(heights), -1))


class Peaks(NamedTuple):
    """One row for each peak. Traced, there is spare room, whose `log_masses` are -inf.

    A mass is a lower bound, and a rough fit's may be short by its `slacks`. A peak that is no summit lies on
    a slope, where its scout and its fit stalled. One that was `found_in_wave` 0 was known already, or is
    part of another's mode. Under a symmetry, a mass is that of all the copies.
    """

    charts: Charts
    locations: Numeric
    heights: Numeric
    log_masses: Numeric
    slacks: Numeric
    is_summit: Numeric
    num_finders: Numeric
    found_in_wave: Numeric

    @property
    def relative_masses(self) -> Numeric:
        """The log of the most that each peak may weigh beside the heaviest."""
        return (self.log_masses + self.slacks - self.log_masses.max(initial=-np.inf)).clip(max=0)

    @property
    def is_kept(self) -> Numeric:
        return self.relative_masses > KEPT_LOG_MASS

    @property
    def is_notable(self) -> Numeric:
        return self.relative_masses > NOTABLE_LOG_MASS

    @property
    def is_mode(self) -> Numeric:
        return self.is_notable & self.is_summit

    @property
    def notable_shares(self) -> Numeric:
        """Weights that average over the notable peaks."""
        return self.is_notable / self.is_notable.sum(dtype=self.locations.dtype)

    @property
    def heaviest(self) -> Numeric:
        return xp.argmax(self.log_masses)

    @property
    def widths(self) -> Numeric:
        """Along each axis, of the first that was found."""
        return variances(self.charts.whiteners[0].mT) ** -0.5

    def take(self, slots: np.ndarray) -> "Peaks":
        charts = take(self.charts, slots)._replace(num_used=np.int32(len(slots)))
        return Peaks(charts, *(field[slots] for field in self[1:]))

    def kept(self) -> "Peaks":
        """On the host, in the order of `as_charts`."""
        order = np.argsort(-self.log_masses)
        return self.take(order[self.is_kept[order]])

    def with_spare_row(self) -> "Peaks":
        charts, dim = self.charts, self.locations.shape[1]
        spare = blank_peaks(1, dim, self.locations.dtype, charts.periods, rank_of(charts.choleskys))
        return Peaks(
            joined(charts, spare.charts), *map(np.concatenate, zip(self[1:], spare[1:], strict=True))
        )

    def fill(self, plan: SurveyPlan) -> Numeric:
        """Whether the notable ones fill their half of the room for charts. The rest is for warm-up's."""
        return self.is_notable.sum() >= plan.capacity // 2

    def as_charts(self, power: float = 1.0) -> Charts:
        """Those that are kept, heaviest first, weighted by a power of their masses."""
        order = xp.argsort(-xp.where(self.is_kept, self.log_masses, -xp.inf))
        is_kept = self.is_kept[order]
        weights = xp.where(is_kept, xp.exp(power * self.relative_masses[order]), 0)
        return take(self.charts, order)._replace(
            weights=weights / weights.sum(), num_used=is_kept.sum(dtype=np.int32)
        )


def blank_peaks(count: int, dim: int, dtype: Any, periods: Numeric | None, rank: int | None) -> Peaks:
    lowest, zeros = np.full(count, -np.inf, dtype), np.zeros(count, np.int32)
    return Peaks(
        charts=blank_charts(count, dim, dtype, periods, rank),
        locations=np.zeros((count, dim), dtype),
        heights=lowest,
        log_masses=lowest,
        slacks=np.zeros(count, dtype),
        is_summit=zeros > 0,
        num_finders=zeros,
        found_in_wave=zeros,
    )


def height_tolerance(heights: Numeric) -> Array:
    return SAME_HEIGHT + 8 * xp.finfo(heights.dtype).eps * xp.abs(heights)


def explains(peaks: Peaks, index: Numeric, scouts: Scouts) -> Array:
    """Which scouts stand no higher than one peak's own slopes would put them."""
    squares = whiten(peaks.charts._replace(means=peaks.locations), index, scouts.points)[1]
    # A Gaussian falls by half the squared distance; a little less allows for a skew.
    is_below = scouts.heights < peaks.heights[index] + 1 - xp.where(squares < TOP_SQUARED, 0, 0.4 * squares)
    # In many dimensions, a slightly wider mode of equal mass has a far lower peak.
    return is_below & ~(scouts.is_converged & (squares > CLEAR_SQUARED) & (len(scouts.points) > DENSE_DIM))


def count_alone(scouts: Scouts, peaks: Peaks) -> Array:
    """The scouts that converged at a height which no other reached, and so on a peak of their own.

    Far below the top, such peaks hint at unseen mass only if they are common beside the climbs to the top.
    """
    heights = xp.sort(xp.where(scouts.is_converged, scouts.heights, -xp.inf))
    gaps = xp.diff(heights, prepend=-xp.inf, append=xp.inf)
    is_alone = xp.isfinite(heights) & (xp.minimum(gaps[:-1], gaps[1:]) >= height_tolerance(heights))
    top = xp.maximum(xp.nanmax(scouts.heights), peaks.heights.max(initial=-xp.inf))
    num_successes = xp.sum((scouts.origins < 0) & (scouts.heights > top + NOTABLE_LOG_MASS))
    num_low = xp.sum(is_alone & (heights < top + 2 * KEPT_LOG_MASS))
    return is_alone.sum() - xp.minimum(num_low, num_successes // SUCCESSES_PER_LOW_PEAK)


def with_peak(peaks: Peaks, slot: Numeric, fit: GaussianFit, summit: Summit, wave: Numeric) -> Peaks:
    """With a new peak in one row. A slot past the end changes nothing."""
    location, height, is_summit = summit
    rows = location, height, fit.log_mass, fit.slack, is_summit, 0, wave
    count = xp.where(
        slot < len(peaks.heights), xp.maximum(peaks.charts.num_used, slot + 1), peaks.charts.num_used
    )
    charts = set_chart(peaks.charts, slot, fit.mean, fit.cholesky)._replace(num_used=count.astype(np.int32))
    return Peaks(charts, *(put(field, slot, row) for field, row in zip(peaks[1:], rows, strict=True)))


def improved(peaks: Peaks, slot: Numeric, fit: GaussianFit, summit: Summit) -> Peaks:
    """With whatever a second fit of a known peak does better."""
    (location, height, is_summit), room = summit, len(peaks.heights)
    heavier = xp.where(fit.log_mass > peaks.log_masses[slot], slot, room)
    higher = xp.where(height > peaks.heights[slot], slot, room)
    return peaks._replace(
        charts=set_chart(peaks.charts, heavier, fit.mean, fit.cholesky),
        log_masses=put(peaks.log_masses, heavier, fit.log_mass),
        slacks=put(peaks.slacks, heavier, fit.slack),
        locations=put(peaks.locations, higher, location),
        heights=put(peaks.heights, higher, height),
        is_summit=put(peaks.is_summit, slot, is_summit | peaks.is_summit[slot]),
    )
