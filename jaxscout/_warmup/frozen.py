"""What outlives warm-up, and the states that sampling starts from."""

from typing import NamedTuple

import jax
import numpy as np

from jaxscout._atlas.chains import Chains, Tuning
from jaxscout._atlas.charts import Charts
from jaxscout._atlas.fitting.state import Charting
from jaxscout._atlas.mixture import log_mixture
from jaxscout._atlas.reparameterisation.layers import Reparameterisation
from jaxscout._density.staging.devices import to_host
from jaxscout._plan.budget import is_worth_compiling
from jaxscout._plan.charting import BLOCK
from jaxscout._plan.sizes import LadderPlan
from jaxscout._plan.tempering import LEAST_LADDERS, MAX_MISSING, MAX_STEPS_PER_DRAW
from jaxscout._search.peaks import Peaks
from jaxscout._search.stopping import Survey
from jaxscout._tempering.ladder import Ladder, LadderSums, Rungs, evaluations_per_pair
from jaxscout._tempering.ladder_tuning import LadderWarmup
from jaxscout._warmup.policy import is_search_cut
from jaxscout._warmup.state import Context, CrossCheck, Warmup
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
    """The fields of `Warmup` that the report needs, and the kernel.

    Warm-up `is_cut_short` if it had not settled. It foretold a `correlation_time`, in steps.
    """

    peaks: Peaks
    survey: Survey
    cross_check: CrossCheck
    charts: Charts
    tuning: Tuning
    is_cut_short: Numeric
    is_search_cut: Numeric
    is_long: Numeric
    examined: Numeric
    correlation_time: Numeric
    num_sweeps: Numeric
    num_thaws: Numeric
    tempering: FrozenLadder | None = None
    reparameterisation: Reparameterisation = Reparameterisation()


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
    to_come = min(to_come, context.budget.cap - context.density.meter.num_evaluations)
    frozen = Frozen(
        peaks=warmup.peaks,
        survey=warmup.survey,
        cross_check=warmup.cross_check,
        charts=charting.charts,
        tuning=charting.tuning,
        is_cut_short=(is_limited or is_capped) and not charting.is_settled,
        is_search_cut=is_search_cut(context, warmup),
        is_long=warmup.is_long or is_worth_compiling(to_come, context.plan.num_sampling),
        examined=warmup.examined,
        correlation_time=charting.cost * BLOCK / jax.tree.map(int, charting.tuning).evaluations(0, BLOCK),
        num_sweeps=warmup.num_sweeps,
        num_thaws=warmup.num_thaws,
        reparameterisation=warmup.reparameterisation,
        tempering=None if warm is None else freeze_ladder(context.plan.ladder, warm, warmup.cross_check),
    )
    return to_host(frozen)


def first_chains(context: Context, charting: Charting, num_chains: int) -> Chains:
    """Warm-up's, repeated if they are too few."""
    chains = charting.chains
    if charting.num_rounds == 0:
        # The cap left room for no round, and the chains still stand on the heaviest peak.
        heights = context.density.values(chains.points[:, :1]).repeat(len(chains.logdensity))
        chains = Chains(chains.points, heights, log_mixture(charting.charts, chains.points))
    return jax.tree.map(lambda leaf: leaf[..., np.arange(num_chains) % leaf.shape[-1]], chains)


def first_rungs_of(warm: LadderWarmup, num_chains: int) -> Rungs:
    chosen = np.arange(max(num_chains, LEAST_LADDERS)) % warm.seeds.logdensity.shape[1]
    particles = jax.tree.map(lambda leaf: leaf.take(chosen, axis=-1), warm.seeds)
    return Rungs(particles, np.zeros(particles.logdensity.shape, bool))
