"""The density for code on the host: any number of points, through one compiled shape."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._problem.batching import BatchDensity
from jaxscout._problem.compilation import compiled
from jaxscout._problem.devices import Placement
from jaxscout.base import Array, Numeric

# A call costs as much as passing this many numbers, so it brings up to this many, in several batches.
_ENTRIES_PER_CALL = 2**14


def _evaluate(density: BatchDensity, batches: Array, count: Array, has_scores: bool) -> Array:
    """The first `count` of `batches` (b, d, n) give a row of values, and then any rows of scores."""

    def one(index: Array, results: Array) -> Array:
        if has_scores:
            values, scores = density.values_and_scores(batches[index])
            return results.at[index].set(jnp.concatenate([values[None], scores]))
        return results.at[index].set(density.values(batches[index])[None])

    size, dim, width = batches.shape
    blank = jnp.zeros((size, 1 + dim * has_scores, width), batches.dtype)
    return density.placement.gather(jax.lax.fori_loop(0, count, one, blank))


class HostDensity:
    """As `BatchDensity`, for NumPy arrays. `width` points are evaluated at once."""

    placement = Placement()

    def __init__(self, traced: BatchDensity, dim: int, dtype: Any, width: int) -> None:
        self.traced, self.periods, self._dtype = traced, traced.periods, dtype
        self._shape = max(_ENTRIES_PER_CALL // (dim * width), 1), dim, width
        self._calls: dict[bool, Callable] = {}

    def _rows(self, points: Numeric, has_scores: bool) -> Numeric:
        (size, dim, width), total = self._shape, points.shape[1]
        if has_scores not in self._calls:
            stage = compiled(_evaluate, is_hot=True, static_argnames="has_scores")
            self._calls[has_scores] = stage.bound(
                self.traced, np.zeros(self._shape, self._dtype), np.int32(0), has_scores=has_scores
            )
        rows = np.empty((1 + dim * has_scores, total), self._dtype)
        for start in range(0, total, size * width):
            part = points[:, start : start + size * width]
            count, batches = -(-part.shape[1] // width), np.empty(self._shape, self._dtype)
            whole, rest = divmod(part.shape[1], width)
            batches[:whole] = part[:, : whole * width].reshape(dim, whole, width).swapaxes(0, 1)
            if rest:
                # Padding repeats a real point, which the density is known to be asked for anyway.
                batches[whole] = part[:, -1:]
                batches[whole, :, :rest] = part[:, -rest:]
            results = np.asarray(self._calls[has_scores](self.traced, batches, np.int32(count)))[:count]
            rows[:, start : start + size * width] = results.swapaxes(0, 1).reshape(len(rows), -1)[
                :, : part.shape[1]
            ]
        return rows

    def values(self, points: Numeric) -> Numeric:
        return self._rows(points, has_scores=False)[0]

    def values_and_scores(self, points: Numeric, wanted: Numeric | None = None) -> tuple[Numeric, Numeric]:
        """Columns that are not `wanted` cost nothing, and come back with no density."""
        if wanted is None or wanted.all():
            rows = self._rows(points, has_scores=True)
        else:
            rows = np.zeros((1 + len(points), len(wanted)), self._dtype)
            rows[0] = -np.inf
            rows[:, wanted] = self._rows(points[:, wanted], has_scores=True)
        return rows[0], rows[1:]


Density = BatchDensity | HostDensity
