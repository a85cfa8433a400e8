"""Growing the mixture: new charts go where the importance weight ``p / q`` is largest."""

from jaxscout._atlas.charts import Charts, log_decay, log_heights, set_chart
from jaxscout._atlas.fitting.state import Charting
from jaxscout._atlas.mixture import squares_in_all
from jaxscout._numerics.arrays import wrap
from jaxscout._numerics.backend import fori_loop, xp
from jaxscout._plan.charting import (
    CONFIRMING_ROUNDS,
    ENOUGH_JUMP_RATE,
    FEW_CHARTS,
    FEW_JUMPS,
    MAX_PATCHES,
    MAX_STICKINESS,
    OUTLYING_EXCESS,
    PATCHING_ROUNDS,
    STUCK_EXCESS,
    WORTHWHILE_GAIN,
)
from jaxscout._plan.sizes import ChartingPlan
from jaxscout.base import Array, Numeric


def choose_growth(
    plan: ChartingPlan, charting: Charting, jump_rate: Numeric, stickiness: Numeric, excess: Array
) -> tuple[Array, Array, Array]:
    """How many charts to add, each draw's claim to one, and the count of futile growths.

    `excess` is ``log p - log q`` at the pooled draws, less its mean.
    """
    charts, num_futile = charting.charts, charting.num_futile
    is_poor = (jump_rate < ENOUGH_JUMP_RATE) | (stickiness > MAX_STICKINESS)
    # The atlas doubles while half of the jumps fail, and grows by a quarter when few do.
    wanted = xp.ceil(charts.num_used * xp.clip(2.5 * (0.9 - jump_rate), 0.25, 1)).astype(xp.int32)
    was_futile = charting.has_grown & (jump_rate < WORTHWHILE_GAIN * charting.jump_rate)
    if plan.grows_freely:
        # Where jumps stay rare, a better likelihood is no gain.
        num_futile = num_futile + (was_futile & (jump_rate < 2 * FEW_JUMPS))
    else:
        num_futile = num_futile + CONFIRMING_ROUNDS * was_futile
        is_poor &= (jump_rate > FEW_JUMPS / 2) & (charting.num_rounds > 1)
    should_grow = is_poor & (num_futile < CONFIRMING_ROUNDS)
    wanted = xp.where(should_grow, wanted + plan.grows_freely, 0)
    priorities = xp.clip(excess, 0, STUCK_EXCESS) ** 2
    if plan.patches_tails:
        # A few draws in an uncharted tail move no average, but chains would stick there for long.
        outlying = xp.clip(excess - OUTLYING_EXCESS, 0, STUCK_EXCESS)
        should_patch = ~should_grow & (charts.num_used < FEW_CHARTS) & (charting.num_rounds < PATCHING_ROUNDS)
        wanted = xp.where(should_patch, xp.sum(outlying > 0, dtype=xp.int32).clip(max=MAX_PATCHES), wanted)
        priorities = xp.where(should_patch, outlying, priorities)
    room = min(len(charts.weights), len(excess) // plan.draws_per_chart) - charts.num_used
    room *= not plan.is_one_to_a_mode and charts.factored is None
    return xp.where(charting.num_rounds > 0, xp.clip(room, 0, wanted), 0), priorities, num_futile


def add_charts(charts: Charts, points: Numeric, priorities: Numeric, number: Numeric) -> Charts:
    """Add `number` charts at draws (d, n) chosen by their `priorities`, shaped like their nearest."""
    dim = len(points)
    totals = xp.cumsum(priorities)
    heights = log_heights(charts)

    def add(index: Numeric, grown: Charts) -> Charts:
        share = xp.asarray((index + 0.5) / number, points.dtype)
        point = points[:, xp.argmax(totals >= share * totals[-1])]
        squares = squares_in_all(charts, point)
        parent = xp.argmax(heights + log_decay(charts, squares))
        # Most of a draw's offset is noise in high dimension. The share keeps twins of one draw apart.
        pull = xp.minimum(0.5, 0.5 * xp.sqrt(dim / squares[parent])) * (0.5 + share / 2) * (1 - 1 / (dim + 1))
        mean = wrap(
            charts.means[parent] + (1 - pull) * charts.offsets(parent, point[:, None])[:, 0], charts.periods
        )
        # A little narrower than its parent, by a factor that keeps their overlap at any dimension.
        return set_chart(
            grown, charts.num_used + index, mean, charts.choleskys[parent] * (1 - 0.4 / dim**0.5)
        )

    grown = fori_loop(number, add, charts)
    slots = xp.arange(len(charts.weights))
    count = charts.num_used + number
    # Each begins with half an average chart's weight.
    weights = xp.where(
        (slots >= charts.num_used) & (slots < count),
        0.5 / charts.num_used.astype(points.dtype),
        charts.weights,
    )
    return grown._replace(weights=weights / weights.sum(), num_used=count)
