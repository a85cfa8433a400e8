"""What outlives warm-up, and the states that sampling starts from."""

from typing import NamedTuple

import jax
import numpy as np

from jaxscout._density.staging.devices import to_host
from jaxscout._moves.chains import Chains, Parameters, Tuning
from jaxscout._moves.step import evaluations, moves_of
from jaxscout._plan.budget import is_worth_compiling
from jaxscout._plan.charting import BLOCK
from jaxscout._plan.sizes import LadderPlan
from jaxscout._plan.tempering import LEAST_LADDERS, MAX_MISSING, MAX_STEPS_PER_DRAW
from jaxscout._search.annealing import CrossCheck
from jaxscout._search.survey import Survey
from jaxscout._tempering.ladder import Ladder, LadderSums, Rungs, evaluations_per_pair
from jaxscout._tempering.ladder_tuning import LadderWarmup
from jaxscout._warmup.policy import is_search_cut
from jaxscout._warmup.state import Context, Warmup
from jaxscout.base import Numeric


class FrozenLadder(NamedTuple):
    """Ladders that are `num_families` apart were seeded by one warm ladder."""

    ladder: Ladder
    num_leapfrog_steps: Numeric
    steps_per_draw: Numeric
    log_ratio_guesses: Numeric
    has_jumps: Numeric
    num_families: Numeric

    def evaluations(self, num_chains: int, num_draws: int) -> int:
        num_rungs, num_pairs = (
            len(self.ladder.inverse_temperatures),
            -(-num_draws * int(self.steps_per_draw) // 2),
        )
        per_pair = evaluations_per_pair(num_rungs, int(self.num_leapfrog_steps), bool(self.has_jumps))
        return max(num_chains, LEAST_LADDERS) * num_pairs * per_pair


class Frozen(NamedTuple):
    """The kernel, and what the report and a second warm-up need of the first.

    Warm-up `is_cut_short` if it had not settled. It foretold a `correlation_time`, in steps.
    """

    parameters: Parameters
    tuning: Tuning
    survey: Survey
    cross_check: CrossCheck
    correlation_time: Numeric
    is_cut_short: Numeric = False
    is_long: Numeric = False
    num_stages: Numeric = 0
    num_thaws: Numeric = 0
    tempering: FrozenLadder | None = None
    map_cost: Numeric = 0

    def evaluations(self, has_scores: bool, first_step: int, num_steps: int) -> int:
        """For each chain, with no ladder."""
        return evaluations(
            moves_of(self.parameters, has_scores), jax.tree.map(int, self.tuning), first_step, num_steps
        )


class States(NamedTuple):
    """The atlas's chains; or else the ladders' rungs, with their sums so far."""

    chains: Chains | None = None
    rungs: Rungs | None = None
    sums: LadderSums | None = None


def reliance_on_ladder(check: CrossCheck) -> float:
    """The less of the mass depends on the ladder, the fewer round trips it takes to weigh it."""
    return 1.0 if check.gap else float(np.sqrt(check.missing))


def freeze_ladder(plan: LadderPlan, warm: LadderWarmup, check: CrossCheck) -> FrozenLadder:
    cost = evaluations_per_pair(len(warm.step_sizes), warm.num_leapfrog_steps, has_jumps=True) / 2
    trip_rate = warm.round_trips / (warm.num_rounds * plan.steps_per_round)
    needed = np.ceil(plan.round_trips_per_draw * reliance_on_ladder(check) / max(trip_rate, 1e-9))
    return FrozenLadder(
        ladder=warm.ladder,
        num_leapfrog_steps=warm.num_leapfrog_steps,
        steps_per_draw=np.clip(min(plan.evaluations_per_draw // cost, needed), 1, MAX_STEPS_PER_DRAW).astype(
            int
        ),
        log_ratio_guesses=warm.log_ratio_guesses,
        has_jumps=np.asarray(warm.jump_rate > MAX_MISSING),
        num_families=np.asarray(plan.num_warm),
    )


def freeze(context: Context, warmup: Warmup, is_limited: bool) -> Frozen:
    """The rounds are `is_limited` by the user's `num_warmup`."""
    charting, warm = warmup.atlas, warmup.ladder
    is_limited &= bool(charting.num_rounds >= context.plan.charting.max_rounds)
    is_capped = context.budget.max_evaluations is not None and charting.cost == np.inf
    to_come = context.budget.expected_ess * np.nan_to_num(charting.cost, posinf=0)
    to_come = min(to_come, context.budget.cap - context.meter.num_evaluations)
    frozen = Frozen(
        parameters=charting.parameters,
        tuning=charting.tuning,
        survey=warmup.survey._replace(is_cut=is_search_cut(context, warmup)),
        cross_check=warmup.cross_check,
        correlation_time=charting.cost * BLOCK / charting.evaluations(charting.tuning, BLOCK),
        is_cut_short=(is_limited or is_capped) and not charting.is_settled,
        is_long=context.is_long or is_worth_compiling(to_come, context.plan.num_sampling),
        num_stages=warmup.num_stages,
        num_thaws=warmup.num_thaws,
        map_cost=warmup.retries.map_cost,
        tempering=None if warm is None else freeze_ladder(context.plan.ladder, warm, warmup.cross_check),
    )
    return to_host(frozen)


def first_rungs_of(warm: LadderWarmup, num_chains: int) -> Rungs:
    chosen = np.arange(max(num_chains, LEAST_LADDERS)) % warm.seeds.logdensity.shape[1]
    particles = jax.tree.map(lambda leaf: leaf.take(chosen, axis=-1), warm.seeds)
    return Rungs(particles, np.zeros(particles.logdensity.shape, bool))
