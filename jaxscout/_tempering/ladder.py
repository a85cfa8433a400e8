"""Non-reversible parallel tempering (Syed, Bouchard-Cote, Deligiannidis and Doucet, 2022), on many ladders.

Steps alternate: a Hamiltonian move and the even swaps; then two differential-evolution moves, any jump of the
atlas, and the odd swaps. Rungs ``a > b`` at ``x`` and ``y`` swap with probability
``min(1, (w(y) / w(x))^(a - b))``, where ``w = p / r``. Below the hottest rung stands a fresh draw of ``r``.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._density.host import Density
from jaxscout._map.density import mapped
from jaxscout._map.layers import Reparameterisation
from jaxscout._mixture.distribution import log_mixture
from jaxscout._moves.chains import Chains, Parameters
from jaxscout._moves.jump import JUMP
from jaxscout._moves.step import make_move
from jaxscout._numerics.arrays import select
from jaxscout._numerics.backend import Steps, cond, fori_loop, put_rows, xp
from jaxscout._numerics.bridge import overlaps
from jaxscout._numerics.metropolis import MetropolisInfo, decide
from jaxscout._numerics.noise import fold, uniforms
from jaxscout._plan.charting import BLOCK
from jaxscout._tempering.moves import difference_move, hamiltonian_move
from jaxscout._tempering.path import Logistic, Particles, particles_at
from jaxscout.base import Array, Numeric


class Ladder(NamedTuple):
    """Rungs from the target toward a logistic reference, over flattened positions.

    Attributes:
        inverse_temperatures: (r,), falling from 1 and staying above 0.
        centre, scale: (d,), of the reference.
        factors: (r, d, d). Each rung's Hamiltonian steps are up to this matrix times a unit momentum.
        strides: (r, d, m). Each rung's other move adds or subtracts one of these, or part of one.
    """

    inverse_temperatures: Numeric
    centre: Numeric
    scale: Numeric
    factors: Numeric
    strides: Numeric


class Rungs(NamedTuple):
    """Every rung of every ladder. One that `is_fresh` came from the reference, and has yet to be cold."""

    particles: Particles
    is_fresh: Numeric


class LadderSums(NamedTuple):
    """Sums for each ladder, along the last axis.

    A bridge joins each rung to the next, and a last one the target to the atlas. `colder_overlaps` and
    `hotter_overlaps` sum their `overlaps`, over `num_colder` and `num_hotter` draws.
    """

    hmc_rates: Numeric
    swap_rates: Numeric
    jump_rate: Numeric
    round_trips: Numeric
    colder_overlaps: Numeric
    hotter_overlaps: Numeric
    num_colder: Numeric
    num_hotter: Numeric


class Row(NamedTuple):
    """The cold rung after a step."""

    points: Numeric
    logdensity: Numeric
    info: MetropolisInfo
    is_swapped: Numeric


def blank_sums(num_rungs: int, count: int, dtype: Any) -> LadderSums:
    by_rung, by_bridge, single = (
        np.zeros((*shape, count), dtype) for shape in ((num_rungs,), (num_rungs + 1,), ())
    )
    return LadderSums(
        hmc_rates=by_rung,
        swap_rates=by_rung,
        jump_rate=single,
        round_trips=single,
        colder_overlaps=by_bridge,
        hotter_overlaps=by_bridge,
        num_colder=by_bridge,
        num_hotter=by_bridge,
    )


def gaps(ladder: Ladder) -> Array:
    """From each rung's power down to the next."""
    betas = ladder.inverse_temperatures
    return betas - xp.concatenate([betas[1:], xp.zeros_like(betas[:1])])


def merged(first: Any, second: Any) -> Any:
    """Two infos as one: the mean of each rate, and either of each flag."""
    return jax.tree.map(lambda a, b: a | b if a.dtype == bool else (a + b) / 2, first, second)


def _jump(
    rng_key: Any, density: Density, reference: Logistic, jumps: Parameters, particles: Particles
) -> tuple[Particles, MetropolisInfo, Array, Array]:
    """On the cold rung. Also returns ``log p - log q`` before it, and at the proposal or NaN."""
    cold = jax.tree.map(lambda leaf: leaf[0], particles)
    points, logdensity, frames = jumps.coordinates.enter(cold.points, cold.logdensity, density.periods)
    chains = Chains(points, logdensity, None, frames, log_mixture(jumps.charts, points))
    moved, _, info, log_weight = make_move(rng_key, (JUMP,), 0, density, jumps, None, chains)
    points, log_jacobian = jumps.coordinates.leave(moved.points, moved.frames)
    cold = select(
        info.is_accepted,
        Particles(points, moved.logdensity - log_jacobian, reference.logdensity(points)),
        cold,
    )
    particles = jax.tree.map(lambda new, old: xp.concatenate([new[None], old[1:]]), cold, particles)
    return particles, info, logdensity - chains.log_atlas, log_weight


def ladder_step(
    rng_key: Any,
    density: Density,
    ladder: Ladder,
    num_leapfrog_steps: Numeric,
    jumps: Parameters | None,
    log_ratio_guesses: Numeric,
    rungs: Rungs,
    is_odd: bool,
) -> tuple[Rungs, Row, LadderSums]:
    """`log_ratio_guesses` are the bridges' log ratios, roughly."""
    betas, particles = ladder.inverse_temperatures, rungs.particles
    reference = Logistic(ladder.centre, ladder.scale, density.periods)
    (num_rungs, dim, count), dtype = particles.points.shape, particles.points.dtype
    sums = blank_sums(num_rungs, count, dtype)
    if is_odd:
        particles, first = difference_move(
            fold(rng_key, 0), density, reference, betas, particles, ladder.strides
        )
        particles, infos = difference_move(
            fold(rng_key, 3), density, reference, betas, particles, ladder.strides
        )
        infos = merged(first, infos)
    else:
        particles, infos = hamiltonian_move(
            fold(rng_key, 0), density, reference, betas, particles, ladder.factors, num_leapfrog_steps
        )
        # A trajectory that diverges may overflow, which says nothing about the density.
        infos = infos._replace(is_infinite=xp.zeros_like(infos.is_infinite))
        sums = sums._replace(hmc_rates=infos.acceptance_rate)
    info = jax.tree.map(lambda leaf: leaf[0], infos)
    at_cold, at_atlas = xp.full((2, count), xp.nan, dtype)
    if is_odd and jumps is not None:
        particles, jumped, at_cold, at_atlas = _jump(fold(rng_key, 1), density, reference, jumps, particles)
        info = merged(info, jumped)
        sums = sums._replace(jump_rate=jumped.acceptance_rate)

    drawn = uniforms(fold(rng_key, 2), (dim + num_rungs, count), dtype)
    fresh = particles_at(density, reference, reference.draw(drawn[None, :dim]))
    fresh = fresh._replace(logdensity=xp.where(xp.isfinite(fresh.logdensity), fresh.logdensity, -xp.inf))
    extended = jax.tree.map(
        lambda *parts: xp.concatenate(parts),
        Rungs(particles, rungs.is_fresh),
        Rungs(fresh, xp.ones((1, count), bool)),
    )
    ratios = extended.particles.log_ratio
    colder, hotter = gaps(ladder)[:, None] * ratios[:-1], gaps(ladder)[:, None] * ratios[1:]
    swap = decide(drawn[dim:], hotter - colder, hotter)
    # Each rung takes from the next, or from the one before, or stays.
    takes_next = swap.is_accepted & (np.arange(num_rungs)[:, None] % 2 == is_odd)
    takes_last = xp.concatenate([xp.zeros_like(takes_next[:1]), takes_next[:-1]])

    def swapped(leaf: Numeric) -> Array:
        up, down = (mask[:, None] if leaf.ndim == 3 else mask for mask in (takes_next, takes_last))
        return xp.where(up, leaf[1:], xp.where(down, xp.concatenate([leaf[:1], leaf[:-2]]), leaf[:-1]))

    particles, is_fresh = jax.tree.map(swapped, extended)
    colder_overlaps, hotter_overlaps = overlaps(
        xp.concatenate([colder, at_cold[None]]),
        xp.concatenate([hotter, at_atlas[None]]),
        log_ratio_guesses[:, None],
    )
    sums = sums._replace(
        swap_rates=swap.acceptance_rate,
        round_trips=is_fresh[0].astype(dtype),
        colder_overlaps=xp.nan_to_num(colder_overlaps),
        hotter_overlaps=xp.nan_to_num(hotter_overlaps),
        num_colder=(~xp.isnan(colder_overlaps)).astype(dtype),
        num_hotter=(~xp.isnan(hotter_overlaps)).astype(dtype),
    )
    row = Row(particles.points[0], particles.logdensity[0], info, takes_next[0])
    return Rungs(particles, is_fresh & (np.arange(num_rungs)[:, None] > 0)), row, sums


def evaluations_per_pair(num_rungs: int, num_leapfrog_steps: Numeric, has_jumps: bool) -> Numeric:
    """For one ladder, in an even and an odd step."""
    return num_rungs * (num_leapfrog_steps + 3) + 2 + has_jumps


class LadderKernel(NamedTuple):
    """What a sweep holds fixed. The cold rung `jumps` by an atlas, if there is one."""

    ladder: Ladder
    jumps: Parameters | None
    log_ratio_guesses: Numeric
    reparameterisation: Reparameterisation = Reparameterisation()


def sweep_ladder(
    rng_key: Any,
    density: Density,
    kernel: LadderKernel,
    num_leapfrog_steps: Numeric,
    rungs: Rungs,
    steps: Steps,
) -> tuple[Rungs, Row, LadderSums]:
    """A kept row's flags tell of any of its steps."""
    (ladder, jumps, log_ratio_guesses, reparameterisation), (first_step, num_draws, thin, _) = kernel, steps
    density = mapped(density, reparameterisation)
    rungs = density.placement.spread(rungs)
    num_rungs, _, count = rungs.particles.points.shape
    zeros, no = xp.zeros_like(rungs.particles.logdensity[0]), xp.zeros(count, bool)
    blank = Row(rungs.particles.points[0], zeros, MetropolisInfo(zeros, no, no, no), no)

    def one_step(index: Numeric, carry: tuple[Rungs, Row, LadderSums]) -> tuple[Rungs, Row, LadderSums]:
        rungs, rows, totals = carry
        arguments = (
            fold(rng_key, index),
            density,
            ladder,
            num_leapfrog_steps,
            jumps,
            log_ratio_guesses,
            rungs,
        )
        rungs, row, sums = cond(
            (first_step + index) % 2 == 1,
            lambda: ladder_step(*arguments, True),
            lambda: ladder_step(*arguments, False),
        )
        row = jax.tree.map(lambda new, old: new | old[index // thin] if new.dtype == bool else new, row, rows)
        return rungs, put_rows(rows, index // thin, row), jax.tree.map(xp.add, totals, sums)

    rows = jax.tree.map(lambda leaf: xp.zeros((BLOCK, *leaf.shape), leaf.dtype), blank)
    start = rungs, rows, blank_sums(num_rungs, count, zeros.dtype)
    return density.placement.gather(fori_loop(num_draws * thin, one_step, start))
