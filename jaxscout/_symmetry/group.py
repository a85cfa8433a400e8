"""A group of signed permutations, and how it folds the copies of a point into one.

It acts on *lifted* points, in which each simplex has its K centred logarithms: the last of them follow the d
coordinates. An element is a row of codes: ``+-(j + 1)`` at place i takes coordinate j there, with that sign.

The group is a chain of stabilisers (Sims, 1970). Each level has one element for each way to fill its own
places, which later levels leave alone. One choice at each level gives each element exactly once.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxscout._map.simplexes import centred_logs, free_ratios
from jaxscout._numerics.arrays import stackable, wrap
from jaxscout._numerics.backend import is_host, put, xp
from jaxscout.base import Numeric

# An early level may take what suits a later one better. So many exchanges mend most of that.
_NUM_EXCHANGES = 2
# In standard deviations.
_NUDGE = 0.05


class Choice(NamedTuple):
    """Among `elements` (t, D), the identity first, by the places (t, s) that are `compared`."""

    elements: Numeric
    compared: Numeric


class Simplexes(NamedTuple):
    """The coordinates (simplex, K - 1) of some of one size."""

    indices: Numeric


def lifted(simplexes: tuple[Simplexes, ...], points: Numeric) -> Numeric:
    """For points or scores (d, ...)."""
    for (indices,) in simplexes:
        logs = centred_logs(points[indices])
        points = xp.concatenate([put(points, indices, logs[:, :-1]), logs[:, -1]])
    return points


def lowered(simplexes: tuple[Simplexes, ...], points: Numeric) -> Numeric:
    for (indices,) in reversed(simplexes):
        points, last = points[: -len(indices)], points[-len(indices) :]
        points = put(points, indices, free_ratios(xp.concatenate([points[indices], last[:, None]], axis=1)))
    return points


def lifted_sizes(simplexes: tuple[Simplexes, ...], sizes: Numeric) -> Numeric:
    """For widths, variances or periods: a simplex's last logarithm has the mean of the others'."""
    return xp.concatenate([sizes, *(sizes[indices].mean(axis=1) for (indices,) in simplexes)])


def permuted(codes: Numeric, values: Numeric) -> Numeric:
    """`values` (D, ...) under one element (D,), or under one for each (D, ...). It also composes elements."""
    places, signs = xp.abs(codes) - 1, xp.sign(codes).astype(values.dtype)
    if codes.ndim < values.ndim:
        return values[places] * signs.reshape(-1, *[1] * (values.ndim - 1))
    return xp.take_along_axis(values, places, axis=0) * signs


def inverted(codes: Numeric) -> Numeric:
    places = xp.argsort(xp.abs(codes), axis=0)
    return ((places + 1) * xp.sign(xp.take_along_axis(codes, places, axis=0))).astype(codes.dtype)


def identity(size: int) -> np.ndarray:
    return np.arange(1, size + 1, dtype=np.int32)


class Pivots(NamedTuple):
    """Independent normals, one for each distinct mode: their `centres` and `variances`, (d, k)."""

    centres: Numeric
    variances: Numeric


@stackable
class Symmetry(NamedTuple):
    """Permutations and sign changes of flat positions, as `sample` may find them.

    `exchanges` holds every level's elements, each compared on all that it moves. Of a point's copies, the
    one that is likeliest under any of the `pivots` stands for all. Where the copies run into each other,
    trajectories pass between them in a diagonal metric of these `scales` (d,), which no element changes.
    """

    levels: tuple[Choice, ...]
    exchanges: Choice
    simplexes: tuple[Simplexes, ...] = ()
    pivots: Pivots | None = None
    scales: Numeric | None = None

    @property
    def order(self) -> int:
        return math.prod(len(level.elements) for level in self.levels)

    @property
    def size(self) -> int:
        return self.exchanges.elements.shape[1]

    def apply(self, frames: Numeric, points: Numeric) -> Numeric:
        """To points or scores (d, ...)."""
        return lowered(self.simplexes, permuted(frames, lifted(self.simplexes, points)))

    def random(self, uniforms: Numeric) -> Numeric:
        """Elements (D, n), uniform over the group, from a row of uniforms for each level."""
        frames = None
        for (elements, _), row in zip(self.levels, uniforms, strict=True):
            chosen = xp.asarray(elements)[
                xp.minimum((row * len(elements)).astype(np.int32), len(elements) - 1)
            ].T
            frames = chosen if frames is None else permuted(chosen, frames)
        return frames

    def aligning(
        self, points: Numeric, centres: Numeric, variances: Numeric, periods: Numeric | None
    ) -> Numeric:
        """The elements (D, ...) that take points (d, ...) nearest to their `centres`, level by level.

        All copies of a point end at the same place, since each level's choice rests on its own places alone.
        """
        values, centres = (lifted(self.simplexes, columns) for columns in (points, centres))
        precisions, trailing = 1 / lifted_sizes(self.simplexes, variances), (1,) * (values.ndim - 1)
        # A centre that an element leaves alone would leave a tie, and copies could then end apart.
        nudges = _NUDGE * np.linspace(1, 2, self.size, dtype=values.dtype).reshape(-1, *trailing)
        centres = centres + nudges * precisions**-0.5
        shape = np.broadcast_shapes(values.shape, centres.shape)
        values, frames = (
            xp.broadcast_to(values, shape),
            xp.broadcast_to(identity(self.size).reshape(-1, *trailing), shape),
        )
        turns = None if periods is None else lifted_sizes(self.simplexes, periods).reshape(-1, *trailing)

        def squares(candidates: Numeric, places: Numeric) -> Numeric:
            return (
                wrap(candidates - centres[places], None if turns is None else turns[places]) ** 2
                * precisions[places]
            )

        for elements, compared in (*self.levels, *[self.exchanges] * _NUM_EXCHANGES * (len(self.levels) > 1)):
            sources = xp.take_along_axis(elements, compared, axis=1)
            signs = xp.sign(sources).astype(values.dtype).reshape(*sources.shape, *trailing)
            gains = (
                squares(values[xp.abs(sources) - 1] * signs, compared)
                - squares(values, slice(None))[compared]
            )
            chosen = xp.argmin(gains.sum(axis=1), axis=0)
            if is_host() and not chosen.any():
                if elements is self.exchanges.elements:
                    break
                continue
            codes = xp.moveaxis(xp.asarray(elements)[chosen], -1, 0)
            values, frames = permuted(codes, values), permuted(codes, frames)
        return frames

    def folding(self, points: Numeric, periods: Numeric | None) -> Numeric:
        """The elements (D, n) that take points (d, n) to the copies that stand for them."""
        assert self.pivots is not None
        centres, variances = (field[..., None] for field in self.pivots)
        frames = self.aligning(points[:, None], centres, variances, periods)
        if frames.shape[1] == 1:
            return frames[:, 0]
        offsets = wrap((self.apply(frames, points[:, None]) - centres).T, periods).T
        nearest = xp.argmin(xp.sum(offsets**2 / variances + xp.log(variances), axis=0), axis=0)
        return xp.take_along_axis(frames, nearest[None, None], axis=1)[:, 0]


def is_identity(frames: Numeric) -> Numeric:
    return xp.all(frames == identity(len(frames)).reshape(-1, *[1] * (frames.ndim - 1)), axis=0)


def inside_share(symmetry: Symmetry, mean: np.ndarray, offsets: np.ndarray, periods: Numeric | None) -> float:
    """Of the draws of a Gaussian, given as `offsets` (d, n): those that are aligned with it already."""
    frames = symmetry.aligning(
        mean[:, None] + offsets, mean[:, None], np.mean(offsets**2, axis=1)[:, None], periods
    )
    return (is_identity(frames).sum() + 0.5) / (offsets.shape[1] + 0.5)


def orbit_means(symmetry: Symmetry, values: np.ndarray) -> np.ndarray:
    """`values` (d,), each averaged over the coordinates that the group mixes it with."""
    links = np.abs(np.vstack([level.elements for level in symmetry.levels])) - 1
    starts, ends, last = [np.tile(np.arange(symmetry.size), len(links))], [links.ravel()], len(values)
    for (indices,) in symmetry.simplexes:
        starts.append(indices.ravel())
        ends.append(np.repeat(last + np.arange(len(indices)), indices.shape[1]))
        last += len(indices)
    pairs = np.concatenate(starts), np.concatenate(ends)
    graph = sparse.coo_array((np.ones(len(pairs[0])), pairs), shape=(last, last))
    orbits = sparse.csgraph.connected_components(graph, directed=False)[1][: len(values)]
    return (np.bincount(orbits, values) / np.bincount(orbits))[orbits].astype(values.dtype)


def log_order(symmetry: Symmetry | None) -> float:
    return 0.0 if symmetry is None else math.log(symmetry.order)
