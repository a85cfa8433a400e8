"""Rounds on the host: how many chains and steps each has, and where its sweep runs."""

import jax
import numpy as np

from jaxscout._density.staging.devices import to_host
from jaxscout._mixture.charts import padded
from jaxscout._moves.chains import Chains, Parameters, Tuning
from jaxscout._moves.step import evaluations, moves_of
from jaxscout._moves.sweep import Sweep, draws_per_block, sweep
from jaxscout._numerics.backend import Steps, is_accelerated, like
from jaxscout._numerics.noise import Stream
from jaxscout._plan.budget import power_of_two
from jaxscout._plan.charting import BLOCK, ENOUGH_JUMP_RATE, FEW_JUMPS
from jaxscout._plan.sizes import ChartingPlan
from jaxscout._warmup.rounds import Pool, learn, round_tuning
from jaxscout._warmup.state import Context, Warmup

# The charts that a brief run has room for, where their number seldom grows.
_BRIEF_ROOM = 4


def launch_sweep(
    context: Context,
    path: tuple[int, ...],
    parameters: Parameters,
    tuning: Tuning,
    chains: Chains,
    steps: Steps,
) -> Sweep:
    """For `parameters` that are ready for the device."""
    moves, counts = moves_of(parameters, context.host.has_scores), jax.tree.map(int, tuning)
    cost = len(chains.logdensity) * evaluations(
        moves, counts, int(steps.first), int(steps.num_draws * steps.thin)
    )
    block_size = None if context.is_brief else draws_per_block(int(steps.thin))
    return context.runner(cost).launch(sweep, path, parameters, tuning, chains, steps, cost, block_size)


def for_device(context: Context, parameters: Parameters) -> Parameters:
    """An accelerator's batched products pay for all the spare room. A brief run pays more to compile."""
    if not (context.compiles and is_accelerated()) or (
        context.is_brief and context.plan.charting.grows_freely
    ):
        return parameters
    count = max(int(parameters.charts.num_used), _BRIEF_ROOM * context.is_brief)
    return parameters._replace(charts=padded(parameters.charts, count))


def _round_shape(plan: ChartingPlan, warmup: Warmup) -> tuple[int, int]:
    """A few chains for every chart, and enough to fit as many charts again; and steps that outlast a few
    correlation times, but at most double from round to round.
    """
    charting = warmup.atlas
    num_charts = int(charting.charts.num_used)
    needed = num_charts * max(4, plan.grows_freely * 2 * plan.draws_per_chart / BLOCK)
    is_poor = charting.num_rounds > 0 and charting.jump_rate < ENOUGH_JUMP_RATE
    if is_poor and (warmup.survey.num_waves > 0 or charting.chains.scores is None):
        # The rare places that a poor atlas misses show only in many draws. Where charts are dear, only as
        # many chains join as could fit the next ones.
        may_grow = charting.jump_rate > FEW_JUMPS / 2 and not plan.is_one_to_a_mode
        most = np.inf if plan.grows_freely else may_grow * 3 * num_charts * plan.draws_per_chart / BLOCK
        needed = max(needed, min(plan.free_chains, most))
    needed *= not charting.parameters.coordinates.is_crossed
    num_chains = max(power_of_two(needed, 1, plan.max_chains), len(charting.chains.logdensity))
    time = charting.cost * BLOCK / charting.evaluations(round_tuning(plan, charting), BLOCK)
    wanted = min(4 * time, plan.least_steps << int(charting.num_rounds))
    if charting.growth.has_grown or (charting.num_rounds == 1 and is_poor):
        # What a poor atlas lacks shows only once the chains have had time to find it.
        wanted = BLOCK
    return num_chains, power_of_two(wanted, plan.least_steps, BLOCK)


def round_cost(context: Context, warmup: Warmup) -> int:
    charting, plan = warmup.atlas, context.plan.charting
    num_chains, num_steps = _round_shape(plan, warmup)
    return num_chains * int(charting.evaluations(round_tuning(plan, charting), num_steps))


def run_round(context: Context, warmup: Warmup) -> tuple[Warmup, Pool]:
    plan, charting = context.plan.charting, warmup.atlas
    num_chains, num_steps = _round_shape(plan, warmup)
    charting = charting._replace(
        chains=charting.chains.take(np.arange(num_chains) % len(charting.chains.logdensity))
    )
    tuning = like(charting.tuning, round_tuning(plan, charting))
    # Each round's blocks have shapes of their own, and would be compiled afresh.
    context = context._replace(is_long=context.is_long and charting.parameters.factored is None)
    arguments = (
        for_device(context, charting.parameters),
        tuning,
        charting.chains,
        Steps(0, num_steps, 1, True),
    )
    swept = to_host(launch_sweep(context, (Stream.WARMUP, warmup.num_stages, 0), *arguments))
    learnt, pool = learn(plan, charting, swept, num_steps, warmup.lacks_mass(context.plan))
    if not context.host.has_scores:
        # A refitted atlas may have drawn in its tails.
        warmup = warmup._replace(cross_check=warmup.cross_check._replace(is_due=True))
    return warmup._replace(charting=learnt, num_rounds=warmup.num_rounds + 1), pool
