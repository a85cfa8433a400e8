"""A block of steps on a batch of chains: in warm-up and in sampling, on the host, compiled or in lockstep."""

from typing import Any, NamedTuple

import jax

from jaxscout._density.host import Density
from jaxscout._mixture.distribution import log_mixture
from jaxscout._moves.chains import Chains, Parameters, Tuning
from jaxscout._moves.local import WALK
from jaxscout._moves.step import Ruler, Tally, advance, moves_of, num_made
from jaxscout._numerics.arrays import quotient
from jaxscout._numerics.backend import Steps, cond, fori_loop, put_rows, xp
from jaxscout._numerics.noise import fold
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
    """Up to `BLOCK` draws along a leading axis, with ``log p - log q`` at each one's last proposed jump."""

    chains: Chains
    jump_log_weight: Array
    is_accepted: Array
    is_nan: Array
    is_divergent: Array


class Sweep(NamedTuple):
    chains: Chains
    tuning: Tuning
    trace: Trace
    tally: Tally
    num_nan_steps: Array


def draws_per_block(thin: int) -> int:
    return max(BLOCK // thin, 1)


def _tuned_step_size(
    given: Tuning, is_trajectory: bool, step_size: Array, latest: Tally, jump_rate: Array, num_moves: Array
) -> Array:
    """The log step size follows the acceptance's excess over its target (Robbins and Monro, 1951).

    A trajectory's step never rises above the one that was `given`, which was chosen with its length.
    """
    rates = latest.rates[1, 1] / given.num_local_moves
    gain = (
        _STEP_SIZE_GAIN
        * min(_BOLD_MOVES * len(rates) / ENOUGH_MOVES, 1) ** 0.5
        / (1 + num_moves / _BOLD_MOVES)
    )
    step_size = step_size * xp.exp(
        gain * (rates.mean() - (TARGET_ENERGY_RATE if is_trajectory else TARGET_WALK_RATE))
    )
    # Where jumps work the charts have the scale right, and what spoils a step is a cliff or a neck.
    least = xp.clip(jump_rate, STEP_SIZE_RANGE[0], TRUSTED_STEP_SIZE)
    return xp.minimum(xp.maximum(step_size, least), given.step_size if is_trajectory else STEP_SIZE_RANGE[1])


def sweep(
    rng_key: Any, density: Density, parameters: Parameters, tuning: Tuning, chains: Chains, steps: Steps
) -> Sweep:
    """Take the `steps`. While they are tuning, the step size adapts, and each move's travel is measured."""
    given, (first_step, num_draws, thin, is_tuning) = tuning, steps
    moves = moves_of(parameters, density.has_scores)
    ruler = None if is_tuning is False else Ruler.of(parameters.charts)

    def kept(chains: Chains) -> Chains:
        """Only a fit reads the scores of the draws."""
        return chains._replace(scores=None) if is_tuning is False else chains

    def step(index: Numeric, now: Sweep) -> Sweep:
        # The counts stay out of the loop's carry, where static ones would become traced.
        tuning, number = given._replace(step_size=now.tuning.step_size), first_step + index
        chains, latest, log_weight = advance(
            fold(rng_key, index), density, parameters, tuning, now.chains, number, ruler, is_tuning
        )
        tally = Tally(*map(xp.add, now.tally, latest))

        def tuned() -> Array:
            num_jumps, num_local = (num_made(move, given, first_step, index + 1) for move in moves[:2])
            jump_rate = tally.rates[0, 0].mean() / xp.maximum(num_jumps, 1)
            step_size = _tuned_step_size(
                given, moves[1] is not WALK, tuning.step_size, latest, jump_rate, num_local
            )
            return step_size.astype(tuning.step_size.dtype)

        is_tuned = is_tuning is not False and is_tuning & (num_made(moves[1], given, number, 1) > 0)
        is_accepted, is_nan, _, is_divergent = latest.flags > 0
        row = Trace(kept(chains), log_weight, is_accepted, is_nan, is_divergent)
        return Sweep(
            chains,
            tuning._replace(step_size=cond(is_tuned, tuned, lambda: tuning.step_size)),
            put_rows(now.trace, quotient(index, thin), row),
            tally,
            now.num_nan_steps + is_nan,
        )

    chains = chains._replace(log_atlas=log_mixture(parameters.charts, chains.points))
    no, spread = xp.zeros(chains.logdensity.shape, bool), density.placement.spread
    row = Trace(kept(chains), chains.logdensity, no, no, no)
    trace = jax.tree.map(lambda leaf: xp.zeros((BLOCK, *leaf.shape), leaf.dtype), row)
    start = Sweep(spread(chains), tuning, spread(trace), Tally.blank(len(moves), chains), no.astype(xp.int32))
    swept = fori_loop(num_draws * thin, step, start)
    return density.placement.gather(swept._replace(chains=swept.chains._replace(log_atlas=None)))
