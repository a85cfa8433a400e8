"""A density with no gradient, given one by finite differences. They guide a search, and never a draw."""

from typing import Any, NamedTuple

import numpy as np

from jaxscout._density.host import HostDensity
from jaxscout.base import Numeric


class Differences(NamedTuple):
    """Forward ones, or else central. Those have every symmetry of the density, if all `steps` are equal."""

    density: HostDensity
    steps: np.ndarray
    are_central: bool = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self.density, name)

    def values_and_scores(self, points: Numeric, wanted: Numeric | None = None) -> tuple[Numeric, Numeric]:
        dim, count = points.shape
        wanted = np.ones(count, bool) if wanted is None else wanted
        steps, eye = np.maximum(self.steps[:, None], 4 * np.spacing(np.abs(points))), np.eye(dim)
        signs = np.column_stack([np.zeros(dim), eye, *[-eye] * self.are_central])
        shifted = (points[:, None] + signs[..., None] * steps[:, None]).astype(points.dtype)
        values = np.full(shifted.shape[1:], np.nan, points.dtype)
        values[:, wanted] = self.density.values(shifted[..., wanted].reshape(dim, -1)).reshape(
            len(values), -1
        )
        if self.are_central:
            return values[0], (values[1 : dim + 1] - values[dim + 1 :]) / (2 * steps)
        return values[0], (values[1:] - values[0]) / steps
