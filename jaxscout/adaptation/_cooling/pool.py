"""Weighted draws of a tempered target, renewed by fresh draws of the charts or by chains."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._backend import xp
from jaxscout._plan import ChartingPlan
from jaxscout._problem.host import HostDensity
from jaxscout.adaptation._charting.tuning import correlation_time, retune
from jaxscout.base import Numeric
from jaxscout.kernels._atlas import mixture
from jaxscout.kernels._atlas.charts import Charts
from jaxscout.kernels._atlas.moves import Chains, Tuning, propose_jump
from jaxscout.kernels._atlas.sweep import sweep
from jaxscout.kernels._ladder.reference import Reference
from jaxscout.kernels._noise import noise

# Steps between looks at whether the draws are enough; and the effective draws wanted of each chain.
_STEPS, _DRAWS_PER_CHAIN = 4, 4
# Where the chains hardly mix, a temperature ends after this many steps.
_MAX_STEPS = 64


class Pool(NamedTuple):
    """`points` (d, n), with ``log p - log reference`` at each. Each is `worth` so many independent ones."""

    points: Numeric
    log_ratios: Numeric
    weights: Numeric
    worth: Numeric

    @property
    def size(self) -> float:
        """The effective one."""
        return float(self.worth * self.weights.sum() ** 2 / (self.weights @ self.weights))

    def take(self, index: Numeric) -> "Pool":
        return self._replace(
            points=self.points[:, index], log_ratios=self.log_ratios[index], weights=self.weights[index]
        )

    def resampled(self, rng: Any, count: int) -> "Pool":
        totals = np.cumsum(self.weights)
        chosen = np.searchsorted(totals, (np.arange(count) + rng.random()) / count * totals[-1] * (1 - 1e-12))
        return self.take(chosen)._replace(weights=np.ones(count))


class Tempered(NamedTuple):
    """``p ** power * reference ** (1 - power)``, as a density with no gradient."""

    density: HostDensity
    reference: Reference
    power: Numeric

    def __getattr__(self, name: str) -> Any:
        return getattr(self.density, name)

    def values(self, points: Numeric) -> Numeric:
        hot = self.reference.logdensity(points)
        return hot + self.power * (self.density.values(points) - hot)

    def of(self, pool: Pool) -> Numeric:
        return self.reference.logdensity(pool.points) + self.power * pool.log_ratios

    def pool(self, points: Numeric, logdensity: Numeric, weights: Numeric, worth: Numeric) -> Pool:
        log_ratios = (logdensity - self.reference.logdensity(points)) / self.power
        return Pool(points, log_ratios, weights, np.asarray(worth))


def with_fresh_draws(rng: Any, target: Any, charts: Charts, pool: Pool, count: int) -> Pool:
    """The pool and weighted draws of the charts, each counting by its effective size."""
    fresh = propose_jump(
        target, charts, *noise(rng, len(pool.points), mixture.NUM_EXTRA_UNIFORMS, (count,), float)
    )
    if not (is_inside := fresh.is_sane & np.isfinite(fresh.logdensity)).any():
        return pool
    points, logdensity = fresh.points[:, is_inside], fresh.logdensity[is_inside]
    excess = logdensity - mixture.log_mixture(charts, points)
    weights = np.exp(excess - excess.max())
    # Cut as Ionides (2008) does, so that one draw in a thin tail guides the next fit without ruling it.
    new = target.pool(points, logdensity, np.minimum(weights, weights.sum() / count**0.5), 1.0)
    weights = np.concatenate([part.weights * part.size / part.weights.sum() for part in (pool, new)])
    return Pool(
        points=np.concatenate([pool.points, new.points], axis=1),
        log_ratios=np.concatenate([pool.log_ratios, new.log_ratios]),
        weights=weights,
        worth=np.asarray(weights @ weights / weights.sum()),
    )


def walked(
    rng: Any, plan: ChartingPlan, target: Any, charts: Charts, tuning: Tuning, pool: Pool, wanted: float
) -> tuple[Pool, Tuning]:
    """Every state of chains that start from the pool, as in waste-free SMC (Dau and Chopin, 2022)."""
    seeds = pool.resampled(rng, max(int(wanted) // _DRAWS_PER_CHAIN, 4))
    chains = Chains(seeds.points, target.of(seeds), mixture.log_mixture(charts, seeds.points))
    rows, single = [], dataclasses.replace(plan, max_jumps=1)
    for step in range(0, _MAX_STEPS, _STEPS):
        swept = sweep(rng, target, charts, tuning, chains, step, _STEPS, 1, True)
        rows.append(jax.tree.map(lambda leaf: leaf[:_STEPS], swept.trace))
        trace: Any = jax.tree.map(lambda *parts: np.concatenate(parts), *rows)
        time: Any = correlation_time(trace.points)
        chains, tuning = swept.chains, retune(single, swept, False, xp.ones(()), time)
        if trace.logdensity.size > wanted * time or target.meter.is_exhausted:
            break
    count, points = trace.logdensity.size, trace.points.transpose(1, 2, 0).reshape(len(seeds.points), -1)
    return target.pool(
        points, trace.logdensity.T.ravel(), np.ones(count), 1 / min(time, len(trace.points))
    ), tuning
