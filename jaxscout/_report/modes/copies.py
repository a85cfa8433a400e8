"""Modes under a symmetry. Those that are copies of one another make up one *solution*."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxscout._density.layout import list_variables
from jaxscout._map.layers import Reparameterisation
from jaxscout._numerics.arrays import wrap
from jaxscout._plan.checks import FEW_DRAWS, MIN_MODE_WEIGHT, NEGLIGIBLE_DIFFERENCE, STRADDLING_SHARE
from jaxscout._plan.search import CLEAR_SQUARED, LEAST_INSIDE, MOST_LISTED
from jaxscout._report.modes.listing import Group
from jaxscout._search.symmetries import Found
from jaxscout._symmetry.generating import all_elements
from jaxscout._symmetry.group import Symmetry, identity, inverted, lifted_sizes, permuted
from jaxscout.base import Numeric

Listed = list[tuple[np.ndarray, float]]
_SHOWN, _JUDGED_DRAWS = 10, 1024
# Of the way from a mode's centre to the plane.
_NEAR_PLANE = 0.75


def _numbers(elements: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Which of the `elements` (D, m) each of the `frames` (D, n) is, by a hash."""
    mixing = np.random.default_rng(0).integers(2**40, size=len(elements))
    order = np.argsort(keys := mixing @ elements)
    return order[np.searchsorted(keys[order], mixing @ frames)]


class Copies(NamedTuple):
    """Each group's `pivots` and `variances` (d, groups) are in the frame of the heaviest, and in the
    coordinates of the `base`. Where copies are listed, `modes` (groups, order) has the number of each.
    """

    symmetry: Symmetry
    base: Reparameterisation
    periods: Numeric | None
    pivots: np.ndarray
    variances: np.ndarray
    modes: np.ndarray | None = None

    def frames(self, points: np.ndarray, groups: np.ndarray) -> np.ndarray:
        return self.symmetry.aligning(points, self.pivots[:, groups], self.variances[:, groups], self.periods)

    def squares(self, points: np.ndarray, others: np.ndarray, group: int) -> np.ndarray:
        return np.sum(wrap((points - others).T, self.periods) ** 2 / self.variances[:, group], axis=1)

    def resolve(self, points: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The modes of unbounded points (d, n) in these groups, and the points aligned."""
        points = self.base.inverse(points)
        frames = self.frames(points, groups.clip(0))
        aligned = self.base.forward(self.symmetry.apply(frames, points))[0]
        if self.modes is None:
            return groups, aligned
        return np.where(
            groups < 0, -1, self.modes[groups, _numbers(all_elements(self.symmetry), frames)]
        ), aligned


def _pivots(
    copies: Copies, fold: Symmetry | None, listed: list[Group], points: np.ndarray, groups: np.ndarray
) -> Copies:
    """From some draws (d, n). A group with too few has its location, and the heaviest one's variances."""
    symmetry = copies.symmetry
    centres: list[np.ndarray] = []
    spreads: list[np.ndarray] = []
    for number, group in enumerate(listed):
        location = copies.base.inverse(group.location[:, None])
        own = points[:, groups == number]
        own = own if fold is None else fold.apply(fold.folding(own, copies.periods), own)
        offsets, is_measured = (
            wrap((own - location).T, copies.periods),
            own.shape[1] >= FEW_DRAWS or number == 0,
        )
        centre = location + offsets.mean(axis=0)[:, None] if is_measured else location
        spread = (
            np.fmax(offsets.var(axis=0), np.finfo(points.dtype).tiny)[:, None] if is_measured else spreads[0]
        )
        if number:
            frame = symmetry.aligning(centre, centres[0], spreads[0], copies.periods)
            centre, spread = (
                symmetry.apply(frame, centre),
                np.abs(permuted(frame, lifted_sizes(symmetry.simplexes, spread))),
            )
        centres.append(centre)
        spreads.append(spread[: len(points)])
    return copies._replace(pivots=np.column_stack(centres), variances=np.column_stack(spreads))


def _each_copy(
    copies: Copies, places: np.ndarray, points: np.ndarray, groups: np.ndarray
) -> tuple[Copies, Listed] | None:
    """With every distinct copy of the aligned `places` (d, groups) for a mode, if they are few."""
    symmetry, order = copies.symmetry, copies.symmetry.order
    if order * len(places.T) * LEAST_INSIDE > MOST_LISTED:
        return None
    elements, modes = all_elements(symmetry), []
    locations: list[np.ndarray] = []
    for group, place in enumerate(places.T):
        repeated = np.tile(place[:, None], order)
        # Copies that no valley parts are one mode.
        is_near = copies.squares(symmetry.apply(elements, repeated), repeated, group) < CLEAR_SQUARED
        partners = np.concatenate(
            [_numbers(elements, permuted(near, elements)) for near in elements.T[is_near]]
        )
        links = sparse.coo_array((np.ones(len(partners)), (np.arange(len(partners)) % order, partners)))
        labels = sparse.csgraph.connected_components(links, directed=False)[1]
        firsts = np.unique(labels, return_index=True)[1]
        modes.append(len(locations) + labels)
        locations += list(copies.base.forward(symmetry.apply(inverted(elements), repeated)[:, firsts])[0].T)
    if len(locations) > MOST_LISTED:
        return None
    drawn = copies._replace(modes=np.stack(modes)).resolve(copies.base.forward(points)[0], groups)[0]
    weights = np.bincount(drawn[drawn >= 0], minlength=len(locations)) / len(drawn)
    kept = [mode for mode in np.argsort(-weights, kind="stable") if weights[mode] >= MIN_MODE_WEIGHT]
    ranks = np.full(len(locations), -1)
    ranks[kept] = np.arange(len(kept))
    return copies._replace(modes=ranks[np.stack(modes)]), [
        (locations[mode], float(weights[mode])) for mode in kept
    ]


def labels_switch(copies: Copies, points: np.ndarray, groups: np.ndarray) -> bool:
    """Whether some relabelling leads from the heaviest mode to a separate one, by unbounded draws (d, n).

    A mode *touches* its copy if its aligned draws are still thick near the plane halfway to it. The copies of
    a ring or a shell are joined by such steps, which between them reach every place of each coordinate.
    """
    symmetry, elements = copies.symmetry, copies.symmetry.exchanges.elements
    own = copies.base.inverse(points[:, groups == 0][:, :: len(groups) // _JUDGED_DRAWS + 1])
    own = symmetry.apply(copies.frames(own, np.zeros(own.shape[1], int)), own)
    pivot, places = copies.pivots[:, :1], np.abs(elements) - 1
    # A curved mode's pivot may lie anywhere on it, and its mean off it, so each is tried as the centre.
    centres = pivot, pivot + wrap((own - pivot).T, copies.periods).mean(axis=0)[:, None]

    def touches(element: np.ndarray, centre: np.ndarray) -> bool:
        gap = wrap((symmetry.apply(element, centre) - centre).T, copies.periods)[0]
        normal = gap / copies.variances[:, 0]
        is_near_plane = wrap((own - centre).T, copies.periods) @ normal >= _NEAR_PLANE * (normal @ gap) / 2
        return bool(is_near_plane.mean() > STRADDLING_SHARE)

    is_step = [any(touches(element, centre) for centre in centres) for element in elements]
    steps = np.vstack([np.arange(symmetry.size), places[is_step]])
    links = sparse.coo_array((np.ones(steps.size), (np.arange(steps.size) % symmetry.size, steps.ravel())))
    orbits = sparse.csgraph.connected_components(links, directed=False)[1]
    return bool((orbits[places] != orbits).any())


def _in_words(found: Found, names: list[str], weights: list[float]) -> str:
    elements = found.symmetry.exchanges.elements[:, : len(names)]
    kinds = {"relabelling": np.abs(elements) != identity(len(names)), "reflecting": elements < 0}
    how = " and ".join(
        f"{kind} {list_variables(names, np.flatnonzero(moves.any(axis=0)))}"
        for kind, moves in kinds.items()
        if moves.any()
    )
    exactness = "approximate, " * bool(found.unevenness > NEGLIGIBLE_DIFFERENCE)
    shown = ", ".join([f"{weight:.3f}" for weight in weights[:_SHOWN]] + ["..."] * (len(weights) > _SHOWN))
    solutions = f"distinct solutions: {len(weights)}, with weights {shown}"
    return f"symmetry: {exactness}of order {found.symmetry.order:,}, by {how}\n{solutions}"


def under_symmetry(
    found: Found,
    blank: Copies,
    fold: Symmetry | None,
    listed: list[Group],
    some: tuple[np.ndarray, np.ndarray],
    names: list[str],
) -> tuple[Copies, Listed, str]:
    """The modes to list, and the symmetry in words. `some` are unbounded draws (d, n) and their groups.

    Where the run had a `fold`, the groups are solutions, and are listed as such if their copies are many.
    """
    points, groups = blank.base.inverse(some[0]), some[1]
    copies = _pivots(blank, fold, listed, points, groups)
    places = blank.base.inverse(np.column_stack([group.location for group in listed]))
    places = blank.symmetry.apply(copies.frames(places, np.arange(len(listed))), places)
    weights = [group.weight for group in listed]
    if fold is not None:
        solutions = list(zip(blank.base.forward(places)[0].T, weights, strict=True))
        copies, modes = _each_copy(copies, places, points, groups) or (copies, solutions)
        return copies, modes, _in_words(found, names, weights)
    firsts = [
        (copies.squares(places, places[:, [k]], k) < CLEAR_SQUARED).argmax() for k in range(len(listed))
    ]
    totals = sorted(filter(None, np.bincount(firsts, weights)), reverse=True)
    return (
        copies,
        [(group.location, group.weight) for group in listed],
        _in_words(found, names, totals),
    )
