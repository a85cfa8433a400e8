"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006), with its move as a part.

A stage raises the inverse temperature by ``a``, multiplies each weight by ``(p / r)^a``, adds the log of the
mean factor to the log evidence, and then lets the move renew the particles. The evidence is unbiased for a
fixed schedule, so its log errs low; and it knows nothing of mass that the particles never met.

SMC takes the step that leaves a fixed share of the effective sample ``(sum w)^2 / sum w^2`` (adaptive
tempering). A ladder's rungs divide the cumulative rejection rate evenly (Syed and others, 2022).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._density.host import Density
from jaxscout._numerics.arrays import logsumexp
from jaxscout._numerics.backend import put, while_loop, xp
from jaxscout._numerics.noise import fold, uniforms
from jaxscout._plan.sizes import SMCPlan
from jaxscout._tempering.path import Logistic, Particles, particles_at
from jaxscout.base import Array, Numeric

# An increment is sought over this many halvings, which span float32, in two searches of this many points.
_HALVINGS, _GRID = 120, 20


def next_increment(log_ratios: Numeric, room: Numeric, kept_share: float, shares: Numeric = 1) -> Array:
    """The largest increment in inverse temperature, within `room`, that leaves `kept_share` of the effective
    sample.
    """
    centred = log_ratios - log_ratios.max()

    def effective(halvings: Numeric) -> Array:
        weights = shares * xp.exp((room * xp.exp2(-halvings))[:, None] * centred)
        return weights.sum(axis=1) ** 2 / xp.sum(weights**2, axis=1)

    # Particles that no increment can spare, being outside the support, do not count.
    coarse = xp.linspace(0, _HALVINGS, _GRID + 1, dtype=centred.dtype)
    sizes = effective(coarse)
    needed = kept_share * sizes[-1]
    fine = xp.maximum(coarse[xp.argmax(sizes >= needed)] - coarse[::-1] / _GRID, 0)
    return room * xp.exp2(-fine[xp.argmax(effective(fine) >= needed * 0.999)])


def equally_spaced(betas: Numeric, barrier: Numeric, num_rungs: int) -> Array:
    """Inverse temperatures at equal steps of the `barrier`, which is 0 at 1, and has a last entry for 0."""
    marks = barrier[-1] * np.arange(num_rungs, dtype=betas.dtype) / num_rungs
    between = xp.exp(xp.interp(marks, barrier[:-1], xp.log(betas)))
    beyond = betas[-1] * (barrier[-1] - marks) / (barrier[-1] - barrier[-2])
    return xp.where(marks <= barrier[-2], between, beyond).astype(betas.dtype)


def first_rungs(history: Numeric, num_stages: Numeric, num_rungs: int) -> Array:
    """From the inverse temperatures of an SMC run, each of whose stages crosses about the same barrier."""
    count, stages = xp.maximum(num_stages, 1), np.arange(len(history))
    betas = put(history[xp.maximum(count - 1 - stages, 0)], 0, 1)
    return equally_spaced(
        betas, xp.append(xp.minimum(stages, count - 1), count).astype(betas.dtype), num_rungs
    )


class Population(NamedTuple):
    """`particles` (d, n) lie island after island. Each is `worth` so many independent ones.

    `log_evidences` are the islands' own, at the inverse temperature `beta`. `variance` is their mean's, by
    the delta method. `history` has the inverse temperature of each stage so far.
    """

    particles: Particles
    weights: Numeric
    worth: Numeric
    beta: Numeric
    log_evidences: Numeric
    variance: Numeric
    history: Numeric
    num_stages: Numeric

    @property
    def size(self) -> Numeric:
        """The effective one."""
        return self.worth * self.weights.sum() ** 2 / (self.weights @ self.weights)

    def chosen(self, index: Numeric) -> "Population":
        particles = jax.tree.map(lambda leaf: leaf[..., index], self.particles)
        return self._replace(particles=particles, weights=self.weights[index])


# From a population that has just been reweighted, and whatever the move keeps from stage to stage, to both
# anew.
Renewal = Callable[[Any, Population, Any], tuple[Population, Any]]


def resampled(rng_key: Any, population: Population, count: int) -> Population:
    """Systematic resampling: ``count`` evenly spaced marks along the cumulative weights, at one random
    offset.

    Islands have equal total weights, so each keeps its own particles; one that has died out takes its
    neighbours'.
    """
    totals = xp.cumsum(population.weights)
    # Kept off the islands' borders, which rounding blurs.
    offset = 0.02 + 0.96 * uniforms(rng_key, (1,), totals.dtype)
    marks = (np.arange(count, dtype=totals.dtype) + offset) / count
    index = xp.minimum(xp.searchsorted(totals, marks * totals[-1]), xp.argmax(totals))
    return population.chosen(index)._replace(weights=xp.ones(count, totals.dtype))


def init(
    rng_key: Any, plan: SMCPlan, density: Density, reference: Logistic, count: int, num_islands: int
) -> Population:
    dim, dtype = len(reference.centre), reference.centre.dtype
    particles = particles_at(density, reference, reference.draw(uniforms(rng_key, (1, dim, count), dtype)))
    return Population(
        particles=jax.tree.map(lambda leaf: leaf[0], particles),
        weights=xp.ones(count, dtype),
        worth=xp.ones((), dtype),
        beta=xp.zeros((), dtype),
        log_evidences=xp.zeros(num_islands, dtype),
        variance=xp.zeros((), dtype),
        history=xp.ones(plan.max_stages, dtype),
        num_stages=xp.zeros((), int),
    )


def reweighted(population: Population, kept_share: float, stop: Numeric = 1.0) -> Population:
    """At the next inverse temperature, which is at most `stop`."""
    log_ratios, room = population.particles.log_ratio, stop - population.beta
    log_ratios = xp.where(xp.isfinite(log_ratios), log_ratios, -xp.inf)
    increment = next_increment(log_ratios, room, kept_share, population.weights)
    beta = xp.where(increment >= room, stop, population.beta + increment)

    shares = population.weights.reshape(len(population.log_evidences), -1)
    shares = shares / shares.sum(axis=1, keepdims=True)
    log_weights = xp.log(shares) + (increment * log_ratios).reshape(shares.shape)
    log_gains = logsumexp(log_weights, axis=1)
    weights = xp.nan_to_num(xp.exp(log_weights - log_gains[:, None]))
    chi_square = xp.sum((weights - shares) ** 2 / xp.maximum(shares, xp.finfo(shares.dtype).tiny)) / len(
        shares
    )
    return population._replace(
        weights=weights.ravel(),
        beta=beta,
        log_evidences=population.log_evidences + log_gains,
        variance=population.variance + chi_square / population.size,
        history=put(population.history, population.num_stages, beta),
        num_stages=population.num_stages + 1,
    )


def run(
    rng_key: Any, plan: SMCPlan, move: Renewal, population: Population, tuning: Any, stop: Numeric = 1.0
) -> tuple[Population, Any]:
    """Stages up to the inverse temperature `stop`, or until they run out."""

    def stage(carry: tuple[Population, Any]) -> tuple[Population, Any]:
        key = fold(rng_key, carry[0].num_stages)
        return move(key, reweighted(carry[0], plan.kept_share, stop), carry[1])

    has_mass = xp.isfinite(population.particles.log_ratio).any()
    return while_loop(
        lambda carry: has_mass & (carry[0].beta < stop) & (carry[0].num_stages < plan.max_stages),
        stage,
        (population, tuning),
    )
