"""The sizes of the default in lockstep, where none can change as it goes."""

import dataclasses
import math

from jaxscout._numerics.backend import is_accelerated
from jaxscout._plan.budget import BATCH_OPERATIONS, Budget
from jaxscout._plan.charting import BLOCK
from jaxscout._plan.sizes import LANES, AtlasPlan, plan_atlas

# Fewer data sets are done one by one sooner than their programs would compile.
LEAST_SETS = 8
# Batches in a chunk. Those of its sets that need another sweep are packed into fewer.
BATCHES_IN_A_CHUNK = 8
# A set that needs more charts, steps or rounds, or more draws for each effective one, runs alone.
_MOST_CHARTS, _MOST_LEAPFROG_STEPS, _MOST_ROUNDS, LONGEST_IN_LOCKSTEP = 32, 8, 10, 16
# The share of the mass that only divergent moves would reach. No review follows, so it is strict.
MOST_DIVERGENT = 0.002
# The numbers in a fit of all the charts of a batch: on a CPU, and on an accelerator.
_FITTING_ENTRIES = 2**22, 2**27


def plan_pure(dim: int, effort: float, budget: Budget) -> AtlasPlan:
    """The host adds chains as charts grow, so here there are enough from the first."""
    plan = plan_atlas(dim, effort, budget=budget)
    num_chains = max(plan.charting.num_chains, min(LANES, plan.charting.max_chains))
    return dataclasses.replace(plan, charting=dataclasses.replace(plan.charting, num_chains=num_chains))


def plan_side_by_side(plan: AtlasPlan, num_chains: int, num_warmup: int | None, budget: Budget) -> AtlasPlan:
    """From that of a set's own run. Every set pays for the room, and waits for the longest trajectory."""
    num_rounds = _MOST_ROUNDS if num_warmup is None else min(max(-(-num_warmup // BLOCK), 1), _MOST_ROUNDS)
    wave = plan.wave_within(plan.least_search * 2 / 3, budget.cap)
    # An annealing takes about a tenth of its most stages. Traced, nothing can stop one that takes them all.
    allowed = min(plan.least_search / 3, budget.cap / 40)
    annealings = (smc.within(allowed, smc.max_stages / 10, LANES) for smc in plan.cross_checks[:1])
    return dataclasses.replace(
        plan,
        survey=dataclasses.replace(wave, capacity=min(wave.capacity, _MOST_CHARTS)),
        cross_checks=tuple(filter(None, annealings)),
        charting=dataclasses.replace(
            plan.charting,
            num_chains=max(num_chains, plan.charting.num_chains),
            max_leapfrog_steps=_MOST_LEAPFROG_STEPS,
            max_rounds=num_rounds,
            # No host is there to take time of its own.
            free_chains=0,
            worth_of_a_draw=budget.expected_ess,
        ),
    )


def sets_in_a_batch(plan: AtlasPlan, dim: int, operations: float, most_points: int) -> int:
    """Or 0, if the `most_points` that fit in memory are too few for one set."""
    num_chains, fitted = plan.charting.num_chains, 2 * plan.survey.num_fit_pairs + 1
    num_pooled = min(num_chains * BLOCK, plan.charting.pool_size)
    widest = max(plan.survey.num_scouts, fitted, 2 * num_chains)
    most = min(
        most_points / widest, _FITTING_ENTRIES[is_accelerated()] / (num_pooled * dim * plan.survey.capacity)
    )
    if not is_accelerated():
        # A set that has finished a loop is still evaluated until the last one has.
        most = min(most, BATCH_OPERATIONS / (operations * widest))
    return 2 ** int(math.log2(max(most, 1))) * (most_points >= widest)
