"""New charts, where the target most exceeds the atlas."""

from jaxscout._arrays import wrap
from jaxscout._backend import fori_loop, xp
from jaxscout._plan import ChartingPlan
from jaxscout.adaptation._charting.state import FEW_CHARTS, Charting
from jaxscout.base import Array
from jaxscout.kernels._atlas.charts import Charts, log_decay, log_heights, set_chart
from jaxscout.kernels._atlas.mixture import squares_in_all

ENOUGH_JUMP_RATE = 0.75
_MAX_STICKINESS = 1.5
_HOPELESS_JUMP_RATE = 0.02
_MAX_FUTILE = 2
# Where charts are dear, a growth must multiply the jumps' acceptance by this.
_WORTHWHILE_GAIN = 1.15
# In log p / q above its mean: where a draw counts as outlying, and where its claim stops rising.
_OUTLYING_EXCESS, _MAX_EXCESS = 1.5, 4
# Some draw is always the furthest out, so patching needs an end.
_MAX_PATCHES, _PATCHING_ROUNDS = 4, 8


def choose_growth(
    plan: ChartingPlan, charting: Charting, jump_rate: Array, stickiness: Array, excess: Array
) -> tuple[Array, Array, Array]:
    """How many charts to add, each draw's claim to one, and the count of futile growths.

    `excess` is ``log p - log q`` at the pooled draws, less its mean.
    """
    charts, num_futile = charting.charts, charting.num_futile
    is_poor = (jump_rate < ENOUGH_JUMP_RATE) | (stickiness > _MAX_STICKINESS)
    # The atlas doubles while half of the jumps fail, and grows by a quarter when few do.
    wanted = xp.ceil(charts.num_used * xp.clip(2.5 * (0.9 - jump_rate), 0.25, 1)).astype(xp.int32)
    if not plan.grows_freely:
        num_futile = num_futile + _MAX_FUTILE * (
            charting.has_grown & (jump_rate < _WORTHWHILE_GAIN * charting.jump_rate)
        )
        is_poor &= (jump_rate > _HOPELESS_JUMP_RATE) & (charting.num_rounds > 1)
    should_grow = is_poor & (num_futile < _MAX_FUTILE)
    wanted = xp.where(should_grow, wanted + plan.grows_freely, 0)
    priorities = xp.clip(excess, 0, _MAX_EXCESS) ** 2
    if plan.patches_tails:
        # A few draws in an uncharted tail move no average, but chains would stick there for long.
        outlying = xp.clip(excess - _OUTLYING_EXCESS, 0, _MAX_EXCESS)
        should_patch = (
            ~should_grow & (charts.num_used < FEW_CHARTS) & (charting.num_rounds < _PATCHING_ROUNDS)
        )
        wanted = xp.where(should_patch, xp.sum(outlying > 0, dtype=xp.int32).clip(max=_MAX_PATCHES), wanted)
        priorities = xp.where(should_patch, outlying, priorities)
    room = min(len(charts.weights), len(excess) // plan.draws_per_chart) - charts.num_used
    return xp.where(charting.num_rounds > 0, xp.clip(room, 0, wanted), 0), priorities, num_futile


def add_charts(charts: Charts, points: Array, priorities: Array, number: Array) -> Charts:
    """Add `number` charts at draws (d, n) chosen by their `priorities`, shaped like their nearest."""
    dim = len(points)
    totals = xp.cumsum(priorities)
    heights = log_heights(charts)

    def add(index: Array, grown: Charts) -> Charts:
        share = xp.asarray((index + 0.5) / number, points.dtype)
        point = points[:, xp.argmax(totals >= share * totals[-1])]
        squares = squares_in_all(charts, point)
        parent = xp.argmax(heights + log_decay(charts, squares))
        # Most of a draw's offset is noise in high dimension. The share keeps twins of one draw apart.
        pull = xp.minimum(0.5, 0.5 * xp.sqrt(dim / squares[parent])) * (0.5 + share / 2) * (1 - 1 / (dim + 1))
        mean = point + pull * wrap(charts.means[parent] - point, charts.periods)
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
