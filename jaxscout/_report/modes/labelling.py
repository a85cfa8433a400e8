"""Each draw's mode, and the draws with their labels made consistent. Both are worked out on demand."""

from typing import Any, NamedTuple

import numpy as np

from jaxscout._atlas.charts import Charts, used
from jaxscout._atlas.mixture import log_terms
from jaxscout._atlas.reparameterisation.layers import Reparameterisation
from jaxscout._density.bounds import Box, constrain, unconstrain
from jaxscout._numerics.backend import on_host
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
    """`groups` has each chart's, or -1. A draw with ``log p - log q`` above `ceiling` is in none."""

    charts: Charts
    reparameterisation: Reparameterisation
    groups: np.ndarray
    ceiling: float
    copies: Copies | None = None

    @classmethod
    def of(
        cls, charts: Charts, mapping: Reparameterisation, listed: list[Group], ceiling: float
    ) -> "Labelling":
        charts, groups = used(charts), np.full(int(charts.num_used), -1)
        for number, group in enumerate(listed):
            groups[group.members] = number
        return cls(charts, mapping, groups, ceiling)

    def group_of(self, points: np.ndarray, logdensity: np.ndarray) -> np.ndarray:
        """For unbounded points (d, n)."""
        if self.ceiling == np.inf and len(set(self.groups)) == 1:
            return np.full(len(logdensity), self.groups[0])
        points, logdensity = self.reparameterisation.carried(points, logdensity)
        terms = np.where(self.groups[:, None] >= 0, log_terms(self.charts, points), -np.inf)
        return np.where(logdensity - terms.max(axis=0) < self.ceiling, self.groups[terms.argmax(axis=0)], -1)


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
    are_solutions = labelling.charts.symmetry is not None and copies.modes is None
    return Labelled(labels.reshape(logdensity.shape), aligned.reshape(draws.shape), are_solutions)
