"""A round of adaptive MCMC: sample with the present atlas, then grow it, refit it and tune the moves.

The host and traced code share all of this.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._density.host import Density
from jaxscout._mixture.charts import Charts
from jaxscout._mixture.distribution import choose_by_weight, log_mixture, log_terms
from jaxscout._mixture.em import Fit, judged_fit, refit, with_likeliest_tails
from jaxscout._mixture.factored import with_a_whole_jump
from jaxscout._mixture.fisher import refit_to_scores
from jaxscout._mixture.growth import (
    Coverage,
    Growth,
    add_charts,
    choose_growth,
    jump_ceiling,
    measure_coverage,
    stickiness,
)
from jaxscout._moves.chains import Chains, Parameters, Tuning, first_tuning, placed
from jaxscout._moves.step import Ruler, evaluations, moves_of
from jaxscout._moves.sweep import Sweep, Trace
from jaxscout._moves.tuning import measure_mixing, retune
from jaxscout._numerics.backend import cond, like, xp
from jaxscout._plan.charting import (
    CONFIRMING_ROUNDS,
    FEW_CHAINS,
    FEW_CHARTS,
    FEW_JUMPS,
    LEAST_COST,
    NEGLIGIBLE_GAIN,
    VISIBLE_SAVING,
)
from jaxscout._plan.sizes import ChartingPlan
from jaxscout._symmetry.group import log_order
from jaxscout.base import Array, Numeric

# In standard errors, squared: far enough out that so many coordinates seldom raise a false alarm of drift.
_DRIFT_SQUARED, _DRIFT_COORDINATES = 20, 500
# The share of its own draws that each chart must be responsible for, if it is to be fitted to their scores.
_APART = 0.9


class Charting(NamedTuple):
    """What the rounds carry, since the atlas was last begun again.

    `cost` is the last round's evaluations for each effective draw, or infinite while the chains drift.
    `num_calm` counts the latest rounds that changed little.
    """

    parameters: Parameters
    tuning: Tuning
    chains: Chains
    coverage: Coverage
    growth: Growth
    cost: Numeric
    num_rounds: Numeric
    num_calm: Numeric
    num_evaluations: Numeric
    is_infinite: Numeric

    @property
    def charts(self) -> Charts:
        return self.parameters.charts

    @property
    def jump_rate(self) -> Numeric:
        return self.growth.jump_rate

    @property
    def is_settled(self) -> Numeric:
        return self.num_calm >= CONFIRMING_ROUNDS

    def evaluations(self, tuning: Tuning, num_steps: Numeric) -> Numeric:
        """For each chain."""
        return evaluations(moves_of(self.parameters, self.chains.scores is not None), tuning, 0, num_steps)

    def overshoot(self, points: Numeric, logdensity: Numeric) -> Array:
        """How far ``log p - log q`` lies above the ceiling, at points (d, n)."""
        points, logdensity = self.parameters.coordinates.folded(points, logdensity, self.charts.periods)
        return logdensity - log_mixture(self.charts, points) - self.coverage.ceiling

    def is_uncharted(self, points: Numeric, logdensity: Numeric) -> Array:
        """Whether the target so exceeds the atlas at points (d, n) that jumps seldom reach or leave them."""
        return self.overshoot(points, logdensity) > 0

    def with_charts(self, charts: Charts) -> "Charting":
        return self._replace(parameters=self.parameters._replace(charts=charts))

    def unsettled(self) -> "Charting":
        """After a change that makes what the chains measured untrue."""
        return self._replace(num_calm=0 * self.num_calm, cost=self.cost + np.inf)


class Pool(NamedTuple):
    """A round's draws (d, n), chain by chain, so that the two halves are independent.

    `jump_log_weights` are ``log p - log q`` at the jumps' proposals.
    """

    points: Numeric
    logdensity: Numeric
    scores: Numeric | None
    log_atlas: Numeric
    jump_log_weights: Numeric


def charting_at(parameters: Parameters, tuning: Tuning, chains: Chains) -> Charting:
    """Before any round. Nothing is known of the evidence."""
    zero, count = xp.zeros((), chains.points.dtype), xp.zeros((), xp.int32)
    ceiling = jump_ceiling(chains.logdensity - log_mixture(parameters.charts, chains.points))
    coverage, growth = (
        Coverage(zero, zero + np.inf, ceiling.astype(zero.dtype)),
        Growth(zero, count > 0, count),
    )
    return Charting(
        parameters, tuning, chains, coverage, growth, zero + np.inf, count, count, zero, count > 0
    )


def open_charting(rng_key: Any, plan: ChartingPlan, density: Density, parameters: Parameters) -> Charting:
    """With chains at draws of the charts, in an order in which any few are spread over them."""
    charts, dtype = parameters.charts, parameters.charts.means.dtype
    # Multiples of the golden ratio fill an interval evenly, wherever they stop.
    indices = choose_by_weight(charts, ((0.1 + 0.618034 * np.arange(plan.num_chains)) % 1).astype(dtype))
    parameters = parameters._replace(
        charts=charts._replace(degrees_of_freedom=xp.asarray(plan.tail_choices[-1], dtype))
    )
    return charting_at(parameters, first_tuning(dtype), placed(rng_key, density, parameters, indices))


def round_tuning(plan: ChartingPlan, charting: Charting) -> Tuning:
    """The mix of moves for the next round. It is local moves that reach the tails which the atlas lacks."""
    tuning, charts = charting.tuning, charting.charts
    is_patching = (charts.num_used < FEW_CHARTS) & plan.patches_tails
    # A mode's only chart begins as a poor fit. Chains that left before it improved would never come back.
    is_confined = plan.is_one_to_a_mode & (charts.num_used > 1) & (charting.num_rounds < CONFIRMING_ROUNDS)
    return tuning._replace(
        num_jumps=tuning.num_jumps * ~is_confined,
        local_every=xp.minimum(tuning.local_every, xp.where(is_patching | is_confined, 1, 4)).astype(
            xp.int32
        ),
    )


def _pooled(plan: ChartingPlan, trace: Trace, num_steps: int) -> Pool:
    """Without the first few steps, which still belong to the last atlas."""
    draws, skipped = trace.chains, num_steps // 8
    stride = -(-draws.logdensity.shape[1] * (num_steps - skipped) // plan.pool_size)
    rows = np.arange(num_steps - 1, skipped - 1, -stride)
    pool = Pool(draws.points, draws.logdensity, draws.scores, draws.log_atlas, trace.jump_log_weight)
    return jax.tree.map(lambda field: xp.moveaxis(field[rows], 0, -1).reshape(*field.shape[1:-1], -1), pool)


def _is_drifting(features: Array, logdensity: Array) -> Array:
    """Whether the chains' mean moved in a round, by a paired t test of each coordinate and the density.

    With n chains, ``1 + mean^2 / variance`` exceeds c with a chance of about ``c^((1 - n) / 2)``. So beyond a
    few hundred coordinates their limit rises, and false alarms stay as rare (Bonferroni).
    """
    change = xp.concatenate([features[-1] - features[0], (logdensity[-1] - logdensity[0])[None]])
    dim, count = features.shape[1:]
    multiples = np.append(np.full(dim, max(dim / _DRIFT_COORDINATES, 1) ** (2 / max(count - 1, 1))), 1)
    limits = (1 + _DRIFT_SQUARED / max(count - 8, 0.1)) * multiples - 1
    return xp.any(change.mean(axis=1) ** 2 > limits.astype(change.dtype) * change.var(axis=1))


def _refitted(
    plan: ChartingPlan, charts: Charts, pool: Pool, jump_rate: Array, num_new: Array, priorities: Array
) -> Fit:
    """By the scores wherever that is sound, since it needs far fewer draws; or else by the draws alone.

    Scores say nothing of how overlapping charts share the mass, and mislead at a wall or a step. But where
    jumps are rare, the charts serve only as metrics, and the scores give the best of those.
    """

    def by_draws() -> Fit:
        grown = add_charts(charts, pool.points, priorities, num_new)
        return refit(plan, grown, pool.points, pool.logdensity, pool.log_atlas)

    def by_scores() -> Fit:
        fitted = refit_to_scores(charts, pool.points, pool.scores, pool.log_atlas)
        return judged_fit(
            with_likeliest_tails(plan, fitted, pool.points), charts, pool.points, pool.log_atlas
        )

    if pool.scores is None:
        return by_draws()
    if plan.is_one_to_a_mode:
        return by_scores()
    shares = xp.exp(log_terms(charts, pool.points) - pool.log_atlas)
    are_apart = xp.all((shares**2).sum(axis=1) + 1 > _APART * (shares.sum(axis=1) + 1))
    are_metrics = (jump_rate < FEW_JUMPS) & (not plan.grows_freely)

    def by_the_better() -> Fit:
        fit = by_scores()
        return cond(are_metrics | (fit.gain > -NEGLIGIBLE_GAIN * len(pool.points)), lambda: fit, by_draws)

    return cond((num_new == 0) & (are_apart | are_metrics), by_the_better, by_draws)


def learn(
    plan: ChartingPlan, charting: Charting, swept: Sweep, num_steps: int, lacks_mass: bool = False
) -> tuple[Charting, Pool]:
    """Update the atlas and the tuning from one sweep. If the atlas `lacks_mass`, any block jumps go on."""
    parameters, pool, draws = charting.parameters, _pooled(plan, swept.trace, num_steps), swept.trace.chains
    charts, count, has_scores = parameters.charts, len(swept.chains.logdensity), pool.scores is not None
    features = Ruler.of(charts).features(draws.points[:num_steps])
    excess = pool.logdensity - pool.log_atlas - xp.mean(pool.logdensity - pool.log_atlas)
    mixing = measure_mixing(moves_of(parameters, has_scores), swept, features, stickiness(excess))
    spent = charting.evaluations(swept.tuning, num_steps)
    cost = mixing.correlation_time * spent / num_steps
    tuning = retune(plan, moves_of(parameters, has_scores), swept.tuning, mixing, lacks_mass)
    if parameters.factored is not None:
        tuning = tuning._replace(
            block_evaluations=with_a_whole_jump(parameters.factored, tuning.block_evaluations)
        )

    may_grow = (charting.num_rounds > 0) & (parameters.factored is None)
    num_new, priorities, growth = choose_growth(
        plan, charts, charting.growth, mixing.acceptance[0], excess, may_grow
    )
    fit = _refitted(plan, charts, pool, growth.jump_rate, num_new, priorities)
    is_drifting = _is_drifting(features, draws.logdensity[:num_steps]) | (swept.tuning.num_jumps == 0)
    # A round gains while effective draws get cheaper, or trajectories have yet to find their length.
    is_gaining = (cost < (1 - VISIBLE_SAVING) * charting.cost) & xp.isfinite(charting.cost)
    is_gaining |= tuning.num_leapfrog_steps * (1 - VISIBLE_SAVING) ** 1.5 > swept.tuning.num_leapfrog_steps
    is_calm = (num_new == 0) & ~is_gaining & ~is_drifting & (charting.num_rounds > 0)
    log_weights = pool.logdensity - pool.log_atlas, pool.jump_log_weights, pool.logdensity - fit.log_atlas
    coverage = measure_coverage(charts, *log_weights, count)
    learnt = Charting(
        parameters=parameters._replace(charts=fit.charts),
        tuning=tuning,
        chains=swept.chains,
        coverage=coverage._replace(
            log_evidence=coverage.log_evidence + log_order(parameters.coordinates.symmetry)
        ),
        growth=growth.after_fit(charts, fit.gain, len(excess)),
        cost=xp.where(is_drifting, xp.inf, cost),
        num_rounds=charting.num_rounds + 1,
        num_calm=xp.where(is_calm, charting.num_calm + 1, 0),
        num_evaluations=charting.num_evaluations + count * xp.asarray(spent, cost.dtype),
        is_infinite=charting.is_infinite | swept.tally.flags[2].any(),
    )
    return like(charting, learnt), pool


def is_worth_a_round(plan: ChartingPlan, charting: Charting, round_cost: Numeric) -> Array:
    """Go on until the atlas settles, or the rounds have taken as long as even a perfect one could save."""
    count = charting.chains.logdensity.shape[-1]
    spent = (charting.num_evaluations + round_cost) * (1 + plan.free_chains / count)
    # A calm round showed no gain, so what is left is within its noise. But while an atlas needs more charts,
    # chains stick in rare places, and a short round understates the cost: the more so, the fewer they are.
    understatement = np.clip(FEW_CHAINS / count, VISIBLE_SAVING, 1) / VISIBLE_SAVING
    share = xp.where(
        charting.num_calm > 0, VISIBLE_SAVING, xp.where(charting.growth.has_grown, understatement, 1)
    )
    saving = share * plan.worth_of_a_draw * (charting.cost - LEAST_COST)
    return ~charting.is_settled & (charting.num_rounds < plan.max_rounds) & (spent < saving)
