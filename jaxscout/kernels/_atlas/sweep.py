"""A block of atlas steps on a batch of chains. Warm-up and sampling share its one compilation."""

from typing import NamedTuple

import jax

from jaxscout._backend import cond, fori_loop, put_rows, xp
from jaxscout._problem.host import Density
from jaxscout.base import Array, Numeric
from jaxscout.kernels._atlas.charts import Charts
from jaxscout.kernels._atlas.moves import Chains, Tuning, advance

BLOCK = 32
_TARGET_ENERGY_RATE, _TARGET_WALK_RATE = 0.8, 0.3
_STEP_SIZE_RANGE = (1e-4, 4.0)
# This many chains measure the acceptance well enough for a gain this bold.
_ENOUGH_CHAINS, _STEP_SIZE_GAIN = 64, 1.5
# The gain falls after this many moves, or the last one's luck would set the step for good.
_BOLD_MOVES = 8


class Trace(NamedTuple):
    """Fields of `Chains` and `Tally` for up to `BLOCK` draws, along a leading axis."""

    points: Array
    logdensity: Array
    log_atlas: Array
    jump_log_weight: Array
    is_accepted: Array
    is_nan: Array


class Totals(NamedTuple):
    """Counts over a sweep, and sums for each chain."""

    num_jumps: Array
    num_local_moves: Array
    jump_rate: Array
    local_rate: Array
    travel: Array
    num_nan: Array
    is_infinite: Array


class Sweep(NamedTuple):
    chains: Chains
    tuning: Tuning
    trace: Trace
    totals: Totals

    @property
    def evaluations_per_chain(self) -> Array:
        return self.totals.num_jumps + self.totals.num_local_moves * (self.tuning.num_leapfrog_steps + 1)


def sweep(
    rng_key: Array,
    density: Density,
    charts: Charts,
    tuning: Tuning,
    chains: Chains,
    first_step: Numeric,
    num_draws: Numeric,
    thin: Numeric,
    is_tuning: Numeric,
) -> Sweep:
    """Take ``num_draws * thin`` steps. While `is_tuning`, the step size follows the pooled acceptance."""
    given = tuning

    def step(index: Array, current: Sweep) -> Sweep:
        # The counts stay out of the loop's carry, where static ones would become traced.
        chains, (step_size, *_), trace, totals = current
        tuning = given._replace(step_size=step_size)
        first_move = totals.num_jumps + totals.num_local_moves
        chains, tally = advance(
            rng_key, density, charts, tuning, chains, first_step + index, first_move, is_tuning
        )
        num_local = tuning.num_moves(first_step + index) - tuning.num_jumps

        def tuned_step_size() -> Array:
            wanted = _TARGET_ENERGY_RATE if density.has_scores else _TARGET_WALK_RATE
            gain = _STEP_SIZE_GAIN * min(len(tally.energy_rate) / _ENOUGH_CHAINS, 1) ** 0.5
            gain = gain / (1 + totals.num_local_moves.astype(tuning.step_size.dtype) / _BOLD_MOVES)
            excess = tally.energy_rate.mean() / num_local - wanted
            return xp.clip(tuning.step_size * xp.exp(gain * excess), *_STEP_SIZE_RANGE)

        is_tuned = is_tuning is not False and is_tuning & (num_local > 0)
        step_size = cond(is_tuned, tuned_step_size, lambda: tuning.step_size)
        row = Trace(*chains, tally.jump_log_weight, tally.is_accepted, tally.is_nan)
        added = Totals(
            num_jumps=tuning.num_jumps,
            num_local_moves=num_local,
            jump_rate=tally.jump_rate,
            local_rate=tally.local_rate,
            travel=tally.travel,
            num_nan=tally.is_nan,
            is_infinite=tally.is_infinite,
        )
        return Sweep(
            chains,
            tuning._replace(step_size=step_size),
            put_rows(trace, index // thin, row),
            jax.tree.map(xp.add, totals, added),
        )

    zeros, no = xp.zeros_like(chains.logdensity), xp.zeros(chains.logdensity.shape, bool)
    none = xp.zeros((), xp.int32)
    trace = jax.tree.map(
        lambda leaf: xp.zeros((BLOCK, *leaf.shape), leaf.dtype), Trace(*chains, zeros, no, no)
    )
    totals = Totals(
        num_jumps=none,
        num_local_moves=none,
        jump_rate=zeros,
        local_rate=zeros,
        travel=xp.zeros((2, len(chains.points)), zeros.dtype),
        num_nan=zeros.astype(xp.int32),
        is_infinite=no,
    )
    start = Sweep(density.placement.spread(chains), tuning, density.placement.spread(trace), totals)
    return density.placement.gather(fori_loop(num_draws * thin, step, start))
