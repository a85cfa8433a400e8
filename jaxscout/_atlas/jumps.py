"""A jump is a step of independence Metropolis-Hastings, with the atlas for its proposal.

It draws ``y ~ q`` and accepts with probability ``min(1, p(y) q(x) / (p(x) q(y)))`` (Tierney, 1994).
"""

from typing import Any

from jaxscout._atlas import mixture
from jaxscout._atlas.chains import Chains, Proposal, accept
from jaxscout._atlas.charts import Charts
from jaxscout._atlas.symmetry.group import Symmetry
from jaxscout._density.host import Density
from jaxscout._numerics.arrays import select
from jaxscout._numerics.backend import is_host, xp
from jaxscout._numerics.metropolis import MetropolisInfo
from jaxscout._numerics.noise import noise, stratified
from jaxscout.base import Array, Numeric

KIND_ROW = mixture.NUM_EXTRA_UNIFORMS


def random_frames(symmetry: Symmetry, uniforms: Numeric) -> Array:
    """From a move's noise."""
    return symmetry.random(uniforms[KIND_ROW + 1 :][: len(symmetry.levels)])


def _carried(charts: Charts, chains: Chains, uniforms: Numeric) -> tuple[Array, Array, Array]:
    """As `draw`: each point's own place in its chart, in another chart that is chosen by weight.

    The map keeps each chart's density, so the acceptance ratio is that of an independent draw. But where two
    modes have one shape, whatever the charts have missed of it cancels.
    """
    own = mixture.pick_chart(charts, chains.points, 1, chains.log_atlas, uniforms[0])
    other = mixture.choose_by_weight(charts, uniforms[mixture.CHOICE_ROW])
    points, is_cut = mixture.place(charts, other, mixture.whiten_in_chosen(charts, own, chains.points))
    return points, other != own, is_cut


def propose_jump(
    density: Density, charts: Charts, normals: Numeric, uniforms: Numeric, chains: Chains | None = None
) -> Proposal:
    """Several low-rank charts fit too roughly for most draws, so half of any `chains` are then carried."""
    drawn, is_drawn = mixture.draw(charts, normals, uniforms), xp.ones(normals.shape[1], bool)
    if chains is not None and charts.is_low_rank and (not is_host() or charts.num_used > 1):
        is_drawn = (uniforms[KIND_ROW] < 0.5) | (charts.num_used == 1)
        drawn = select(is_drawn, drawn, _carried(charts, chains, uniforms))
    points, is_sane, is_cut = drawn
    if charts.symmetry is not None:
        points = charts.symmetry.apply(random_frames(charts.symmetry, uniforms), points)
    zeros = xp.zeros_like(points[0])
    return Proposal(
        points=points,
        logdensity=xp.where(is_cut, -xp.inf, density.values(points)),
        kinetic_gain=zeros,
        correction=xp.where(is_sane, zeros, -xp.inf),
        is_sane=is_sane,
        is_drawn=is_drawn & is_sane,
        is_shrunk=xp.zeros_like(is_sane),
        reach=xp.zeros_like(points),
        offsets=None if charts.symmetry is None else xp.zeros_like(points),
    )


def move_noise(rng_key: Numeric, charts: Charts, points: Numeric) -> tuple[Array, Array]:
    """The chains share the charts out by weight, by stratified sampling, which lessens their mean's error."""
    count = (
        mixture.NUM_EXTRA_UNIFORMS
        + 2
        + (charts.is_low_rank if charts.symmetry is None else 1 + len(charts.symmetry.levels))
    )
    normals, uniforms = noise(rng_key, len(points), count, points.shape[1:], points.dtype)
    choices = stratified(uniforms[mixture.CHOICE_ROW], seeds=uniforms[-1])
    return normals, xp.concatenate([uniforms[: mixture.CHOICE_ROW], choices[None], uniforms[KIND_ROW:-1]])


def jump(
    rng_key: Any, density: Density, charts: Charts, chains: Chains
) -> tuple[Chains, MetropolisInfo, Array]:
    """One for every chain. Returns what `accept` does."""
    normals, uniforms = move_noise(rng_key, charts, chains.points)
    return accept(
        uniforms[-1], charts, chains, propose_jump(density, charts, normals, uniforms, chains), True
    )
