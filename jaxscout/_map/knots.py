"""The latent variables' normal approximation at some values of the hubs, which are called *knots*.

At each knot, antithetic points are drawn from the present approximation, and their scores are regressed on
them, a block at a time from the leaves up. For a normal conditional that is exact, wherever the points lie.
For any other, it is a Newton step toward the variational fit (Salimans and Knowles, 2013), which stands where
the mass is, and not at the mode.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._density.host import Density
from jaxscout._map.conditional import least_width
from jaxscout._map.sparsity import Level
from jaxscout._numerics.backend import add_at

# With fewer pairs of points, a coordinate's tails would have no say.
_LEAST_PAIRS = 6
# The numbers in the largest array, above which the knots go in parts.
_PART_ENTRIES = 2**21
# The children of one parent, up to which a design has the full width of the approximation.
_FEW_CHILDREN = 32
# For each coordinate, how far the log density at a mean may lie below that at the last one, since a skewed
# mean is no mode. A step that falls further is halved, so many times at most.
_SKEW_ALLOWANCE, _MOST_CUTS = 0.05, 8
# A knot is of use only where its widths are this many times the least that a layer allows.
_ROUNDING_MARGIN = 10
# The share of a step's gain that may be rounding, even for a normal conditional.
_LEAST_ERROR = 1e-4


class Blocks(NamedTuple):
    """One level's conditionals at K knots: `slopes` (K, G, s, p) in the parents, and lower triangular
    `factors` (K, G, s, s) of the covariances.
    """

    slopes: np.ndarray
    factors: np.ndarray


class Knots(NamedTuple):
    """The approximation at K values of the hubs.

    Attributes:
        centres: (K, d), the hubs, and the latent variables' means there.
        levels: the `Blocks` of each level.
        log_marginals: (K,), the hubs' log density with the latent variables integrated out, less a constant.
        errors: (K,), roughly, by how much the last Newton step may have misjudged that.
        scores: (K, d), their mean over the points of that step.
        bends: (K, d), for the last level, the variance in widths of the part of a score that is not linear.
    """

    centres: np.ndarray
    levels: list[Blocks]
    log_marginals: np.ndarray
    errors: np.ndarray
    scores: np.ndarray
    bends: np.ndarray

    def take(self, index: np.ndarray | slice) -> "Knots":
        return jax.tree.map(lambda leaf: leaf[index], self)


def joined(*parts: Knots) -> Knots:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def first_knots(levels: list[Level], points: np.ndarray, widths: np.ndarray) -> Knots:
    """At `points` (d, K), with independent latent variables of these `widths` (d, 1) or (d, K)."""
    count, blocks = points.shape[1], []
    widths = np.vstack([np.broadcast_to(widths, points.shape), np.ones(count)]).T
    for members, parents, _ in levels:
        slopes = np.zeros((count, *members.shape, parents.shape[1]))
        blocks.append(Blocks(slopes, widths[:, members, None] * np.eye(members.shape[1])))
    return Knots(
        points.T.astype(float),
        blocks,
        np.full(count, -np.inf),
        np.full(count, np.inf),
        0.0 * points.T,
        0.0 * points.T,
    )


def num_pairs(levels: list[Level], least: int = _LEAST_PAIRS) -> int:
    return max(least, *(level.size for level in levels))


def _rows(array: np.ndarray, index: np.ndarray) -> np.ndarray:
    """(K, G, ., M) from (d + 1, K, M), whose last row is the fillers' zeros."""
    return array[index].transpose(2, 0, 1, 3)


def _fill(array: np.ndarray, level: Level, blocks: Blocks, own: np.ndarray) -> None:
    """Give the members their `own` offsets (K, G, s, M), and those that follow from their parents'."""
    array[level.members] = (blocks.slopes @ _rows(array, level.parents) + own).transpose(1, 2, 0, 3)
    array[-1] = 0


def _design(rng: np.random.Generator, level: Level, blocks: Blocks, offsets: np.ndarray) -> tuple:
    """Fill in the members' `offsets`, which have exactly the second moments of the present approximation.

    Returns the QR factors of the columns of the parents' offsets, and then of the members' standard values.
    """
    count, num_points = level.parents.shape[1], offsets.shape[2]
    normals = rng.standard_normal((len(level.members), level.size, num_points))
    columns = np.tile(normals, (offsets.shape[1], 1, 1, 1))
    np.copyto(columns[:, :, :count], _rows(offsets, level.parents), where=level.parents[..., None] >= 0)
    basis, triangle = np.linalg.qr(columns.mT)
    signs = np.where(np.diagonal(triangle, axis1=2, axis2=3) < 0, -1, 1)
    basis, triangle = basis * signs[:, :, None], triangle * signs[..., None]
    _fill(offsets, level, blocks, blocks.factors @ basis[..., count:].mT * num_points**0.5)
    return basis, triangle[..., :count, :count]


class _Step(NamedTuple):
    """One level's Newton step: its new `blocks`, the `shifts` of their means, and the `gains` (K,) in the
    variational bound. The `errors` and `bends` are as in `Knots`.
    """

    blocks: Blocks
    shifts: np.ndarray
    gains: np.ndarray
    errors: np.ndarray
    bends: np.ndarray


def _regressed(level: Level, blocks: Blocks, design: tuple, scores: np.ndarray, share: float) -> _Step:
    """From the members' `scores` (K, G, s, 2 M), at the points and then at their opposites.

    The log widths take only this `share` of their step.
    """
    basis, triangle = design
    count, eye, num_points = level.parents.shape[1], np.eye(level.members.shape[1]), basis.shape[2]
    up, down = np.split(blocks.factors.mT @ scores / 2, 2, axis=3)
    along = (up - down) @ basis / num_points**0.5
    precision = eye * (level.members[..., None] < 0) - along[..., count:]
    values, axes = np.linalg.eigh((precision + precision.mT) / 2)
    even = axes.mT @ (up + down)
    # The even part of a normal's scores is constant. A width may grow only until that would vary by 1.
    values = np.maximum(np.abs(values), np.clip(even.var(axis=3) ** (1 / 3), 1e-8, 1))
    bends = np.mean(even.var(axis=3) / (values**2 * np.minimum(values, 1)), axis=2)
    roots = np.sqrt(values)[..., None]
    step = even.mean(axis=3, keepdims=True) / roots
    couplings = axes.mT @ along[..., :count] * (level.parents >= 0)[:, None] / roots
    gains = np.sum(step[..., 0] ** 2 + np.sum(couplings**2, axis=3) + values - 1 - np.log(values), axis=2) / 2
    errors = gains * np.clip(np.sqrt(bends), _LEAST_ERROR, 1)

    root = blocks.factors @ axes / roots.mT
    slopes = blocks.slopes + root @ np.linalg.solve(triangle, couplings.mT).mT * num_points**0.5
    factors: Any = np.linalg.qr((root * roots.mT ** (1 - share)).mT, mode="r")
    factors = factors.mT * np.sign(np.diagonal(factors, axis1=2, axis2=3))[:, :, None]
    return _Step(
        Blocks(slopes, factors),
        root @ step,
        gains.sum(axis=1),
        errors.sum(axis=1),
        np.var(root @ (even / roots**3), axis=3) / np.sum(root**2, axis=3),
    )


def _shortened(
    density: Density, centres: np.ndarray, steps: np.ndarray, least: np.ndarray, dtype: np.dtype
) -> np.ndarray:
    """The `steps` (d, K), cut back until the log density at their ends is no less than the `least`."""
    is_long = np.isfinite(least)
    for _ in range(_MOST_CUTS):
        if is_long.any():
            is_long[is_long] = ~(density.values((centres + steps)[:, is_long].astype(dtype)) > least[is_long])
        steps = np.where(is_long, steps / 2, steps)
    return np.where(is_long, 0, steps)


def _probed(
    density: Density, levels: list[Level], centres: np.ndarray, offsets: np.ndarray, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log density at the `centres` (K, d), its mean at their `offsets` both ways, and the scores there.

    That mean is -inf, and the scores are 0, if any point has no density. The noise in each child's slope
    counts as precision of its parent, and falls with the fourth power of the design's width. So where the
    children are many, the points are nearer than the `offsets`, and the results are extrapolated.
    """
    num_children = max(len(level.members) * bool(level.parents.size) for level in levels)
    scale = min(_FEW_CHILDREN / (num_children + 1), 1) ** 0.25
    steps = scale * np.concatenate([offsets, -offsets, 0 * offsets[..., :1]], axis=2)[:-1]
    values, scores = density.values_and_scores(
        (centres.T[..., None] + steps).reshape(len(steps), -1).astype(dtype)
    )
    values, scores = values.reshape(len(centres), -1).astype(float), scores.reshape(steps.shape).astype(float)
    is_sound: Any = np.isfinite(values).all(axis=1) & (np.abs(scores) < 1e100).all(axis=(0, 2))
    scores = np.where(is_sound[:, None], np.concatenate([scores, 0 * scores[:1]]), 0)
    up, down = np.split(scores[..., :-1] - scores[..., -1:], 2, axis=2)
    even, odd = scores[..., -1:] + (up + down) / (2 * scale**2), (up - down) / (2 * scale)
    means = values[:, -1] + (values[:, :-1].mean(axis=1) - values[:, -1]) / scale**2
    return (
        np.asarray(values[:, -1]),
        np.where(is_sound, means, -np.inf),
        np.concatenate([even + odd, even - odd], axis=2),
    )


def _improve_part(
    rng: np.random.Generator,
    density: Density,
    levels: list[Level],
    knots: Knots,
    dtype: np.dtype,
    share: float,
    num_points: int,
) -> Knots:
    (count, dim), pairs = knots.centres.shape, [*zip(levels, knots.levels, strict=True)]
    offsets = np.zeros((dim + 1, count, num_points))
    designs = [_design(rng, *pair, offsets) for pair in pairs[::-1]][::-1]
    heights, bounds, scores = _probed(density, levels, knots.centres, offsets, dtype)

    steps, means = list[_Step](), scores[:-1].mean(axis=2).T
    for (level, blocks), design in zip(pairs, designs, strict=True):
        own = _rows(scores, level.members)
        steps.append(step := _regressed(level, blocks, design, own, share))
        # Rounding makes false peaks where a width nears the spacing of the numbers.
        least = (
            _ROUNDING_MARGIN
            * least_width(dim, dtype)
            * np.abs(knots.centres[:, level.members])
            * (level.members >= 0)
        )
        for each in blocks, step.blocks:
            bounds[np.any(np.diagonal(each.factors, axis1=2, axis2=3) < least, axis=(1, 2))] = -np.inf
        bounds += np.log(np.diagonal(blocks.factors, axis1=2, axis2=3)).sum(axis=(1, 2)) + step.gains
        # The parents' scores become those of their marginal, with this level integrated out.
        terms = (
            (step.blocks.slopes.mT @ own).transpose(1, 2, 0, 3).reshape(level.parents.size, scores[0].size)
        )
        rows = level.parents.ravel() % (dim + 1)
        scores = add_at(scores.reshape(dim + 1, -1), rows, terms).reshape(scores.shape)

    shifts, bends = np.zeros((dim + 1, count, 1)), np.zeros((count, dim + 1))
    for level, step in zip(levels[::-1], steps[::-1], strict=True):
        _fill(shifts, level, step.blocks, step.shifts)
    bends[:, levels[-1].members] = steps[-1].bends
    moves = _shortened(
        density, knots.centres.T, shifts[:-1, :, 0], heights - 1 - dim * _SKEW_ALLOWANCE, dtype
    )
    errors = np.sum([step.errors for step in steps], axis=0)
    return Knots(
        knots.centres + moves.T, [step.blocks for step in steps], bounds, errors, means, bends[:, :-1]
    )


def improved(
    seed: int,
    density: Density,
    levels: list[Level],
    knots: Knots,
    dtype: np.dtype,
    share: float,
    least_pairs: int = _LEAST_PAIRS,
) -> Knots:
    """After one Newton step. A knot with a point that has no density gets a log marginal of -inf."""
    (count, dim), pairs = knots.centres.shape, num_pairs(levels, least_pairs)
    each = pairs * max(dim, *(len(level.members) * level.size for level in levels))
    size = max(_PART_ENTRIES // each, 1)
    parts = (knots.take(slice(first, first + size)) for first in range(0, count, size))
    return joined(
        *(
            _improve_part(np.random.default_rng(seed), density, levels, part, dtype, share, pairs)
            for part in parts
        )
    )


def drawn(rng: np.random.Generator, levels: list[Level], knots: Knots, chosen: np.ndarray) -> np.ndarray:
    """(d, n): a draw of the approximation at each of the `chosen` knots."""
    columns = []
    for part in np.array_split(chosen, 16):
        some = knots.take(part)
        offsets = np.zeros((some.centres.shape[1] + 1, len(part), 1))
        for level, blocks in zip(levels[::-1], some.levels[::-1], strict=True):
            _fill(
                offsets, level, blocks, blocks.factors @ rng.standard_normal((*blocks.factors.shape[:3], 1))
            )
        columns.append(some.centres.T + offsets[:-1, :, 0])
    return np.hstack(columns)
