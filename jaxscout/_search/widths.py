"""A target's width along each axis, by bisection on the second difference of its log density."""

import math
from typing import Any

import numpy as np

from jaxscout._density.host import Density
from jaxscout._numerics.arrays import finite_or_zero
from jaxscout._numerics.backend import fori_loop, xp
from jaxscout.base import Array, Numeric

# A width beyond 2 to this power, in the user's units and in the point's own size, counts as endless.
MAX_LOG2_WIDTH = 48
# In log2 width.
PROBE_RESOLUTION = 0.2
# As a share of a period: the probe must not come round to where it began.
WIDEST_TURN = 1 / 8


def log2_width_range(point: Numeric) -> tuple[float, Array]:
    """Their squares must be representable."""
    most = np.finfo(point.dtype).maxexp * 3 / 8
    return -most, xp.minimum(MAX_LOG2_WIDTH + xp.log2(xp.maximum(xp.abs(point), 1)), most)


def num_bisections(dtype: Any) -> int:
    return round(math.log2(np.finfo(dtype).maxexp * 3 / 4 / PROBE_RESOLUTION))


def probe_widths(density: Density, point: Numeric) -> tuple[Array, Array, Array]:
    """Along each axis, the distance over which the log density bends by 1, and which side is open.

    The side is 0, or the sign that leads away from a wall. Also returns the log density at `point`.
    """
    dim = len(point)
    signs = xp.asarray(np.concatenate([np.eye(dim), -np.eye(dim), np.zeros((dim, 1))], axis=1), point.dtype)

    def bisect(index: Numeric, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        log_widths, least, most, side, _ = carry
        values = density.values(point[:, None] + xp.exp2(log_widths)[:, None] * signs)
        height = values[-1]
        up, down = values[:dim] - height, values[dim:-1] - height
        up_is_open, down_is_open = xp.isfinite(up), xp.isfinite(down)
        bend = xp.abs(finite_or_zero(up) + finite_or_zero(down))
        # A density sums many rounded terms.
        rounding = 16 * xp.finfo(point.dtype).eps * xp.abs(height)
        is_too_wide = (bend > 1 + rounding) | ~(up_is_open | down_is_open)
        if density.periods is not None:
            is_too_wide |= (density.periods > 0) & (xp.exp2(log_widths) > WIDEST_TURN * density.periods)
        side = xp.where(is_too_wide, side, up_is_open.astype(point.dtype) - down_is_open)
        least, most = xp.where(is_too_wide, least, log_widths), xp.where(is_too_wide, log_widths, most)
        return (least + most) / 2, least, most, side, height

    zeros, (least, most) = xp.zeros_like(point), log2_width_range(point)
    start = zeros, zeros + least, most, zeros, zeros[0]
    log_widths, _, _, side, height = fori_loop(num_bisections(point.dtype), bisect, start)
    return xp.exp2(log_widths), side, height
