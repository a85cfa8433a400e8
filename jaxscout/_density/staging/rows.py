"""A function of one position, traced now, to be applied to many draws later."""

from collections.abc import Callable, Hashable

import jax
import numpy as np
from jax.tree_util import Partial

from jaxscout._density.staging.compilation import compiled
from jaxscout._density.staging.cost import estimate
from jaxscout._density.staging.devices import to_host
from jaxscout._density.staging.precision import for_callbacks, is_x64, precision
from jaxscout._density.staging.tracing import trace
from jaxscout._plan.budget import BATCH_OPERATIONS, power_of_two
from jaxscout.base import Array, PyTree, full_precision

# A batch is also limited in its operations, which bounds its memory too.
_MOST_ROWS = 1024
# The cost of a callback is unknown, and a short batch is padded.
_MOST_CALLBACK_ROWS = 64
# XLA copies a larger argument of a callback in the background. With one core, that copy waits for the very
# thread on which the callback waits for it, and the run hangs.
CALLBACK_BYTES = 2**16


def _apply_to_batch(function: Partial, leaves: list[Array]) -> list[Array]:
    return jax.vmap(function)(*leaves)


class RowMap:
    """Later edits of the function's data do not reach it. Its compiled code belongs to `owner`."""

    def __init__(self, function: Callable[[PyTree], PyTree], position: PyTree, owner: Hashable) -> None:
        with full_precision():
            self._program, self._constants, self.shapes = trace(lambda one, _: function(one), position, [])
        self._apply = compiled(_apply_to_batch, owner=owner)
        cost = estimate(self._program.jaxpr)
        fitting = CALLBACK_BYTES // (8 * sum(np.size(leaf) for leaf in jax.tree.leaves(position)))
        most = min(_MOST_CALLBACK_ROWS, fitting) if cost.has_callbacks else _MOST_ROWS
        self._size = power_of_two(BATCH_OPERATIONS / 4 / max(cost.operations, 1), 1, most)
        self._is_x64, self.has_callbacks = is_x64(), cost.has_callbacks

    @property
    def row_bytes(self) -> int:
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self.shapes))

    def __call__(self, positions: PyTree, leading: tuple[int, ...]) -> PyTree:
        """In batches of one shape, so that memory is bounded by the output."""
        count = int(np.prod(leading))
        rows = [leaf.reshape(count, *leaf.shape[len(leading) :]) for leaf in jax.tree.leaves(positions)]
        mapped = jax.tree.map(lambda leaf: np.empty((*leading, *leaf.shape), leaf.dtype), self.shapes)
        outputs = [whole.reshape(count, *whole.shape[len(leading) :]) for whole in jax.tree.leaves(mapped)]
        with precision(self._is_x64), for_callbacks(self.has_callbacks):
            function = Partial(self._program, jax.device_put(self._constants))
            for start in range(0, count, self._size):
                indices = np.minimum(np.arange(start, start + self._size), count - 1)
                batch = to_host(self._apply(function, [leaf[indices] for leaf in rows]))
                for whole, part in zip(outputs, batch, strict=True):
                    whole[start : start + self._size] = part[: count - start]
        return mapped
