"""How fast the chains mix, the length of a trajectory, and the one rule that shares the work among moves."""

import itertools
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxscout._moves.block_jump import BLOCK_JUMPS
from jaxscout._moves.chains import Move, Tuning
from jaxscout._moves.local import WALK
from jaxscout._moves.step import num_made
from jaxscout._moves.sweep import Sweep
from jaxscout._numerics.arrays import matmul
from jaxscout._numerics.backend import put, xp
from jaxscout._plan.charting import (
    BLOCK,
    ENOUGH_MOVES,
    FEW_JUMPS,
    LEAST_LEAPFROG_STEPS,
    MAX_STICKINESS,
    STEP_SIZE_RANGE,
    TARGET_ENERGY_RATE,
)
from jaxscout._plan.sizes import ChartingPlan
from jaxscout.base import Array, Numeric

# A correlation below this could be chance.
_CLEAR_CORRELATION = 0.3
_LAGS = (1, 2, 4, 8, 16)
# In steps. A correlation time this long counts as doubling the cost, since a round could not measure it.
_LONG_TIME = 4 * BLOCK
# What one round may multiply a trajectory's length by. Too long a one costs in proportion, but too short a
# one by the square.
_LENGTH_CHANGES = (0.8, 3.0)
# The longest of the lengths that average a quarter of a Gaussian's orbit, or a little more.
_QUARTER_ORBIT = 2.3
# No trajectory costs more than this many accepted jumps. On steps and plateaus it would grow for ever.
_JUMPS_PER_TRAJECTORY = 24


class Mixing(NamedTuple):
    """What a round measured, with a row for each move.

    Attributes:
        correlation_time: the steps for each effective draw of the slowest coordinate.
        stickiness: as `stickiness`.
        num_made: (move,), for all chains together, and `shares` for one chain in one step.
        acceptance, rates: (move,), the means of the acceptance and of the proposals' own rate.
        gains: (move, d), 1 less each coordinate's correlation across one proposal.
        elasticities: (move, d), the slope of each gain's logarithm in that of the move's length.
    """

    correlation_time: Array
    stickiness: Array
    num_made: Array
    shares: Array
    acceptance: Array
    rates: Array
    gains: Array
    elasticities: Array


def correlation_time(features: Numeric) -> Array:
    """The steps for each effective draw of the slowest coordinate, roughly, from (step, d, chain)."""
    features = features[..., :128]
    variances, is_clear = features.var(axis=(0, 2)), True
    times = xp.ones_like(variances)
    for lag in (lag for lag in _LAGS if lag < len(features)):
        moved = xp.mean((features[lag:] - features[:-lag]) ** 2, axis=(0, 2)) / (2 * variances + 1e-30)
        correlation = xp.clip(1 - moved, 0, 0.999)
        # A longer lag counts only while every shorter one has shown a correlation too.
        is_clear &= correlation > _CLEAR_CORRELATION
        times = xp.maximum(times, (is_clear | (lag == 1)) * lag * (1 + correlation) / (1 - correlation))
    return times.max()


def measure_mixing(moves: tuple[Move, ...], swept: Sweep, features: Array, stickiness: Array) -> Mixing:
    """From a sweep that was tuning, and the `features` (step, d, chain) of its draws."""
    (num_steps, _, count), (squares, slopes) = features.shape, swept.tally.travel.swapaxes(0, 1)
    made = xp.array([num_made(move, swept.tuning, 0, num_steps) for move in moves], features.dtype)
    acceptance, rates = swept.tally.rates.mean(axis=2).T / xp.maximum(made, 1)
    features, tiny = features[num_steps // 8 :], xp.finfo(features.dtype).tiny
    gains = squares / xp.maximum(made, 1)[:, None] / (2 * features.var(axis=(0, 2)) + tiny)
    return Mixing(
        correlation_time(features),
        stickiness,
        made * count,
        made / num_steps,
        acceptance,
        rates,
        gains,
        slopes / (squares + tiny),
    )


def _with_trajectory(plan: ChartingPlan, tuning: Tuning, mixing: Mixing) -> Tuning:
    """Lengthen it while the slowest coordinates' effective draws rise faster than its cost.

    As in ChEES (Hoffman, Radul and Sountsov, 2021), the last velocity tells how a jump grows with length. The
    rejections grow with the square of the step, so they tell how long a step could have been.
    """
    # A coordinate that the trajectory holds still has no say.
    own = xp.where(mixing.gains[1] == 0, 1, mixing.gains[1])
    gains, steps = xp.clip(own, 1e-6, 1), tuning.num_leapfrog_steps
    # A proposal gives gain / (2 - gain) effective draws.
    weights = ((2 - gains) / gains) ** 2
    elasticity = xp.sum(weights / weights.sum() * mixing.elasticities[1] * 2 / (2 - gains))
    trust = xp.minimum(mixing.num_made[1] / ENOUGH_MOVES * 4, 1) ** 0.5
    change = xp.nan_to_num(xp.exp(trust * (elasticity - steps / (steps + 1))), nan=1)
    # A jump grows no faster than its trajectory, and gains nothing once the draws are uncorrelated.
    # The least of many gains errs low, and rejections are no fault of the length.
    least = own.min() * (1 + xp.sqrt(4 * math.log(len(gains) + 1) / (mixing.num_made[1] + 1)))
    longest = xp.minimum(xp.maximum(least / (mixing.acceptance[1] + 1e-9), 1e-6) ** -0.5, _LENGTH_CHANGES[1])
    length = steps * tuning.step_size * xp.maximum(xp.minimum(change, longest), _LENGTH_CHANGES[0])

    spare = xp.sqrt((1 - TARGET_ENERGY_RATE) / xp.maximum(1 - mixing.rates[1], 1e-3))
    step_size = xp.minimum(tuning.step_size * xp.clip(spare, 1, 2), STEP_SIZE_RANGE[1])
    length = xp.maximum(length, xp.minimum(LEAST_LEAPFROG_STEPS * step_size, _QUARTER_ORBIT))
    most = xp.minimum(_JUMPS_PER_TRAJECTORY // (mixing.acceptance[0] + 1e-9), plan.max_leapfrog_steps)
    steps = xp.clip(xp.round(length / step_size), LEAST_LEAPFROG_STEPS, most)
    return tuning._replace(step_size=xp.minimum(step_size, length / steps), num_leapfrog_steps=steps)


def _shares(
    plan: ChartingPlan, moves: tuple[Move, ...], tuning: Tuning, mixing: Mixing, limits: Array
) -> Array:
    """Each move's proposals in a step, within its `limits` (2, move), that make an effective draw cheapest.

    A coordinate's correlation decays by ``-log(1 - gain)`` with each proposal. If a step's decays add up to
    ``a`` for the slowest, an effective draw takes ``coth(a / 2)`` steps.
    """
    decays = -xp.log1p(-xp.clip(mixing.gains, 1e-9, 0.95))
    # Jumps do far less for a chain that is stuck than they do on average.
    decays = put(decays, 0, decays[0] * _jump_quality(mixing) / (mixing.acceptance[0] + 1e-9))
    prices = xp.array([move.cost(tuning) for move in moves], decays.dtype)
    grid = np.array([*itertools.product(*(move.shares or (0,) for move in moves))], decays.dtype)
    tried = xp.concatenate([mixing.shares[None], grid])
    times = 1 / xp.tanh(matmul(tried, decays).min(axis=1) / 2)
    # One proposal cannot show a slow drift beneath a fast one, but the round's own correlation time does.
    times = times[1:] * xp.maximum(mixing.correlation_time / times[0], 1)
    costs = times * (matmul(grid, prices) + plan.step_overhead) * (1 + times / _LONG_TIME)
    is_allowed = xp.all((grid >= limits[0]) & (grid <= limits[1]), axis=1)
    return xp.asarray(grid)[xp.argmin(xp.where(is_allowed, xp.nan_to_num(costs), xp.inf))]


def _jump_quality(mixing: Mixing) -> Array:
    return xp.minimum(mixing.acceptance[0], (1 + MAX_STICKINESS) / 2 / mixing.stickiness)


def retune(
    plan: ChartingPlan, moves: tuple[Move, ...], tuning: Tuning, mixing: Mixing, lacks_mass: bool = False
) -> Tuning:
    """The tuning for the next round, from that of the last. Its counts are integers."""
    tuned = _with_trajectory(plan, tuning, mixing) if moves[1] is not WALK else tuning
    limits = xp.array([[0.0], [np.inf]]) + xp.zeros(len(moves))
    # Local moves free the chains that jumps leave stuck, so they have a floor that follows the chance of two
    # rejections in a row. As in Stan's windows, their work at most doubles from one round to the next.
    most = xp.minimum(2 * mixing.shares[1] * moves[1].cost(tuning), plan.max_leapfrog_steps) / moves[1].cost(
        tuned
    )
    limits = put(
        limits,
        np.s_[:, 1],
        xp.array([xp.minimum(plan.local_floor * (1 - _jump_quality(mixing)) ** 2, 1), xp.maximum(most, 1)]),
    )
    if BLOCK_JUMPS in moves:
        # Mixing among the modes that are charted says nothing of those that only block jumps reach.
        index = moves.index(BLOCK_JUMPS)
        least = 0.5 * (lacks_mass and mixing.acceptance[index] > FEW_JUMPS)
        limits = put(
            limits, np.s_[:, index], [least, max(plan.max_leapfrog_steps / tuning.block_evaluations, 1)]
        )
    for move, share in zip(moves, _shares(plan, moves, tuning, mixing, limits), strict=True):
        tuned = move.with_share(tuned, share)
    if tuned.num_strides is not None:
        # A stride's gain is hidden by the free move within the cells. Equal work is at worst twice too much.
        local = moves[1].cost(tuned) * tuned.num_local_moves // tuned.local_every
        tuned = tuned._replace(num_strides=xp.maximum(local, plan.least_strides))
    return Tuning(tuned.step_size, *jax.tree.map(lambda count: xp.asarray(count, xp.int32), tuned[1:]))
