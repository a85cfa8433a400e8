"""The search with no gradient: tempered SMC from the reference, whose last mixture becomes the atlas."""

import dataclasses

import jax
import numpy as np

from jaxscout._mixture.charts import Charts, set_chart, used
from jaxscout._mixture.distribution import log_mixture, log_terms
from jaxscout._mixture.em import refit
from jaxscout._mixture.growth import Coverage, jump_ceiling
from jaxscout._moves.sweep import sweep
from jaxscout._numerics.backend import Steps, like, put
from jaxscout._plan.charting import BLOCK, LEAST_COST, STUCK_EXCESS
from jaxscout._plan.search import FEW_COPIES
from jaxscout._plan.tempering import GAP_ERRORS, MAX_FITTED, POOR_GAIN
from jaxscout._search.annealing import CrossCheck
from jaxscout._search.peaks import Peaks
from jaxscout._search.widths import probe_widths
from jaxscout._symmetry.group import Pivots
from jaxscout._tempering import smc
from jaxscout._tempering.mixture_move import (
    Annealing,
    MixtureTuning,
    defended,
    first_mixture,
    mixture_move,
    parameters_for,
)
from jaxscout._tempering.path import particles_at
from jaxscout._tempering.smc import Population, resampled
from jaxscout._warmup.folding import is_worth_folding, symmetry_among
from jaxscout._warmup.rounds import charting_at, learn
from jaxscout._warmup.searching import are_stranded
from jaxscout._warmup.state import Context, Warmup

# Particles last several stages and have uneven weights, so the evidence errs by this multiple of its
# estimate.
_REUSE = 2
# Over the root of the dimension: as much wider as a chart can be while its draws still overlap the target's.
_WIDENING = 1.2


def _opened(context: Context) -> Annealing:
    density, plan, prior, start = context.density, context.plan, context.problem.prior, context.starts[:, 0]
    with density.meter.sparing(0.5):
        is_known = prior is not None and prior.is_known.all()
        reference = context.reference(np.ones_like(start) if is_known else probe_widths(density, start)[0])
    reference = jax.tree.map(lambda leaf: leaf.astype(float), reference)
    population = smc.init(
        context.rng, plan.no_gradient_smc, density, reference, 2 * plan.no_gradient_smc.num_particles, 1
    )
    if not np.isfinite(population.particles.logdensity).any():
        # No draw has any density. The start has, though the evidence is then a guess.
        at_start = particles_at(density, reference, start[None, :, None].astype(float))
        particles = jax.tree.map(
            lambda leaf, one: put(leaf, (..., 0), one[0, ..., 0]), population.particles, at_start
        )
        population = population._replace(particles=particles, variance=np.asarray(np.inf))
    return Annealing(reference, population, first_mixture(plan, context.problem, reference))


def _error(annealing: Annealing) -> float:
    """Of the log evidence. A stage that did not renew its particles may have lost any share of the mass."""
    return float(np.sqrt(_REUSE**2 * annealing.population.variance + annealing.tuning.num_unmixed))


def _final_charts(context: Context, annealing: Annealing, tuning: MixtureTuning) -> Charts:
    """The `tuning`'s fit of the particles, and the last fit made wider for the tails that they lack."""
    charts, last = tuning.charts, used(annealing.tuning.charts)
    even = tuning.folded(resampled(context.rng, annealing.population, MAX_FITTED)).particles
    same_tails = dataclasses.replace(context.plan.charting, tail_choices=(float(charts.degrees_of_freedom),))
    charts = refit(same_tails, charts, even.points, even.logdensity, log_mixture(charts, even.points)).charts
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


def _finished(context: Context, warmup: Warmup, annealing: Annealing) -> Warmup:
    plan, rng, dtype = context.plan.charting, context.rng, context.starts.dtype
    tuning = annealing.tuning.refitted(annealing.population)
    charts, population = _final_charts(context, annealing, tuning), tuning.folded(annealing.population)
    # Annealing never meets a spike on top of a wide mode. The centre of that mode's chart may, and the meter
    # keeps the highest point.
    context.density.values(used(charts).means.T)
    parameters = parameters_for(
        rng, context.problem, context.density, tuning._replace(charts=charts), population
    )
    parameters = jax.tree.map(
        lambda leaf: np.asarray(leaf, dtype if np.result_type(leaf).kind == "f" else None),
        parameters._replace(coordinates=context.coordinates._replace(symmetry=tuning.symmetry)),
    )
    seeds = resampled(rng, population, plan.num_chains).chosen(rng.permutation(plan.num_chains)).particles
    chains = parameters.chains_at(context.host, seeds.points.astype(dtype))
    chains = chains._replace(
        logdensity=np.where(np.isfinite(chains.logdensity), chains.logdensity, seeds.logdensity).astype(dtype)
    )
    moves = tuning.tuning._replace(
        step_size=np.asarray(tuning.tuning.step_size, dtype),
        local_every=np.minimum(tuning.tuning.local_every, 4),
    )
    charting = charting_at(parameters, moves, chains)
    # One round tunes the moves. Its few draws would only spoil the particles' fit.
    learnt = learn(
        plan,
        charting,
        sweep(rng, context.host, parameters, moves, chains, Steps(0, BLOCK // 2, 1, True)),
        BLOCK // 2,
    )[0]
    log_evidence, error = population.log_evidences[0], _error(annealing)
    excess = population.particles.logdensity - log_mixture(charts, population.particles.points)
    excess -= np.average(excess, weights=population.weights)
    coverage = Coverage(
        log_evidence,
        error,
        jump_ceiling(learnt.chains.logdensity - log_mixture(charts, learnt.chains.points)),
    )
    charting = learnt._replace(
        parameters=parameters,
        coverage=coverage,
        cost=np.nan_to_num(learnt.cost, posinf=LEAST_COST),
        # Its stages have been rounds of fitting too.
        num_evaluations=context.meter.num_evaluations,
    )
    is_stranded = excess > STUCK_EXCESS + 1.5
    if parameters.integers is not None:
        # Strides reach much that jumps do not.
        points, logdensity, _ = jax.tree.map(lambda leaf: leaf.astype(dtype), population.particles)
        is_stranded &= are_stranded(
            rng, context.host, charting, points, np.where(is_stranded, logdensity, -np.inf)
        )
    check = CrossCheck().judging(population, coverage._replace(log_evidence_se=0), is_stranded, error)
    check = check._replace(is_due=True)
    peaks = like(
        warmup.survey.peaks, _as_peaks(population, charts, log_evidence - GAP_ERRORS * min(error, 10))
    )
    charting = like(learnt, charting)
    return warmup._replace(
        survey=warmup.survey._replace(peaks=peaks), cross_check=check, charting=charting, annealing=None
    )


def _with_symmetry(context: Context, warmup: Warmup, annealing: Annealing) -> Warmup:
    """Pairs of particles are compared only where the charts are many."""
    (points, heights, _), tuning = annealing.population.particles, annealing.tuning
    some = np.argsort(-heights)[: None if tuning.charts.num_used > FEW_COPIES else 1]
    ends = points[:, some].astype(context.starts.dtype), heights[some]
    widths = np.asarray(probe_widths(context.density, ends[0][:, 0])[0])
    if (found := symmetry_among(context, ends, widths, warmup.survey.found)) is warmup.survey.found:
        return warmup
    pivots = Pivots(points[:, some[:1]], points.var(axis=1, keepdims=True))
    symmetry = (
        found.symmetry._replace(pivots=pivots) if found and is_worth_folding(len(points), found) else None
    )
    annealing = annealing._replace(tuning=tuning._replace(symmetry=symmetry))
    return warmup._replace(survey=warmup.survey._replace(found=found), annealing=annealing)


def anneal_without_gradient(context: Context, warmup: Warmup) -> Warmup:
    """Draw from the reference, take one stage, or hand over the atlas."""
    if (annealing := warmup.annealing) is None:
        return warmup._replace(annealing=_opened(context))
    plan, room, population = context.plan.no_gradient_smc, context.meter.room, annealing.population
    num_cold = 1 if plan.only_walks else 2
    if population.beta == 1 and (annealing.num_cold >= num_cold or room < 20 * plan.num_particles):
        return _finished(context, warmup, annealing)
    is_hurried = population.num_stages >= plan.max_stages or room < 6 * plan.num_particles
    move = mixture_move(context.plan, context.problem, context.density, annealing.reference)
    population, tuning = move(
        context.rng, smc.reweighted(population, 0 if is_hurried else plan.kept_share), annealing.tuning
    )
    has_struggled = annealing.has_struggled or tuning.gain < POOR_GAIN
    after = Annealing(
        annealing.reference, population, tuning, annealing.num_cold + (population.beta == 1), has_struggled
    )
    warmup = warmup._replace(
        annealing=after, survey=warmup.survey._replace(is_cut=warmup.survey.is_cut or is_hurried)
    )
    # Copies may be what makes a stage hard; and at the target, they are furthest apart.
    is_due = not is_hurried and (has_struggled != annealing.has_struggled or after.num_cold == 1)
    return _with_symmetry(context, warmup, after) if is_due and not context.problem.num_integers else warmup
