"""A round of adaptive MCMC: sample with the present atlas, then grow it, refit it, tune the
moves, and judge.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxscout._atlas.chains import Chains, Tuning
from jaxscout._atlas.charts import Charts
from jaxscout._atlas.fitting.coverage import measure_coverage
from jaxscout._atlas.fitting.em import Fit, refit
from jaxscout._atlas.fitting.fisher import refit_to_scores
from jaxscout._atlas.fitting.growth import add_charts, choose_growth
from jaxscout._atlas.fitting.state import Charting
from jaxscout._atlas.fitting.tuning import correlation_time, retune
from jaxscout._atlas.fitting.twins import without_twins
from jaxscout._atlas.mixture import log_mixture, place
from jaxscout._atlas.sweep import Sweep, Trace
from jaxscout._density.host import Density
from jaxscout._numerics.arrays import select
from jaxscout._numerics.backend import cond, like, xp
from jaxscout._numerics.noise import noise
from jaxscout._numerics.steps import Steps
from jaxscout._plan.charting import (
    BLOCK,
    CONFIRMING_ROUNDS,
    DRIFT_SQUARED,
    FEW_CHARTS,
    FEW_JUMPS,
    NEGLIGIBLE_GAIN,
    SKIPPED_STEPS,
    STUCK_EXCESS,
    VISIBLE_SAVING,
    WORTHWHILE_GAIN,
)
from jaxscout._plan.sizes import ChartingPlan
from jaxscout.base import Array, Numeric


class Pool(NamedTuple):
    """A sweep's draws (d, n), chain by chain, so that the two halves are independent.

    `jump_log_weights` are ``log p - log q`` at the jumps' proposals.
    """

    points: Array
    logdensity: Array
    log_atlas: Array
    jump_log_weights: Array

    @property
    def excess(self) -> Array:
        """``log p - log q``, less its mean."""
        return self.logdensity - self.log_atlas - xp.mean(self.logdensity - self.log_atlas)

    @property
    def stickiness(self) -> Array:
        """The mean of p / q under p, in effect how long a chain sticks.

        It shows tails that acceptance hides.
        """
        # One stuck chain must not decide it.
        return xp.exp(xp.minimum(self.excess, 2 * STUCK_EXCESS)).mean()


def in_one_frame(charts: Charts, points: Numeric) -> Array:
    """Draws (step, d, chain), aligned with the heaviest chart. Relabelling would hide how slowly they mix."""
    if charts.symmetry is None:
        return points
    columns = charts.aligned(charts.weights.argmax(), points.swapaxes(0, 1).reshape(points.shape[1], -1))
    return columns.reshape(points.shape[1], len(points), -1).swapaxes(0, 1)


def pooled(plan: ChartingPlan, trace: Trace) -> Pool:
    stride = -(-trace.logdensity.shape[1] * (BLOCK - SKIPPED_STEPS) // plan.pool_size)
    rows = np.arange(BLOCK - 1, SKIPPED_STEPS - 1, -stride)
    fields = trace.points, trace.logdensity, trace.log_atlas, trace.jump_log_weight
    return Pool(*(xp.moveaxis(field[rows], 0, -1).reshape(*field.shape[1:-1], -1) for field in fields))


def _is_drifting(trace: Trace) -> Array:
    """Whether the chains' mean moved during a sweep, by a paired t test."""
    early, late = xp.concatenate([trace.points[:: BLOCK - 1], trace.logdensity[:: BLOCK - 1, None]], axis=1)
    change = late - early
    return xp.any(
        change.mean(axis=1) ** 2 > DRIFT_SQUARED * change.var(axis=1) / max(change.shape[1] - 8, 0.1)
    )


def is_confined(plan: ChartingPlan, charting: Charting) -> Numeric:
    """A mode's only chart begins as a poor fit. Chains that left before it improved would never come back."""
    return plan.is_one_to_a_mode and charting.num_rounds < CONFIRMING_ROUNDS


def placed(rng_key: Any, density: Density, charting: Charting) -> Charting:
    """With the chains dealt evenly among the charts, as no first jump will do it."""
    charts, chains = charting.charts, charting.chains
    indices = np.arange(len(chains.logdensity)) % charts.num_used
    normals = noise(rng_key, len(chains.points), 0, indices.shape, chains.points.dtype)[0]
    near, centres = place(charts, indices, normals)[0], charts.means[indices].T
    points = xp.where(xp.isfinite(density.values(near)), near, centres)
    heights = density.values(points)
    moved = select(xp.isfinite(heights), Chains(points, heights, log_mixture(charts, points)), chains)
    return like(charting, charting._replace(chains=moved))


def round_tuning(plan: ChartingPlan, charting: Charting) -> Tuning:
    """The mix of moves for the next round. It is local moves that reach the tails which the atlas lacks."""
    tuning, one = charting.tuning, xp.ones_like(charting.tuning.local_every)
    is_cheap = (charting.charts.num_used < FEW_CHARTS) & (plan.patches_tails and plan.max_jumps > 1)
    tuning = tuning._replace(
        local_every=xp.where(is_cheap, one, xp.minimum(tuning.local_every, SKIPPED_STEPS * one))
    )
    return select(is_confined(plan, charting), tuning._replace(num_jumps=0 * one, local_every=one), tuning)


def round_steps() -> Steps:
    return Steps(np.int32(0), np.int32(BLOCK), np.int32(1), is_tuning=np.True_)


def _fit_to_scores(density: Density, charts: Charts, pool: Pool) -> Charts:
    # Block jumps free the chains that twins would trap.
    charts = charts if charts.factored is not None else without_twins(charts, pool.points, pool.logdensity)
    scores = density.values_and_scores(pool.points)[1]
    return refit_to_scores(charts, pool.points, scores, log_mixture(charts, pool.points))


def _metric_gain(charting: Charting, tuning: Tuning, cost: Numeric) -> Array:
    """A metric gains while effective draws get cheaper, or trajectories have yet to find their length."""
    lengths = tuning.num_leapfrog_steps / charting.tuning.num_leapfrog_steps
    is_gaining = (cost < (1 - VISIBLE_SAVING) * charting.cost) | (lengths > 1 / (1 - VISIBLE_SAVING) ** 1.5)
    return xp.where(is_gaining, xp.inf, 0).astype(cost.dtype)


def learn(plan: ChartingPlan, density: Density, charting: Charting, swept: Sweep) -> tuple[Charting, Numeric]:
    """Update the atlas and the tuning from one sweep. Also returns the evaluations that this took."""
    swept = swept._replace(
        trace=swept.trace._replace(points=in_one_frame(charting.charts, swept.trace.points))
    )
    charts, jump_rate, pool = charting.charts, swept.totals.jump_rate, pooled(plan, swept.trace)
    (dim, size), num_chains = pool.points.shape, len(swept.chains.logdensity)
    cost = correlation_time(swept.trace.points[SKIPPED_STEPS:]) * swept.evaluations_per_chain / BLOCK
    if plan.grows_freely and not density.has_scores:
        # Only a jump frees a stuck chain, after longer than a round.
        cost *= pool.stickiness
    tuning = retune(plan, swept, density.has_scores, pool.stickiness)
    num_new, priorities, num_futile = choose_growth(plan, charting, jump_rate, pool.stickiness, pool.excess)

    def as_proposals() -> Fit:
        return refit(plan, add_charts(charts, pool.points, priorities, num_new), *pool[:3])

    def as_metrics() -> Fit:
        fitted = _fit_to_scores(density, charts, pool)
        return Fit(
            fitted,
            log_mixture(fitted, pool.points),
            _metric_gain(charting, tuning, cost.astype(pool.points.dtype)),
        )

    are_jumps_rare = density.has_scores and not plan.grows_freely and (jump_rate < FEW_JUMPS) & (num_new == 0)
    are_metrics = plan.is_one_to_a_mode or are_jumps_rare
    fit = cond(are_metrics, as_metrics, as_proposals)

    # Even a perfect atlas gains this much by fitting the pool's noise, which slow chains make larger.
    noise_gain = NEGLIGIBLE_GAIN + 2 * charts.num_used * (dim + 2) / size
    is_slow_noise = (jump_rate < charting.jump_rate * WORTHWHILE_GAIN**0.5) & (
        fit.gain < NEGLIGIBLE_GAIN * dim
    )
    is_drifting = _is_drifting(swept.trace) | is_confined(plan, charting)
    is_calm = (
        (num_new == 0)
        & ((fit.gain < 2 * noise_gain) | is_slow_noise)
        & ~is_drifting
        & (charting.num_rounds > 0)
    )
    log_weights = pool.logdensity - pool.log_atlas, pool.jump_log_weights, pool.logdensity - fit.log_atlas
    learnt = Charting(
        charts=fit.charts,
        tuning=tuning,
        chains=swept.chains._replace(log_atlas=fit.log_atlas[:: size // num_chains]),
        coverage=measure_coverage(plan, charts, *log_weights, num_chains),
        jump_rate=jump_rate,
        num_rounds=charting.num_rounds + 1,
        num_calm=xp.where(is_calm, charting.num_calm + 1, 0),
        has_grown=num_new > 0,
        num_futile=num_futile + ((num_new > 0) & (fit.gain < noise_gain / 2)),
        is_infinite=charting.is_infinite | swept.totals.sums.num_infinite.any(),
        cost=xp.where(is_drifting, xp.inf, cost),
    )
    return like(charting, learnt), size * are_metrics
