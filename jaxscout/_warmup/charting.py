"""Charting: rounds of adaptive MCMC, until the atlas settles or a better one could not repay them."""

import jax
import numpy as np

from jaxscout._atlas.chains import Chains, Tuning
from jaxscout._atlas.charts import Charts, blank_charts, padded
from jaxscout._atlas.fitting.round import learn, placed, pooled, round_steps, round_tuning
from jaxscout._atlas.fitting.state import Charting, guarded, open_charting
from jaxscout._atlas.sweep import Sweep, draws_per_block, sweep
from jaxscout._density.staging.devices import to_host
from jaxscout._numerics.backend import is_accelerated
from jaxscout._numerics.keys import Stream
from jaxscout._numerics.steps import Steps
from jaxscout._plan.budget import is_worth_compiling, power_of_two, short_chains
from jaxscout._plan.charting import (
    BLOCK,
    CONFIRMING_ROUNDS,
    ENOUGH_JUMP_RATE,
    FEW_CHAINS,
    LEAST_COST,
    VISIBLE_SAVING,
)
from jaxscout._plan.sizes import AtlasPlan
from jaxscout._warmup.factoring import factor, wants_factoring
from jaxscout._warmup.regions import with_charts_restored, with_highest_charted, with_regions
from jaxscout._warmup.reparameterising import reparameterise, wants_reparameterisation
from jaxscout._warmup.state import Context, Warmup, leaves_modes_to_blocks
from jaxscout._warmup.survey import needs_wave

# The charts that a brief run has room for, where their number seldom grows.
_BRIEF_ROOM = 4


def launch_sweep(
    context: Context, path: tuple[int, ...], charts: Charts, tuning: Tuning, chains: Chains, steps: Steps
) -> Sweep:
    """For `charts` that are ready for the device."""
    counts = jax.tree.map(int, tuning)
    cost = len(chains.logdensity) * counts.evaluations(
        int(steps.first), int(steps.num_draws) * int(steps.thin)
    )
    block_size = None if context.is_brief else draws_per_block(int(steps.thin))
    return context.runner(cost).launch(sweep, path, charts, tuning, chains, steps, cost, block_size)


def for_device(context: Context, charts: Charts) -> Charts:
    """An accelerator's batched products pay for all the spare room. A brief run pays more to compile."""
    if not (context.compiles and is_accelerated()) or (
        context.is_brief and context.plan.charting.grows_freely
    ):
        return charts
    return padded(charts, max(int(charts.num_used), _BRIEF_ROOM * context.is_brief))


def tuning_sweep(context: Context, path: tuple[int, ...], charting: Charting, tuning: Tuning) -> Sweep:
    charts = for_device(context, charting.charts)
    # Each round's blocks have shapes of their own, and would be compiled afresh.
    context = context._replace(is_long=context.is_long and charts.factored is None)
    return to_host(launch_sweep(context, path, charts, tuning, charting.chains, round_steps()))


def expect_rounds(context: Context) -> None:
    plan, (dim, _), dtype = context.plan, context.starts.shape, context.starts.dtype
    charts = blank_charts(plan.survey.capacity, dim, dtype, context.density.periods, plan.survey.rank)
    blank = open_charting(plan.charting, charts, context.starts[:, 0])
    context.runner().expect(sweep, blank.charts, blank.tuning, blank.chains, round_steps())


def _widened(plan: AtlasPlan, charting: Charting) -> Charting:
    """With a few chains for every chart, and enough to fit as many charts again."""
    each = max(4, plan.charting.grows_freely * 2 * plan.charting.draws_per_chart / BLOCK)
    needed, count = int(charting.charts.num_used) * each, len(charting.chains.logdensity)
    if plan.charting.grows_freely and charting.num_rounds > 0 and charting.jump_rate < ENOUGH_JUMP_RATE:
        # The rare places that a poor atlas misses show only in many draws.
        needed = max(needed, plan.free_chains)
    wider = max(power_of_two(needed, 1, plan.charting.max_chains), count)
    return charting._replace(
        chains=jax.tree.map(lambda leaf: leaf[..., np.arange(wider) % count], charting.chains)
    )


def needs_trial_round(context: Context, warmup: Warmup) -> bool:
    """Whether a round should go before the next wave.

    Scouts fall down a funnel's neck, unless it has been reparameterised away. And only chains can tell
    which peaks are one mode: at once in many dimensions, and elsewhere if the waves go on finding more.
    """
    plan = context.plan.charting
    if warmup.survey.num_waves == 0:
        return plan.reparameterises and warmup.num_sweeps == 0 and warmup.peaks.charts.symmetry is None
    is_young = warmup.atlas.num_rounds < min(CONFIRMING_ROUNDS, plan.max_rounds)
    # A wave has added charts since the last round.
    is_stale = warmup.survey.num_waves > warmup.waves_charted
    may_tell = plan.is_one_to_a_mode or (
        warmup.survey.num_waves >= CONFIRMING_ROUNDS and needs_wave(context, warmup)
    )
    return bool(
        may_tell
        and (is_young or is_stale)
        and warmup.atlas.charts.num_used > 1
        and warmup.atlas.num_rounds < plan.max_rounds
    )


def round_cost(context: Context, warmup: Warmup) -> int:
    """In evaluations, with those that its fit may take."""
    charting = _widened(context.plan, warmup.atlas)
    tuning = jax.tree.map(int, round_tuning(context.plan.charting, charting))
    return len(charting.chains.logdensity) * (tuning.evaluations(0, BLOCK) + BLOCK)


def needs_round(context: Context, warmup: Warmup) -> bool:
    """Go on until warm-up has taken as long as even a perfect atlas could save."""
    charting, plan = warmup.charting, context.plan
    if charting is None or charting.is_settled or charting.num_rounds >= plan.charting.max_rounds:
        return False
    if warmup.num_thaws and charting.has_grown:
        # Sampling has shown that these rounds understate the cost, and a growing atlas still misses mass.
        return True
    spent = (context.inherited(warmup) + warmup.charting_cost + round_cost(context, warmup)) * (
        1 + plan.free_chains / len(charting.chains.logdensity)
    )
    # The host's time on chains that are few only for R-hat's sake is not worth evaluations.
    overhead = plan.free_chains / max(plan.num_sampling, short_chains(context.budget, plan.num_chains))
    saving = context.budget.expected_ess * (charting.cost - LEAST_COST) * (1 + overhead)
    if charting.num_calm > 0:
        # A calm round showed no gain, so what is left is within its noise.
        saving *= VISIBLE_SAVING
    elif charting.has_grown:
        # While an atlas needs more charts, chains stick in rare places, and a short round understates the
        # cost. The more chains it had, the rarer a place must be to have escaped them.
        saving *= np.clip(FEW_CHAINS / len(charting.chains.logdensity), VISIBLE_SAVING, 1) / VISIBLE_SAVING
    return bool(spent < saving)


def run_round(context: Context, warmup: Warmup) -> Warmup:
    plan, density, before = context.plan.charting, context.density, context.density.meter.num_evaluations
    charting = _widened(context.plan, warmup.atlas)
    if (plan.is_one_to_a_mode or charting.charts.symmetry is not None) and charting.num_rounds == 0:
        charting = placed(context.generator(Stream.PLACES), density, charting)
    swept = tuning_sweep(context, (Stream.ROUNDS, warmup.num_sweeps), charting, round_tuning(plan, charting))
    learnt = learn(plan, density, charting, swept)[0]
    warmup = warmup._replace(charting=learnt if density.has_scores else guarded(plan, learnt))
    pool = pooled(plan, swept.trace)
    if leaves_modes_to_blocks(context, warmup):
        warmup = with_highest_charted(context, warmup, *pool[:2])
    elif warmup.survey.num_waves > 0 and len(warmup.peaks.heights) > 1:
        warmup = with_regions(warmup, pool.points)
        warmup = with_charts_restored(warmup, *pool[:2]) if plan.is_one_to_a_mode else warmup
    if wants_reparameterisation(context, warmup):
        warmup = reparameterise(context, warmup, pool.points)
    elif wants_factoring(context, warmup):
        warmup = factor(context, warmup, pool.points, pool.logdensity)
    spent = warmup.charting_cost + density.meter.num_evaluations - before
    # What is still to come is too uncertain to count, and a new reparameterisation would compile again.
    is_long = warmup.is_long or is_worth_compiling(spent, len(charting.chains.logdensity))
    return warmup._replace(
        num_sweeps=warmup.num_sweeps + 1,
        charting_cost=spent,
        is_long=is_long,
        waves_charted=warmup.survey.num_waves,
    )
