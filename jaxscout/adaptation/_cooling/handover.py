"""The end of a cooling, in the terms of a survey, its rounds and a second opinion."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxscout._backend import like, put
from jaxscout._plan import AtlasPlan
from jaxscout._problem.host import HostDensity
from jaxscout.adaptation._annealing.opinion import GAP_ERRORS, MAX_MISSING, Opinion
from jaxscout.adaptation._charting.fit import refit
from jaxscout.adaptation._charting.state import CALM_ROUNDS, Charting
from jaxscout.adaptation._charting.tuning import correlation_time, retune
from jaxscout.adaptation._cooling.cool import MAX_FITTED, Cooling, defended, fit_charts
from jaxscout.adaptation._cooling.pool import Tempered
from jaxscout.adaptation._survey.projection import probe_widths
from jaxscout.adaptation._survey.state import Survey
from jaxscout.base import Numeric
from jaxscout.kernels._atlas.charts import Charts, log_t_constant, set_chart, used
from jaxscout.kernels._atlas.mixture import log_mixture, log_terms
from jaxscout.kernels._atlas.moves import Chains
from jaxscout.kernels._atlas.sweep import sweep

_TUNING_STEPS = 16
# In log p / q above its mean: a chain would stick there for hundreds of jumps.
_OUT_OF_REACH = 6.0
# Over the root of the dimension: as much wider as a chart can be while its draws still overlap the target's.
_WIDENING = 1.2


def _final_charts(rng: Any, plan: AtlasPlan, target: Tempered, cooling: Cooling) -> Charts:
    """A fit of the pool; and the last fit made wider, for the tails that so few draws do not show."""
    charts, even = fit_charts(cooling.pool, cooling.charts), cooling.pool.resampled(rng, MAX_FITTED)
    same_tails = dataclasses.replace(plan.charting, tail_choices=(float(charts.degrees_of_freedom),))
    charts = refit(same_tails, charts, even.points, target.of(even), log_mixture(charts, even.points)).charts
    last = used(cooling.charts)
    widened = set_chart(
        last, slice(None), last.means, last.choleskys * (1 + _WIDENING / len(even.points) ** 0.5)
    )
    return defended(charts, widened, levelling=0.1)


def _with_spikes(density: HostDensity, charts: Charts, log_evidence: Numeric) -> Charts:
    """Annealing never meets a spike on top of a wide mode. But the centre of that mode's chart may."""
    live, dim = used(charts), charts.means.shape[1]
    log_atlas = log_mixture(charts, live.means.T) + log_t_constant(charts.degrees_of_freedom, dim)
    excess = np.nan_to_num(density.values(live.means.T) - log_atlas - log_evidence)
    if not excess.max() > _OUT_OF_REACH or charts.num_used == len(charts.weights):
        return charts
    centre = live.means[excess.argmax()]
    widths, _, height = probe_widths(density, centre)
    share = np.exp(min(height + np.log(np.sqrt(2 * np.pi) * widths).sum() - log_evidence, 0))
    if not share > MAX_MISSING:
        return charts
    charts = set_chart(charts, charts.num_used, centre, np.diag(widths))
    weights = put(charts.weights, charts.num_used, max(share, 0.1)) / (1 + max(share, 0.1))
    return charts._replace(weights=weights, num_used=charts.num_used + 1)


def _as_survey(blank: Survey, cooling: Cooling, charts: Charts, logdensity: Numeric) -> Survey:
    """Each chart's highest draw stands in for a peak."""
    terms = log_terms(charts, cooling.pool.points)
    own = np.where(terms == terms.max(axis=0), logdensity, -np.inf)
    spare, has_draws = (0, len(charts.weights) - len(terms)), np.isfinite(own.max(axis=1))
    least = cooling.log_evidence - GAP_ERRORS * min(np.sqrt(cooling.variance), 10)
    shares = np.isfinite(own) @ cooling.pool.weights / cooling.pool.weights.sum()
    return blank._replace(
        charts=charts,
        peaks=np.pad(cooling.pool.points.T[own.argmax(axis=1)], [spare, (0, 0)]),
        heights=np.pad(own.max(axis=1), spare, constant_values=-np.inf),
        log_masses=np.log(np.pad(shares, spare)) + least,
        is_summit=np.pad(has_draws, spare),
        num_evaluations=1,
    )


def hand_over(
    rng: Any, plan: AtlasPlan, density: HostDensity, cooling: Cooling, blank: tuple[Survey, Charting, Opinion]
) -> tuple[Survey, Charting, Opinion]:
    target, pool, error = cooling.target(density), cooling.pool, np.sqrt(cooling.variance)
    fitted, logdensity = _final_charts(rng, plan, target, cooling), target.of(pool)
    charts = _with_spikes(density, fitted, cooling.log_evidence)
    excess = logdensity - log_mixture(charts, pool.points)
    excess -= np.average(excess, weights=pool.weights)
    stickiness: Numeric = np.average(np.exp(np.minimum(excess, _OUT_OF_REACH)), weights=pool.weights)

    count = plan.charting.num_chains
    seeds = pool.resampled(rng, count).take(rng.permutation(count))
    points = seeds.points.astype(blank[1].chains.points.dtype)
    # Rescaling from power to power has rounded the densities.
    exact = density.values(points)
    chains = Chains(
        points, np.where(np.isfinite(exact), exact, target.of(seeds)), log_mixture(charts, points)
    )
    swept = sweep(rng, density, charts, cooling.tuning, chains, 0, _TUNING_STEPS, 1, True)
    time = correlation_time(swept.trace.points[:_TUNING_STEPS])
    charting = blank[1]._replace(
        charts=charts,
        tuning=retune(plan.charting, swept, False, stickiness, time),
        chains=swept.chains,
        num_rounds=1,
        cost=time * swept.evaluations_per_chain / _TUNING_STEPS if charts is fitted else np.inf,
        # Under a budget, the last temperatures were the rounds.
        num_calm=CALM_ROUNDS * (plan.charting.expected_ess < np.inf and charts is fitted),
    )
    opinion = blank[2]._replace(
        log_evidence=cooling.log_evidence,
        log_evidence_se=error,
        least_log_evidence=cooling.log_evidence - GAP_ERRORS * error,
        missing=np.average(excess > _OUT_OF_REACH, weights=pool.weights),
        is_due=False,
    )
    return jax.tree.map(
        np.asarray, like(blank, (_as_survey(blank[0], cooling, charts, logdensity), charting, opinion))
    )
