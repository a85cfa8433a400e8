"""Tuning a ladder: rungs with equal swap rates, and each one's metric, step and strides.

Filling a ladder with fresh replicas takes about as many round trips as it has rungs. So a few long-running
ladders warm up, and their states after each of the last rounds seed the many that sample.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._arrays import wrap
from jaxscout._backend import cond, put, xp
from jaxscout._plan import LadderPlan
from jaxscout._problem.host import Density
from jaxscout.adaptation._annealing.anneal import Annealing, anneal, evaluations
from jaxscout.adaptation._annealing.metric import STEP_RANGE, TARGET_RATE, fisher_factors
from jaxscout.adaptation._survey.state import Survey
from jaxscout.base import Array, Numeric
from jaxscout.kernels._atlas.charts import Charts
from jaxscout.kernels._atlas.mixture import log_mixture
from jaxscout.kernels._ladder.moves import Walkers, differences, tempered_scores
from jaxscout.kernels._ladder.reference import Reference
from jaxscout.kernels._ladder.sweep import Ladder, Rungs, evaluations_per_pair, gaps, sweep

# In a rung's own widths. Steps average half the step size, so this is a sixth of a Gaussian's orbit.
_TRAJECTORY = 2.0
_NEIGHBOURS = 3


class Laddering(NamedTuple):
    """`seeds` holds the warm ladders after each of the last rounds, side by side; `rungs` the latest."""

    ladder: Ladder
    num_leapfrog_steps: Numeric
    step_sizes: Numeric
    guesses: Numeric
    rungs: Rungs
    seeds: Walkers
    swap_rates: Numeric
    jump_rate: Numeric
    round_trips: Numeric
    num_rounds: Numeric
    num_evaluations: Numeric

    @property
    def is_flushed(self) -> Numeric:
        return self.round_trips >= len(self.step_sizes)


def _spaced(powers: Array, barrier: Array, num_rungs: int) -> Array:
    """Powers at equal steps of the `barrier`, which is 0 at power 1, and has a last entry for power 0."""
    marks = barrier[-1] * np.arange(num_rungs, dtype=powers.dtype) / num_rungs
    between = xp.exp(xp.interp(marks, barrier[:-1], xp.log(powers)))
    beyond = powers[-1] * (barrier[-1] - marks) / (barrier[-1] - barrier[-2])
    return xp.where(marks <= barrier[-2], between, beyond).astype(powers.dtype)


def first_powers(annealing: Annealing, num_rungs: int) -> Array:
    """Each stage of an annealing crosses about the same barrier."""
    count, stages = xp.maximum(annealing.num_stages, 1), np.arange(len(annealing.powers))
    powers = put(annealing.powers[xp.maximum(count - 1 - stages, 0)], 0, 1)
    barrier = xp.append(xp.minimum(stages, count - 1), count).astype(powers.dtype)
    return _spaced(powers, barrier, num_rungs)


def neighbour_strides(survey: Survey, count: int) -> np.ndarray | None:
    """From each notable peak to its nearest few, as (d, count). Where modes repeat, so do these."""
    chosen = np.flatnonzero(survey.is_notable & survey.is_summit)
    if len(chosen) < 2:
        return None
    offsets = wrap(survey.peaks[chosen] - survey.peaks[chosen, None], survey.charts.periods)
    distances = np.linalg.norm(offsets @ survey.charts.whiteners[chosen].mT, axis=2)
    nearest = np.argsort(distances, axis=1)[:, 1 : 1 + _NEIGHBOURS]
    strides = np.take_along_axis(offsets, nearest[..., None], axis=1).reshape(-1, offsets.shape[2])
    return strides[np.arange(count) % len(strides)].T


def _refitted(plan: LadderPlan, density: Density, laddering: Laddering) -> Laddering:
    ladder, seeds = laddering.ladder, laddering.seeds
    reference = Reference(ladder.centre, ladder.scale, density.periods)
    scores = tempered_scores(density, reference, ladder.inverse_temperatures, seeds.points)[0]
    factors = laddering.step_sizes[:, None, None] * fisher_factors(scores, reference)
    num_steps = xp.clip(xp.ceil(_TRAJECTORY / xp.median(laddering.step_sizes)), 2, plan.max_leapfrog_steps)
    # Any further strides came from the survey, and stay.
    strides = put(ladder.strides, np.s_[..., : seeds.points.shape[2]], differences(reference, seeds.points))
    return laddering._replace(
        ladder=ladder._replace(factors=factors, strides=strides),
        num_leapfrog_steps=num_steps.astype(int),
        num_evaluations=laddering.num_evaluations + seeds.logdensity.size,
    )


def open_laddering(
    rng_key: Any,
    plan: LadderPlan,
    density: Density,
    reference: Reference,
    powers: Array,
    strides: Numeric | None = None,
) -> Laddering:
    """Fill every rung by annealing through it."""
    annealing = anneal(rng_key, plan.annealing, density, reference, powers)
    seeds, zero = annealing.stopped, xp.zeros((), powers.dtype)
    walkers = jax.tree.map(lambda leaf: leaf[..., :: leaf.shape[-1] // plan.num_warm], seeds)
    own = differences(reference, seeds.points)
    strides = (
        own
        if strides is None
        else xp.concatenate([own, xp.broadcast_to(strides, (len(powers), *strides.shape))], axis=2)
    )
    ladder = Ladder(powers, reference.centre, reference.scale, factors=None, strides=strides)
    laddering = Laddering(
        ladder=ladder,
        num_leapfrog_steps=None,
        step_sizes=xp.full_like(powers, annealing.step_size),
        guesses=xp.append(gaps(ladder) * xp.median(seeds.log_ratio, axis=1), zero),
        rungs=Rungs(walkers, xp.zeros(walkers.logdensity.shape, bool)),
        seeds=seeds,
        swap_rates=xp.zeros_like(powers),
        jump_rate=zero,
        round_trips=zero,
        num_rounds=xp.zeros((), int),
        num_evaluations=evaluations(plan.annealing, annealing),
    )
    return _refitted(plan, density, laddering)


def needs_ladder_round(plan: LadderPlan, laddering: Laddering) -> Numeric:
    """Every seed must come from after the rungs stopped moving, and if possible after they were flushed."""
    is_early = laddering.num_rounds < plan.num_tuning_rounds + plan.num_seeding_rounds
    return is_early | (~laddering.is_flushed & (laddering.num_rounds < plan.max_rounds))


def ladder_round(
    rng_key: Any, plan: LadderPlan, density: Density, charts: Charts | None, laddering: Laddering
) -> Laddering:
    ladder, num_steps, num_warm = laddering.ladder, plan.steps_per_round, plan.num_warm
    rungs, _, tally = sweep(
        rng_key,
        density,
        ladder,
        laddering.num_leapfrog_steps,
        charts,
        laddering.guesses,
        laddering.rungs,
        0,
        1,
        num_steps,
    )
    swap_rates = tally.swap_rates.mean(axis=1) / num_steps
    seeds = jax.tree.map(
        lambda old, new: xp.concatenate([new, old[..., :-num_warm]], axis=-1), laddering.seeds, rungs.walkers
    )
    back, forth = (
        tally.back.sum(axis=1) / tally.num_back.sum(axis=1),
        tally.forth.sum(axis=1) / tally.num_forth.sum(axis=1),
    )
    guesses = laddering.guesses + xp.clip(xp.nan_to_num(xp.log(forth / back)), -5, 5)
    cost = evaluations_per_pair(len(swap_rates), laddering.num_leapfrog_steps, charts is not None)
    laddering = laddering._replace(
        guesses=guesses,
        rungs=rungs,
        seeds=seeds,
        swap_rates=swap_rates,
        jump_rate=tally.jump_rate.mean() / (num_steps / 2),
        round_trips=laddering.round_trips + tally.round_trips.mean(),
        num_rounds=laddering.num_rounds + 1,
        num_evaluations=laddering.num_evaluations + num_warm * (num_steps // 2) * cost,
    )

    def retuned() -> Laddering:
        # A floor keeps the barrier rising, so that no two rungs merge.
        barrier = xp.append(0, xp.cumsum(xp.maximum(1 - swap_rates, 0.02))).astype(swap_rates.dtype)
        moved = ladder._replace(
            inverse_temperatures=_spaced(ladder.inverse_temperatures, barrier, len(swap_rates))
        )
        excess = tally.glide_rates.mean(axis=1) / (num_steps / 2) - TARGET_RATE
        walkers = rungs.walkers
        on_atlas = (
            0 if charts is None else xp.median(walkers.logdensity[0] - log_mixture(charts, walkers.points[0]))
        )
        return _refitted(
            plan,
            density,
            laddering._replace(
                ladder=moved,
                step_sizes=xp.clip(laddering.step_sizes * xp.exp(2.5 * excess), *STEP_RANGE),
                guesses=xp.append(gaps(moved) * xp.median(walkers.log_ratio, axis=1), on_atlas).astype(
                    guesses.dtype
                ),
            ),
        )

    return cond(laddering.num_rounds <= plan.num_tuning_rounds, retuned, lambda: laddering)
