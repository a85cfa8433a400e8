"""A block of atlas steps on a batch of chains. Warm-up and sampling share its one compilation."""

from typing import NamedTuple

import jax

from jaxscout._atlas.chains import Chains, Tuning
from jaxscout._atlas.charts import Charts
from jaxscout._atlas.step import MoveSums, advance, blank_stats
from jaxscout._density.host import Density
from jaxscout._numerics.arrays import quotient
from jaxscout._numerics.backend import cond, fori_loop, put_rows, xp
from jaxscout._numerics.steps import Steps
from jaxscout._plan.charting import (
    BLOCK,
    ENOUGH_MOVES,
    STEP_SIZE_RANGE,
    TARGET_ENERGY_RATE,
    TARGET_WALK_RATE,
    TRUSTED_STEP_SIZE,
)
from jaxscout.base import Array, Numeric

# The gain is about one over the acceptance's slope in the log step. After a few moves it falls as 1 / n, so
# that the step averages them all.
_STEP_SIZE_GAIN, _BOLD_MOVES = 1.5, 8


class Trace(NamedTuple):
    """Fields of `Chains` and `StepStats` for up to `BLOCK` draws, along a leading axis."""

    points: Array
    logdensity: Array
    log_atlas: Array
    jump_log_weight: Array
    is_accepted: Array
    is_nan: Array
    is_divergent: Array


class Totals(NamedTuple):
    """Counts over a sweep, and the sums of its tallies."""

    num_jumps: Array
    num_local_moves: Array
    num_nan_steps: Array
    stacked_sums: Numeric
    travel: Array

    @property
    def sums(self) -> MoveSums:
        return MoveSums(*self.stacked_sums)

    @property
    def jump_rate(self) -> Array:
        return self.sums.jump_rate.mean() / xp.maximum(self.num_jumps, 1)

    @property
    def local_rate(self) -> Array:
        return self.sums.local_rate.mean() / xp.maximum(self.num_local_moves, 1)


class Sweep(NamedTuple):
    chains: Chains
    tuning: Tuning
    trace: Trace
    totals: Totals

    @property
    def evaluations_per_chain(self) -> Array:
        """In a round."""
        by_blocks = 0 if self.tuning.block_evaluations is None else BLOCK * self.tuning.block_evaluations
        return (
            by_blocks
            + self.totals.num_jumps
            + self.totals.num_local_moves * (self.tuning.num_leapfrog_steps + 1)
        )


def draws_per_block(thin: int) -> int:
    return max(BLOCK // thin, 1)


def tuned_step_size(step_size: Array, excess: Array, num_chains: int, num_moves: Array) -> Array:
    """The log step size follows the acceptance's `excess` over its target (Robbins and Monro, 1951)."""
    gain = _STEP_SIZE_GAIN * min(_BOLD_MOVES * num_chains / ENOUGH_MOVES, 1) ** 0.5
    gain = gain / (1 + num_moves.astype(step_size.dtype) / _BOLD_MOVES)
    return xp.clip(step_size * xp.exp(gain * excess), *STEP_SIZE_RANGE)


def sweep(
    rng_key: Numeric,
    density: Density,
    charts: Charts,
    tuning: Tuning,
    chains: Chains,
    steps: Steps,
) -> Sweep:
    """The step size adapts while the `steps` are tuning."""
    given, (first_step, num_draws, thin, is_tuning) = tuning, steps

    def step(index: Numeric, current: Sweep) -> Sweep:
        # The counts stay out of the loop's carry, where static ones would become traced.
        chains, (step_size, *_), trace, totals = current
        tuning = given._replace(step_size=step_size)
        first_move = totals.num_jumps + totals.num_local_moves + index * (charts.factored is not None)
        chains, stats = advance(
            rng_key, density, charts, tuning, chains, first_step + index, first_move, is_tuning
        )
        num_local = tuning.num_moves(first_step + index) - tuning.num_jumps
        sums = MoveSums(*stats.sums)

        def tuned() -> Array:
            wanted = TARGET_ENERGY_RATE if density.has_scores else TARGET_WALK_RATE
            excess = sums.energy_rate.mean() / num_local - wanted
            tuned = tuned_step_size(step_size, excess, len(sums.energy_rate), totals.num_local_moves)
            # Where jumps work the charts have the scale right, and what spoils a step is a cliff or a neck.
            return xp.maximum(tuned, xp.minimum(totals.jump_rate, TRUSTED_STEP_SIZE))

        is_tuned = is_tuning is not False and is_tuning & (num_local > 0)
        new_size = cond(is_tuned, tuned, lambda: step_size)
        row = Trace(
            *chains, stats.jump_log_weight, sums.num_accepted > 0, sums.num_nan > 0, sums.num_divergent > 0
        )
        added = Totals(tuning.num_jumps, num_local, row.is_nan, stats.sums, stats.travel)
        return Sweep(
            chains,
            tuning._replace(step_size=new_size),
            put_rows(trace, quotient(index, thin), row),
            jax.tree.map(xp.add, totals, added),
        )

    zeros, no = xp.zeros_like(chains.logdensity), xp.zeros(chains.logdensity.shape, bool)
    none = xp.zeros((), xp.int32)
    trace = jax.tree.map(
        lambda leaf: xp.zeros((BLOCK, *leaf.shape), leaf.dtype), Trace(*chains, zeros, no, no, no)
    )
    totals = Totals(none, none, zeros.astype(xp.int32), *blank_stats(chains)[:2])
    start = Sweep(density.placement.spread(chains), tuning, density.placement.spread(trace), totals)
    return density.placement.gather(fori_loop(num_draws * thin, step, start))
