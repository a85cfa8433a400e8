"""The second opinion: tempered SMC that makes no use of the peaks, set beside the atlas.

Its particles show mass that the atlas does not reach, and its evidence is a stochastic lower bound of the
true one.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxscout._atlas.chains import Chains
from jaxscout._atlas.charts import Charts, used
from jaxscout._atlas.factored import standing
from jaxscout._atlas.fitting.coverage import Coverage, is_uncharted, jump_ceiling
from jaxscout._atlas.fitting.round import round_tuning
from jaxscout._atlas.fitting.state import Charting
from jaxscout._atlas.mixture import log_mixture
from jaxscout._numerics.arrays import logsumexp
from jaxscout._numerics.backend import like, put
from jaxscout._numerics.factors import variances
from jaxscout._numerics.keys import Stream
from jaxscout._numerics.noise import uniforms
from jaxscout._plan.budget import ESS_PER_EVALUATION
from jaxscout._plan.search import CLEAR_DIFFERENCE
from jaxscout._plan.sizes import LANES, SMCPlan
from jaxscout._plan.tempering import (
    CROSS_CHECK_SHARE,
    GAP_ERRORS,
    MAX_MISSING,
    PARTICLES_PER_DIMENSION,
    RUGGED_LONE_SCOUTS,
)
from jaxscout._search.collecting import collect_peaks
from jaxscout._search.peaks import scouts_at
from jaxscout._search.stopping import hints_at_modes, is_smooth
from jaxscout._tempering.gradient_move import anneal
from jaxscout._tempering.path import Logistic, Particles
from jaxscout._tempering.smc import Population
from jaxscout._warmup.charting import tuning_sweep
from jaxscout._warmup.state import Context, CrossCheck, Warmup, new_peaks, with_peaks
from jaxscout.base import Numeric


def _narrowed(reference: Logistic, charts: Charts) -> Logistic:
    """Around the charted mass, with a scale halfway, in its logarithm, from the reference's to the mass's."""
    centre = charts.weights @ charts.means
    spread = np.sqrt(charts.weights @ ((charts.means - centre) ** 2 + variances(charts.choleskys)))
    scale = np.sqrt(spread) * np.sqrt(np.maximum(reference.scale, spread))
    return like(reference, reference._replace(centre=centre, scale=scale))


def _is_beyond_blocks(density: Any, charting: Charting, points: Numeric, logdensity: Numeric) -> Numeric:
    """As `is_uncharted`, for any block jumps."""
    if (factored := charting.charts.factored) is None:
        return True
    chains = charting.chains
    ceiling = jump_ceiling(chains.logdensity - standing(density, factored, chains.points).log_proposal)
    return logdensity - standing(density, factored, points).log_proposal > ceiling


def _out_of_reach(context: Context, warmup: Warmup, particles: Particles) -> np.ndarray:
    """Which particles the atlas's own moves cannot bring back to where jumps work.

    The moves are reversible, so a place that they soon leave is one that they often reach.
    """
    charting, (points, logdensity, _) = warmup.atlas, particles
    is_above = np.array(is_uncharted(charting.charts, charting.coverage, points, logdensity))
    is_above &= _is_beyond_blocks(context.density, charting, points, logdensity)
    if not len(above := np.flatnonzero(is_above)):
        return is_above
    size = len(charting.chains.logdensity)
    if not context.compiles:
        # Only a compiled sweep needs its usual width.
        size = min(size, max(len(above), context.plan.charting.num_chains))
    # With more particles than chains, one chain speaks for a few neighbours in the order.
    chosen, lanes = above[np.arange(size) * len(above) // size], np.arange(len(above)) * size // len(above)
    chains = Chains(points[:, chosen], logdensity[chosen], log_mixture(charting.charts, points[:, chosen]))
    tuning = round_tuning(context.plan.charting, charting)._replace(local_every=np.int32(1))
    path = Stream.RETURN, warmup.cross_check.num_runs
    ends, _, trace, _ = tuning_sweep(
        context, path, charting._replace(chains=like(charting.chains, chains)), tuning
    )
    is_stranded = np.min(trace.logdensity - trace.log_atlas, axis=0) > charting.coverage.ceiling
    is_stranded &= _is_beyond_blocks(context.density, charting, *ends[:2])
    is_above[above] = is_stranded[np.minimum(lanes + (chosen[lanes] < above), size - 1)]
    return is_above


def compared(
    check: CrossCheck, population: Population, coverage: Coverage, is_beyond: np.ndarray
) -> CrossCheck:
    evidences = np.where(population.beta >= 1, population.log_evidences, -np.inf)
    # The log of an unbiased estimate errs low, so the islands' mean log is a cautious witness.
    scatter = np.nan_to_num(evidences.std(ddof=1), nan=np.inf, posinf=np.inf)
    error = scatter / len(evidences) ** 0.5
    least = evidences.mean() - GAP_ERRORS * np.hypot(error, coverage.log_evidence_se)
    # An island counts in full unless its evidence is too low for chance, as when it is stuck in a light mode.
    shortfalls = evidences + 2 * min(scatter, CLEAR_DIFFERENCE) - coverage.log_evidence
    weights = np.nan_to_num(np.exp(np.minimum(shortfalls, 0)))
    low, high = np.quantile(population.particles.points, [0.02, 0.98], axis=1)
    return check._replace(
        log_evidence=logsumexp(evidences) - np.log(len(evidences)),
        log_evidence_se=error,
        least_log_evidence=least,
        missing=np.mean(weights * is_beyond.reshape(len(evidences), -1).mean(axis=1)),
        gap=np.fmax(least - coverage.log_evidence, 0),
        centre=(low + high) / 2,
        spread=high - low,
        num_runs=check.num_runs + 1,
    )


def _level(context: Context, warmup: Warmup) -> int:
    """Which of the plan's populations to anneal. A rugged target needs the largest from the first."""
    survey = warmup.survey
    is_rugged = survey.num_alone >= np.clip(
        RUGGED_LONE_SCOUTS * survey.num_scouts / 1000, 2, RUGGED_LONE_SCOUTS
    )
    if is_rugged or warmup.peaks.fill(context.plan.survey):
        return len(context.plan.cross_checks) - 1
    return int(warmup.cross_check.level)


def _with_chains_at(charting: Charting, points: Numeric, logdensity: Numeric) -> Charting:
    """With some chains where the atlas is thin, so that the next rounds chart those places."""
    chains = charting.chains
    count = min(len(logdensity), len(chains.logdensity) // 4)
    moved = Chains(points, logdensity, log_mixture(charting.charts, points))
    chosen = np.arange(count) * len(logdensity) // count
    chains = jax.tree.map(lambda old, new: put(old, (..., slice(count)), new[..., chosen]), chains, moved)
    return like(charting, charting._replace(chains=chains, num_calm=0, num_futile=0, cost=np.inf))


def can_do_without_cross_check(warmup: Warmup) -> bool:
    survey, peaks = warmup.survey, warmup.peaks
    return warmup.is_lean or (
        not hints_at_modes(survey, peaks) and not warmup.cross_check.is_doubtful and is_smooth(survey, peaks)
    )


def _expected_stages(reference: Logistic, charts: Charts) -> float:
    """The thermodynamic length. While j coordinates narrow, a stage narrows each by ``1 / sqrt(4 j)``."""
    heaviest = charts.whiteners[charts.weights.argmax()]
    narrowings = np.log(np.fmax(2 * reference.scale * np.sqrt(variances(heaviest.mT)), 1))
    return float(2 * np.sort(narrowings)[::-1] @ np.diff(np.sqrt(np.arange(len(narrowings) + 1)))) + 1


def _allowance(context: Context, warmup: Warmup) -> float:
    """In evaluations: a share of the rest of the run, unless mass is known to lie beyond the atlas."""
    meter, check = context.density.meter, warmup.cross_check
    if check.is_doubtful or (warmup.peaks.fill(context.plan.survey) and warmup.atlas.charts.factored is None):
        # The stages are only estimated, and half an annealing says nothing.
        return meter.room / 2
    drawing = context.plan.searched_ess * np.nan_to_num(warmup.atlas.cost, posinf=1 / ESS_PER_EVALUATION)
    share = CROSS_CHECK_SHARE ** (1 + check.num_runs)
    return min(share * max(context.inherited(warmup), meter.num_evaluations + drawing), meter.room / 2)


def _stages_by_heights(context: Context, warmup: Warmup, reference: Logistic) -> float:
    """From how low the reference's draws lie. Walls steeper than a Gaussian's take more stages."""
    dim, rng = len(reference.centre), context.generator(Stream.REFERENCE, 1)
    heights = context.density.values(reference.draw(uniforms(rng, (dim, LANES), reference.centre.dtype)))
    fall = warmup.peaks.heights.max() - np.quantile(np.nan_to_num(heights, nan=-np.inf), 0.75)
    return float(np.sqrt(dim) * np.log1p(np.clip(2 * fall / dim, 1, 1e12)))


def _afforded(context: Context, warmup: Warmup, level: int, stages: float, least: float) -> SMCPlan | None:
    """As many of a level's particles as the allowance buys, unless they would be fewer than `least`."""
    plan = context.plan.cross_checks[level]
    count = plan.num_particles * min(_allowance(context, warmup) / (stages * plan.evaluations_per_stage), 1)
    if count < min(least, plan.num_particles):
        return None
    return dataclasses.replace(
        plan, num_particles=int(min(plan.num_particles, count // LANES * LANES or LANES))
    )


def _design(context: Context, warmup: Warmup) -> tuple[SMCPlan | None, Logistic, bool]:
    """The population, the reference, and whether that is narrowed.

    With signs of other modes, the first level runs at any cost. With none, a population too small to come
    from afar would see nothing.
    """
    wide, is_narrowed = context.reference(warmup.survey.widths), bool(warmup.cross_check.is_narrowed)
    charts, first = used(warmup.atlas.charts), context.plan.cross_checks[0]
    narrow = _narrowed(wide, charts)
    if not can_do_without_cross_check(warmup):
        reference, levels = narrow if is_narrowed else wide, range(_level(context, warmup), 0, -1)
        stages = max(
            _expected_stages(reference, charts),
            _stages_by_heights(context, warmup, reference) if levels else 0,
        )
        plans = (_afforded(context, warmup, level, stages, first.num_particles) for level in levels)
        return next(filter(None, plans), first), reference, is_narrowed
    fewest = max(LANES, context.plan.width)
    least = max(fewest, PARTICLES_PER_DIMENSION * len(wide.centre))
    if not is_narrowed and (plan := _afforded(context, warmup, 0, _expected_stages(wide, charts), least)):
        return plan, wide, False
    return _afforded(context, warmup, 0, _expected_stages(narrow, charts), fewest), narrow, True


def needs_cross_check(context: Context, warmup: Warmup) -> bool:
    return bool(warmup.cross_check.is_due and context.plan.max_cross_checks > 0)


def cross_check(context: Context, warmup: Warmup) -> Warmup:
    """Anneal, chart what the atlas does not reach, and decide whether to search on."""
    plan, density, check, survey = context.plan, context.density, warmup.cross_check, warmup.survey
    level, (smc, reference, is_narrowed) = _level(context, warmup), _design(context, warmup)
    if smc is None:
        return warmup._replace(cross_check=check._replace(is_due=False))
    key = context.generator(Stream.ANNEALING, check.num_runs)
    population = anneal(key, smc, density, reference)[0]
    particles, is_beyond = population.particles, np.zeros(len(population.weights), bool)
    if population.beta >= 1:
        is_beyond = _out_of_reach(context, warmup, particles)
    check = compared(check, population, warmup.atlas.coverage, is_beyond)
    scouts = scouts_at(particles.points, np.where(is_beyond, particles.logdensity, -np.inf))
    found = collect_peaks(plan.survey, density, warmup.peaks, scouts, survey.num_waves)
    if density.meter.is_exhausted:
        # Half an annealing says nothing.
        return warmup._replace(
            cross_check=warmup.cross_check._replace(is_due=False),
            is_search_cut=warmup.is_search_cut or not can_do_without_cross_check(warmup),
        )

    has_grown = np.any(found.peaks.is_notable[new_peaks(warmup.peaks, found.peaks)])
    searches_on = check.is_doubtful and (found.has_discovery or check.gap > 0)
    narrows = not (check.has_reached(warmup.atlas.coverage.log_evidence) or is_narrowed)
    # Only more searching, more particles or another reference can make a further run say anything new.
    largest = len(plan.cross_checks) - 1
    is_due = searches_on or (check.is_doubtful and level < largest) or narrows
    # A tail that the atlas lacked is soon charted. Signs of further modes call for every particle.
    suggests_modes = searches_on or (narrows and found.peaks.is_mode.sum() > 1)
    check = check._replace(
        is_due=is_due and check.num_runs < plan.max_cross_checks and not found.peaks.fill(plan.survey),
        is_narrowed=is_narrowed or narrows,
        level=largest if suggests_modes else min(level + check.is_doubtful, largest),
    )
    # Even fits that reached no summit give the next scouts new places to start from.
    has_leads = searches_on or (check.is_doubtful and has_grown)
    survey = survey._replace(last_discovery=survey.num_waves if has_leads else survey.last_discovery)
    warmup = with_peaks(context, warmup._replace(cross_check=check, survey=survey), found.peaks)
    if check.missing > MAX_MISSING and check.is_due and not has_grown and level < largest:
        stranded = particles.points[:, is_beyond], particles.logdensity[is_beyond]
        return warmup._replace(charting=_with_chains_at(warmup.atlas, *stranded))
    return warmup
