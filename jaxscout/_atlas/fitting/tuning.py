"""The mix of moves, and the length of the local one: each gets work by what it gains per evaluation."""

import math

from jaxscout._atlas.chains import Tuning
from jaxscout._atlas.sweep import Sweep
from jaxscout._numerics.backend import xp
from jaxscout._plan.charting import (
    ENOUGH_MOVES,
    FEW_JUMPS,
    JUMPS_PER_TRAJECTORY,
    LEAST_LEAPFROG_STEPS,
    LENGTH_CHANGES,
    LOCAL_MOVES_PER_JUMP,
    MAX_LOCAL_EVERY,
    MAX_STICKINESS,
    UNMOVED_SHARE,
)
from jaxscout._plan.sizes import ChartingPlan
from jaxscout.base import Array, Numeric

# A correlation below this could be chance.
_CLEAR_CORRELATION = 0.3
_LAGS = (1, 2, 4, 8, 16)


def correlation_time(points: Numeric) -> Array:
    """The steps for each effective draw of the slowest coordinate, roughly, from draws (step, d, chain)."""
    points, tiny = points[..., :128], xp.finfo(points.dtype).tiny
    centre = xp.median(points[-1], axis=1, keepdims=True)
    # Like ranks, a bounded function gives heavy tails no special say.
    bounded = xp.tanh(
        (points - centre) / (3 * xp.abs(points[-1] - centre).mean(axis=1, keepdims=True) + tiny)
    )
    variances, times = bounded.var(axis=(0, 2)), []
    for lag in (lag for lag in _LAGS if lag < len(points)):
        moved = xp.mean((bounded[lag:] - bounded[:-lag]) ** 2, axis=(0, 2)) / (2 * variances + 1e-30)
        correlation = xp.clip(1 - moved.min(), 0, 0.999)
        times.append(
            xp.where(
                (lag == 1) | (correlation > _CLEAR_CORRELATION),
                lag * (1 + correlation) / (1 - correlation),
                1,
            )
        )
    return xp.stack(times).max()


def _trajectory_steps(plan: ChartingPlan, swept: Sweep) -> Array:
    """Adapt the length: grow it while the slowest coordinates' effective draws rise faster than its cost.

    As in ChEES (Hoffman, Radul and Sountsov, 2021), the last velocity tells how a jump grows with length.
    """
    steps, (squares, slopes) = swept.tuning.num_leapfrog_steps, swept.totals.travel
    variances, tiny = swept.trace.points[-8:].var(axis=(0, 2)), xp.finfo(squares.dtype).tiny
    # This is 1 less the correlation across a move, which gives moved / (2 - moved) effective draws.
    moved = xp.clip(squares / xp.maximum(swept.totals.num_local_moves, 1) / (2 * variances + tiny), 1e-6, 1)
    times = (2 - moved) / moved
    weights = (times / times.max()) ** 2
    elasticity = xp.sum(weights * slopes / (squares + tiny) * 2 / (2 - moved)) / weights.sum()
    count = swept.totals.num_local_moves * len(swept.chains.logdensity)
    gain = xp.minimum(count / ENOUGH_MOVES, 1) ** 0.5
    # A jump grows no faster than its trajectory, and gains little once the draws are uncorrelated.
    longest = xp.clip(moved.min() ** -0.5, 1.25, LENGTH_CHANGES[1])
    change = xp.exp(gain * (elasticity - steps / (steps + 1)))
    change = xp.clip(change, LENGTH_CHANGES[0], longest)
    return xp.clip(
        xp.round(steps * xp.where(xp.isfinite(change), change, 1)),
        LEAST_LEAPFROG_STEPS,
        plan.max_leapfrog_steps,
    )


def retune(plan: ChartingPlan, swept: Sweep, has_scores: bool, stickiness: Numeric) -> Tuning:
    """`stickiness` is the mean of ``p / q`` under p, against its typical value."""
    jump_rate, local_rate, dim = swept.totals.jump_rate, swept.totals.local_rate, len(swept.chains.points)
    if has_scores:
        affordable = xp.floor(JUMPS_PER_TRAJECTORY / (jump_rate + 1e-9))
        if swept.tuning.block_evaluations is not None:
            # With equal shares, the better move loses half at most.
            affordable = xp.clip(swept.tuning.block_evaluations, LEAST_LEAPFROG_STEPS, affordable)
        num_leapfrog_steps = xp.minimum(_trajectory_steps(plan, swept), affordable)
        local_yield = local_rate / (LOCAL_MOVES_PER_JUMP * (num_leapfrog_steps + 1))
        most = xp.where(
            jump_rate < FEW_JUMPS, plan.max_leapfrog_steps // xp.maximum(num_leapfrog_steps, 1), 1
        )
        num_local_moves = xp.minimum(swept.tuning.num_local_moves, most)
    else:
        # An effective draw takes about one accepted step of a random walk for each dimension.
        num_leapfrog_steps, local_yield = xp.zeros(()), local_rate / dim
        num_local_moves = xp.clip(xp.round(2 * local_yield / (jump_rate + 1e-9)), 1, dim)
    needed = xp.ceil(math.log(UNMOVED_SHARE) / xp.log1p(-xp.minimum(jump_rate, 1)))
    num_jumps = xp.where(jump_rate > local_yield, xp.clip(needed, 1, plan.max_jumps), 1)
    # Local moves free the chains that jumps leave stuck: about one for each two rejections in a row.
    jump_quality = xp.minimum(jump_rate, (1 + MAX_STICKINESS) / 2 / stickiness)
    local_every = xp.clip(xp.floor(1.5 / (1 - jump_quality) ** 2), 1, MAX_LOCAL_EVERY)
    counts = num_leapfrog_steps, num_jumps, num_local_moves, local_every
    tuning = Tuning(swept.tuning.step_size, *(count.astype(xp.int32) for count in counts))
    return tuning._replace(block_evaluations=swept.tuning.block_evaluations)
