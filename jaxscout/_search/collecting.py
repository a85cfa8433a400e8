"""Turning the places that scouts reached into a short list of charted peaks, on the host.

Scouts are clustered as in multi-start optimisation: one is fitted, and those that its peak explains are
crossed off.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxscout._atlas.charts import joined
from jaxscout._atlas.mixture import squares_in_all, whiten
from jaxscout._density.host import Density
from jaxscout._density.sharing import sharing_batches
from jaxscout._numerics.arrays import wrap
from jaxscout._numerics.backend import put
from jaxscout._numerics.factors import inverse, rank_of
from jaxscout._plan.checks import NEGLIGIBLE_DIFFERENCE
from jaxscout._plan.search import (
    CLEAR_DIFFERENCE,
    CLEAR_SQUARED,
    KEPT_LOG_MASS,
    NOTABLE_LOG_MASS,
    PATIENCE,
    PATIENCE_ON_SLOPES,
)
from jaxscout._plan.sizes import SurveyPlan
from jaxscout._search.full_rank import GaussianFit
from jaxscout._search.peaks import (
    Peaks,
    Scouts,
    blank_peaks,
    explains,
    fit_gaussian,
    height_tolerance,
    improved,
    log_copies,
    scouts_at,
    summit_of,
    twin_of,
    with_peak,
)
from jaxscout._search.valleys import valley_depth
from jaxscout.base import Numeric

# A spike on top of a wider mode is fitted again from this share of the widths probed there.
_NARROWING = 0.125


class Collection(NamedTuple):
    """`widths` were probed at the first scout fitted.

    `refuted_share` is that of the converged scouts whose fits went on uphill. They had halted on a slope, as
    in a funnel's mouth. One more fit is taken to have found a true peak, so that a few prove little.
    """

    peaks: Peaks
    has_discovery: bool
    refuted_share: float
    widths: Numeric | None


def _with_spare_row(peaks: Peaks) -> Peaks:
    charts, dim = peaks.charts, peaks.locations.shape[1]
    spare = blank_peaks(1, dim, peaks.locations.dtype, charts.periods, rank_of(charts.choleskys))
    return Peaks(joined(charts, spare.charts), *map(np.concatenate, zip(peaks[1:], spare[1:], strict=True)))


class _Collector:
    """A scout `is_remote` if it stands high, and far from every chart and every scout fitted."""

    def __init__(self, plan: SurveyPlan, density: Density, peaks: Peaks, scouts: Scouts, wave: int) -> None:
        self.plan, self.density, self.peaks, self.scouts, self.wave = plan, density, peaks, scouts, wave
        self.is_open = np.isfinite(scouts.heights)
        self.is_remote, self.has_discovery = self.is_open.copy(), False
        self.fits: dict[int, GaussianFit] = {}
        for slot in range(len(peaks.heights)):
            self.cross_off(slot, explains(peaks, slot, scouts))

    def cross_off(self, slot: int, is_explained: Numeric) -> None:
        peaks, scouts = self.peaks, self.scouts
        # A scout that set out from the peak itself is no evidence of how easy it is to find.
        count = np.sum(self.is_open & is_explained & (scouts.origins != slot))
        self.peaks = peaks._replace(num_finders=put(peaks.num_finders, slot, peaks.num_finders[slot] + count))
        self.is_open &= ~is_explained
        # High enough for a notable mode as wide as the heaviest, and twice as far out as the chart's own
        # draws.
        is_high = scouts.heights > peaks.heights[peaks.heaviest] + NOTABLE_LOG_MASS
        is_far = whiten(peaks.charts, slot, scouts.points)[1] > CLEAR_SQUARED + 4 * len(scouts.points)
        self.is_remote &= self.is_open & is_high & is_far

    def _hill_of(self, fit: GaussianFit) -> int | None:
        """The nearest mode, if no valley parts a notable fit from it."""
        peaks, modes = self.peaks, np.flatnonzero(self.peaks.is_mode)
        if not len(modes) or fit.log_mass + fit.slack < peaks.log_masses.max() + NOTABLE_LOG_MASS:
            return None
        mode = modes[squares_in_all(peaks.charts, fit.mean)[modes].argmin()]
        ends = (
            (peaks.charts.aligned(mode, fit.mean[:, None])[:, 0], peaks.charts.means[mode]),
            (fit.cholesky, peaks.charts.choleskys[mode]),
        )
        return None if valley_depth(self.density, *ends) > 0 else int(mode)

    def file(self, fit: GaussianFit, summit: tuple) -> tuple[int | None, bool]:
        """The slot that describes the fit, if it is worth one, and whether it is a new summit."""
        peaks = self.peaks
        if len(peaks.heights) and np.isnan(fit.log_mass):
            # A cap refused its evaluations.
            return None, False
        if (symmetry := peaks.charts.symmetry) is not None:
            fit = fit._replace(
                log_mass=fit.log_mass + log_copies(symmetry, fit.mean, fit.cholesky, peaks.charts.periods)
            )
        twin, is_known = (
            twin_of(self.plan, self.density, peaks.charts, fit) if len(peaks.heights) else (0, False)
        )
        mode = None if is_known and peaks.is_summit[twin] else self._hill_of(fit)
        if mode is not None:
            # Each fit along one ridge is a useful chart, but it has found the same mode again.
            self.peaks = peaks = peaks._replace(
                num_finders=put(peaks.num_finders, mode, peaks.num_finders[mode] + 1)
            )
            summit = *summit[:2], False
        if is_known:
            self.peaks = improved(peaks, int(twin), fit, summit)
            return int(twin), False
        is_summit = bool(summit[2])
        relative_mass = fit.log_mass + fit.slack - peaks.log_masses.max(initial=-np.inf)
        is_clear = squares_in_all(peaks.charts, fit.mean).min(initial=np.inf) > CLEAR_SQUARED
        # Beyond half the room for charts, the lightest peak gives way to a clearly heavier one.
        has_room = len(peaks.heights) < self.plan.capacity // 2
        slot = len(peaks.heights) if has_room else int(peaks.log_masses.argmin())
        if relative_mass < KEPT_LOG_MASS or not (
            has_room or fit.log_mass > peaks.log_masses[slot] + NEGLIGIBLE_DIFFERENCE
        ):
            return None, False
        self.peaks = with_peak(_with_spare_row(peaks) if has_room else peaks, slot, fit, summit, self.wave)
        # A chart on an unknown slope counts only if it outweighs every peak.
        self.has_discovery |= mode is None and bool(
            relative_mass > (NOTABLE_LOG_MASS if is_summit and is_clear else 1 + fit.slack)
        )
        return slot, is_summit

    def choose(self, is_waiting: np.ndarray, priority: np.ndarray) -> int:
        """The scout to fit next. Where a batch has room, others of all heights are fitted ahead with it."""
        is_ready = is_waiting & np.isin(np.arange(len(is_waiting)), list(self.fits))
        chosen = int(np.argmax(np.where(is_ready if is_ready.any() else is_waiting, priority, -np.inf)))
        if chosen not in self.fits:
            others = np.flatnonzero(is_waiting)[np.argsort(-self.scouts.heights[is_waiting])]
            spaced = others[np.linspace(0, len(others) - 1, self.plan.num_fits_at_once - 1).astype(int)]
            batch = list(dict.fromkeys([chosen, *spaced.tolist()]))
            tasks: list = [
                functools.partial(fit_gaussian, self.plan, point=self.scouts.points[:, k]) for k in batch
            ]
            fits = zip(batch, sharing_batches(self.density, tasks), strict=True)
            self.fits |= {index: fit for index, fit in fits if fit is not None}
        return chosen

    def fit_from(self, chosen: int, inflation: float = 1.0) -> tuple[GaussianFit, bool]:
        """Fit one scout, and cross off those that it speaks for.

        Also returns whether it found a new summit.
        """
        scouts, periods = self.scouts, self.density.periods
        point, is_converged = scouts.points[:, chosen], scouts.is_converged[chosen]
        fit = self.fits.pop(chosen, None) or fit_gaussian(self.plan, self.density, point, inflation)
        slot, is_new = self.file(fit, summit_of(fit, point, is_converged, periods))
        is_level = np.abs(scouts.heights - scouts.heights[chosen]) < height_tolerance(scouts.heights)
        whitener = inverse(fit.cholesky)
        apart = np.sum((whitener @ wrap(scouts.points.T - point, periods).T) ** 2, axis=0)
        # A fit that travelled, as out of a funnel's neck, speaks for the scouts within the length of its way.
        self.is_remote &= apart > np.sum((whitener @ wrap(point - fit.mean, periods)[:, None]) ** 2)
        if slot is None:
            # Level with a peak that was not worth keeping lie its copies; level with any other may lie its
            # mirror.
            self.is_open &= ~is_level
            self.is_remote &= self.is_open
            return fit, False
        is_chosen = np.arange(len(apart)) == chosen
        self.cross_off(slot, is_chosen | (is_level & (apart < 1)) | explains(self.peaks, slot, scouts))
        if is_converged and inflation == 1 and fit.height > fit.top + CLEAR_DIFFERENCE:
            is_new |= self.fit_from(chosen, _NARROWING)[1]
        return fit, is_new


def file_fits(plan: SurveyPlan, density: Density, peaks: Peaks, fits: list[GaussianFit]) -> Peaks:
    """With fits that no search found, heaviest first."""
    collector = _Collector(
        plan, density, peaks, scouts_at(peaks.locations.T[:, :0], peaks.heights[:0]), wave=0
    )
    for fit in sorted(fits, key=lambda fit: -fit.log_mass):
        collector.file(fit, summit_of(fit, fit.mean, False, density.periods))
    return collector.peaks


def collect_peaks(
    plan: SurveyPlan, density: Density, peaks: Peaks, scouts: Scouts, wave: int, patience: int = PATIENCE
) -> Collection:
    """Fit the scouts that no peak explains, until fits stop finding anything.

    Remote ones go first, for as long as their fruitless fits cost less than climbing a wave does.
    """
    if len(peaks.heights):
        # Charts that share a frame need little further aligning.
        scouts = scouts._replace(points=peaks.charts.aligned(peaks.heaviest, scouts.points))
    collector, widths = _Collector(plan, density, peaks, scouts, wave), None
    failures = slope_failures = num_converged = num_refuted = 0
    wasted, allowance = 0, len(scouts.heights) * plan.max_climb_iterations
    # Each slot may be refilled a few times.
    for number in range(2 * plan.capacity):
        is_waiting = (
            collector.is_open
            & (failures < patience)
            & (scouts.is_converged | (slope_failures < PATIENCE_ON_SLOPES - plan.begins_mean_field))
        )
        if collector.is_remote.any() and wasted < allowance and not collector.peaks.fill(plan):
            is_waiting = collector.is_remote
        if not is_waiting.any():
            break
        # The highest scouts may all be down one funnel, so every other pick is an arbitrary converged one.
        chosen = collector.choose(is_waiting, scouts.is_converged if number % 2 else scouts.heights)
        fit, is_new = collector.fit_from(chosen)
        widths, is_converged = fit.widths if widths is None else widths, bool(scouts.is_converged[chosen])
        failures, slope_failures = (
            (0, 0) if is_new else (failures + is_converged, slope_failures + (not is_converged))
        )
        wasted = 0 if is_new else wasted + int(fit.num_evaluations)
        num_converged += is_converged
        num_refuted += is_converged and bool(fit.height_at_mean > fit.height + 1)
    return Collection(collector.peaks, collector.has_discovery, num_refuted / (num_converged + 1), widths)
