"""The search in many dimensions, over a few hyperparameters with the latent variables integrated out.

Scouts that climb the joint density end in its necks, and no annealing of all coordinates is affordable. If
the hyperparameters have several modes, the atlas begins again with a chart for each, and block jumps join
them.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxscout._mixture.block_mixtures import Gaussians
from jaxscout._mixture.charts import Charts, take, used
from jaxscout._mixture.distribution import log_mixture, log_terms
from jaxscout._mixture.factored import FactoredAtlas, propose_blocks, standing
from jaxscout._mixture.factoring import fit_factored
from jaxscout._mixture.latents import EVALUATIONS_PER_FIT, conditional
from jaxscout._moves.chains import Parameters
from jaxscout._numerics.arrays import select
from jaxscout._numerics.factors import leading_scales, variances
from jaxscout._numerics.noise import uniforms
from jaxscout._plan.charting import STUCK_EXCESS
from jaxscout._plan.search import MAX_WAVES, MOST_MARGINAL_MODES
from jaxscout._plan.sizes import SurveyPlan, plan_atlas
from jaxscout._search.collecting import with_fits
from jaxscout._search.confirming import confirm
from jaxscout._search.fitting import Landscape, rises_toward
from jaxscout._search.hyperparameters import RoughMarginal, find_latents
from jaxscout._search.peaks import Peaks, blank_peaks, explains
from jaxscout._search.survey import Survey
from jaxscout._search.waves import Starts, climb_from, highest_of
from jaxscout._tempering.path import Logistic
from jaxscout._warmup.factoring import with_blocks
from jaxscout._warmup.folding import unmapped
from jaxscout._warmup.state import NEVER, Context, Warmup, first_warmup, reopened

_TRIES_PER_START, _NUM_WEIGHED, _NUM_JUMPS = 8, 1024, 4
# The degrees of freedom of the marginal's charts.
_TAILS = 8.0


def _starts(
    rng: np.random.Generator, marginal: Any, reference: Logistic, home: np.ndarray, count: int
) -> Starts:
    """Each is the best of a few tries, which redraw one of the `home`'s coordinates, or more."""
    dim = len(home)
    ranks = rng.random((dim, 1, count))
    is_redrawn = ranks <= np.maximum(2 * rng.random(count) - 1, ranks.min(axis=0))
    drawn = reference.draw(uniforms(rng, (dim, _TRIES_PER_START * count), home.dtype)).reshape(dim, -1, count)
    best = highest_of(marginal, np.where(is_redrawn, drawn, home[:, None, None]))
    return Starts(best, np.tile(home[:, None], count), np.full(count, -1))


def _with_climbs(
    rng: np.random.Generator, plan: SurveyPlan, marginal: Any, reference: Logistic, survey: Survey
) -> Survey:
    """After one more wave.

    Fits are dear, so a scout gets none if it has stalled on the way up the heaviest peak, as in a neck, where
    rounding swamps the marginal's gradient.
    """
    peaks = survey.peaks
    starts = _starts(rng, marginal, reference, peaks.charts.means[peaks.heaviest], plan.num_scouts)
    scouts = (wave := climb_from(plan, marginal, peaks, starts)).candidates
    heights = scouts.heights.copy()
    if len(strays := np.flatnonzero(np.isfinite(heights) & ~explains(peaks, peaks.heaviest, scouts))):
        heights[
            strays[rises_toward(marginal, scouts.points[:, strays], peaks.locations[peaks.heaviest])]
        ] = -np.inf
    known = Parameters(peaks.as_charts()._replace(degrees_of_freedom=np.asarray(_TAILS, heights.dtype)))
    ceiling = (peaks.heights - log_mixture(known.charts, peaks.locations.T)).max() + STUCK_EXCESS
    survey = survey.after(wave)
    return confirm(
        rng, plan, marginal, known, ceiling, survey, scouts._replace(heights=heights), survey.num_waves
    )[0]


def _searched(context: Context, marginal: Any, reference: Logistic, charts: Charts) -> Survey | None:
    """Of the marginal. Its first peaks are fitted from the joint density's `charts`."""
    rows, plan = marginal.latents.hyperparameters, plan_atlas(len(reference.centre))
    gaussians = zip(charts.means[:, rows], np.sqrt(variances(charts.choleskys))[:, rows], strict=True)
    fits = [Landscape(marginal).refit(plan.survey, mean, np.diag(widths)) for mean, widths in gaussians]
    if not (fits := [fit for fit in fits if np.isfinite(fit.log_mass)]):
        return None
    blank = blank_peaks(0, len(rows), charts.means.dtype, marginal.periods, None)
    survey, before = Survey(with_fits(plan.survey, marginal, blank, fits)), context.meter.num_evaluations
    while survey.num_waves <= survey.last_discovery < MAX_WAVES and not context.meter.is_exhausted:
        left = context.allowance * int(survey.earnings) - (context.meter.num_evaluations - before)
        wave = dataclasses.replace(plan, width=context.plan.width // 2).wave_within(
            left / EVALUATIONS_PER_FIT / 2
        )
        survey = _with_climbs(context.rng, wave, marginal, reference, survey)
    return survey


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
        moved, heights, _ = propose_blocks(rng, marginal, factored, now, 1)
        logs = np.nan_to_num(heights - moved.log_proposal, nan=-np.inf)
        weights = np.exp(logs - logs.max()).astype(float)
        points = moved.points[:, np.sort(rng.choice(len(logs), len(logs), p=weights / weights.sum()))]
    return factored._replace(latents=marginal.latents), points


def _begun_again(context: Context, warmup: Warmup, marginal: Any, modes: Survey, known: np.ndarray) -> Warmup:
    """With a chart for each of the marginal's `modes`, and for the joint density's `known` peaks (d, k)."""
    plan, rng, latents, peaks = context.plan.survey, context.rng, marginal.latents, modes.peaks
    slots = np.argsort(-peaks.log_masses)[: min(peaks.is_notable.sum(), MOST_MARGINAL_MODES)]
    centres = np.column_stack(
        [conditional(context.density, latents, peaks.charts.means[slots].T).means, known]
    )
    fits = [context.landscape.fit(plan, centre) for centre in centres.T]
    joint = with_fits(plan, context.density, first_warmup(context).survey.peaks, fits)
    charting = (
        warmup := reopened(context, warmup._replace(survey=warmup.survey._replace(peaks=joint)))
    ).atlas
    factored, values = _proposal(rng, marginal, peaks)
    fit = conditional(
        context.density, latents, values[:, rng.choice(values.shape[1], len(charting.chains.logdensity))]
    )
    points = fit.means + fit.scales * rng.normal(size=fit.means.shape).astype(values.dtype)
    chains = charting.parameters.chains_at(context.host, points)
    charting = charting._replace(chains=select(np.isfinite(chains.logdensity), chains, charting.chains))
    return warmup._replace(charting=with_blocks(charting, factored, _NUM_JUMPS))


def search_hyperparameters(context: Context, warmup: Warmup) -> Warmup:
    """It works in the density's own coordinates, since a learnt map suits one mode alone."""
    based, peaks = context.unlearnt, warmup.survey.peaks
    warmup = warmup._replace(retries=warmup.retries._replace(hyperparameters=NEVER))
    charts = unmapped(context.coordinates, used(peaks.as_charts()))
    widths = np.asarray(leading_scales(charts.choleskys[0]))
    if (latents := find_latents(context.rng, based.density, charts.means[0], widths)) is None:
        return warmup
    marginal: Any = RoughMarginal(based.density, latents)
    whole, rows = based.reference(widths), latents.hyperparameters
    modes = _searched(
        based, marginal, Logistic(whole.centre[rows], whole.scale[rows], marginal.periods), charts
    )
    if modes is None or context.meter.is_exhausted or not modes.peaks.is_mode[1:].any():
        return warmup
    warmup = warmup._replace(survey=warmup.survey._replace(num_modes=max(warmup.survey.num_modes, 2)))
    return _begun_again(based, warmup, marginal, modes, charts.means[: peaks.is_notable.sum()].T)
