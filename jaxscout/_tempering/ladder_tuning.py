"""Tuning a ladder in rounds (Syed and others, 2022): rungs with equal swap rates, and each one's moves.

Filling a ladder with fresh replicas takes about as many round trips as it has rungs. So a few long-running
ladders warm up, and their states after each of the last rounds seed the many that sample.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._density.host import Density
from jaxscout._mixture.distribution import log_mixture
from jaxscout._moves.chains import Parameters
from jaxscout._numerics.backend import Steps, cond, put, xp
from jaxscout._plan.sizes import LadderPlan
from jaxscout._plan.tempering import RUNG_TRAJECTORY
from jaxscout._tempering.gradient_move import anneal, annealing_evaluations
from jaxscout._tempering.ladder import Ladder, LadderKernel, Rungs, evaluations_per_pair, gaps, sweep_ladder
from jaxscout._tempering.moves import differences, fisher_factors, retuned_step_size
from jaxscout._tempering.path import Logistic, Particles, tempered_scores
from jaxscout._tempering.smc import equally_spaced
from jaxscout.base import Numeric


class LadderWarmup(NamedTuple):
    """`seeds` holds the warm ladders after each of the last rounds, side by side; `rungs` the latest.

    `num_evaluations` serve the pure adaptation, which has no meter.
    """

    ladder: Ladder
    num_leapfrog_steps: Numeric
    step_sizes: Numeric
    log_ratio_guesses: Numeric
    rungs: Rungs
    seeds: Particles
    swap_rates: Numeric
    jump_rate: Numeric
    round_trips: Numeric
    num_rounds: Numeric
    num_evaluations: Numeric

    @property
    def is_flushed(self) -> Numeric:
        return self.round_trips >= len(self.step_sizes)


def _refitted(plan: LadderPlan, density: Density, warm: LadderWarmup) -> LadderWarmup:
    ladder, seeds = warm.ladder, warm.seeds
    reference = Logistic(ladder.centre, ladder.scale, density.periods)
    scores = tempered_scores(density, reference, ladder.inverse_temperatures, seeds.points)[0]
    factors = warm.step_sizes[:, None, None] * fisher_factors(scores, reference)
    num_steps = xp.clip(
        xp.ceil(RUNG_TRAJECTORY / xp.median(warm.step_sizes)), 2, plan.max_leapfrog_steps(len(factors))
    )
    # Any further strides came from the survey, and stay.
    strides = put(ladder.strides, np.s_[..., : seeds.points.shape[2]], differences(reference, seeds.points))
    return warm._replace(
        ladder=ladder._replace(factors=factors, strides=strides),
        num_leapfrog_steps=num_steps.astype(int),
        num_evaluations=warm.num_evaluations + seeds.logdensity.size,
    )


def open_ladder(
    rng_key: Any,
    plan: LadderPlan,
    density: Density,
    reference: Logistic,
    betas: Numeric,
    strides: Numeric | None = None,
) -> LadderWarmup:
    """Fill every rung by annealing through it."""
    population, seeds, step_size = anneal(rng_key, plan.smc, density, reference, betas)
    zero = xp.zeros((), betas.dtype)
    particles = jax.tree.map(lambda leaf: leaf[..., :: leaf.shape[-1] // plan.num_warm], seeds)
    own = differences(reference, seeds.points)
    strides = (
        own
        if strides is None
        else xp.concatenate([own, xp.broadcast_to(strides, (len(betas), *strides.shape))], axis=2)
    )
    ladder = Ladder(betas, reference.centre, reference.scale, factors=None, strides=strides)
    warm = LadderWarmup(
        ladder=ladder,
        num_leapfrog_steps=None,
        step_sizes=xp.full_like(betas, step_size),
        log_ratio_guesses=xp.append(gaps(ladder) * xp.median(seeds.log_ratio, axis=1), zero),
        rungs=Rungs(particles, xp.zeros(particles.logdensity.shape, bool)),
        seeds=seeds,
        swap_rates=xp.zeros_like(betas),
        jump_rate=zero,
        round_trips=zero,
        num_rounds=xp.zeros((), int),
        num_evaluations=annealing_evaluations(plan.smc, population),
    )
    return _refitted(plan, density, warm)


def needs_ladder_round(plan: LadderPlan, warm: LadderWarmup) -> Numeric:
    """Every seed must come from after the rungs stopped moving, and if possible after they were flushed."""
    is_early = warm.num_rounds < plan.num_tuning_rounds + plan.num_seeding_rounds
    return is_early | (~warm.is_flushed & (warm.num_rounds < plan.max_rounds))


def ladder_round(
    rng_key: Any, plan: LadderPlan, density: Density, jumps: Parameters | None, warm: LadderWarmup
) -> LadderWarmup:
    ladder, num_steps, num_warm = warm.ladder, plan.steps_per_round, plan.num_warm
    kernel = LadderKernel(ladder, jumps, warm.log_ratio_guesses)
    rungs, _, sums = sweep_ladder(
        rng_key, density, kernel, warm.num_leapfrog_steps, warm.rungs, Steps(0, 1, num_steps)
    )
    swap_rates = sums.swap_rates.mean(axis=1) / num_steps
    seeds = jax.tree.map(
        lambda old, new: xp.concatenate([new, old[..., :-num_warm]], axis=-1), warm.seeds, rungs.particles
    )
    colder_overlaps, hotter_overlaps = (
        sums.colder_overlaps.sum(axis=1) / sums.num_colder.sum(axis=1),
        sums.hotter_overlaps.sum(axis=1) / sums.num_hotter.sum(axis=1),
    )
    log_ratio_guesses = warm.log_ratio_guesses + xp.clip(
        xp.nan_to_num(xp.log(hotter_overlaps / colder_overlaps)), -5, 5
    )
    cost = evaluations_per_pair(len(swap_rates), warm.num_leapfrog_steps, jumps is not None)
    warm = warm._replace(
        log_ratio_guesses=log_ratio_guesses,
        rungs=rungs,
        seeds=seeds,
        swap_rates=swap_rates,
        jump_rate=sums.jump_rate.mean() / (num_steps / 2),
        round_trips=warm.round_trips + sums.round_trips.mean(),
        num_rounds=warm.num_rounds + 1,
        num_evaluations=warm.num_evaluations + num_warm * (num_steps // 2) * cost,
    )

    def retuned() -> LadderWarmup:
        # A floor keeps the barrier rising, so that no two rungs merge.
        barrier = xp.append(0, xp.cumsum(xp.maximum(1 - swap_rates, 0.02))).astype(swap_rates.dtype)
        moved = ladder._replace(
            inverse_temperatures=equally_spaced(ladder.inverse_temperatures, barrier, len(swap_rates))
        )
        particles = rungs.particles
        on_atlas = 0
        if jumps is not None:
            points, heights, _ = jumps.coordinates.enter(
                particles.points[0], particles.logdensity[0], density.periods
            )
            on_atlas = xp.median(heights - log_mixture(jumps.charts, points))
        return _refitted(
            plan,
            density,
            warm._replace(
                ladder=moved,
                step_sizes=retuned_step_size(warm.step_sizes, sums.hmc_rates.mean(axis=1) / (num_steps / 2)),
                log_ratio_guesses=xp.append(
                    gaps(moved) * xp.median(particles.log_ratio, axis=1), on_atlas
                ).astype(log_ratio_guesses.dtype),
            ),
        )

    return cond(warm.num_rounds <= plan.num_tuning_rounds, retuned, lambda: warm)
