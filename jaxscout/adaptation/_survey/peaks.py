"""Turning the places that scouts reached into a short list of charted peaks."""

import jax
import jax.numpy as jnp

from jaxscout._arrays import log_determinant, select
from jaxscout._plan import SurveyPlan
from jaxscout._problem.batching import BatchDensity
from jaxscout.adaptation._survey.projection import project
from jaxscout.adaptation._survey.state import KEPT_LOG_MASS, NOTABLE_LOG_MASS, Scouts, Survey
from jaxscout.base import Array
from jaxscout.kernels._atlas.charts import set_chart, squares_in_all, whiten

# Fits in a row that find no new summit, before the rest of a wave is given up.
_PATIENCE = 8
# Squared distances, in a chart's own widths: on its top, and clear of it.
_TOP, _CLEAR = 4, 9
# A Gaussian falls by half the squared distance; a little less allows for a skew.
_LEAST_FALL = 0.4


def _explains(survey: Survey, index: Array, scouts: Scouts) -> Array:
    """Which scouts stand no higher than one peak's own slopes would put them."""
    centred = survey.charts._replace(means=survey.peaks)
    squares = whiten(centred, index, scouts.points)[1]
    drop = jnp.where(squares < _TOP, 0, _LEAST_FALL * squares)
    return (scouts.heights < survey.heights[index] + 1 - drop) & (scouts.inflations == 1)


def _credit(survey: Survey, index: Array, scouts: Scouts, finders: Array) -> Survey:
    count = jnp.sum(finders & (scouts.origins != index), dtype=jnp.int32)
    return survey._replace(num_finders=survey.num_finders.at[index].add(count))


def _chart_one(
    plan: SurveyPlan, density: BatchDensity, survey: Survey, scouts: Scouts, chosen: Array
) -> tuple[Survey, Array, Array]:
    """Fit a chart at one scout and file it. Returns the slot, out of range if none, and whether it is new."""
    point = scouts.points[:, chosen]
    fit = project(plan, density, point, scouts.inflations[chosen])
    charts, dim, capacity = survey.charts, len(point), len(survey.heights)

    squares = squares_in_all(charts, fit.mean)
    # Two fits of one peak differ a little along every axis, so the slack grows with the dimension.
    is_alike = jnp.abs(charts.log_volumes - log_determinant(fit.cholesky)) < 0.5 + dim / 4
    twin = jnp.argmin(jnp.where(is_alike, squares, jnp.inf)).astype(jnp.int32)
    is_known = is_alike[twin] & (squares[twin] < 1 + dim / 4)
    # Half the room stays free for the charts of warm-up; beyond that, the lightest peak gives way.
    lightest = jnp.argmin(survey.log_masses[: capacity // 2]).astype(jnp.int32)
    slot = jnp.where(is_known, twin, lightest)
    relative_mass = fit.log_mass - survey.log_masses.max()
    is_kept = (fit.log_mass > survey.log_masses[slot]) & (relative_mass > KEPT_LOG_MASS)
    is_new = is_kept & ~is_known

    # Writes to a slot out of range are dropped.
    written, created = jnp.where(is_kept, slot, capacity), jnp.where(is_new, slot, capacity)
    charts = set_chart(charts, written, fit.mean, fit.cholesky)
    charts = charts._replace(
        num_used=jnp.where(is_new, jnp.maximum(charts.num_used, slot + 1), charts.num_used)
    )
    # A scout that the fit has left behind was not on this peak; the fit's own centre stands in.
    is_on_peak = squares_in_all(charts, point)[slot] < _TOP + dim
    is_centre_better = jnp.isfinite(fit.height_at_mean) & (~is_on_peak | (fit.height_at_mean > fit.height))
    peak, height = select(is_centre_better, (fit.mean, fit.height_at_mean), (point, fit.height))
    raised = jnp.where(is_new | (is_known & (height > survey.heights[slot])), slot, capacity)

    is_summit = fit.is_stationary | (scouts.is_converged[chosen] & is_on_peak)
    # A chart on a slope counts only if it outweighs every peak.
    is_discovery = (
        is_new & (squares.min() > _CLEAR) & (relative_mass > jnp.where(is_summit, NOTABLE_LOG_MASS, 1))
    )
    survey = survey._replace(
        charts=charts,
        peaks=survey.peaks.at[raised].set(peak),
        heights=survey.heights.at[raised].set(height),
        log_masses=survey.log_masses.at[written].set(fit.log_mass),
        is_summit=survey.is_summit.at[jnp.where(is_known, slot, created)].set(
            is_summit | (is_known & survey.is_summit[slot])
        ),
        num_finders=survey.num_finders.at[created].set(0),
        found_in_wave=survey.found_in_wave.at[created].set(survey.num_waves),
        widths=jnp.where(survey.num_waves == 0, fit.widths, survey.widths),
        last_discovery=jnp.where(is_discovery, survey.num_waves, survey.last_discovery),
        num_evaluations=survey.num_evaluations + fit.num_evaluations,
    )
    return survey, jnp.where(is_kept | is_known, slot, capacity), is_new & is_summit


def chart_peaks(plan: SurveyPlan, density: BatchDensity, survey: Survey, scouts: Scouts) -> Survey:
    """Chart the scouts that no known peak explains, until none is left or fits stop finding anything."""
    capacity = len(survey.heights)

    def iterate(carry: tuple[Survey, Array, Array, Array]) -> tuple[Survey, Array, Array, Array]:
        current, is_open, turn, failures = carry

        def chart_next() -> tuple[Survey, Array, Array, Array]:
            # The highest scouts may all be down one funnel, so every other pick is an arbitrary one.
            priority = jnp.where(turn % 2 == 0, scouts.heights, scouts.is_converged)
            chosen = jnp.argmax(
                jnp.where(is_open, jnp.where(scouts.inflations > 1, jnp.inf, priority), -jnp.inf)
            )
            charted, slot, is_new = _chart_one(plan, density, current, scouts, chosen)
            is_chosen = jnp.arange(len(is_open)) == chosen
            return charted, slot, is_chosen, jnp.where(is_new, 0, failures + (scouts.inflations[chosen] == 1))

        # The first turns only let the peaks of earlier waves claim their scouts.
        current, slot, is_chosen, failures = jax.lax.cond(
            turn < survey.charts.num_used,
            lambda: (current, turn, jnp.zeros_like(is_open), failures),
            chart_next,
        )
        finders = is_open & (is_chosen | ((slot < capacity) & _explains(current, slot, scouts)))
        return _credit(current, slot, scouts, finders), is_open & ~finders, turn + 1, failures

    def is_unfinished(carry: tuple[Survey, Array, Array, Array]) -> Array:
        _, is_open, turn, failures = carry
        # Each slot may be claimed once and refilled a few times.
        return is_open.any() & (failures < _PATIENCE) & (turn < 4 * capacity)

    zero = jnp.zeros((), jnp.int32)
    start = (survey, jnp.isfinite(scouts.heights), zero, zero)
    return density.placement.gather(jax.lax.while_loop(is_unfinished, iterate, start)[0])
