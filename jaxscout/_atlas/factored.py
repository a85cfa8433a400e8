"""A second proposal, for targets that factor: ``q(x) = sum_m w_m prod_b q_mb(x_b)``.

The coordinates are parted into small *blocks*. Within each *region* ``m``, each block has a Student-t mixture
of its own. So tails may differ by coordinate, and a few components in each block make up very many modes.

A block jump redraws some blocks from q, given the rest, and is accepted with probability
``min(1, p(y) q(x) / (p(x) q(y)))``.
"""

from typing import Any, NamedTuple

from jaxscout._density.host import Density
from jaxscout._numerics.arrays import add_up, logsumexp, select, wrap
from jaxscout._numerics.backend import fori_loop, xp
from jaxscout._numerics.metropolis import decide
from jaxscout._numerics.noise import fold, noise
from jaxscout._numerics.stacked import stackable
from jaxscout.base import Array, Numeric


@stackable
class FactoredAtlas(NamedTuple):
    """Products of small mixtures over flat positions, as `sample` may learn them.

    Row b of `indices` (B, s) has the block's `sizes[b]` coordinates, and then fillers. `places` (d,) is where
    each coordinate is in those rows, flattened. Arrays of components are (M, B, K, ...), with zeros for
    fillers; `log_heights` are their weights with all their constants. A partial jump redraws a `share` of the
    blocks.
    """

    weights: Numeric
    indices: Numeric
    sizes: Numeric
    places: Numeric
    component_weights: Numeric
    log_heights: Numeric
    means: Numeric
    choleskys: Numeric
    whiteners: Numeric
    degrees_of_freedom: Numeric
    share: Numeric

    def log_blocks(self, points: Numeric, periods: Numeric | None) -> Array:
        """``log q_mb`` as (M, B, n)."""
        turns = None if periods is None else periods[self.indices][:, None, :, None]
        offsets = wrap(points[self.indices][:, None] - self.means[..., None], turns)
        whitened = add_up(
            self.whiteners[..., j, None] * offsets[..., None, j, :] for j in range(self.indices.shape[1])
        )
        nu, sizes = self.degrees_of_freedom[..., None, None], self.sizes[:, None, None]
        terms = self.log_heights[..., None] - (nu + sizes) / 2 * xp.log1p(xp.sum(whitened**2, axis=3) / nu)
        return logsumexp(terms, axis=2)

    def log_density(self, log_blocks: Array) -> Array:
        return logsumexp(xp.log(self.weights)[:, None] + log_blocks.sum(axis=1))

    def log_weights(self, points: Numeric, logdensity: Numeric, periods: Numeric | None) -> Array:
        """``log p - log q``."""
        return logdensity - self.log_density(self.log_blocks(points, periods))


def _pick(shares: Array, uniforms: Array) -> Array:
    """Along the last axis. A share of 0 is never picked."""
    totals = xp.cumsum(shares, axis=-1)
    return xp.sum(totals[..., :-1] < uniforms[..., None] * totals[..., -1:], axis=-1)


def _students(normals: Array, nu: Numeric) -> list[Array]:
    """Rows of a multivariate Student-t, from an even number of rows of normals, with no rejection.

    Given earlier ones, a pair is a bivariate Student-t, whose radius has a simple quantile (Bailey, 1994).
    """
    rows, scale = [], nu
    for first in range(0, len(normals), 2):
        square = normals[first] ** 2 + normals[first + 1] ** 2 + 1e-30
        radius_squared = scale * xp.expm1(square / (nu + first))
        rows += [*(normals[first : first + 2] * xp.sqrt(radius_squared / square))]
        scale = scale + radius_squared
    return rows


def redrawn(
    rng_key: Any,
    factored: FactoredAtlas,
    periods: Numeric | None,
    points: Numeric,
    log_blocks: Numeric,
    share: Numeric,
) -> tuple[Array, Array, Array]:
    """With about that `share` of their blocks, and at least one, drawn afresh.

    Also returns which lie beyond half a turn, and a uniform for each.
    """
    (num_blocks, size), count = factored.indices.shape, points.shape[1]
    normals, uniforms = noise(rng_key, size + size % 2, 2, (num_blocks + 1, count), points.dtype)
    (rank, choice), (region_uniform, verdict) = uniforms[:, 1:], uniforms[:, 0]
    is_redrawn = rank <= xp.maximum(share, rank.min(axis=0))
    terms = xp.log(factored.weights)[:, None] + xp.where(is_redrawn, 0, log_blocks).sum(axis=1)
    block = _pick(xp.exp(terms - terms.max(axis=0)).T, region_uniform), xp.arange(num_blocks)[:, None]
    component = *block, _pick(factored.component_weights[block], choice)
    whitened = _students(normals[:, 1:], factored.degrees_of_freedom[block])
    offsets = add_up(factored.choleskys[component][..., j] * whitened[j][..., None] for j in range(size))

    def by_coordinate(by_block: Array) -> Array:
        return by_block.swapaxes(1, 2).reshape(-1, count)[factored.places]

    is_moved, offsets = is_redrawn[factored.places // size], by_coordinate(offsets)
    turns = None if periods is None else periods[:, None]
    moved = xp.where(is_moved, wrap(by_coordinate(factored.means[component]) + offsets, turns), points)
    is_cut = xp.any(is_moved & (wrap(offsets, turns) != offsets), axis=0)
    return moved, is_cut, verdict


def block_jumps(
    rng_key: Any,
    density: Density,
    factored: FactoredAtlas,
    periods: Numeric | None,
    chains: tuple[Array, Array],
    count: Numeric,
) -> tuple[Array, Array, Array]:
    """From points and their log densities. Every other one redraws all the blocks.

    Also returns how many each chain accepted, and how many were NaN.
    """

    def one_jump(index: Numeric, carry: tuple[tuple[Array, ...], Array]) -> tuple[tuple[Array, ...], Array]:
        (points, logdensity, log_blocks), sums = carry
        share = xp.where(index % 2 == 0, 1, factored.share)
        moved, is_cut, verdict = redrawn(
            fold(rng_key, index), factored, periods, points, log_blocks, share
        )
        proposed = moved, density.values(moved), factored.log_blocks(moved, periods)
        log_ratio = (
            proposed[1] - logdensity + factored.log_density(log_blocks) - factored.log_density(proposed[2])
        )
        is_valid = ~is_cut & xp.isfinite(proposed[2]).all(axis=(0, 1))
        info = decide(verdict, xp.where(is_valid, log_ratio, -xp.inf), proposed[1])
        return select(info.is_accepted, proposed, carry[0]), sums + xp.stack([info.is_accepted, info.is_nan])

    start = *chains, factored.log_blocks(chains[0], periods)
    (points, logdensity, _), sums = fori_loop(
        count, one_jump, (start, xp.zeros((2, len(chains[1])), chains[0].dtype))
    )
    return points, logdensity, sums
