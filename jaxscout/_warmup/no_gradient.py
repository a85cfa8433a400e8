"""The search with no gradient: tempered SMC from the reference, whose last mixture becomes the atlas."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxscout._atlas.chains import Chains
from jaxscout._atlas.charts import Charts, blank_charts, set_chart, used
from jaxscout._atlas.fitting.coverage import Coverage, is_uncharted, jump_ceiling
from jaxscout._atlas.fitting.em import refit
from jaxscout._atlas.fitting.round import in_one_frame
from jaxscout._atlas.fitting.state import guarded, open_charting
from jaxscout._atlas.fitting.tuning import correlation_time, retune
from jaxscout._atlas.mixture import log_mixture, log_terms
from jaxscout._atlas.sweep import sweep
from jaxscout._atlas.symmetry.group import Symmetry
from jaxscout._numerics.backend import like, put
from jaxscout._numerics.keys import Stream
from jaxscout._numerics.steps import Steps
from jaxscout._plan.charting import BLOCK, FEW_CHARTS, OUTLYING_EXCESS, STUCK_EXCESS
from jaxscout._plan.tempering import GAP_ERRORS, MAX_FITTED, POOR_GAIN, WALK_YIELD
from jaxscout._search.peaks import Peaks
from jaxscout._search.widths import probe_widths
from jaxscout._tempering import smc
from jaxscout._tempering.mixture_move import defended, first_tuning, fit_charts, mixture_move
from jaxscout._tempering.path import particles_at
from jaxscout._tempering.smc import Population, resampled
from jaxscout._warmup.state import Annealing, Context, CrossCheck, Warmup, first_warmup
from jaxscout._warmup.symmetries import with_symmetry_of_particles

# Particles last several stages and have uneven weights, so the evidence errs by this multiple of its
# estimate.
_REUSE = 2
# Over the root of the dimension: as much wider as a chart can be while its draws still overlap the target's.
_WIDENING = 1.2


def _opened(context: Context, rng: Any, symmetry: Symmetry | None) -> Annealing:
    density, plan, prior, start = context.density, context.plan, context.problem.prior, context.starts[:, 0]
    with density.meter.sparing(0.5):
        is_known = prior is not None and prior.is_known.all()
        reference = context.reference(np.ones_like(start) if is_known else probe_widths(density, start)[0])
    reference = jax.tree.map(lambda leaf: leaf.astype(float), reference)
    population = smc.init(
        rng, plan.no_gradient_smc, density, reference, 2 * plan.no_gradient_smc.num_particles, 1
    )
    if not np.isfinite(population.particles.logdensity).any():
        # No draw has any density. The start has, though the evidence is then a guess.
        at_start = particles_at(density, reference, start[None, :, None].astype(float))
        particles = jax.tree.map(
            lambda leaf, one: put(leaf, (..., 0), one[0, ..., 0]), population.particles, at_start
        )
        population = population._replace(particles=particles, variance=np.asarray(np.inf))
    return Annealing(reference, population, first_tuning(plan, reference, symmetry))


def _error(annealing: Annealing) -> float:
    """Of the log evidence. A stage that did not renew its particles may have lost any share of the mass."""
    return float(np.sqrt(_REUSE**2 * annealing.population.variance + annealing.tuning.num_unmixed))


def _needs_rounds(context: Context, annealing: Annealing) -> bool:
    """Chains show where a poor atlas leaves them stuck, and rounds add charts there."""
    return bool(
        context.plan.charting.grows_freely
        and annealing.tuning.gain < POOR_GAIN
        and annealing.tuning.charts.num_used > FEW_CHARTS / 4
    )


def _final_charts(context: Context, rng: Any, annealing: Annealing) -> Charts:
    """A fit of the particles; and the last fit made wider, for the tails that so few do not show."""
    population, last = annealing.population, used(annealing.tuning.charts)
    charts, even = (
        fit_charts(population, annealing.tuning.charts),
        resampled(rng, population, MAX_FITTED).particles,
    )
    same_tails = dataclasses.replace(context.plan.charting, tail_choices=(float(charts.degrees_of_freedom),))
    charts = refit(same_tails, charts, even.points, even.logdensity, log_mixture(charts, even.points)).charts
    if _needs_rounds(context, annealing):
        return charts
    widened = set_chart(
        last, slice(None), last.means, last.choleskys * (1 + _WIDENING / len(even.points) ** 0.5)
    )
    return defended(charts, widened, levelling=0.1)


def _as_peaks(population: Population, charts: Charts, least_log_evidence: float) -> Peaks:
    """Each chart's highest particle stands for its peak."""
    points, logdensity, _ = population.particles
    terms = log_terms(charts, points)
    own = np.where(terms == terms.max(axis=0), logdensity, -np.inf)
    shares, zeros = (
        np.isfinite(own) @ population.weights / population.weights.sum(),
        np.zeros(len(own), np.int32),
    )
    return Peaks(
        charts=used(charts),
        locations=points.T[own.argmax(axis=1)],
        heights=own.max(axis=1),
        log_masses=np.log(shares) + least_log_evidence,
        slacks=np.zeros(len(own)),
        is_summit=shares > 0,
        num_finders=zeros,
        found_in_wave=zeros,
    )


def _finished(context: Context, rng: Any, warmup: Warmup, annealing: Annealing) -> Warmup:
    density, plan, population = context.density, context.plan.charting, annealing.population
    charts = _final_charts(context, rng, annealing)
    # Annealing never meets a spike on top of a wide mode. The centre of that mode's chart may, and the meter
    # keeps the highest point.
    density.values(used(charts).means.T)
    log_evidence, error = population.log_evidences[0], _error(annealing)
    excess = population.particles.logdensity - log_mixture(charts, population.particles.points)
    excess -= np.average(excess, weights=population.weights)
    stickiness = np.average(np.exp(np.minimum(excess, STUCK_EXCESS)), weights=population.weights)

    seeds = resampled(rng, population, plan.num_chains).chosen(rng.permutation(plan.num_chains)).particles
    points = seeds.points.astype(context.starts.dtype)
    # Rescaling from one temperature to the next has rounded the densities.
    exact = density.values(points)
    chains = Chains(
        points, np.where(np.isfinite(exact), exact, seeds.logdensity), log_mixture(charts, points)
    )
    swept = sweep(rng, density, charts, annealing.tuning.tuning, chains, Steps(0, BLOCK // 2, 1, True))
    cost = (
        correlation_time(in_one_frame(charts, swept.trace.points[: BLOCK // 2]))
        * swept.evaluations_per_chain
        / (BLOCK // 2)
    )
    room = blank_charts(len(charts.weights), len(points), points.dtype, charts.periods)
    blank = open_charting(plan, room._replace(symmetry=charts.symmetry), points[:, 0])
    charting = blank._replace(
        charts=charts,
        tuning=retune(plan, swept, False, stickiness),
        chains=swept.chains,
        coverage=Coverage(
            log_evidence, error, jump_ceiling(swept.chains.logdensity - swept.chains.log_atlas)
        ),
        num_rounds=1,
        cost=np.inf if _needs_rounds(context, annealing) else cost,
    )
    check = CrossCheck(
        log_evidence=log_evidence,
        log_evidence_se=error,
        least_log_evidence=log_evidence - GAP_ERRORS * error,
        missing=np.average(excess > STUCK_EXCESS + OUTLYING_EXCESS, weights=population.weights),
        is_due=False,
    )
    peaks = _as_peaks(population, charts, log_evidence - GAP_ERRORS * min(error, 10))
    return warmup._replace(
        peaks=like(warmup.peaks, peaks),
        cross_check=check,
        charting=like(blank, guarded(plan, charting._replace(jump_rate=swept.totals.jump_rate))),
        annealing=None,
        # Its stages have been rounds of fitting too.
        charting_cost=0 if _needs_rounds(context, annealing) else density.meter.num_evaluations,
    )


def _compared(context: Context, warmup: Warmup, annealing: Annealing) -> Warmup:
    """A warm start's atlas stands if it covers the particles and their evidence. If not, all begins again."""
    charting, population = warmup.atlas, annealing.population
    (points, logdensity, _), log_evidence, error = (
        population.particles,
        population.log_evidences[0],
        _error(annealing),
    )
    least, known = log_evidence - GAP_ERRORS * error, charting.coverage
    check = CrossCheck(
        log_evidence=log_evidence,
        log_evidence_se=error,
        least_log_evidence=least,
        missing=np.average(
            is_uncharted(charting.charts, known, points, logdensity), weights=population.weights
        ),
        gap=np.fmax(least - GAP_ERRORS * known.log_evidence_se - known.log_evidence, 0),
        is_due=False,
    )
    if check.is_doubtful or not check.has_reached(known.log_evidence):
        return first_warmup(context)._replace(has_tried_earlier=True)
    peaks = _as_peaks(population, charting.charts, log_evidence - GAP_ERRORS * min(error, 10))
    return warmup._replace(peaks=like(warmup.peaks, peaks), cross_check=check, annealing=None)


def anneal_without_gradient(context: Context, warmup: Warmup) -> Warmup:
    """Draw from the reference, take one stage, or hand over the atlas."""
    annealing, plan, meter = warmup.annealing, context.plan.no_gradient_smc, context.density.meter
    rng = context.generator(
        Stream.NO_GRADIENT, 0 if annealing is None else annealing.population.num_stages + 1
    )
    if annealing is None:
        return warmup._replace(annealing=_opened(context, rng, warmup.peaks.charts.symmetry))
    population = annealing.population
    # The last temperature is run twice, and a third time if importance draws are worth little there.
    num_cold = 2 + (annealing.tuning.gain < WALK_YIELD and not _needs_rounds(context, annealing))
    if population.beta == 1 and (annealing.num_cold >= num_cold or meter.room < 20 * plan.num_particles):
        is_first = warmup.charting is None
        return (
            _finished(context, rng, warmup, annealing) if is_first else _compared(context, warmup, annealing)
        )
    is_hurried = population.num_stages >= plan.max_stages or meter.room < 6 * plan.num_particles
    move = mixture_move(context.plan, context.density, annealing.reference)
    population, tuning = move(
        rng, smc.reweighted(population, 0 if is_hurried else plan.kept_share), annealing.tuning
    )
    has_struggled = annealing.has_struggled or tuning.gain < POOR_GAIN
    after = Annealing(
        annealing.reference, population, tuning, annealing.num_cold + (population.beta == 1), has_struggled
    )
    warmup = warmup._replace(annealing=after, is_search_cut=warmup.is_search_cut or is_hurried)
    # Copies may be what makes a stage hard; and at the target, they are furthest apart.
    if (
        warmup.charting is None
        and not is_hurried
        and (has_struggled != annealing.has_struggled or after.num_cold == 1)
    ):
        return with_symmetry_of_particles(context, warmup)
    return warmup
