"""One step of a batch of chains: its jumps, and then any local moves that are due."""

from typing import NamedTuple

from jaxscout._atlas.chains import Chains, Proposal, Tuning, accept
from jaxscout._atlas.charts import Charts
from jaxscout._atlas.factored import block_jumps
from jaxscout._atlas.jumps import move_noise, propose_jump
from jaxscout._atlas.local import energy_rate, picks_by_atlas, propose_local
from jaxscout._atlas.mixture import log_mixture
from jaxscout._density.host import Density
from jaxscout._numerics.arrays import finite_or_zero, in_any_chain
from jaxscout._numerics.backend import cond, fori_loop, is_accelerated, is_host, xp
from jaxscout._numerics.metropolis import MetropolisInfo
from jaxscout._numerics.noise import fold
from jaxscout.base import Array, Numeric


class MoveSums(NamedTuple):
    """Over moves, for each chain. `energy_rate` is the local moves' acceptance by energy alone."""

    jump_rate: Array
    local_rate: Array
    energy_rate: Array
    num_accepted: Array
    num_nan: Array
    num_infinite: Array
    num_divergent: Array


class StepStats(NamedTuple):
    """Of the moves of one step.

    `sums` stacks the `MoveSums`, since each array in a loop is costly to compile.

    While tuning, `travel` (2, d) is the local moves' mean squared jump, and its slope in their log length.
    `jump_log_weight` is ``log p - log q`` at the last jump's proposal, or NaN if it drew none.
    """

    sums: Array
    travel: Array
    jump_log_weight: Array


def blank_stats(chains: Chains) -> StepStats:
    (dim, count), dtype = chains.points.shape, chains.logdensity.dtype
    return StepStats(
        xp.zeros((len(MoveSums._fields), count), dtype),
        xp.zeros((2, dim), dtype),
        xp.full(count, xp.nan, dtype),
    )


def travel_of(charts: Charts, points: Array, proposal: Proposal, info: MetropolisInfo) -> Array:
    offsets = charts.wrap_columns(proposal.points - points if proposal.offsets is None else proposal.offsets)
    both = info.acceptance_rate * offsets * xp.stack([offsets, 2 * proposal.reach])
    return finite_or_zero(both).mean(axis=2)


def advance(
    rng_key: Numeric,
    density: Density,
    charts: Charts,
    tuning: Tuning,
    chains: Chains,
    step: Numeric,
    first_move: Numeric,
    is_tuning: Numeric = False,
) -> tuple[Chains, StepStats]:
    """One step of every chain: any block jumps, its jumps, and then the local moves due.

    Moves are numbered for their keys. The block jumps share the number after the last.
    """
    is_due = tuning.is_local_due(step)

    def move(index: Numeric, carry: tuple[Chains, StepStats], is_jump: Numeric) -> tuple[Chains, StepStats]:
        chains, stats = carry
        key = fold(rng_key, first_move + index)
        normals, uniforms = density.placement.spread(move_noise(key, charts, chains.points))
        proposal = cond(
            is_jump,
            lambda: propose_jump(density, charts, normals, uniforms, chains),
            lambda: propose_local(density, charts, tuning, chains, normals, uniforms),
        )
        proposal = proposal._replace(logdensity=xp.where(is_jump | is_due, proposal.logdensity, -xp.inf))
        moved, info, log_weight = accept(
            uniforms[-1], charts, chains, proposal, is_jump | picks_by_atlas(charts)
        )

        def travel() -> Array:
            return stats.travel + travel_of(charts, chains.points, proposal, info)

        is_measured = (
            is_tuning is not False and is_jump is not True and is_tuning & (index >= tuning.num_jumps)
        )
        added = MoveSums(
            jump_rate=xp.where(is_jump, info.acceptance_rate, 0),
            local_rate=xp.where(is_jump, 0, info.acceptance_rate),
            energy_rate=xp.where(is_jump, 0, energy_rate(chains.logdensity, proposal)),
            num_accepted=info.is_accepted,
            num_nan=info.is_nan,
            num_infinite=info.is_infinite & proposal.is_sane,
            num_divergent=xp.where(is_jump, False, is_due & ~proposal.is_sane),
        )
        return moved, StepStats(
            sums=stats.sums + xp.stack(added),
            travel=cond(is_measured, travel, lambda: stats.travel),
            jump_log_weight=xp.where(is_jump, log_weight, stats.jump_log_weight),
        )

    stats = blank_stats(chains)
    if charts.factored is not None:
        key = fold(rng_key, first_move + tuning.num_jumps + tuning.num_local_moves * is_due)
        points, logdensity, (accepted, nan) = block_jumps(
            key, density, charts.factored, chains[:2], tuning.block_evaluations
        )
        chains = Chains(points, logdensity, log_mixture(charts, points))
        stats = stats._replace(
            sums=xp.stack(MoveSums(*stats.sums)._replace(num_accepted=accepted, num_nan=nan))
        )
    # Under `vmap` all lanes make as many moves, or each would pay for both kinds at every iteration.
    is_any_due = is_due if is_host() else in_any_chain(is_due)
    if is_host() or not is_accelerated():
        # With one loop, what the two moves share is compiled once.
        num_moves = tuning.num_jumps + xp.where(is_any_due, tuning.num_local_moves, 0)
        return fori_loop(num_moves, lambda i, carry: move(i, carry, i < tuning.num_jumps), (chains, stats))
    jumped = fori_loop(tuning.num_jumps, lambda i, carry: move(i, carry, True), (chains, stats))
    return cond(
        True if isinstance(tuning.local_every, int) and tuning.local_every == 1 else is_any_due,
        lambda: fori_loop(
            tuning.num_local_moves, lambda i, now: move(tuning.num_jumps + i, now, False), jumped
        ),
        lambda: jumped,
    )
