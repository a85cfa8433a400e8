"""A jump is a step of independence Metropolis-Hastings, with the atlas for its proposal.

It draws ``y ~ q`` and accepts with probability ``min(1, p(y) q(x) / (p(x) q(y)))`` (Tierney, 1994).
"""

from jaxscout._density.host import Density
from jaxscout._mixture.charts import Charts
from jaxscout._mixture.distribution import (
    CHOICE_ROW,
    choose_by_weight,
    draw,
    pick_chart,
    place,
    whiten_in_chosen,
)
from jaxscout._moves.chains import Chains, Move, Noise, Parameters, Proposal, Tuning
from jaxscout._numerics.arrays import select
from jaxscout._numerics.backend import is_host, xp
from jaxscout.base import Array, Numeric


def _carried(charts: Charts, chains: Chains, uniforms: Numeric) -> tuple[Array, Array, Array]:
    """As `draw`, but each point keeps its own place in its chart, in another chart that is chosen by weight.

    That map keeps each chart's density, so the acceptance ratio is that of an independent draw. But where two
    modes have one shape, whatever the charts have missed of it cancels.
    """
    own = pick_chart(charts, chains.points, 1, chains.log_atlas, uniforms[0])
    other = choose_by_weight(charts, uniforms[CHOICE_ROW])
    points, is_cut = place(charts, other, whiten_in_chosen(charts, own, chains.points))
    return points, other != own, is_cut


def _propose(noise: Noise, density: Density, parameters: Parameters, _: Tuning, chains: Chains) -> Proposal:
    """Several low-rank charts fit too roughly for most draws, so half of the chains are then carried."""
    charts, uniforms = parameters.charts, noise.uniforms
    drawn, is_drawn = draw(charts, noise.normals, uniforms), True
    if charts.is_low_rank and (not is_host() or charts.num_used > 1):
        is_drawn = (uniforms[CHOICE_ROW + 1] < 0.5) | (charts.num_used == 1)
        drawn = select(is_drawn, drawn, _carried(charts, chains, uniforms))
    points, is_sane, is_cut = drawn
    proposal = Proposal.at(density, chains, points)
    return proposal._replace(
        logdensity=xp.where(is_cut, -xp.inf, proposal.logdensity),
        correction=xp.where(is_sane, proposal.correction, -xp.inf),
        atlas_power=proposal.atlas_power + 1,
        is_drawn=is_drawn & is_sane,
    )


# Every step has one at least, since the evidence rests on their proposals.
JUMP = Move(
    _propose,
    cost=lambda tuning: 1,
    schedule=lambda tuning: (tuning.num_jumps, 1),
    shares=(1, 2, 3, 4),
    with_share=lambda tuning, share: tuning._replace(num_jumps=share),
    changes_frame=True,
)
