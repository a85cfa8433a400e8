"""Each draw's mode, and the draws with their labels made consistent. Both are worked out on demand."""

from typing import Any, NamedTuple

import numpy as np

from jaxscout._density.bounds import Box, constrain, unconstrain
from jaxscout._mixture.charts import Charts
from jaxscout._mixture.distribution import log_terms
from jaxscout._moves.coordinates import Coordinates
from jaxscout._numerics.backend import on_host
from jaxscout._report.modes.basins import core_in_background, notable_cores
from jaxscout._report.modes.copies import Copies
from jaxscout._report.modes.listing import Group
from jaxscout.base import PyTree

_PART_ENTRIES = 2**16


class Labelled(NamedTuple):
    """`aligned` is None where there is no symmetry. Modes that `are_solutions` stand for all their copies."""

    labels: np.ndarray
    aligned: PyTree | None = None
    are_solutions: bool = False


class Labelling(NamedTuple):
    """A draw is in the group of its likeliest chart, or in none if ``log p - log q`` is above `ceiling`."""

    charts: Charts
    coordinates: Coordinates
    groups: list[Group]
    ceiling: float
    copies: Copies | None = None

    def group_of(self, points: np.ndarray, logdensity: np.ndarray) -> np.ndarray:
        """For unbounded points (d, n), an index into the `groups`, or -1."""
        labels, groups = np.full(len(logdensity), -1), self.groups
        is_listed = np.isin(np.arange(self.charts.num_used), [k for group in groups for k in group.members])
        if self.ceiling == np.inf and is_listed.all() and len(groups) == 1 and groups[0].core is None:
            return labels + 1
        points, logdensity, _ = self.coordinates.enter(points, logdensity, self.charts.periods)
        terms = np.where(is_listed[:, None], log_terms(self.charts, points), -np.inf)
        likeliest = np.where(logdensity - terms.max(axis=0) < self.ceiling, terms.argmax(axis=0), -1)
        for number, group in enumerate(groups):
            is_own = (labels < 0) & np.isin(likeliest, group.members)
            labels[is_own & (group.core is None or group.core.holds(points))] = number
        return labels

    def without_backgrounds(self, density: Any, points: np.ndarray, logdensity: np.ndarray) -> "Labelling":
        """With the groups that are more than one peak's basin cut into peaks, by some unbounded draws."""
        if self.charts.is_low_rank:
            return self
        labels, coordinates = self.group_of(points, logdensity), self.coordinates
        density, (points, logdensity, _) = (
            coordinates.density(density),
            coordinates.enter(points, logdensity, density.periods),
        )

        def among(is_own: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
            return points[:, is_own], logdensity[is_own], is_own.mean()

        tops = [
            core_in_background(density, self.charts, *among(labels == k)) for k in range(len(self.groups))
        ]
        if not (diffuse := [number for number, core in enumerate(tops) if core]):
            return self
        members = np.concatenate([self.groups[number].members for number in diffuse])
        known = sorted(filter(None, tops), key=lambda core: -core.height)
        groups = [group for group, core in zip(self.groups, tops, strict=True) if core is None] + [
            Group(coordinates.leave(core.location[:, None])[0][:, 0], weight, members[:0], members, core)
            for core, weight in notable_cores(density, known, *among(np.isin(labels, diffuse)))
        ]
        return self._replace(groups=sorted(groups, key=lambda group: -group.weight))


@on_host()
def label_draws(labelling: Labelling, box: Box | None, draws: np.ndarray, logdensity: np.ndarray) -> Labelled:
    """For flat `draws` (chain, draw, d) within the bounds."""
    rows, heights, copies = draws.reshape(-1, draws.shape[2]), logdensity.ravel(), labelling.copies
    labels: Any = np.empty(len(rows), np.int32)
    aligned: Any = None if copies is None else np.empty_like(rows)
    for start in range(0, len(rows), size := max(_PART_ENTRIES // rows.shape[1], 1)):
        part = slice(start, start + size)
        free = rows[part] if box is None else unconstrain(box, rows[part])
        labels[part] = labelling.group_of(
            free.T, heights[part] + (0 if box is None else constrain(box, free)[1])
        )
        if copies is not None:
            labels[part], points = copies.resolve(free.T, labels[part])
            aligned[part] = points.T if box is None else constrain(box, points.T)[0]
    if copies is None:
        return Labelled(labels.reshape(logdensity.shape))
    are_solutions = labelling.coordinates.symmetry is not None and copies.modes is None
    return Labelled(labels.reshape(logdensity.shape), aligned.reshape(draws.shape), are_solutions)
