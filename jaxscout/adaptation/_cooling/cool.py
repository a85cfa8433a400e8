"""Annealing with no gradient, on the host and in float64. Charts are fitted at each temperature.

Fresh draws of the charts renew the pool where that works, and random walks in their metrics elsewhere.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._plan import AtlasPlan
from jaxscout._problem.host import HostDensity
from jaxscout.adaptation._annealing.anneal import next_rise
from jaxscout.adaptation._cooling.clusters import cluster
from jaxscout.adaptation._cooling.pool import Pool, Tempered, walked, with_fresh_draws
from jaxscout.base import Numeric
from jaxscout.kernels._atlas.charts import Charts, blank_charts, joined, set_chart, take, used
from jaxscout.kernels._atlas.moves import Tuning
from jaxscout.kernels._ladder.reference import Reference
from jaxscout.kernels._noise import uniforms

_KEPT_SHARE = 0.5
# Draws last several temperatures and have uneven weights, so errors add up this much faster.
_REUSE = 4
# The share of the earlier charts in a proposal.
_DEFENCE = 0.2
MAX_FITTED = 2**13
# Of the mean weight.
_NEGLIGIBLE_WEIGHT = 1e-3
# The effective draws that an evaluation buys in a random walk, times the dimension.
_WALK_YIELD = 0.25


class Cooling(NamedTuple):
    """`log_evidence` is that of the target at `power`, and `variance` its error squared.

    `gain` is the effective draws that each of the last fresh draws added. `num_cold` stages were at power 1.
    """

    centre: Numeric
    scale: Numeric
    power: Numeric
    pool: Pool
    charts: Charts
    tuning: Tuning
    gain: Numeric
    log_evidence: Numeric
    variance: Numeric
    num_stages: Numeric
    num_cold: Numeric

    def target(self, density: HostDensity) -> Tempered:
        return Tempered(density, Reference(self.centre, self.scale, self.charts.periods), self.power)


def open_cooling(
    rng: Any, plan: AtlasPlan, density: HostDensity, reference: Reference, home: Numeric
) -> Cooling:
    """Draws of the reference, or else the start, if none has any density."""
    reference, dim = jax.tree.map(lambda leaf: leaf.astype(float), reference), len(home)
    points = reference.draw(uniforms(rng, (dim, 2 * plan.num_cooled), float))
    values = density.values(points)
    if is_lost := not np.isfinite(values).any():
        points[:, 0], values[:1] = home, density.values(home[:, None])
    share = np.isfinite(values).mean()
    pool = Pool(points, values - reference.logdensity(points), np.ones(len(values)), np.ones(()))
    # Heavier than a fit would choose, since it is the tails of the charts that find what a fit has missed.
    tails = min(plan.charting.tail_choices, key=lambda nu: abs(nu - dim - 4))
    charts, one = blank_charts(plan.survey.capacity, dim, float, reference.periods), np.int32(1)
    charts = set_chart(charts, 0, reference.centre, np.diag(reference.scale))._replace(
        weights=np.eye(1, len(charts.weights))[0],
        degrees_of_freedom=np.asarray(tails),
        num_used=one,
    )
    return Cooling(
        centre=reference.centre,
        scale=reference.scale,
        power=np.zeros(()),
        pool=pool.take(np.isfinite(values)),
        charts=charts,
        tuning=Tuning(np.asarray(2.5 / dim**0.5), 0 * one, one, one, one),
        gain=np.ones(()),
        log_evidence=np.log(share),
        variance=np.asarray(np.inf if is_lost else (1 / share - 1) / len(values)),
        num_stages=np.zeros((), int),
        num_cold=np.zeros((), int),
    )


def fit_charts(pool: Pool, fallback: Charts) -> Charts:
    some = pool.take(slice(None, None, -(-len(pool.weights) // MAX_FITTED)))
    return cluster(some.points, some.weights, min(pool.size / some.size * some.worth, 1), fallback)


def _colder(cooling: Cooling, is_hurried: bool) -> Cooling:
    pool, room = cooling.pool, 1 - cooling.power
    rise = room if is_hurried else next_rise(pool.log_ratios, room, _KEPT_SHARE, pool.weights)
    top = pool.log_ratios.max()
    gains = np.exp(rise * (pool.log_ratios - top))
    mean, weights = np.average(gains, weights=pool.weights), pool.weights * gains
    return cooling._replace(
        power=np.asarray(1.0 if rise >= room else cooling.power + rise),
        pool=pool._replace(weights=weights).take(weights > _NEGLIGIBLE_WEIGHT * weights.mean()),
        log_evidence=cooling.log_evidence + rise * top + np.log(mean),
        variance=cooling.variance
        + _REUSE * np.average((gains / mean - 1) ** 2, weights=pool.weights) / pool.size,
    )


def defended(charts: Charts, earlier: Charts, levelling: float) -> Charts:
    """With the `earlier` charts, in case a fit has lost a mode. A share of the weight is spread evenly."""
    parts = []
    for part, share in ((used(charts), 1 - _DEFENCE), (used(earlier), _DEFENCE)):
        parts.append(
            part._replace(weights=share * ((1 - levelling) * part.weights + levelling / part.num_used))
        )
    count, (capacity, dim) = charts.num_used + earlier.num_used, charts.means.shape
    return take(joined(joined(*parts), blank_charts(capacity, dim, float)), slice(capacity))._replace(
        num_used=count
    )


def cool(rng: Any, plan: AtlasPlan, density: HostDensity, cooling: Cooling, is_hurried: bool) -> Cooling:
    """One temperature lower; or if it `is_hurried`, the target's."""
    cooling = _colder(cooling, is_hurried)
    target, pool, tuning = cooling.target(density), cooling.pool, cooling.tuning
    charts, before, num_drawn, gain = fit_charts(pool, cooling.charts), pool.size, 0, 1.0
    # Every chart needs draws of its own, however light it is.
    wanted = np.clip(
        charts.num_used * plan.charting.draws_per_chart / 2, plan.num_cooled, 8 * plan.num_cooled
    )
    wanted = max(wanted, pool.size + wanted / 2)
    while pool.size < wanted and gain > _WALK_YIELD / len(pool.points) and not density.meter.is_exhausted:
        charts = fit_charts(pool, charts) if num_drawn else charts
        batch = int(np.clip(1.5 * (wanted - pool.size) / min(gain, cooling.gain), wanted / 2, 2 * wanted))
        pool, num_drawn = (
            with_fresh_draws(rng, target, defended(charts, cooling.charts, 0.5), pool, batch),
            num_drawn + batch,
        )
        gain = max(pool.size - before, 1) / num_drawn
    if pool.size < wanted and not density.meter.is_exhausted:
        pool, tuning = walked(rng, plan.charting, target, charts, tuning, pool, wanted)
    return cooling._replace(
        pool=pool,
        charts=charts,
        tuning=tuning,
        gain=np.asarray(gain),
        num_stages=cooling.num_stages + 1,
        num_cold=cooling.num_cold + (cooling.power == 1),
    )
