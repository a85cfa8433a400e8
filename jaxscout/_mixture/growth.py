"""Where the atlas is thin, by the importance weight ``p / q``, and the new charts that go there."""

from typing import NamedTuple

from jaxscout._mixture.charts import Charts, log_constant, log_decay, log_heights, set_chart
from jaxscout._mixture.distribution import squares_in_all
from jaxscout._numerics.arrays import wrap
from jaxscout._numerics.backend import fori_loop, xp
from jaxscout._numerics.bridge import solve_bridge
from jaxscout._plan.charting import (
    CONFIRMING_ROUNDS,
    ENOUGH_JUMP_RATE,
    FEW_CHARTS,
    FEW_JUMPS,
    MAX_STICKINESS,
    NEGLIGIBLE_GAIN,
    STUCK_EXCESS,
)
from jaxscout._plan.sizes import ChartingPlan
from jaxscout.base import Array, Numeric

# In log p / q above its typical value, where a draw is an outlier; and the charts that a round may add there.
_OUTLYING_EXCESS, _MOST_PATCHES = 1.5, 4
# Where charts are dear, a growth must multiply the jumps' acceptance by this.
_WORTHWHILE_GAIN = 1.15


class Coverage(NamedTuple):
    """The mass that the atlas reaches. Jumps fail from a point whose ``log p - log q`` is above `ceiling`."""

    log_evidence: Numeric
    log_evidence_se: Numeric
    ceiling: Numeric


def jump_ceiling(log_weights: Numeric) -> Array:
    """From ``log p - log q`` at draws: where a chain would stick, or for a poor atlas, five upper quartiles
    out.
    """
    median, upper = xp.quantile(log_weights, xp.array([0.5, 0.75]))
    return median + xp.maximum(STUCK_EXCESS, 5 * (upper - median))


def measure_coverage(
    charts: Charts,
    at_draws: Numeric,
    at_proposals: Numeric,
    refitted: Numeric,
    num_chains: int,
) -> Coverage:
    """From ``log p - log q`` under the atlas that was swept, and at the draws under the refitted one."""
    log_ratio, overlap = solve_bridge(at_draws, at_proposals)
    return Coverage(
        log_evidence=log_ratio - log_constant(charts),
        # As if each chain gave one independent draw.
        log_evidence_se=xp.sqrt(xp.maximum(1 / overlap - 2, 0.1) / num_chains),
        ceiling=jump_ceiling(refitted),
    )


class Growth(NamedTuple):
    """The last round's `jump_rate`, whether it `has_grown` the atlas, and the growths that gained nothing."""

    jump_rate: Numeric
    has_grown: Numeric
    num_futile: Numeric

    def after_fit(self, charts: Charts, gain: Numeric, num_draws: int) -> "Growth":
        """Even a perfect atlas gains a little in mean log density, by fitting the draws' noise."""
        noise_gain = NEGLIGIBLE_GAIN / 2 + charts.num_used * (charts.means.shape[1] + 2) / num_draws
        return self._replace(num_futile=self.num_futile + (self.has_grown & (gain < noise_gain)))


def stickiness(excess: Array) -> Array:
    """The mean of ``p / q`` under p, from its log less the mean of that. It is how long a chain sticks.

    It shows tails that the acceptance hides. One stuck chain must not decide it, so each term has a limit.
    """
    return xp.exp(xp.minimum(excess, 2 * STUCK_EXCESS)).mean()


def choose_growth(
    plan: ChartingPlan, charts: Charts, last: Growth, jump_rate: Numeric, excess: Array, may_grow: Numeric
) -> tuple[Array, Array, Growth]:
    """How many charts to add, and each draw's claim to one, from ``log p - log q`` less its mean."""
    is_poor = (jump_rate < ENOUGH_JUMP_RATE) | (stickiness(excess) > MAX_STICKINESS)
    # The atlas doubles while half of the jumps fail, and grows by a quarter when few do.
    wanted = xp.ceil(charts.num_used * xp.clip(2.5 * (0.9 - jump_rate), 0.25, 1)).astype(xp.int32)
    was_futile = last.has_grown & (jump_rate < _WORTHWHILE_GAIN * last.jump_rate)
    if plan.grows_freely:
        # Where jumps stay rare, a better likelihood is no gain.
        num_futile = last.num_futile + (was_futile & (jump_rate < 2 * FEW_JUMPS))
    else:
        num_futile = last.num_futile + CONFIRMING_ROUNDS * was_futile
        # A chart that its scores are still improving needs no other.
        is_poor &= (jump_rate > FEW_JUMPS / 2) & (
            last.has_grown | (jump_rate < _WORTHWHILE_GAIN * last.jump_rate)
        )
    should_grow = is_poor & (num_futile < CONFIRMING_ROUNDS)
    wanted = xp.where(should_grow, wanted + plan.grows_freely, 0)
    priorities = xp.clip(excess, 0, STUCK_EXCESS) ** 2
    if plan.patches_tails:
        # A few draws in an uncharted tail move no average, but chains would stick there for long. Some draw
        # is always the furthest out, so this too ends once it has often been futile.
        outlying = xp.clip(excess - _OUTLYING_EXCESS, 0, STUCK_EXCESS)
        should_patch = ~should_grow & (charts.num_used < FEW_CHARTS) & (num_futile < 2 * CONFIRMING_ROUNDS)
        wanted = xp.where(should_patch, xp.sum(outlying > 0, dtype=xp.int32).clip(max=_MOST_PATCHES), wanted)
        priorities = xp.where(should_patch, outlying, priorities)
    room = min(len(charts.weights), len(excess) // plan.draws_per_chart) - charts.num_used
    num_new = xp.where(may_grow & (not plan.is_one_to_a_mode), xp.clip(room, 0, wanted), 0)
    return num_new, priorities, Growth(jump_rate, num_new > 0, num_futile)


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
