"""The result of a search for modes, with or without a gradient: peaks, each with a chart and a mass."""

from typing import Any, NamedTuple

import numpy as np

from jaxscout._atlas.charts import Charts, blank_charts, set_chart, take
from jaxscout._atlas.mixture import squares_in_all, whiten
from jaxscout._atlas.symmetry.group import Symmetry, inside_share, log_order
from jaxscout._density.host import Density
from jaxscout._numerics.arrays import matmul, select, wrap
from jaxscout._numerics.backend import put, xp
from jaxscout._numerics.factors import inverse, log_determinant, variances
from jaxscout._plan.search import (
    CLEAR_DIFFERENCE,
    CLEAR_SQUARED,
    KEPT_LOG_MASS,
    NOTABLE_LOG_MASS,
    SAME_HEIGHT,
    TOP_SQUARED,
)
from jaxscout._plan.sizes import DENSE_DIM, LANES, SurveyPlan
from jaxscout._search.full_rank import GaussianFit, fit_full_rank, refine
from jaxscout._search.mean_field import fit_mean_field
from jaxscout._search.valleys import valley_depth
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
    a slope, where its scout and its fit stalled. One that was `found_in_wave` 0 was not found by searching.
    Under the charts' symmetry, a mass is that of all the copies.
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


def fit_gaussian(
    plan: SurveyPlan, density: Density, point: Numeric, inflation: Numeric = 1.0, is_wanted: Numeric = True
) -> GaussianFit:
    """A full-rank iteration costs in proportion to the dimension, so a mean-field fit may go first.

    Traced, a fit that is not wanted takes no iteration.
    """
    inflation = xp.asarray(inflation, point.dtype)
    if not plan.begins_mean_field:
        return fit_full_rank(plan, density, point, inflation, is_wanted)
    rough = fit_mean_field(plan, density, point, inflation, is_wanted)
    if plan.rank is not None:
        return rough
    return refine(
        plan,
        density,
        rough.mean,
        xp.diag(rough.cholesky.scales),
        (rough.height, rough.widths, rough.num_evaluations),
        is_wanted,
    )


def refit_gaussian(plan: SurveyPlan, density: Density, mean: Numeric, cholesky: Numeric) -> GaussianFit:
    """On the host, from a fit to a like density. The two share their points, so their difference is exact."""
    if plan.rank is not None:
        return fit_mean_field(plan, density, mean, 1.0, True)
    fit = refine(
        plan, density, mean, cholesky, (xp.zeros((), mean.dtype), np.sqrt(variances(cholesky)), 0), True
    )
    return fit._replace(height=fit.height_at_mean)


def twin_of(plan: SurveyPlan, density: Density, charts: Charts, fit: GaussianFit) -> tuple[Array, Array]:
    """The chart that is likeliest to describe the same peak as a fit, and whether it does."""
    squares, dim = squares_in_all(charts, fit.mean), len(fit.mean)
    if plan.rank is not None:
        twin = xp.argmin(squares)
        depth = valley_depth(density, (fit.mean, charts.means[twin]), (fit.cholesky, charts.choleskys[twin]))
        return twin, xp.isfinite(squares[twin]) & (depth < CLEAR_DIFFERENCE)
    # Two fits of one peak differ a little along every axis, so the allowance grows with the dimension.
    is_alike = xp.abs(charts.log_volumes - log_determinant(fit.cholesky)) < 0.5 + dim / 4
    twin = xp.argmin(xp.where(is_alike, squares, xp.inf))
    return twin, is_alike[twin] & (squares[twin] < 1 + dim / 4)


def summit_of(
    fit: GaussianFit, point: Numeric, is_converged: Numeric, periods: Numeric | None
) -> tuple[Array, Array, Array]:
    """The location and height of the peak that was fitted from a scout's point, and whether it is
    a summit.
    """
    square = xp.sum(matmul(inverse(fit.cholesky), wrap(point - fit.mean, periods)[:, None]) ** 2)
    # A scout that the fit has left behind, or that towers over it, was not on this peak.
    is_on_peak = (
        is_converged & (square < TOP_SQUARED + len(point)) & (fit.height < fit.top + CLEAR_DIFFERENCE)
    )
    location, height = select(
        is_on_peak | ~xp.isfinite(fit.height_at_mean), (point, fit.height), (fit.mean, fit.height_at_mean)
    )
    return location, xp.minimum(height, fit.top + CLEAR_DIFFERENCE), fit.is_stationary | is_on_peak


def with_peak(peaks: Peaks, slot: Numeric, fit: GaussianFit, summit: tuple, wave: Numeric) -> Peaks:
    """With a new peak in one row. A slot past the end changes nothing."""
    location, height, is_summit = summit
    rows = location, height, fit.log_mass, fit.slack, is_summit, 0, wave
    count = xp.where(
        slot < len(peaks.heights), xp.maximum(peaks.charts.num_used, slot + 1), peaks.charts.num_used
    )
    charts = set_chart(peaks.charts, slot, fit.mean, fit.cholesky)._replace(num_used=count.astype(np.int32))
    return Peaks(charts, *(put(field, slot, row) for field, row in zip(peaks[1:], rows, strict=True)))


def log_copies(symmetry: Symmetry | None, mean: Numeric, cholesky: Numeric, periods: Numeric | None) -> float:
    """On the host: how many distinct copies a Gaussian has, where those that overlap count in part."""
    if symmetry is None:
        return 0.0
    normals = np.random.default_rng(0).standard_normal((len(mean), LANES), np.float32)
    return log_order(symmetry) + np.log(inside_share(symmetry, mean, cholesky @ normals, periods))


def folded(peaks: Peaks, symmetry: Symmetry) -> Peaks:
    """On the host, under a larger group: of the peaks that it makes one, the heaviest stands for all."""
    old, charts = peaks.charts, peaks.charts._replace(symmetry=symmetry)
    kept: list[int] = []
    masses, finders = peaks.log_masses.copy(), peaks.num_finders.copy()
    for slot in np.argsort(-peaks.log_masses):
        squares = squares_in_all(charts, charts.means[slot])[kept]
        if squares.min(initial=np.inf) < 1 + len(charts.means[slot]) / 4:
            finders[kept[squares.argmin()]] += finders[slot]
            continue
        kept.append(slot)
        gaussian = charts.means[slot], charts.choleskys[slot], charts.periods
        masses[slot] += log_copies(symmetry, *gaussian) - log_copies(old.symmetry, *gaussian)
    peaks, slots = peaks._replace(log_masses=masses, num_finders=finders), np.array(kept, int)
    return Peaks(
        take(charts, slots)._replace(num_used=np.int32(len(kept))), *(field[slots] for field in peaks[1:])
    )


def unfolded(peaks: Peaks) -> Peaks:
    """On the host, with each peak standing for itself alone."""
    charts = peaks.charts
    gaussians = (
        (charts.means[slot], charts.choleskys[slot], charts.periods) for slot in range(len(peaks.heights))
    )
    copies = np.array(
        [log_copies(charts.symmetry, *gaussian) for gaussian in gaussians], peaks.log_masses.dtype
    )
    return peaks._replace(charts=charts._replace(symmetry=None), log_masses=peaks.log_masses - copies)


def improved(peaks: Peaks, slot: Numeric, fit: GaussianFit, summit: tuple) -> Peaks:
    """With whatever a second fit of a known peak does better. A slot past the end changes nothing."""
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
