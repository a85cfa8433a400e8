"""One step of a batch of chains: each move that is due, through the one Metropolis-Hastings decision."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._density.host import Density
from jaxscout._mixture.charts import Charts
from jaxscout._mixture.distribution import CHOICE_ROW, log_mixture
from jaxscout._moves.block_jump import BLOCK_JUMPS
from jaxscout._moves.chains import Chains, Move, Noise, Parameters, Proposal, Tuning
from jaxscout._moves.integers import HOLDING, STRIDES
from jaxscout._moves.jump import JUMP
from jaxscout._moves.local import CROSSING, HAMILTONIAN, RELABELLING, WALK
from jaxscout._numerics.arrays import finite_or_zero, in_any_chain, remainder, select, wrap
from jaxscout._numerics.backend import cond, fori_loop, is_accelerated, is_host, switch, xp
from jaxscout._numerics.factors import variances
from jaxscout._numerics.metropolis import MetropolisInfo, decide
from jaxscout._numerics.noise import fold, noise, stratified, uniforms
from jaxscout._symmetry.group import inverted, permuted
from jaxscout.base import Array, Numeric


def moves_of(parameters: Parameters, has_scores: bool) -> tuple[Move, ...]:
    """In the order of a step. The jump is first, and the local move second."""
    if (integers := parameters.integers) is not None:
        return JUMP, WALK if integers.metric is None else HOLDING, STRIDES
    return (
        JUMP,
        WALK if not has_scores else CROSSING if parameters.coordinates.is_crossed else HAMILTONIAN,
        *[BLOCK_JUMPS] * (parameters.factored is not None),
        *[RELABELLING] * (parameters.coordinates.symmetry is not None),
    )


def num_made(move: Move, tuning: Tuning, first_step: Numeric, num_steps: Numeric) -> Numeric:
    count, every = move.schedule(tuning)
    return count * ((first_step + num_steps - 1) // every - (first_step - 1) // every)


def evaluations(moves: tuple[Move, ...], tuning: Tuning, first_step: Numeric, num_steps: Numeric) -> Numeric:
    """What some steps cost each chain, if it keeps its scores."""
    return sum(move.cost(tuning) * num_made(move, tuning, first_step, num_steps) for move in moves)


class Tally(NamedTuple):
    """Sums over proposals.

    Attributes:
        rates: (move, 2, chain), of the acceptance and of the proposals' own `rate`.
        flags: (4, chain), which count those that were accepted, NaN, infinite and lost.
        travel: (move, 2, d), of the mean squared change in each of the `features`, and of its slope in the
            log of the move's length. It is measured only while tuning.
    """

    rates: Array
    flags: Array
    travel: Array

    @classmethod
    def blank(cls, num_moves: int, chains: Chains) -> "Tally":
        (dim, count), dtype = chains.points.shape, chains.points.dtype
        return cls(
            *(xp.zeros(shape, dtype) for shape in ((num_moves, 2, count), (4, count), (num_moves, 2, dim)))
        )


class Ruler(NamedTuple):
    """What mixing is measured in: each coordinate's offset from the heaviest chart, in its widths."""

    centre: Array
    scale: Array
    periods: Array | None

    @classmethod
    def of(cls, charts: Charts) -> "Ruler":
        heaviest, periods = charts.weights.argmax(), charts.periods
        scale = xp.sqrt(variances(charts.choleskys[heaviest]))
        return cls(
            charts.means[heaviest][:, None], scale[:, None], None if periods is None else periods[:, None]
        )

    def features(self, points: Numeric) -> Array:
        """For points (..., d, n). Like ranks, they give heavy tails no special say."""
        return xp.arcsinh(wrap(points - self.centre, self.periods) / self.scale)

    def travel(self, start: Numeric, proposal: Proposal, acceptance_rate: Array) -> Array:
        end = self.features(proposal.points)
        change, slope = end - self.features(start), proposal.reach / (self.scale * xp.cosh(end))
        return finite_or_zero(acceptance_rate * change * xp.stack([change, 2 * slope])).mean(axis=2)


def _offered(
    move: Move, noise: Noise, density: Density, parameters: Parameters, tuning: Tuning, chains: Chains
) -> tuple[Proposal, Array | None]:
    """A move's proposal in the sampler's coordinates, and the frames that go with it."""
    coordinates, frames = parameters.coordinates, chains.frames
    if (symmetry := coordinates.symmetry) is not None and move.changes_frame:
        shape = len(symmetry.levels), len(chains.logdensity)
        frames = symmetry.random(uniforms(noise.key, shape, chains.points.dtype))
    proposal = move.propose(noise, coordinates.density(density, frames), parameters, tuning, chains)
    if symmetry is not None and move.is_equivariant:
        folding = symmetry.folding(proposal.points, parameters.charts.periods)
        points, scores, reach = jax.tree.map(
            functools.partial(symmetry.apply, folding), (proposal.points, proposal.scores, proposal.reach)
        )
        proposal = proposal._replace(points=points, scores=scores, reach=reach)
        frames = permuted(frames, inverted(folding))
    elif symmetry is not None:
        is_allowed = coordinates.allows(proposal.points, parameters.charts.periods)
        proposal = proposal._replace(logdensity=xp.where(is_allowed, proposal.logdensity, -xp.inf))
    return proposal, frames


def make_move(
    rng_key: Any,
    moves: tuple[Move, ...],
    kind: Numeric,
    density: Density,
    parameters: Parameters,
    tuning: Any,
    chains: Chains,
    is_due: Numeric = True,
) -> tuple[Chains, Proposal, MetropolisInfo, Array]:
    """Propose ``moves[kind]`` for every chain, and accept or reject it.

    Also returns ``log p - log q`` at the proposals, or NaN at those that are no independent draws.
    """
    (dim, count), dtype = chains.points.shape, chains.points.dtype
    normals, rows = density.placement.spread(noise(fold(rng_key, 0), dim, 7, (count,), dtype))
    # The chains share the charts out by stratified sampling, which lessens the error of their mean.
    own = xp.concatenate([rows[:CHOICE_ROW], stratified(rows[CHOICE_ROW], seeds=rows[-1])[None], rows[4:5]])
    arguments = Noise(fold(rng_key, 1), normals, own), density, parameters, tuning, chains
    proposal, frames = switch(kind, [functools.partial(_offered, move, *arguments) for move in moves])
    logdensity = xp.where(is_due, proposal.logdensity, -xp.inf)

    log_atlas = log_mixture(parameters.charts, proposal.points)
    log_ratio = logdensity - chains.logdensity + proposal.correction
    log_ratio += xp.where(proposal.atlas_power > 0, chains.log_atlas - log_atlas, 0)
    # The atlas's density underflows only where coordinates are about to overflow.
    is_in_range = log_atlas > xp.finfo(dtype).min
    info = decide(rows[5], xp.where(is_in_range, log_ratio, -xp.inf), logdensity)
    moved = Chains(proposal.points, logdensity, proposal.scores, frames, log_atlas)
    log_weight = xp.where(xp.isfinite(logdensity) & is_in_range, logdensity - log_atlas, -xp.inf)
    return (
        select(info.is_accepted, moved, chains),
        proposal,
        info,
        xp.where(proposal.is_drawn, log_weight, xp.nan),
    )


def advance(
    rng_key: Any,
    density: Density,
    parameters: Parameters,
    tuning: Tuning,
    chains: Chains,
    step: Numeric,
    ruler: Ruler | None = None,
    is_tuning: Numeric = False,
) -> tuple[Chains, Tally, Array]:
    """Take the step of this number. Also returns ``log p - log q`` at the last jump's proposals."""
    moves = moves_of(parameters, density.has_scores)
    counts, periods = zip(*(move.schedule(tuning) for move in moves), strict=True)
    are_due = [(type(every) is int and every == 1) or remainder(step, every) == 0 for every in periods]
    # Under `vmap` all lanes make as many moves, or each would pay for every kind at every iteration.
    are_made = [each if each is True or is_host() else in_any_chain(each) for each in are_due]

    def one_move(kind: Numeric, is_due: Numeric, key: Any, carry: tuple[Chains, Tally, Array]) -> tuple:
        before, tally, log_weight = carry
        chains, proposal, info, weight = make_move(
            key, moves, kind, density, parameters, tuning, before, is_due
        )
        is_kind, is_lost = (np.arange(len(moves)) == kind)[:, None, None], is_due & ~proposal.is_sane

        def travelled() -> Array:
            assert ruler is not None
            return tally.travel + is_kind * ruler.travel(before.points, proposal, info.acceptance_rate)

        tally = Tally(
            tally.rates + is_kind * xp.stack([info.acceptance_rate, proposal.rate]),
            tally.flags + xp.stack([info.is_accepted, info.is_nan, info.is_infinite & ~is_lost, is_lost]),
            cond(is_tuning, travelled, lambda: tally.travel),
        )
        return chains, tally, xp.where(kind == 0, weight, log_weight)

    carry = chains, Tally.blank(len(moves), chains), xp.full_like(chains.logdensity, xp.nan)
    # Moves are numbered through the step, for their keys.
    ends = [*itertools.accumulate(count * is_made for count, is_made in zip(counts, are_made, strict=True))]
    if not (is_host() or is_accelerated()):
        # With one loop, what the moves share is compiled once.
        def next_move(index: Numeric, carry: tuple) -> tuple:
            kind = xp.sum(index >= xp.array(ends))
            return one_move(kind, xp.array(are_due)[kind], fold(rng_key, index), carry)

        return fori_loop(ends[-1], next_move, carry)

    def all_of(kind: int, carry: tuple) -> tuple:
        def next_move(index: Numeric, carry: tuple) -> tuple:
            return one_move(kind, are_due[kind], fold(rng_key, [0, *ends][kind] + index), carry)

        return cond(are_made[kind], lambda: fori_loop(counts[kind], next_move, carry), lambda: carry)

    for kind in range(len(moves)):
        carry = all_of(kind, carry)
    return carry
