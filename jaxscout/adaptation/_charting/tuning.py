"""The mix of moves: each gets work by what it gains per evaluation."""

import math

from jaxscout._backend import xp
from jaxscout.base import Array
from jaxscout.kernels._atlas.moves import Tuning

# In a chart's widths. Steps average half the step size, so this is a quarter turn of a Gaussian's orbit.
_TRAJECTORY = 3.0
_LEAPFROG_RANGE = (2, 64)
# A good atlas has a stickiness of about this.
_USUAL_STICKINESS = 1.2
_POOR_JUMP_QUALITY = 0.4
# Accepted local moves that are worth one accepted jump.
_LOCAL_MOVES_PER_JUMP = 4
# Jumps are repeated until a step leaves no more than this share of the chains where they were.
_UNMOVED, _MAX_JUMPS = 0.2, 4
# A chain that sticks in a thin tail waits this long at most for a local move to free it.
_MAX_LOCAL_EVERY = 12
# A correlation across a whole sweep, above which local moves are doubled.
_LONG_MEMORY = 0.4


def retune(tuning: Tuning, jump_rate: Array, local_rate: Array, stickiness: Array, memory: Array) -> Tuning:
    jump_quality = xp.minimum(jump_rate, _USUAL_STICKINESS / stickiness)
    # A poor atlas leaves slow directions, along which one long trajectory beats two short ones.
    trajectory = xp.where(jump_quality < _POOR_JUMP_QUALITY, 2 * _TRAJECTORY, _TRAJECTORY)
    num_leapfrog_steps = xp.clip(xp.ceil(trajectory / tuning.step_size), *_LEAPFROG_RANGE)
    local_yield = local_rate / (_LOCAL_MOVES_PER_JUMP * (num_leapfrog_steps + 1))
    needed = xp.ceil(math.log(_UNMOVED) / xp.log1p(-xp.minimum(jump_rate, 1)))
    num_jumps = xp.where(jump_rate > local_yield, xp.clip(needed, 1, _MAX_JUMPS), 1)
    # Local moves free the chains that jumps leave stuck: about one for each two rejections in a row.
    local_every = xp.clip(xp.floor(1.5 / (1 - jump_quality) ** 2), 1, _MAX_LOCAL_EVERY)
    return tuning._replace(
        num_leapfrog_steps=num_leapfrog_steps.astype(xp.int32),
        num_jumps=num_jumps.astype(xp.int32),
        num_local_moves=xp.where(memory > _LONG_MEMORY, 2, 1).astype(xp.int32),
        local_every=local_every.astype(xp.int32),
    )
