"""Non-reversible parallel tempering (Syed, Bouchard-Cote, Deligiannidis and Doucet, 2022) on many ladders.

Steps take turns: a Hamiltonian move and the even swaps, then two hops, any jump of the atlas, and
the odd swaps. Below the hottest rung stands a fresh draw of the reference.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._backend import cond, fori_loop, put_rows, xp
from jaxscout._bridge import overlaps
from jaxscout._problem.host import Density
from jaxscout.base import Array, Numeric
from jaxscout.kernels._atlas import mixture
from jaxscout.kernels._atlas.charts import Charts
from jaxscout.kernels._atlas.moves import propose_jump
from jaxscout.kernels._ladder.moves import Walkers, glide, hop, tempered_scores, walkers_at
from jaxscout.kernels._ladder.reference import Reference
from jaxscout.kernels._metropolis import MetropolisInfo, decide
from jaxscout.kernels._noise import fold, noise, uniforms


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

    walkers: Walkers
    is_fresh: Numeric


class Tally(NamedTuple):
    """Sums for each ladder, along the last axis.

    A bridge joins each rung to the next, and a last one the target to the atlas. `back` and `forth` sum
    their `overlaps`, over `num_back` and `num_forth` draws.
    """

    glide_rates: Numeric
    swap_rates: Numeric
    jump_rate: Numeric
    round_trips: Numeric
    back: Numeric
    forth: Numeric
    num_back: Numeric
    num_forth: Numeric


class Row(NamedTuple):
    """The cold rung after a step."""

    points: Numeric
    logdensity: Numeric
    info: MetropolisInfo
    is_swapped: Numeric


def blank_tally(num_rungs: int, count: int, dtype: Any) -> Tally:
    by_rung, by_bridge, single = (
        np.zeros((*shape, count), dtype) for shape in ((num_rungs,), (num_rungs + 1,), ())
    )
    return Tally(
        glide_rates=by_rung,
        swap_rates=by_rung,
        jump_rate=single,
        round_trips=single,
        back=by_bridge,
        forth=by_bridge,
        num_back=by_bridge,
        num_forth=by_bridge,
    )


def gaps(ladder: Ladder) -> Array:
    """From each rung's power down to the next."""
    powers = ladder.inverse_temperatures
    return powers - xp.concatenate([powers[1:], xp.zeros_like(powers[:1])])


def merged(first: Any, second: Any) -> Any:
    """Two infos as one: the mean of each rate, and either of each flag."""
    return jax.tree.map(lambda a, b: a | b if a.dtype == bool else (a + b) / 2, first, second)


def _jump(
    rng_key: Any, density: Density, reference: Reference, charts: Charts, walkers: Walkers
) -> tuple[Walkers, MetropolisInfo, Array, Array]:
    """On the cold rung. Also returns ``log p - log q`` before it, and at the proposal or NaN."""
    points, logdensity = walkers.points[0], walkers.logdensity[0]
    normals, drawn = noise(
        rng_key, len(points), mixture.NUM_EXTRA_UNIFORMS + 1, logdensity.shape, points.dtype
    )
    proposal = propose_jump(density, charts, normals, drawn)
    here = logdensity - mixture.log_mixture(charts, points)
    there = proposal.logdensity - mixture.log_mixture(charts, proposal.points)
    there = xp.where(xp.isfinite(there), there, -xp.inf)
    info = decide(drawn[-1], there - here + proposal.correction, proposal.logdensity)
    proposed = Walkers(proposal.points, proposal.logdensity, reference.logdensity(proposal.points))
    moved = jax.tree.map(
        lambda new, old: xp.concatenate([xp.where(info.is_accepted, new, old[0])[None], old[1:]]),
        proposed,
        walkers,
    )
    return moved, info, here, xp.where(proposal.is_drawn, there, xp.nan)


def step(
    rng_key: Any,
    density: Density,
    ladder: Ladder,
    num_leapfrog_steps: Numeric,
    charts: Charts | None,
    guesses: Numeric,
    rungs: Rungs,
    is_odd: bool,
) -> tuple[Rungs, Row, Tally]:
    """`guesses` are the bridges' log ratios, roughly."""
    powers, walkers = ladder.inverse_temperatures, rungs.walkers
    reference = Reference(ladder.centre, ladder.scale, density.periods)
    (num_rungs, dim, count), dtype = walkers.points.shape, walkers.points.dtype
    tally = blank_tally(num_rungs, count, dtype)
    if is_odd:
        walkers, first = hop(fold(rng_key, 0), density, reference, powers, walkers, ladder.strides)
        walkers, infos = hop(fold(rng_key, 3), density, reference, powers, walkers, ladder.strides)
        infos = merged(first, infos)
    else:
        scores = tempered_scores(density, reference, powers, walkers.points)[0]
        walkers, infos = glide(
            fold(rng_key, 0), density, reference, powers, walkers, scores, ladder.factors, num_leapfrog_steps
        )
        # A trajectory that diverges may overflow, which says nothing about the density.
        infos = infos._replace(is_infinite=xp.zeros_like(infos.is_infinite))
        tally = tally._replace(glide_rates=infos.acceptance_rate)
    info = jax.tree.map(lambda leaf: leaf[0], infos)
    at_cold, at_atlas = xp.full((2, count), xp.nan, dtype)
    if is_odd and charts is not None:
        walkers, jumped, at_cold, at_atlas = _jump(fold(rng_key, 1), density, reference, charts, walkers)
        info = merged(info, jumped)
        tally = tally._replace(jump_rate=jumped.acceptance_rate)

    drawn = uniforms(fold(rng_key, 2), (dim + num_rungs, count), dtype)
    fresh = walkers_at(density, reference, reference.draw(drawn[None, :dim]))
    fresh = fresh._replace(logdensity=xp.where(xp.isfinite(fresh.logdensity), fresh.logdensity, -xp.inf))
    extended = jax.tree.map(
        lambda *parts: xp.concatenate(parts),
        Rungs(walkers, rungs.is_fresh),
        Rungs(fresh, xp.ones((1, count), bool)),
    )
    ratios = extended.walkers.log_ratio
    colder, hotter = gaps(ladder)[:, None] * ratios[:-1], gaps(ladder)[:, None] * ratios[1:]
    swap = decide(drawn[dim:], hotter - colder, hotter)
    # Each rung takes from the next, or from the one before, or stays.
    takes_next = swap.is_accepted & (np.arange(num_rungs)[:, None] % 2 == is_odd)
    takes_last = xp.concatenate([xp.zeros_like(takes_next[:1]), takes_next[:-1]])

    def swapped(leaf: Array) -> Array:
        up, down = (mask[:, None] if leaf.ndim == 3 else mask for mask in (takes_next, takes_last))
        return xp.where(up, leaf[1:], xp.where(down, xp.concatenate([leaf[:1], leaf[:-2]]), leaf[:-1]))

    walkers, is_fresh = jax.tree.map(swapped, extended)
    back, forth = overlaps(
        xp.concatenate([colder, at_cold[None]]), xp.concatenate([hotter, at_atlas[None]]), guesses[:, None]
    )
    tally = tally._replace(
        swap_rates=swap.acceptance_rate,
        round_trips=is_fresh[0].astype(dtype),
        back=xp.nan_to_num(back),
        forth=xp.nan_to_num(forth),
        num_back=(~xp.isnan(back)).astype(dtype),
        num_forth=(~xp.isnan(forth)).astype(dtype),
    )
    row = Row(walkers.points[0], walkers.logdensity[0], info, takes_next[0])
    return Rungs(walkers, is_fresh & (np.arange(num_rungs)[:, None] > 0)), row, tally


def evaluations_per_pair(num_rungs: int, num_leapfrog_steps: Numeric, has_jumps: bool) -> Numeric:
    """For one ladder, in an even and an odd step."""
    return num_rungs * (num_leapfrog_steps + 3) + 2 + has_jumps


def sweep(
    rng_key: Any,
    density: Density,
    ladder: Ladder,
    num_leapfrog_steps: Numeric,
    charts: Charts | None,
    guesses: Numeric,
    rungs: Rungs,
    first_step: Numeric,
    num_draws: Numeric,
    thin: Numeric,
    room: int | None = None,
) -> tuple[Rungs, Row, Tally]:
    """Take ``num_draws * thin`` steps. A kept row's flags tell of any of its steps.

    A traced number of draws needs the `room` for them.
    """
    num_rungs, _, count = rungs.walkers.points.shape
    zeros, no = xp.zeros_like(rungs.walkers.logdensity[0]), xp.zeros(count, bool)
    blank = Row(rungs.walkers.points[0], zeros, MetropolisInfo(zeros, no, no, no), no)

    def one_step(index: Numeric, carry: tuple[Rungs, Row, Tally]) -> tuple[Rungs, Row, Tally]:
        rungs, rows, totals = carry
        arguments = fold(rng_key, index), density, ladder, num_leapfrog_steps, charts, guesses, rungs
        rungs, row, tally = cond(
            (first_step + index) % 2 == 1, lambda: step(*arguments, True), lambda: step(*arguments, False)
        )
        row = jax.tree.map(lambda new, old: new | old[index // thin] if new.dtype == bool else new, row, rows)
        return rungs, put_rows(rows, index // thin, row), jax.tree.map(xp.add, totals, tally)

    rows = jax.tree.map(lambda leaf: xp.zeros((room or num_draws, *leaf.shape), leaf.dtype), blank)
    return fori_loop(num_draws * thin, one_step, (rungs, rows, blank_tally(num_rungs, count, zeros.dtype)))
