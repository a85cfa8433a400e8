"""Turning the places that scouts reached into a short list of peaks, each with a Gaussian and a mass.

Scouts are clustered as in multi-start optimisation: one is fitted, and those that its peak explains are
crossed off.
"""

from typing import NamedTuple

import numpy as np

from jaxscout._density.host import Density
from jaxscout._mixture.distribution import squares_in_all, whiten
from jaxscout._numerics.arrays import matmul, wrap
from jaxscout._numerics.backend import cond, fori_loop, is_host, put, while_loop, xp
from jaxscout._numerics.factors import inverse, log_determinant
from jaxscout._plan.checks import NEGLIGIBLE_DIFFERENCE
from jaxscout._plan.search import (
    CLEAR_DIFFERENCE,
    CLEAR_SQUARED,
    KEPT_LOG_MASS,
    NOTABLE_LOG_MASS,
    PATIENCE_ON_SLOPES,
)
from jaxscout._plan.sizes import LEAST_SCOUTS, SurveyPlan
from jaxscout._search.fitting import Landscape, Summit, summit_of, twin_of
from jaxscout._search.full_rank import GaussianFit
from jaxscout._search.peaks import Peaks, Scouts, count_alone, explains, height_tolerance, improved, with_peak
from jaxscout.base import Array, Numeric

# A spike on top of a wider mode is fitted again from this share of the widths probed there.
_NARROWING = 0.125
# In the mean log width.
_FAR_WIDER = 2.0


class Collection(NamedTuple):
    """The `peaks` so far, of which `num_clear` are new, notable, and clear of all that came before.

    A scout `is_open` until a peak explains it, and `is_remote` if it also stands high, and far from every
    peak and every scout that was fitted. `failures` count the fits since the last new peak, from scouts that
    had and had not converged, and `wasted` is what they cost. `spike` is a scout to fit again, or -1.
    """

    peaks: Peaks
    is_open: Array
    is_remote: Array
    num_clear: Numeric = 0
    num_fits: Numeric = 0
    num_evaluations: Numeric = 0
    failures: tuple[Numeric, Numeric] = (0, 0)
    wasted: Numeric = 0
    spike: Numeric = -1


def _crossed_off(scouts: Scouts, now: Collection, slot: Numeric, is_explained: Array) -> Collection:
    peaks = now.peaks
    # A scout that set out from the peak itself is no evidence of how easy it is to find.
    finders = peaks.num_finders[slot] + xp.sum(now.is_open & is_explained & (scouts.origins != slot))
    # High enough for a notable mode as wide as the heaviest, and twice as far out as the peak's own draws.
    is_high = scouts.heights > peaks.heights[peaks.heaviest] + NOTABLE_LOG_MASS
    is_far = whiten(peaks.charts, slot, scouts.points)[1] > CLEAR_SQUARED + 4 * len(scouts.points)
    return now._replace(
        peaks=peaks._replace(num_finders=put(peaks.num_finders, slot, finders)),
        is_open=now.is_open & ~is_explained,
        is_remote=now.is_remote & ~is_explained & is_high & is_far,
    )


def filed(
    plan: SurveyPlan, density: Density, peaks: Peaks, fit: GaussianFit, summit: Summit, wave: Numeric
) -> tuple[Peaks, Array, Array, Array]:
    """With a fit as a new peak, or as a better view of a known one, or else left out as too light.

    Also returns its slot, and whether it is known and whether it is new. When the peaks' room is full, the
    lightest gives way to a clearly heavier one.
    """
    room, is_first = plan.capacity // 2, peaks.charts.num_used == 0
    if is_host() and peaks.charts.num_used == len(peaks.heights) < room:
        peaks = peaks.with_spare_row()
    twin, is_known = twin_of(plan, density, peaks.charts, fit)
    lightest, nowhere = xp.argmin(peaks.log_masses[:room]), len(peaks.heights)
    is_heavy = (fit.log_mass + fit.slack > peaks.log_masses.max() + KEPT_LOG_MASS) & (
        fit.log_mass > peaks.log_masses[lightest] + NEGLIGIBLE_DIFFERENCE
    )
    is_new = is_first | (is_heavy & ~is_known)
    peaks = cond(
        is_known,
        lambda: improved(peaks, twin, fit, summit),
        lambda: with_peak(peaks, xp.where(is_new, lightest, nowhere), fit, summit, wave),
    )
    if is_host():
        peaks = peaks.take(np.arange(peaks.charts.num_used))
    return peaks, xp.where(is_known, twin, lightest * is_new), is_known, is_new


def with_fits(plan: SurveyPlan, density: Density, peaks: Peaks, fits: list[GaussianFit]) -> Peaks:
    """On the host, with fits that no search found, heaviest first."""
    for fit in sorted(fits, key=lambda fit: -fit.log_mass):
        peaks = filed(plan, density, peaks, fit, summit_of(fit, fit.mean, False, density.periods), 0)[0]
    return peaks


def refitted(plan: SurveyPlan, landscape: Landscape, peaks: Peaks) -> Peaks:
    """On the host, with each peak fitted again from its chart, as after a change of coordinates."""
    fitted = peaks
    for slot, mean in enumerate(peaks.charts.means):
        fit = landscape.refit(plan, mean, peaks.charts.choleskys[slot])
        fitted = with_peak(fitted, slot, fit, summit_of(fit, fit.mean, False, landscape.density.periods), 0)
    return fitted._replace(
        is_summit=peaks.is_summit, num_finders=peaks.num_finders, found_in_wave=peaks.found_in_wave
    )


def _waiting(plan: SurveyPlan, scouts: Scouts, now: Collection, patience: Numeric) -> Array:
    """Remote scouts go first, for as long as their fruitless fits have cost less than a wave's climbs.

    The rest are fitted until several fits in a row have found nothing. Those that had not converged are
    mostly on ridges, and have a count of their own.
    """
    may_waste = (now.wasted < len(scouts.heights) * plan.max_climb_iterations) & ~now.peaks.fill(plan)
    is_worth_it = scouts.is_converged | (now.failures[1] < PATIENCE_ON_SLOPES - plan.begins_mean_field)
    others = now.is_open & is_worth_it & (now.failures[0] < patience)
    return xp.where(now.is_remote.any() & may_waste, now.is_remote, others)


def _with_one_fit(
    plan: SurveyPlan, landscape: Landscape, scouts: Scouts, wave: Numeric, now: Collection, is_waiting: Array
) -> Collection:
    # The highest scouts may all be down one funnel, so every other pick is an arbitrary converged one.
    priority = xp.where(now.num_fits % 2 == 1, scouts.is_converged, scouts.heights)
    is_spike, periods = now.spike >= 0, landscape.density.periods
    chosen = xp.where(is_spike, now.spike, xp.argmax(xp.where(is_waiting, priority, -xp.inf)))
    point, is_converged = scouts.points[:, chosen], scouts.is_converged[chosen]
    fit = landscape.fit(plan, point, xp.where(is_spike, _NARROWING, 1))
    summit = summit_of(fit, point, is_converged, periods)
    # A far wider fit may span many modes, and hides none.
    is_wider = now.peaks.charts.log_volumes > log_determinant(fit.cholesky) + _FAR_WIDER * len(point)
    is_clear = xp.all(is_wider | (squares_in_all(now.peaks.charts, fit.mean) > CLEAR_SQUARED))
    peaks, slot, is_known, is_new = filed(plan, landscape.density, now.peaks, fit, summit, wave)

    # A fit that travelled, as out of a funnel's neck, speaks for the scouts within the length of its way.
    places = xp.concatenate([scouts.points, fit.mean[:, None]], axis=1)
    apart = xp.sum(matmul(inverse(fit.cholesky), wrap(places.T - point, periods).T) ** 2, axis=0)
    # Level with a peak that was not worth keeping lie its copies; level with any other may lie its mirror.
    is_level = xp.abs(scouts.heights - scouts.heights[chosen]) < height_tolerance(scouts.heights)
    is_alike = (np.arange(len(is_level)) == chosen) | (is_level & ((apart[:-1] < 1) | ~(is_known | is_new)))
    now = now._replace(peaks=peaks, is_remote=now.is_remote & (apart[:-1] > apart[-1]))
    now = cond(
        is_known | is_new,
        lambda: _crossed_off(scouts, now, slot, is_alike | explains(peaks, slot, scouts)),
        lambda: now._replace(is_open=now.is_open & ~is_alike, is_remote=now.is_remote & ~is_alike),
    )
    is_find, towers = (
        is_new & summit.is_summit & is_clear,
        is_converged & (fit.height > fit.top + CLEAR_DIFFERENCE),
    )
    return now._replace(
        num_clear=now.num_clear + (is_find & peaks.is_notable[slot]),
        num_fits=now.num_fits + 1,
        num_evaluations=now.num_evaluations + fit.num_evaluations,
        failures=((now.failures[0] + is_converged) * ~is_find, (now.failures[1] + ~is_converged) * ~is_find),
        wasted=(now.wasted + fit.num_evaluations) * ~is_find,
        spike=xp.where(towers & (now.spike < 0) & (is_known | is_new), chosen, -1),
    )


def collect_peaks(
    plan: SurveyPlan,
    landscape: Landscape,
    peaks: Peaks,
    scouts: Scouts,
    wave: Numeric,
    limit: Numeric = np.inf,
) -> Collection:
    """Fit the scouts that no peak explains, until fits stop finding anything or have cost the `limit`.

    The new peaks are marked as found in this `wave`.
    """
    is_open = xp.isfinite(scouts.heights)
    # Each scout that ended at a height of its own earns one more fit.
    patience = plan.patience + xp.minimum(count_alone(scouts, peaks), plan.num_scouts // LEAST_SCOUTS)
    known = fori_loop(
        peaks.charts.num_used,
        lambda slot, now: _crossed_off(scouts, now, slot, explains(peaks, slot, scouts)),
        Collection(peaks, is_open, is_open),
    )

    def goes_on(now: Collection) -> Array:
        # Each slot may be refilled a few times.
        has_room = (now.num_fits < 2 * plan.capacity) & (now.num_evaluations < limit)
        return has_room & (_waiting(plan, scouts, now, patience).any() | (now.spike >= 0))

    return while_loop(
        goes_on,
        lambda now: _with_one_fit(plan, landscape, scouts, wave, now, _waiting(plan, scouts, now, patience)),
        known,
    )
