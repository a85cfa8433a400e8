"""Charting in lockstep: the host's fit and tuning, around a fixed number of chains."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxscout._atlas.fitting.round import is_confined, learn
from jaxscout._atlas.fitting.state import Charting, open_charting
from jaxscout._atlas.sweep import Sweep
from jaxscout._density.batching import BatchDensity
from jaxscout._lockstep.moves import Moves, sweep, sweep_evaluations
from jaxscout._lockstep.survey import NUM_SURVEY_KEYS
from jaxscout._numerics.noise import Counter
from jaxscout._plan.charting import CONFIRMING_ROUNDS, LEAST_COST, VISIBLE_SAVING
from jaxscout._plan.sizes import ChartingPlan
from jaxscout._search.peaks import Peaks
from jaxscout.base import Array, Numeric


class Rounds(NamedTuple):
    """`num_evaluations` are those of the rounds alone."""

    charting: Charting
    num_evaluations: Numeric

    def is_done(self, target_ess: Numeric | None) -> Numeric:
        """Settled; or, for a `target_ess`, as dear already as even a perfect atlas could repay.

        A short round understates the cost of a draw, so the saving is taken generously.
        """
        charting = self.charting
        if target_ess is None:
            return charting.is_settled
        saving = target_ess * (charting.cost - LEAST_COST) / VISIBLE_SAVING
        return charting.is_settled | (charting.num_rounds > CONFIRMING_ROUNDS) & (
            self.num_evaluations > saving
        )


def open_rounds(plan: ChartingPlan, peaks: Peaks) -> Rounds:
    """Light modes get chains too, which show up if they cannot leave. Low-rank masses are too rough."""
    charts = peaks.as_charts(power=0 if plan.is_one_to_a_mode else 0.5)
    return Rounds(
        open_charting(plan, charts, peaks.locations[peaks.heaviest]), jnp.zeros((), charts.means.dtype)
    )


def next_sweep(
    rng_key: Counter, plan: ChartingPlan, density: BatchDensity, charting: Charting, num_blocks: Numeric = -1
) -> Sweep:
    """That of the next round; or else a block of draws, after `num_blocks` of them."""
    is_tuning = num_blocks < 0
    moves = Moves(
        is_tuning, charting.num_rounds == 0, jnp.logical_not(is_tuning & is_confined(plan, charting))
    )
    key = rng_key.after(NUM_SURVEY_KEYS + charting.num_rounds + num_blocks + 1)
    return sweep(key, density, charting.charts, charting.tuning, charting.chains, moves)


def after_round(plan: ChartingPlan, density: BatchDensity, rounds: Rounds, swept: Sweep) -> Rounds:
    charting, fitting = learn(plan, density, rounds.charting, swept)
    spent: Array = plan.num_chains * sweep_evaluations(swept.tuning).astype(rounds.num_evaluations.dtype)
    return Rounds(charting, rounds.num_evaluations + fitting + spent)
