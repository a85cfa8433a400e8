"""A log density in NumPy, which JAX cannot see into."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxscout._backend import on_host
from jaxscout._problem.bounds import Box, constrain
from jaxscout._problem.cost import OPAQUE
from jaxscout._problem.layout import Layout
from jaxscout._problem.meter import Meter, WrongReturn, isolating
from jaxscout.base import Numeric, PyTree

# With both a pool and a vectorised function, a batch is cut into this many tasks.
_TASKS = 16


def _attempt(fn: Callable, args: tuple, position: PyTree) -> Any:
    """The value or the error, so that one failure does not cost a pool's other results."""
    try:
        return fn(position, *args)
    except Exception as error:
        return error


def _checked(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "fiu" or (array.shape != shape and (shape or array.size != 1)):
        wanted = f"one number for each of its {shape[0]} points" if shape else "one real number"
        raise WrongReturn(
            f"The function given to `black_box` must return {wanted}, but returned a {type(value).__name__}"
            f" of shape {array.shape}. If these are the terms of a log density, sum them; and give"
            " `vectorized=True` only if it takes positions with a leading axis."
        )
    return array.reshape(shape)


@dataclasses.dataclass(frozen=True, eq=False)
class BlackBox:
    fn: Callable
    vectorized: bool
    pool: Any

    def outcomes(self, positions: PyTree, args: tuple) -> list[Any]:
        """For positions along a leading axis, each one's value or error. A vectorised function may raise."""
        count = len(jax.tree.leaves(positions)[0])
        parts: Any = range(count)
        if self.vectorized:
            parts = np.array_split(np.arange(count), 1 if self.pool is None else min(count, _TASKS))
        leaves, structure = jax.tree.flatten(positions)
        # Copies, since the function may write into what it is given.
        tasks = [jax.tree.unflatten(structure, [leaf[part].copy() for leaf in leaves]) for part in parts]
        results = list(
            (map if self.pool is None else self.pool.map)(functools.partial(_attempt, self.fn, args), tasks)
        )
        if not self.vectorized:
            return [result if isinstance(result, Exception) else _checked(result, ()) for result in results]
        for result in results:
            if isinstance(result, Exception):
                raise result
        return [
            *np.concatenate(
                [_checked(result, part.shape) for result, part in zip(results, parts, strict=True)]
            )
        ]

    def __call__(self, position: PyTree, *args: Any) -> Numeric:
        """At one position. Traced, this is a callback, which has no gradient."""
        position = jax.tree.map(
            lambda leaf: leaf if hasattr(leaf, "shape") else np.asarray(leaf, float), position
        )
        first, (leaves, structure) = jax.tree.leaves(position)[0], jax.tree.flatten(args)
        traced = {index: leaf for index, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), position)
        dtype = jax.dtypes.canonicalize_dtype(np.result_type(first.dtype, np.float32))

        def values(positions: PyTree, data: dict[int, Any]) -> np.ndarray:
            leading = jax.tree.leaves(positions)[0].shape[: jax.tree.leaves(positions)[0].ndim - first.ndim]
            rows = jax.tree.map(
                lambda leaf, one: np.asarray(leaf, float).reshape(-1, *one.shape), positions, shapes
            )
            known = [np.asarray(data[i])[()] if i in data else leaf for i, leaf in enumerate(leaves)]
            results = self.outcomes(rows, jax.tree.unflatten(structure, known))
            for index, result in enumerate(results):
                if isinstance(result, Exception):
                    result.add_note(f"The position was {jax.tree.map(lambda leaf, i=index: leaf[i], rows)}.")
                    raise result
            return np.reshape(results, leading).astype(dtype)

        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((position, traced))):
            return values(position, {})[()]
        method = "sequential" if traced else "broadcast_all"
        return jax.pure_callback(
            values, jax.ShapeDtypeStruct((), dtype), position, traced, vmap_method=method
        )


def black_box(fn: Callable, *, vectorized: bool = False, pool: Any = None) -> Callable:
    """Wrap a log density that is written in NumPy, or any other code, as a `logdensity_fn` for `sample`.

    ``fn(position, *args)`` gets float64 NumPy arrays, and returns one number. The default then works with no
    gradient. A point where `fn` raises is rejected, unless the posterior has mass there.

    Args:
        vectorized: whether `fn` takes positions with a leading axis, and returns one number for each.
        pool: anything with ``map(function, iterable)``, such as a `concurrent.futures.ProcessPoolExecutor`.

    >>> density = jaxscout.black_box(lambda x: -float(np.hypot(*x)))
    >>> float(density(np.array([3.0, 4.0])))
    -5.0
    """
    if not callable(fn):
        raise TypeError(f"`fn` must be a function of the position; got {type(fn).__name__}.")
    if vectorized not in (True, False):
        raise TypeError(f"`vectorized` must be True or False; got {vectorized!r}.")
    if pool is not None and not callable(getattr(pool, "map", None)):
        raise TypeError(
            "`pool` must have a method `map`, as concurrent.futures.ProcessPoolExecutor() does; got"
            f" {pool!r}."
        )
    return BlackBox(fn, bool(vectorized), pool)


class DirectCalls:
    """As `Executable`, for a black box: it is called from Python, and no point is padding."""

    cost, has_scores, traced, working_bytes, last_turns, width = OPAQUE, False, None, 0, 0, 1

    def __init__(
        self, box: BlackBox, args: tuple, layout: Layout, bounds: Box | None, batch_size: int | None
    ) -> None:
        self._box, self._args, self._layout, self._bounds = box, args, layout, bounds
        # Between batches, an interrupt or a failure of the whole function is noticed.
        self._batch_size = batch_size or 1024

    def _fill(self, meter: Meter, points: Numeric, rows: Numeric) -> None:
        if not meter.charge(points.shape[1]):
            return
        with on_host():
            inside, log_jacobian = (
                (points.T, 0) if self._bounds is None else constrain(self._bounds, points.T)
            )
        # The user's code is no part of ours, and may call `sample` or trace with JAX itself.
        with on_host(False):
            outcomes = self._box.outcomes(self._layout.unflatten(inside), self._args)
        for error in outcomes:
            if isinstance(error, Exception):
                meter.fail(error)
        rows[0] = (
            np.array([np.nan if isinstance(value, Exception) else value for value in outcomes]) + log_jacobian
        )

    def __call__(self, meter: Meter, points: Numeric, rows: Numeric) -> None:
        for start in range(0, points.shape[1], self._batch_size):
            part = points[:, start : start + self._batch_size], rows[:, start : start + self._batch_size]
            if self._box.vectorized:
                isolating(functools.partial(self._fill, meter), *part, meter)
            else:
                self._fill(meter, *part)
