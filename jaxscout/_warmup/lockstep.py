"""Warm-up as traced code, so that many posteriors can share it under `vmap`.

It has the host's waves, fits, moves and rounds. But every lane must do the same, so the search comes first,
a peak that is clear of the others counts as a mode, each step is one jump and one local move, and there are
no optional parts.
"""

import jax
import numpy as np

from jaxscout._density.host import Density
from jaxscout._moves.chains import Parameters
from jaxscout._moves.sweep import Sweep, sweep
from jaxscout._numerics.backend import Steps, cond, like, while_loop, xp
from jaxscout._plan.charting import BLOCK, CONFIRMING_ROUNDS
from jaxscout._plan.search import MAX_WAVES, TRIES_PER_START
from jaxscout._plan.sizes import AtlasPlan, ChartingPlan, SMCPlan, SurveyPlan
from jaxscout._search import full_rank, mean_field
from jaxscout._search.collecting import collect_peaks
from jaxscout._search.fitting import Landscape
from jaxscout._search.peaks import Peaks, Scouts, blank_peaks, scouts_at
from jaxscout._search.survey import Survey
from jaxscout._search.waves import SearchArea, send_wave
from jaxscout._tempering.gradient_move import anneal, annealing_evaluations
from jaxscout._tempering.path import open_reference
from jaxscout._tempering.smc import Population
from jaxscout._warmup.rounds import Charting, is_worth_a_round, open_charting, round_tuning
from jaxscout.base import Array, Numeric


def open_survey(plan: SurveyPlan, start: Numeric, periods: Numeric | None) -> tuple[Survey, Scouts]:
    """With fixed room for peaks; and scouts that are the `start` alone."""
    peaks, count = blank_peaks(plan.capacity, len(start), start.dtype, periods, plan.rank), np.int32(0)
    heights = np.where(np.arange(plan.num_scouts) == 0, 0, -np.inf).astype(start.dtype)
    scouts = Scouts(
        start[:, None] + np.zeros_like(heights), heights, heights > 0, np.full(len(heights), -1, np.int32)
    )
    return Survey(peaks, count, count, count, count, count, count, heights[-1], np.False_, np.False_), scouts


def most_overrun(plan: SurveyPlan, dim: int) -> int:
    """The evaluations by which a survey may pass its limit: a wave's, and a fit's."""
    fit = full_rank.most_evaluations(plan, dim) + mean_field.most_evaluations() * plan.begins_mean_field
    tries = TRIES_PER_START + plan.seeks_small_basins * plan.tries_among_modes // 4
    return plan.num_scouts * (plan.max_climb_iterations + tries) + fit


def _spending(survey: Survey, num_evaluations: Numeric, scouts: Scouts) -> Survey:
    examined = xp.fmax(survey.examined, xp.nanmax(scouts.heights))
    return like(
        survey, survey._replace(num_evaluations=survey.num_evaluations + num_evaluations, examined=examined)
    )


def next_wave(
    rng_key: Array, plan: SurveyPlan, density: Density, area: SearchArea, survey: Survey
) -> tuple[Survey, Scouts]:
    key = jax.random.fold_in(rng_key, survey.num_waves + 1)
    wave = send_wave(key, plan, density, survey.peaks, area, survey.num_waves == 0)
    scouts = wave.candidates._replace(origins=wave.scouts.origins.astype(np.int32))
    return _spending(like(survey, survey.after(wave)), wave.num_evaluations, scouts), scouts


def annealed(
    rng_key: Array, plan: SMCPlan, density: Density, area: SearchArea, survey: Survey
) -> tuple[Survey, Population]:
    first, second = jax.random.split(jax.random.fold_in(rng_key, 0))
    reference, spent = open_reference(
        first, density, area.prior, area.starts[:, 0], survey.peaks.widths, area.radius
    )
    population = anneal(second, plan, density, reference)[0]
    return _spending(
        survey, spent + annealing_evaluations(plan, population), scouts_at(*population.particles[:2])
    ), population


def with_scouts(
    plan: SurveyPlan, density: Density, survey: Survey, scouts: Scouts, limit: Numeric = np.inf
) -> Survey:
    """No fit begins after `limit` evaluations in all."""
    found = collect_peaks(
        plan, Landscape(density), survey.peaks, scouts, survey.num_waves, limit - survey.num_evaluations
    )
    after = survey.with_modes(found.peaks, found.num_clear)
    return like(survey, after._replace(num_evaluations=survey.num_evaluations + found.num_evaluations))


def is_finished(plan: SurveyPlan, survey: Survey) -> Array:
    return ~survey.is_promising & ~survey.peaks.fill(plan) & (survey.peaks.charts.num_used > 0)


def needs_wave(plan: SurveyPlan, survey: Survey, allowance: float) -> Array:
    """As on the host, where the `allowance` is that of a target with one mode."""
    is_allowed = survey.num_evaluations < allowance * survey.earnings
    has_room = ~survey.peaks.fill(plan) & (survey.num_waves < MAX_WAVES)
    return (survey.num_waves == 0) | (survey.is_promising & is_allowed & has_room)


def traced_survey(rng_key: Array, plan: AtlasPlan, density: Density, area: SearchArea) -> Survey:
    """The start and then each wave, in one loop, so that the fit is compiled once."""
    wave = plan.wave_within(plan.least_search)
    blank, start = open_survey(wave, area.starts[:, 0], density.periods)

    def one_wave(survey: Survey) -> Survey:
        is_open = survey.peaks.charts.num_used > 0
        pair = cond(is_open, lambda: next_wave(rng_key, wave, density, area, survey), lambda: (survey, start))
        return with_scouts(wave, density, *pair)

    return while_loop(lambda survey: needs_wave(wave, survey, plan.least_search), one_wave, blank)


def open_rounds(rng_key: Array, plan: ChartingPlan, density: Density, peaks: Peaks) -> Charting:
    """Light modes get chains too, which show up if they cannot leave. Low-rank masses are too rough."""
    parameters = Parameters(peaks.as_charts(power=0 if plan.is_one_to_a_mode else 0.5))
    charting = open_charting(jax.random.fold_in(rng_key, MAX_WAVES + 1), plan, density, parameters)
    return charting._replace(num_evaluations=charting.num_evaluations + 2 * plan.num_chains)


def round_cost(plan: ChartingPlan, charting: Charting) -> Numeric:
    return plan.num_chains * BLOCK * (charting.tuning.num_leapfrog_steps + 1)


def next_sweep(
    rng_key: Array, plan: ChartingPlan, density: Density, charting: Charting, num_blocks: Numeric = -1
) -> Sweep:
    """That of the next round; or else a block of draws, after `num_blocks` of them."""
    is_tuning, one = num_blocks < 0, np.int32(1)
    # Only low-rank charts are ever kept from jumping, and a count that all lanes share costs less.
    num_jumps = (
        xp.where(is_tuning, round_tuning(plan, charting).num_jumps.clip(max=1), 1)
        if plan.is_one_to_a_mode
        else one
    )
    tuning = charting.tuning._replace(num_jumps=num_jumps, num_local_moves=1, local_every=1)
    key = jax.random.fold_in(rng_key, MAX_WAVES + 3 + charting.num_rounds + num_blocks)
    return sweep(key, density, charting.parameters, tuning, charting.chains, Steps(0, BLOCK, 1, is_tuning))


def needs_round(plan: ChartingPlan, charting: Charting) -> Array:
    """No review can correct these rounds, so there are a few whatever they cost."""
    is_young = (charting.num_rounds <= CONFIRMING_ROUNDS) & (charting.num_rounds < plan.max_rounds)
    return is_young | is_worth_a_round(plan, charting, round_cost(plan, charting))
