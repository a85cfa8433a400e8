"""A block jump redraws some blocks of coordinates from a `FactoredAtlas`, given the rest.

It is accepted with probability ``min(1, p(y) q(x) / (p(x) q(y)))``. Many are taken in a row, and their end is
offered as one proposal. Such a run is itself reversible, so that proposal needs no further correction.
"""

from jaxscout._density.host import Density
from jaxscout._mixture.factored import Standing, jumps_within, propose_blocks, standing
from jaxscout._moves.chains import Chains, Move, Noise, Parameters, Proposal, Tuning
from jaxscout._numerics.arrays import select
from jaxscout._numerics.backend import fori_loop, xp
from jaxscout._numerics.metropolis import decide
from jaxscout._numerics.noise import fold, uniforms
from jaxscout.base import Array, Numeric


def _propose(
    noise: Noise, density: Density, parameters: Parameters, tuning: Tuning, chains: Chains
) -> Proposal:
    """Take as many as the tuning's evaluations buy, less one for the end's score."""
    factored, count = parameters.factored, len(chains.logdensity)
    assert factored is not None

    def one_jump(index: Numeric, carry: tuple[Standing, Array]) -> tuple[Standing, Array]:
        (now, logdensity), key = carry, fold(noise.key, index)
        # Whole jumps go furthest, and partial ones of every size free the chains that those leave stuck.
        powers = 2 * uniforms(fold(key, 2), (count,), logdensity.dtype) - 1
        moved, heights, verdict = propose_blocks(
            key, density, factored, now, factored.share ** powers.clip(0)
        )
        info = decide(verdict, heights - logdensity + now.log_proposal - moved.log_proposal, heights)
        return select(info.is_accepted, (moved, heights), carry)

    start = standing(density, factored, chains.points), chains.logdensity
    end = fori_loop(jumps_within(factored, tuning.block_evaluations - 1), one_jump, start)[0].points
    proposal, has_moved = Proposal.at(density, chains, end), xp.any(end != chains.points, axis=0)
    return proposal._replace(correction=xp.where(has_moved, chains.logdensity - proposal.logdensity, -xp.inf))


BLOCK_JUMPS = Move(
    _propose,
    cost=lambda tuning: tuning.block_evaluations,
    schedule=lambda tuning: (1 * (tuning.block_evaluations > 0), 1),
    shares=(0, 0.5, 1, 2),
    with_share=lambda tuning, share: tuning._replace(
        block_evaluations=xp.ceil(share * tuning.block_evaluations)
    ),
)
