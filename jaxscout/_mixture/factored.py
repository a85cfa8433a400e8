"""A second proposal, for targets that factor: ``q(x) = sum_m w_m prod_b q_mb(x_b)``.

The coordinates are parted into small *blocks*. Within each *region* ``m``, each block has a Student-t mixture
of its own. So tails may differ by coordinate, and a few components in each block make up very many modes.

With `latents`, the blocks hold the hyperparameters alone, and each other coordinate is normal given those.
"""

from typing import Any, NamedTuple

from jaxscout._density.host import Density
from jaxscout._mixture.latents import EVALUATIONS_PER_FIT, Latents, conditional
from jaxscout._numerics.arrays import add_up, logsumexp, stackable, wrap
from jaxscout._numerics.backend import xp
from jaxscout._numerics.noise import fold, noise
from jaxscout.base import Array, Numeric


@stackable
class FactoredAtlas(NamedTuple):
    """Products of small mixtures over flat positions, as `sample` may learn them.

    Row b of `indices` (B, s) has the block's `sizes[b]` coordinates, and then fillers. `places` (d,) is where
    each coordinate is in those rows, flattened. Arrays of components are (M, B, K, ...), with zeros for
    fillers; `log_heights` are their weights with all their constants. A jump redraws at least a `share` of
    the blocks.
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
    latents: Latents | None = None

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


class Standing(NamedTuple):
    """Points (d, n) under a factored proposal. `residuals` are any latent variables', standardised."""

    points: Numeric
    log_blocks: Array
    log_proposal: Array
    residuals: Array | None = None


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


def _redrawn(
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


def _blocked(factored: FactoredAtlas, rows: Numeric | None) -> Numeric | None:
    return rows if rows is None or factored.latents is None else rows[factored.latents.hyperparameters]


def _standing(
    density: Density, factored: FactoredAtlas, values: Any, points: Any, residuals: Any
) -> Standing:
    """From the blocks' `values`, and either all the `points` or else the `residuals`."""
    log_blocks = factored.log_blocks(values, _blocked(factored, density.periods))
    if factored.latents is None:
        return Standing(values, log_blocks, factored.log_density(log_blocks))
    fit = conditional(density, factored.latents, values)
    if points is None:
        points = fit.means + fit.scales * residuals
    residuals = xp.where(fit.scales != 0, (points - fit.means) / fit.scales, 0)
    log_latents = -xp.sum(residuals**2, axis=0) / 2 - fit.log_volume
    return Standing(points, log_blocks, factored.log_density(log_blocks) + log_latents, residuals)


def standing(density: Density, factored: FactoredAtlas, points: Numeric) -> Standing:
    return _standing(density, factored, _blocked(factored, points), points, None)


def propose_blocks(
    rng_key: Any, density: Density, factored: FactoredAtlas, now: Standing, share: Numeric
) -> tuple[Standing, Array, Array]:
    """Redraw a `share` of each point's blocks. Below 1, any latent variables keep their residuals.

    Also returns the log density there, which is -inf where the proposal is void, and a uniform for each.
    """
    values, periods = _blocked(factored, now.points), _blocked(factored, density.periods)
    values, is_cut, verdict = _redrawn(fold(rng_key, 0), factored, periods, values, now.log_blocks, share)
    if (residuals := now.residuals) is not None:
        fresh = noise(fold(rng_key, 1), len(residuals), 0, residuals.shape[1:], residuals.dtype)[0]
        residuals = xp.where(share == 1, fresh, residuals)
    moved = _standing(density, factored, values, None, residuals)
    is_valid = ~is_cut & xp.isfinite(moved.log_proposal) & xp.isfinite(moved.log_blocks).all(axis=(0, 1))
    return moved, xp.where(is_valid, density.values(moved.points), -xp.inf), verdict


def evaluations_of(factored: FactoredAtlas, num_jumps: Numeric) -> Numeric:
    """For each chain. Latent variables are fitted at the start, and at each proposal."""
    return num_jumps + (num_jumps + 1) * EVALUATIONS_PER_FIT * (factored.latents is not None)


def with_a_whole_jump(factored: FactoredAtlas, evaluations: Numeric) -> Array:
    """Any evaluations at all are raised to those of one jump, and of the gradient at its end."""
    return xp.maximum(evaluations, (evaluations_of(factored, 1) + 1) * (evaluations > 0))


def jumps_within(factored: FactoredAtlas, evaluations: Numeric) -> Numeric:
    first = evaluations_of(factored, 0)
    return (evaluations - first) // (evaluations_of(factored, 1) - first)
