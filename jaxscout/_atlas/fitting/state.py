"""What the rounds of warm-up carry."""

from typing import Any, NamedTuple

import numpy as np

from jaxscout._atlas.chains import Chains, Tuning
from jaxscout._atlas.charts import Charts, joined, set_chart, used, with_room
from jaxscout._atlas.fitting.coverage import Coverage, jump_ceiling
from jaxscout._atlas.mixture import log_mixture
from jaxscout._numerics.backend import like
from jaxscout._plan.charting import CONFIRMING_ROUNDS, ENOUGH_JUMP_RATE, FEW_CHARTS
from jaxscout._plan.sizes import ChartingPlan
from jaxscout.base import Numeric

_GUARDED_TAILS, _GUARDED_WIDENING = 5.0, 1.2


class Charting(NamedTuple):
    """`num_calm` counts the latest rounds that changed little; `num_futile` those whose new charts did.

    `cost` is the last round's evaluations for each effective draw, or infinite while the chains drift.
    """

    charts: Charts
    tuning: Tuning
    chains: Chains
    coverage: Coverage
    jump_rate: Numeric
    num_rounds: Numeric
    num_calm: Numeric
    has_grown: Numeric
    num_futile: Numeric
    is_infinite: Numeric
    cost: Numeric

    @property
    def is_settled(self) -> Numeric:
        return self.num_calm >= CONFIRMING_ROUNDS


def first_tuning(dtype: Any) -> Tuning:
    """It suits a chart that fits its mode, and the next round retunes it."""
    zero = np.zeros((), np.int32)
    return Tuning(
        step_size=np.asarray(0.7, dtype),
        num_leapfrog_steps=zero + 4,
        num_jumps=zero + 1,
        num_local_moves=zero + 1,
        local_every=zero + 2,
    )


def open_charting(plan: ChartingPlan, charts: Charts, point: Numeric) -> Charting:
    """Before the first round. The chains stand at `point`, and leave it by their first valid proposal."""
    dtype = charts.means.dtype
    zero, zeros = np.zeros((), np.int32), np.zeros(plan.num_chains, dtype)
    return Charting(
        charts=charts._replace(degrees_of_freedom=np.asarray(plan.tail_choices[-1], dtype)),
        tuning=first_tuning(dtype),
        chains=Chains(point[:, None] + zeros, np.full_like(zeros, np.finfo(dtype).min / 1e6), zeros),
        coverage=Coverage(log_evidence=zeros[0], log_evidence_se=zeros[0], ceiling=zeros[0]),
        jump_rate=np.zeros((), dtype),
        num_rounds=zero,
        num_calm=zero,
        has_grown=np.False_,
        num_futile=zero,
        is_infinite=np.False_,
        cost=zeros[0] + np.inf,
    )


def reopen_charting(
    plan: ChartingPlan, charts: Charts, tuning: Tuning, points: Numeric, logdensity: Numeric
) -> Charting:
    """On the host, from a kernel that has been used, with chains at some of the draws (d, n)."""
    chosen = np.linspace(len(logdensity) - 1, 0, plan.num_chains, endpoint=False).astype(int)
    ends = points[:, chosen]
    blank = open_charting(plan, charts, ends[:, 0])
    chains = Chains(ends, logdensity[chosen], log_mixture(charts, ends))
    blank = blank._replace(tuning=blank.tuning._replace(block_evaluations=tuning.block_evaluations))
    return like(
        blank, blank._replace(charts=charts, tuning=tuning, chains=chains, num_rounds=CONFIRMING_ROUNDS)
    )


def with_charts(charting: Charting, new: Charts, is_news: bool = True) -> Charting:
    """On the host, with further charts whose weights are their shares of the mass that was known.

    If it `is_news` to the chains, what they measured no longer holds.
    """
    count, capacity = charting.charts.num_used + new.num_used, len(charting.charts.weights)
    # A floor lets the next round's chains find each one.
    both = joined(used(charting.charts), new._replace(weights=np.maximum(new.weights, 0.1 / count)))
    grown = with_room(both._replace(weights=both.weights / both.weights.sum(), num_used=count), capacity)
    chains = charting.chains._replace(log_atlas=log_mixture(grown, charting.chains.points))
    return like(
        charting,
        charting._replace(charts=grown, chains=chains, num_calm=0, cost=np.inf if is_news else charting.cost),
    )


def guarded(plan: ChartingPlan, charting: Charting) -> Charting:
    """On the host, with no gradient. No trajectory frees a chain that sticks, so a poor atlas gets heavier
    tails than fit best.
    """
    charts, chains = charting.charts, charting.chains
    if not (
        plan.grows_freely and charts.num_used > FEW_CHARTS / 4 and charting.jump_rate < ENOUGH_JUMP_RATE / 2
    ):
        return charting
    tails = min(charts.degrees_of_freedom, min(plan.tail_choices, key=lambda nu: abs(nu - _GUARDED_TAILS)))
    charts = set_chart(charts, slice(None), charts.means, charts.choleskys * _GUARDED_WIDENING)._replace(
        degrees_of_freedom=tails
    )
    chains = chains._replace(log_atlas=log_mixture(charts, chains.points))
    # The log density of an atlas leaves out a constant that depends on its tails.
    ceiling = jump_ceiling(chains.logdensity - chains.log_atlas)
    return like(
        charting,
        charting._replace(charts=charts, chains=chains, coverage=charting.coverage._replace(ceiling=ceiling)),
    )
