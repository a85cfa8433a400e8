"""A sweep of the atlas's two moves, taken in turn, and written as one.

A move picks a chart, and integrates in its metric. A jump picks by weight, begins at a draw from the chart,
and takes no leapfrog step. A local move picks by tempered responsibility, and begins where the chain is. Its
step never shrinks, so a neck shows as divergences.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._atlas import mixture
from jaxscout._atlas.chains import Chains, Proposal, Tuning
from jaxscout._atlas.charts import Charts
from jaxscout._atlas.local import DIVERGENT_ENERGY, energy_rate
from jaxscout._atlas.step import MoveSums, travel_of
from jaxscout._atlas.sweep import Sweep, Totals, Trace, tuned_step_size
from jaxscout._density.batching import BatchDensity
from jaxscout._numerics.arrays import finite_or_zero, logsumexp, select
from jaxscout._numerics.backend import xp
from jaxscout._numerics.factors import chosen_metric
from jaxscout._numerics.leapfrog import leapfrog
from jaxscout._numerics.metropolis import MetropolisInfo, decide
from jaxscout._numerics.noise import Counter, noise, tail_stretch
from jaxscout._plan.charting import BLOCK, TARGET_ENERGY_RATE, pick_power
from jaxscout.base import Array, Numeric

# Move 0 places the chains, or else just finds their terms. After it, the odd moves are jumps.
_NUMBERS = np.arange(2 * BLOCK + 1, dtype=np.int32)
_JUMPS, _LOCAL = slice(1, None, 2), slice(2, None, 2)


def sweep_evaluations(tuning: Tuning) -> Numeric:
    """For each chain."""
    return 1 + BLOCK * (tuning.num_leapfrog_steps + 2)


class Moves(NamedTuple):
    """What a sweep is to do. Chains that are unplaced begin at draws from the atlas."""

    is_tuning: Numeric
    is_unplaced: Numeric = False
    has_jumps: Numeric = True


class _Walkers(NamedTuple):
    """As `Chains`, with every chart's term ``log w_k q_k`` (k, n)."""

    points: Array
    logdensity: Array
    terms: Array


class _Noise(NamedTuple):
    """A move's random numbers. `stretch` makes the normals a Student-t draw, where that `is_exact`."""

    normals: Array
    stretch: Array
    is_exact: Array
    jitter: Array
    choice: Array
    verdict: Array
    kind: Array


class _Row(NamedTuple):
    """A move's outcome. `log_totals` are of the terms, at the move's power, before it and as proposed."""

    points: Array
    logdensity: Array
    log_totals: tuple[Array, Array]
    proposed: Array
    info: MetropolisInfo
    is_sane: Array
    is_drawn: Array


def _pick(charts: Charts, shares: Array, uniform: Array) -> Array:
    return jnp.minimum(jnp.sum(jnp.cumsum(shares, axis=0) < uniform, axis=0), charts.num_used - 1)


def _landing(charts: Charts, now: _Walkers, picked: Array, random: _Noise) -> tuple[Array, ...]:
    """Where a jump lands in the picked chart's coordinates, whether it counts, and whether it was drawn.

    Among low-rank charts half of the chains are carried, as in `propose_jump`.
    """
    drawn = random.stretch * random.normals, random.is_exact, random.is_exact
    if not charts.is_low_rank:
        return drawn
    own = _pick(charts, jax.nn.softmax(now.terms, axis=0), random.jitter)
    carried = mixture.whiten_in_chosen(charts, own, now.points), own != picked, False
    return select((random.kind < 0.5) | (charts.num_used == 1), drawn, carried)


def _propose(
    density: BatchDensity,
    charts: Charts,
    tuning: Tuning,
    now: _Walkers,
    picked: Array,
    is_jump: Array,
    random: _Noise,
) -> Proposal:
    metric = chosen_metric(charts.choleskys, charts.whiteners, picked, charts.num_used)
    whitened, is_sane, is_drawn = _landing(charts, now, picked, random)
    landing, is_cut = mixture.place(charts, picked, whitened)

    def evaluate(points: Array) -> tuple[Array, Array]:
        logdensity, scores = density.values_and_scores(points)
        return logdensity, metric.force(finite_or_zero(scores))

    start, momentum = xp.where(is_jump, landing, now.points), metric.from_normal(random.normals)
    step_size = tuning.step_size * jnp.sqrt(random.jitter)
    end, momentum, logdensity = leapfrog(
        evaluate, metric.velocity, start, momentum, step_size, tuning.num_leapfrog_steps
    )
    kinetic_gain = jnp.sum(metric.to_normal(momentum) ** 2 - random.normals**2, axis=0) / 2
    return Proposal(
        points=charts.wrap_columns(end),
        logdensity=xp.where(is_jump & is_cut, -jnp.inf, logdensity),
        kinetic_gain=kinetic_gain,
        correction=xp.where(is_jump, xp.where(is_sane, 0, -jnp.inf), -kinetic_gain),
        is_sane=xp.where(is_jump, is_sane, kinetic_gain < DIVERGENT_ENERGY),
        is_drawn=is_drawn,
        is_shrunk=jnp.zeros_like(is_sane),
        reach=step_size * tuning.num_leapfrog_steps * metric.velocity(momentum),
    )


def sweep(
    rng_key: Counter, density: BatchDensity, charts: Charts, tuning: Tuning, chains: Chains, moves: Moves
) -> Sweep:
    """`BLOCK` steps, each a jump and a local move, whatever mix of them `tuning` asks for."""
    (dim, count), dtype = chains.points.shape, chains.points.dtype
    normals, uniforms = noise(rng_key, dim, 7, (len(_NUMBERS), count), dtype)
    randoms = _Noise(
        normals.swapaxes(0, 1), *tail_stretch(charts.degrees_of_freedom, uniforms), *uniforms[3:]
    )
    tempering = pick_power(dim, charts.is_low_rank)

    def move(carry: tuple[_Walkers, Array, Array], inputs: tuple[Numeric, _Noise]) -> tuple[tuple, _Row]:
        (now, step_size, travel), (number, random) = carry, inputs
        is_first, is_odd = number == 0, number & 1 == 1
        is_jump, is_local = is_odd | (is_first & moves.is_unplaced), ~is_odd & ~is_first
        power = xp.where(is_local, tempering, 1).astype(dtype)
        before = logsumexp(power * now.terms)
        shares = xp.where(is_local, jnp.exp(power * now.terms - before), charts.weights[:, None])
        picked = _pick(charts, shares, random.choice)
        length = tuning._replace(
            step_size=step_size, num_leapfrog_steps=xp.where(is_local, tuning.num_leapfrog_steps, 0)
        )
        proposal = _propose(
            density, charts, length, now, picked, is_jump, random._replace(kind=random.kind * ~is_first)
        )

        terms = mixture.log_terms(charts, proposal.points)
        after = logsumexp(power * terms)
        own = jnp.take_along_axis(terms - now.terms, picked[None], 0, mode="promise_in_bounds")[0]
        log_ratio = proposal.logdensity - now.logdensity + proposal.correction + before - after
        log_ratio += xp.where(is_local, power * own, xp.where(moves.has_jumps, 0, -jnp.inf))
        # The atlas's density underflows only where coordinates are about to overflow.
        log_ratio = xp.where(after > jnp.finfo(dtype).min, xp.where(is_first, 0, log_ratio), -jnp.inf)
        info = decide(random.verdict, log_ratio, proposal.logdensity)
        moved = select(info.is_accepted, _Walkers(proposal.points, proposal.logdensity, terms), now)

        is_tuned = is_local & moves.is_tuning
        excess = energy_rate(now.logdensity, proposal).mean() - TARGET_ENERGY_RATE
        step_size = xp.where(is_tuned, tuned_step_size(step_size, excess, count, number >> 1), step_size)
        travel += xp.where(is_tuned, travel_of(charts, now.points, proposal, info), 0)
        row = _Row(
            moved.points,
            moved.logdensity,
            (before, after),
            proposal.logdensity,
            info,
            proposal.is_sane,
            proposal.is_drawn,
        )
        return (moved, step_size, travel), row

    blank = _Walkers(chains.points, chains.logdensity, jnp.zeros((len(charts.weights), count), dtype))
    (_, step_size, travel), rows = jax.lax.scan(
        move, (blank, tuning.step_size, jnp.zeros((2, dim), dtype)), (_NUMBERS, randoms)
    )
    return _as_sweep(rows, tuning._replace(step_size=step_size), travel)


def _as_sweep(rows: _Row, tuning: Tuning, travel: Array) -> Sweep:
    """A draw is the state after a jump, where the atlas's own density is at hand."""
    jumps, local = (jax.tree.map(lambda leaf, part=part: leaf[part], rows) for part in (_JUMPS, _LOCAL))
    before, after = jumps.log_totals
    log_weight = xp.where(jnp.isfinite(jumps.proposed - after), jumps.proposed - after, -jnp.inf)
    trace = Trace(
        points=jumps.points,
        logdensity=jumps.logdensity,
        log_atlas=xp.where(jumps.info.is_accepted, after, before),
        jump_log_weight=xp.where(jumps.is_drawn, log_weight, jnp.nan),
        is_accepted=jumps.info.is_accepted | local.info.is_accepted,
        is_nan=jumps.info.is_nan | local.info.is_nan,
        is_divergent=~local.is_sane,
    )
    unused = jnp.zeros_like(before)
    is_infinite = (jumps.info.is_infinite & jumps.is_sane) | (local.info.is_infinite & local.is_sane)
    sums = MoveSums(
        jumps.info.acceptance_rate, local.info.acceptance_rate, unused, unused, unused, is_infinite, unused
    )
    # Left unstacked, the sums that nothing reads are never compiled.
    each, summed = jnp.int32(BLOCK), tuple(leaf.sum(axis=0) for leaf in sums)
    totals = Totals(each, each, trace.is_nan.sum(axis=0), summed, travel)
    return Sweep(Chains(rows.points[-1], rows.logdensity[-1], unused[0]), tuning, trace, totals)
