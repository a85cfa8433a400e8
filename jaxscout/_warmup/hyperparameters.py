"""The search in many dimensions, over a few hyperparameters with the latent variables integrated out.

Scouts that climb the joint density end in its necks, and no annealing of all coordinates is affordable. If
the hyperparameters have several modes, the atlas begins again with a chart for each, and block jumps join
them.
"""

from typing import Any

import numpy as np

from jaxscout._atlas.chains import Chains
from jaxscout._atlas.charts import Charts, take, with_room
from jaxscout._atlas.factored import FactoredAtlas, evaluations_of, propose_blocks, standing
from jaxscout._atlas.fitting.block_mixtures import Gaussians
from jaxscout._atlas.fitting.factoring import fit_factored
from jaxscout._atlas.fitting.state import open_charting
from jaxscout._atlas.latents import conditional
from jaxscout._atlas.mixture import log_mixture, log_terms
from jaxscout._atlas.reparameterisation.charts import linearised
from jaxscout._numerics.arrays import logsumexp
from jaxscout._numerics.backend import like
from jaxscout._numerics.factors import leading_scales, variances
from jaxscout._numerics.keys import Stream
from jaxscout._numerics.noise import uniforms
from jaxscout._plan.charting import FEW_JUMPS
from jaxscout._plan.search import KEPT_LOG_MASS, MOST_MARGINAL_MODES
from jaxscout._plan.sizes import CHARTABLE_DIM, LEAST_SCOUTS, SurveyPlan, plan_marginal
from jaxscout._search.collecting import collect_peaks, file_fits
from jaxscout._search.hyperparameters import Marginal, find_latents
from jaxscout._search.peaks import Peaks, blank_peaks, explains, fit_gaussian, refit_gaussian, scouts_at
from jaxscout._search.starts import Starts, climb_from
from jaxscout._search.stopping import hints_at_modes
from jaxscout._search.valleys import rises_toward
from jaxscout._tempering.gradient_move import anneal
from jaxscout._tempering.path import Logistic
from jaxscout._tempering.smc import Population
from jaxscout._warmup.cross_check import compared
from jaxscout._warmup.state import Context, Warmup, first_warmup, with_peaks
from jaxscout._warmup.survey import needs_wave

_TRIES_PER_START, _NUM_WEIGHED, _NUM_JUMPS = 8, 1024, 4


def wants_hyperparameters(context: Context, warmup: Warmup) -> bool:
    """Once: where there can be no other second opinion, or where jumps fail between known modes."""
    if warmup.has_sought_hyperparameters or warmup.is_lean or warmup.survey.num_waves == 0:
        return False
    charting = warmup.atlas
    is_split = warmup.peaks.is_mode.sum() > 1 and charting.num_rounds > 0 and charting.jump_rate < FEW_JUMPS
    is_plain = charting.charts.symmetry is None and charting.charts.factored is None
    is_many = len(context.starts) > 2 * CHARTABLE_DIM
    return bool(
        is_plain
        and is_many
        and ((is_split and not needs_wave(context, warmup)) or context.plan.max_cross_checks == 0)
    )


def _starts(
    rng: np.random.Generator, marginal: Any, reference: Logistic, home: np.ndarray, count: int
) -> Starts:
    """Each is the best of a few tries, which redraw one of the `home`'s coordinates, or more."""
    dim = len(home)
    ranks = rng.random((dim, 1, count))
    is_redrawn = ranks <= np.maximum(2 * rng.random(count) - 1, ranks.min(axis=0))
    drawn = reference.draw(uniforms(rng, (dim, _TRIES_PER_START * count), home.dtype)).reshape(dim, -1, count)
    tries = np.where(is_redrawn, drawn, home[:, None, None])
    heights = np.nan_to_num(marginal.values(tries.reshape(dim, -1)), nan=-np.inf).reshape(-1, count)
    best = tries[:, heights.argmax(axis=0), np.arange(count)]
    return Starts(best, np.tile(home[:, None], count), np.full(count, -1))


def _with_climbs(plan: SurveyPlan, marginal: Any, reference: Logistic, peaks: Peaks, starts: Starts) -> Peaks:
    """Fits are dear, so two kinds of scout get none.

    One stands so low that the whole region searched would weigh nothing at its height. The other has stalled
    on the way up the heaviest peak, as in a neck, where rounding swamps the marginal's gradient.
    """
    scouts = climb_from(plan, marginal, peaks, starts)[0]
    least = peaks.log_masses.max() + KEPT_LOG_MASS - np.log(4 * reference.scale).sum()
    heights = np.where(scouts.heights > least, scouts.heights, -np.inf)
    if len(strays := np.flatnonzero(np.isfinite(heights) & ~explains(peaks, peaks.heaviest, scouts))):
        is_on_slope = rises_toward(marginal, scouts.points[:, strays], peaks.locations[peaks.heaviest])
        heights[strays[is_on_slope]] = -np.inf
    return collect_peaks(plan, marginal, peaks, scouts._replace(heights=heights), 1).peaks


def _searched(
    rng: np.random.Generator, plan: SurveyPlan, marginal: Any, reference: Logistic, charts: Charts
) -> Peaks:
    """The marginal's peaks, of which the first is fitted from the first of the joint density's `charts`."""
    rows = marginal.latents.hyperparameters
    known, widths = charts.means[: charts.num_used, rows].T, np.sqrt(variances(charts.choleskys[0]))[rows]
    first = refit_gaussian(plan, marginal, known[:, 0], np.diag(widths))
    peaks = blank_peaks(0, len(known), known.dtype, marginal.periods, None)
    peaks = file_fits(plan, marginal, peaks, [first] if np.isfinite(first.log_mass) else [])
    if (others := known[:, len(peaks.heights) :]).size:
        peaks = collect_peaks(plan, marginal, peaks, scouts_at(others, marginal.values(others)), 0).peaks
    if not len(peaks.heights):
        return peaks
    starts = _starts(rng, marginal, reference, peaks.charts.means[peaks.heaviest], plan.num_scouts)
    return _with_climbs(plan, marginal, reference, peaks, starts)


def _proposal(rng: np.random.Generator, marginal: Any, peaks: Peaks) -> tuple[FactoredAtlas, np.ndarray]:
    """Fitted to draws of the marginal, by importance resampling; which are returned too."""
    charts = take(peaks.charts, slots := np.flatnonzero(peaks.is_notable))._replace(
        weights=np.exp(peaks.relative_masses[slots]), num_used=np.int32(len(slots))
    )
    gaussians = Gaussians(charts.weights, charts.means, charts.choleskys @ charts.choleskys.mT)
    regions, points = [gaussians.take(np.array([slot])) for slot in range(len(slots))], charts.means.T
    for _ in range(3):
        labels = log_terms(charts, points).argmax(axis=0)
        factored = fit_factored(regions, points, labels, marginal.periods, is_whole=True)
        now = standing(marginal, factored, np.resize(points.T, (_NUM_WEIGHED, len(points))).T)
        moved, heights, _ = propose_blocks(rng, marginal, factored, now, True)
        logs = np.nan_to_num(heights - moved.log_proposal, nan=-np.inf)
        weights = np.exp(logs - logs.max()).astype(float)
        points = moved.points[:, np.sort(rng.choice(len(logs), len(logs), p=weights / weights.sum()))]
    return factored._replace(share=np.ones((), points.dtype), latents=marginal.latents), points


def _completed(
    rng: np.random.Generator, marginal: Any, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With latent variables drawn for them: points, their log densities, and their log importance weights."""
    fit = conditional(marginal.density, marginal.latents, values)
    normals = rng.normal(size=fit.means.shape).astype(values.dtype) * (fit.scales != 0)
    points = fit.means + fit.scales * normals
    heights = np.nan_to_num(marginal.density.values(points), nan=-np.inf, neginf=-np.inf)
    return points, heights, heights + np.sum(normals**2, axis=0) / 2 + fit.log_volume - fit.log_marginal


def _annealed(rng: np.random.Generator, context: Context, marginal: Any, reference: Logistic) -> Population:
    """Its evidence is corrected for the Laplace approximation."""
    population = anneal(rng, context.plan.cross_checks[0], marginal, reference)[0]
    logs = np.nan_to_num(_completed(rng, marginal, population.particles.points)[2], nan=-np.inf)
    return population._replace(log_evidences=population.log_evidences + logsumexp(logs) - np.log(len(logs)))


def _begun_again(
    rng: np.random.Generator, context: Context, warmup: Warmup, marginal: Any, modes: Peaks
) -> Warmup:
    """In the density's own coordinates, since a learnt map suits one mode alone."""
    plan, density, fresh = context.plan, marginal.density, first_warmup(context.unlearnt)
    slots = np.argsort(-modes.log_masses)[: min(modes.is_notable.sum(), MOST_MARGINAL_MODES)]
    known = context.reparameterisation.learnt.forward(warmup.peaks.locations[warmup.peaks.is_notable].T)[0]
    centres = np.column_stack(
        [conditional(density, marginal.latents, modes.charts.means[slots].T).means, known]
    )
    peaks = file_fits(
        plan.survey,
        density,
        fresh.peaks,
        [fit_gaussian(plan.survey, density, centre) for centre in centres.T],
    )
    factored, values = _proposal(rng, marginal, modes)
    charts = with_room(peaks.as_charts(power=0.5), plan.survey.capacity)._replace(factored=factored)
    blank = open_charting(plan.charting, charts, centres[:, 0])
    points, heights, _ = _completed(
        rng, marginal, values[:, rng.permutation(values.shape[1])[: plan.charting.num_chains]]
    )
    tuning = blank.tuning._replace(block_evaluations=np.int32(evaluations_of(factored, _NUM_JUMPS)))
    charting = blank._replace(tuning=tuning)
    if np.isfinite(heights).all() and len(heights) == plan.charting.num_chains:
        charting = like(
            charting,
            charting._replace(
                chains=Chains(points, heights, log_mixture(blank.charts, points)), num_rounds=1
            ),
        )
    return warmup._replace(
        peaks=peaks,
        survey=warmup.survey._replace(
            widths=np.where(
                marginal.latents.steps != 0, np.abs(marginal.latents.steps), warmup.survey.widths
            ),
            last_discovery=0,
        ),
        charting=charting,
        reparameterisation=fresh.reparameterisation,
    )


def search_hyperparameters(context: Context, warmup: Warmup) -> Warmup:
    rng, based, peaks = context.generator(Stream.HYPERPARAMETERS), context.unlearnt, warmup.peaks
    warmup, learnt = warmup._replace(has_sought_hyperparameters=True), context.reparameterisation.learnt
    charts = peaks.as_charts()
    if learnt.layers:
        charts = linearised(charts, lambda columns: learnt.forward(columns)[0])
    latents = find_latents(
        rng, based.density, charts.means[0], np.asarray(leading_scales(charts.choleskys[0]))
    )
    if latents is None:
        return warmup
    marginal: Any = Marginal(based.density, latents)
    rows, has_signs = latents.hyperparameters, hints_at_modes(warmup.survey, peaks)
    whole = based.reference(warmup.survey.widths)
    reference = Logistic(whole.centre[rows], whole.scale[rows], marginal.periods)
    num_scouts = max(context.plan.survey.num_scouts, LEAST_SCOUTS) if has_signs else LEAST_SCOUTS
    plan = plan_marginal(len(rows), num_scouts, context.plan.width)
    modes = _searched(rng, plan, marginal, reference, charts)
    if not len(modes.heights):
        return warmup
    if context.plan.max_cross_checks == 0 and (has_signs or modes.is_mode[1:].any()):
        population = _annealed(rng, context, marginal, reference)
        ends = Starts(
            population.particles.points, population.particles.points, np.full(len(population.weights), -1)
        )
        modes = _with_climbs(plan, marginal, reference, modes, ends)
        unknown = warmup.atlas.coverage._replace(log_evidence=np.inf, log_evidence_se=0)
        check = compared(warmup.cross_check, population, unknown, np.zeros(len(population.weights), bool))
        warmup = warmup._replace(cross_check=check._replace(centre=0.0, spread=0.0, is_due=False))
    if context.density.meter.is_exhausted:
        return warmup
    if context.plan.max_cross_checks == 0:
        # This was the better search, and ends the waves.
        warmup = warmup._replace(cross_check=warmup.cross_check._replace(is_due=False))
    if modes.is_mode[1:].any():
        return _begun_again(rng, context, warmup, marginal, modes)
    # The other peaks were given the benefit of the doubt, and chains would be trapped in them.
    sure = peaks._replace(slacks=0 * peaks.slacks)
    if sure.is_kept.sum() == peaks.is_kept.sum():
        return warmup._replace(peaks=sure)
    return with_peaks(context, warmup._replace(charting=None), sure)
