"""Sequential Monte Carlo from a reference to the target, on independent islands of particles."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._arrays import logsumexp
from jaxscout._backend import fori_loop, put, while_loop, xp
from jaxscout._plan import AnnealingPlan
from jaxscout._problem.host import Density
from jaxscout.adaptation._annealing.metric import STEP_RANGE, TARGET_RATE, fisher_factors
from jaxscout.base import Array, Numeric
from jaxscout.kernels._ladder.moves import Walkers, differences, glide, hop, tempered_scores, walkers_at
from jaxscout.kernels._ladder.reference import Reference
from jaxscout.kernels._noise import fold, uniforms

# A rise is sought over this many halvings, which span float32, in two searches of this many points.
_HALVINGS, _GRID = 120, 20


class Annealing(NamedTuple):
    """`walkers` have one rung. `powers` are the stages' so far, and `stopped` the walkers at each stop."""

    walkers: Walkers
    log_evidences: Numeric
    power: Numeric
    powers: Numeric
    step_size: Numeric
    stopped: Walkers
    num_stages: Numeric

    @property
    def is_finished(self) -> Numeric:
        return self.power >= 1


def next_rise(log_ratios: Array, room: Array, kept_share: float, shares: Numeric = 1) -> Array:
    """The largest rise in power, within `room`, that leaves `kept_share` of the effective sample."""
    centred = log_ratios - log_ratios.max()

    def effective(halvings: Array) -> Array:
        weights = shares * xp.exp((room * xp.exp2(-halvings))[:, None] * centred)
        return weights.sum(axis=1) ** 2 / xp.sum(weights**2, axis=1)

    # Particles that no rise can spare, being outside the support, do not count.
    coarse = xp.linspace(0, _HALVINGS, _GRID + 1, dtype=centred.dtype)
    sizes = effective(coarse)
    needed = kept_share * sizes[-1]
    fine = xp.maximum(coarse[xp.argmax(sizes >= needed)] - coarse[::-1] / _GRID, 0)
    return room * xp.exp2(-fine[xp.argmax(effective(fine) >= needed * 0.999)])


def _resample(uniform: Array, log_weights: Array) -> Array:
    """Systematically, within each island of (island, n). One that has died out takes from its neighbours."""
    num_islands, size = log_weights.shape
    weights = xp.nan_to_num(xp.exp(log_weights - logsumexp(log_weights, axis=1)[:, None]))
    totals = xp.cumsum(weights.ravel())
    marks = (np.arange(num_islands * size, dtype=weights.dtype) + 0.02 + 0.96 * uniform) / (
        num_islands * size
    )
    return xp.minimum(xp.searchsorted(totals, marks * totals[-1]), xp.argmax(totals))


def evaluations(plan: AnnealingPlan, annealing: Annealing) -> Numeric:
    return plan.num_particles * (
        1 + annealing.num_stages * plan.num_moves * (plan.num_leapfrog_steps + 1 + plan.num_hops)
    )


def anneal(
    rng_key: Any, plan: AnnealingPlan, density: Density, reference: Reference, stops: Array
) -> Annealing:
    """The stages include each of `stops`, which fall from 1."""
    dim, dtype, count = len(reference.centre), reference.centre.dtype, plan.num_particles

    def stage(now: Annealing) -> Annealing:
        key = fold(rng_key, now.num_stages + 1)
        log_ratios = xp.where(xp.isfinite(now.walkers.log_ratio[0]), now.walkers.log_ratio[0], -xp.inf)
        slot = xp.sum(stops > now.power) - 1
        rise = next_rise(log_ratios, stops[slot] - now.power, plan.kept_share)
        power = xp.where(rise >= stops[slot] - now.power, stops[slot], now.power + rise)
        log_weights = (rise * log_ratios).reshape(plan.num_islands, -1)
        chosen = _resample(uniforms(fold(key, 0), (1,), dtype), log_weights)

        def move(index: Numeric, carry: tuple[Walkers, Array]) -> tuple[Walkers, Array]:
            walkers, step_size = carry
            path = density, reference, xp.stack([power, power])
            scores = tempered_scores(*path, walkers.points)[0]
            # Each half moves as the other suggests: a move tuned to its own walkers biases the evidence.
            factors = step_size * fisher_factors(scores, reference)[::-1]
            strides = differences(reference, walkers.points)[::-1]
            walkers, info = glide(
                fold(key, 2 * index + 1), *path, walkers, scores, factors, plan.num_leapfrog_steps
            )
            hop_key = fold(key, 2 * index + 2)
            walkers = fori_loop(
                plan.num_hops, lambda turn, now: hop(fold(hop_key, turn), *path, now, strides)[0], walkers
            )
            return walkers, xp.clip(
                step_size * xp.exp(2 * (info.acceptance_rate.mean() - TARGET_RATE)), *STEP_RANGE
            )

        halves = jax.tree.map(
            lambda leaf: xp.stack(xp.split(leaf[0].take(chosen, axis=-1), 2, axis=-1)), now.walkers
        )
        halves, step_size = fori_loop(plan.num_moves, move, (halves, now.step_size))
        walkers = jax.tree.map(lambda leaf: xp.concatenate([leaf[0], leaf[1]], axis=-1)[None], halves)
        slot = xp.where(power == stops[slot], slot, len(stops))
        return Annealing(
            walkers=walkers,
            log_evidences=now.log_evidences
            + logsumexp(log_weights, axis=1)
            - math.log(count / plan.num_islands),
            power=power,
            powers=put(now.powers, now.num_stages, power),
            step_size=step_size,
            stopped=jax.tree.map(lambda rows, row: put(rows, slot, row[0]), now.stopped, walkers),
            num_stages=now.num_stages + 1,
        )

    walkers = walkers_at(
        density, reference, reference.draw(uniforms(fold(rng_key, 0), (1, dim, count), dtype))
    )
    start = Annealing(
        walkers=walkers,
        log_evidences=xp.zeros(plan.num_islands, dtype),
        power=xp.zeros((), dtype),
        powers=xp.ones(plan.max_stages, dtype),
        step_size=xp.asarray(2 * dim**-0.25, dtype),
        stopped=jax.tree.map(lambda leaf: xp.repeat(leaf, len(stops), axis=0), walkers),
        num_stages=xp.zeros((), int),
    )
    has_mass = xp.isfinite(walkers.log_ratio).any()
    return while_loop(
        lambda now: has_mass & ~now.is_finished & (now.num_stages < plan.max_stages), stage, start
    )
