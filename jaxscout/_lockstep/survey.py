"""The survey as one traced loop, with fixed room for peaks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._atlas.charts import Charts
from jaxscout._atlas.mixture import squares_in_all
from jaxscout._density.batching import BatchDensity
from jaxscout._numerics.backend import like, while_loop, xp
from jaxscout._numerics.factors import inverse, log_determinant
from jaxscout._numerics.noise import Counter
from jaxscout._plan.search import (
    CLEAR_SQUARED,
    KEPT_LOG_MASS,
    LEAST_DISCOVERIES,
    MAX_WAVES,
    NOTABLE_LOG_MASS,
    PATIENCE,
    SHARE_FROM_PRIOR,
)
from jaxscout._plan.sizes import SurveyPlan
from jaxscout._search import full_rank, mean_field
from jaxscout._search.peaks import (
    Peaks,
    Scouts,
    blank_peaks,
    explains,
    fit_gaussian,
    height_tolerance,
    summit_of,
    twin_of,
)
from jaxscout._search.starts import Starts, climb_from, scatter
from jaxscout._search.stopping import num_rare
from jaxscout.base import Array, Numeric, PyTree

NUM_SURVEY_KEYS = MAX_WAVES + 1


class SearchArea(NamedTuple):
    """Where scouts begin. `prior_draws` (d, m) are NaN for a coordinate with no prior."""

    start: Numeric
    radius: Numeric
    prior_draws: Numeric | None = None


class TracedSurvey(NamedTuple):
    peaks: Peaks
    widths: Numeric
    num_waves: Numeric
    has_discovery: Numeric
    num_evaluations: Numeric

    def is_finished(self, plan: SurveyPlan) -> Array:
        """By the Good-Turing estimate, after a wave that found nothing and had room to."""
        expects_none = num_rare(self.peaks) < LEAST_DISCOVERIES * self.num_waves
        return ~self.has_discovery & expects_none & ~self.peaks.fill(plan) & (self.peaks.charts.num_used > 0)

    def needs_wave(self, plan: SurveyPlan) -> Array:
        has_peak = (self.num_waves < 0) | (self.peaks.charts.num_used > 0)
        return has_peak & ~self.is_finished(plan) & ~self.peaks.fill(plan) & (self.num_waves < MAX_WAVES)


def most_overrun(plan: SurveyPlan, dim: int) -> int:
    """The evaluations by which a survey may pass its limit: a climb's, or a fit's."""
    fit = full_rank.most_evaluations(plan, dim) + mean_field.most_evaluations() * plan.begins_mean_field
    return max(plan.num_scouts * plan.max_climb_iterations, fit)


def _in_rows(is_chosen: Array, new: PyTree, old: PyTree) -> PyTree:
    """A mask costs less to compile than a scatter."""
    return jax.tree.map(
        lambda row, rows: xp.where(is_chosen.reshape(-1, *[1] * (rows.ndim - 1)), row, rows), new, old
    )


def _collect(
    plan: SurveyPlan, density: BatchDensity, survey: TracedSurvey, scouts: Scouts, limit: Numeric
) -> TracedSurvey:
    """Each known peak crosses off the scouts that it explains. Then the highest that is left is fitted."""
    num_known, slots = survey.peaks.charts.num_used, np.arange(len(survey.peaks.heights), dtype=np.int32)

    def cross_off(
        carry: tuple[TracedSurvey, Array, Array, Array],
    ) -> tuple[TracedSurvey, Array, Array, Array]:
        survey, is_open, number, failures = carry
        peaks, charts, is_fitted = survey.peaks, survey.peaks.charts, number >= num_known
        chosen = jnp.argmax(xp.where(is_open, scouts.heights, -jnp.inf))
        point = scouts.points[:, chosen]
        fit = fit_gaussian(plan, density, point, is_wanted=is_fitted)
        twin, is_known = twin_of(plan, density, charts, fit)
        lightest = jnp.argmin(peaks.log_masses[: max(len(slots) // 2, 1)])
        relative_mass = fit.log_mass + fit.slack - peaks.log_masses.max()
        slot = xp.where(is_fitted, xp.where(is_known, twin, lightest), number)
        location, height, is_summit = summit_of(fit, point, scouts.is_converged[chosen], density.periods)

        is_here = slots == slot
        is_heavier = is_here & is_fitted & (fit.log_mass > peaks.log_masses) & (relative_mass > KEPT_LOG_MASS)
        is_new = is_heavier & ~is_known
        is_higher = is_new | (is_here & is_fitted & is_known & (height > peaks.heights))
        means, choleskys, whiteners, log_volumes, log_masses, slacks = _in_rows(
            is_heavier,
            (
                fit.mean,
                fit.cholesky,
                inverse(fit.cholesky),
                log_determinant(fit.cholesky),
                fit.log_mass,
                fit.slack,
            ),
            (
                charts.means,
                charts.choleskys,
                charts.whiteners,
                charts.log_volumes,
                peaks.log_masses,
                peaks.slacks,
            ),
        )
        locations, heights = _in_rows(is_higher, (location, height), (peaks.locations, peaks.heights))
        has_new = is_new.any()
        count = jnp.maximum(charts.num_used, (slot + 1) * has_new)
        peaks = Peaks(
            Charts(
                charts.weights,
                means,
                choleskys,
                charts.degrees_of_freedom,
                whiteners,
                log_volumes,
                count,
                charts.periods,
            ),
            locations,
            heights,
            log_masses,
            slacks,
            xp.where(is_higher | is_heavier, is_summit | (peaks.is_summit & is_known), peaks.is_summit),
            peaks.num_finders,
            xp.where(is_new, survey.num_waves, peaks.found_in_wave),
        )

        is_explained = is_open & explains(peaks, slot, scouts)
        # A scout that set out from the peak itself is no evidence of how easy it is to find.
        finders = jnp.sum(is_explained & (scouts.origins != slot), dtype=jnp.int32)
        # Level with a peak that was not worth keeping lie its copies. Any other may have a mirror.
        is_level = jnp.abs(scouts.heights - fit.height) < height_tolerance(scouts.heights)
        is_done = is_fitted & ((np.arange(len(is_open)) == chosen) | (is_level & ~is_known & ~has_new))
        # A chart on an unknown slope counts only if it outweighs every peak.
        is_clear = is_summit & (squares_in_all(charts, fit.mean).min() > CLEAR_SQUARED)
        is_discovery = has_new & (relative_mass > xp.where(is_clear, NOTABLE_LOG_MASS, 1 + fit.slack))
        survey = TracedSurvey(
            peaks=peaks._replace(num_finders=peaks.num_finders * ~is_new + is_here * finders),
            widths=xp.where(num_known == 0, fit.widths, survey.widths),
            num_waves=survey.num_waves,
            has_discovery=survey.has_discovery | is_discovery,
            num_evaluations=survey.num_evaluations + is_fitted * fit.num_evaluations,
        )
        return (
            survey,
            is_open & ~is_explained & ~is_done,
            number + 1,
            xp.where(has_new & is_clear, 0, failures + is_fitted),
        )

    def goes_on(carry: tuple[TracedSurvey, Array, Array, Array]) -> Array:
        survey, is_open, number, failures = carry
        # Each slot may be refilled a few times.
        has_patience = (failures < PATIENCE) & (number < num_known + 2 * len(slots))
        return is_open.any() & has_patience & (survey.num_evaluations < limit)

    zero = jnp.zeros((), jnp.int32)
    return while_loop(goes_on, cross_off, (survey, jnp.isfinite(scouts.heights), zero, zero))[0]


def _with_prior(starts: Starts, draws: Array, wave: Array) -> Starts:
    """Most of a wave starts at the next few of a prior's `draws` (d, m), where those are not NaN."""
    count = starts.points.shape[1]
    lanes = np.arange(count) - (count - (num_drawn := int(SHARE_FROM_PRIOR * count)))
    drawn = draws[:, (lanes + wave * num_drawn) % draws.shape[1]]
    points = xp.where((lanes >= 0) & jnp.isfinite(drawn), drawn, starts.points)
    return Starts(points, starts.fallbacks, xp.where(lanes >= 0, -1, starts.origins))


def open_survey(plan: SurveyPlan, start: Numeric, periods: Numeric | None) -> TracedSurvey:
    """In NumPy."""
    peaks = blank_peaks(plan.capacity, len(start), start.dtype, periods, plan.rank)
    return TracedSurvey(peaks, np.ones(len(start), start.dtype), np.int32(-1), np.True_, np.int32(0))


def send_wave(
    rng_key: Counter,
    plan: SurveyPlan,
    density: BatchDensity,
    survey: TracedSurvey,
    area: SearchArea,
    limit: Numeric = np.inf,
) -> tuple[TracedSurvey, Scouts]:
    """Wave 0 is one scout, which stays at the start. No fit begins after `limit` evaluations in all."""
    number, count, start = survey.num_waves + 1, plan.num_scouts, area.start[:, None]
    starts = scatter(
        rng_key.after(number), survey.peaks, survey.widths, start, area.radius, count, number < 2
    )
    if area.prior_draws is not None:
        starts = _with_prior(starts, area.prior_draws, number)
    starts = starts._replace(points=xp.where(number == 0, start, starts.points))
    scouts, spent, _ = climb_from(plan, density, survey.peaks, starts, only_lands=number == 0)
    is_counted = (number > 0) | (np.arange(count) == 0)
    scouts = scouts._replace(heights=xp.where(is_counted, scouts.heights, -jnp.inf))
    begun = survey._replace(
        num_waves=number, has_discovery=False, num_evaluations=survey.num_evaluations + spent
    )
    return _collect(plan, density, like(survey, begun), scouts, limit), scouts


def traced_survey(
    rng_key: Counter, plan: SurveyPlan, density: BatchDensity, area: SearchArea
) -> TracedSurvey:
    return while_loop(
        lambda survey: survey.needs_wave(plan),
        lambda survey: send_wave(rng_key, plan, density, survey, area)[0],
        open_survey(plan, area.start, density.periods),
    )
