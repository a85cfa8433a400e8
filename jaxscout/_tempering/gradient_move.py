"""SMC's move where there is a gradient: resampling, then Hamiltonian and differential-evolution steps."""

from typing import Any

import jax

from jaxscout._density.host import Density
from jaxscout._numerics.backend import fori_loop, put_rows, xp
from jaxscout._numerics.noise import fold
from jaxscout._plan.sizes import SMCPlan
from jaxscout._plan.tempering import NUM_ISLANDS, SMC_LEAPFROG_STEPS
from jaxscout._tempering import smc
from jaxscout._tempering.moves import (
    difference_move,
    differences,
    fisher_factors,
    hamiltonian_move,
    retuned_step_size,
)
from jaxscout._tempering.path import Logistic, Particles, tempered_scores
from jaxscout._tempering.smc import Population, Renewal, resampled
from jaxscout.base import Array, Numeric


def gradient_move(plan: SMCPlan, density: Density, reference: Logistic) -> Renewal:
    """It keeps its step size from stage to stage."""

    def move(rng_key: Any, population: Population, step_size: Numeric) -> tuple[Population, Numeric]:
        population = resampled(fold(rng_key, 0), population, plan.num_particles)
        path = density, reference, xp.stack([population.beta] * 2)

        def once(index: Numeric, carry: tuple[Particles, Array]) -> tuple[Particles, Array]:
            halves, step_size = carry
            scores = tempered_scores(*path, halves.points)[0]
            # Each half moves as the other suggests: a move tuned to its own particles biases the evidence.
            factors = step_size * fisher_factors(scores, reference)[::-1]
            strides, key = differences(reference, halves.points)[::-1], fold(rng_key, 2 * index + 2)
            halves, info = hamiltonian_move(
                fold(rng_key, 2 * index + 1), *path, halves, factors, SMC_LEAPFROG_STEPS, scores
            )
            halves = fori_loop(
                plan.num_moves, lambda i, now: difference_move(fold(key, i), *path, now, strides)[0], halves
            )
            return halves, retuned_step_size(step_size, info.acceptance_rate.mean())

        halves = jax.tree.map(lambda leaf: xp.stack(xp.split(leaf, 2, axis=-1)), population.particles)
        halves, step_size = fori_loop(plan.num_moves, once, (halves, step_size))
        particles = jax.tree.map(lambda leaf: xp.concatenate([leaf[0], leaf[1]], axis=-1), halves)
        return population._replace(particles=particles), step_size

    return move


def anneal(
    rng_key: Any, plan: SMCPlan, density: Density, reference: Logistic, stops: Array | None = None
) -> tuple[Population, Particles, Numeric]:
    """SMC on islands, through each of `stops`, which fall from 1.

    Returns the last population, the particles (stop, d, n) at each stop, and the last step size.
    """
    dim, dtype, move = len(reference.centre), reference.centre.dtype, gradient_move(plan, density, reference)
    betas = xp.ones(1, dtype) if stops is None else xp.asarray(stops)
    population = smc.init(fold(rng_key, 0), plan, density, reference, plan.num_particles, NUM_ISLANDS)

    def to_next_stop(
        index: Numeric, carry: tuple[Population, Particles, Numeric]
    ) -> tuple[Population, Particles, Numeric]:
        rung = len(betas) - 1 - index
        population, step_size = smc.run(fold(rng_key, 1), plan, move, carry[0], carry[2], betas[rung])
        return population, put_rows(carry[1], rung, population.particles), step_size

    stopped = jax.tree.map(lambda leaf: xp.zeros((len(betas), *leaf.shape), dtype), population.particles)
    return fori_loop(len(betas), to_next_stop, (population, stopped, xp.asarray(2 * dim**-0.25, dtype)))


def annealing_evaluations(plan: SMCPlan, population: Population) -> Numeric:
    return plan.num_particles + population.num_stages * plan.evaluations_per_stage
