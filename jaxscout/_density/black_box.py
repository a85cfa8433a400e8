"""A log density in NumPy, which JAX cannot see into."""

import dataclasses
import functools
import os
import traceback
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxscout._density.boundary import WrongReturn, as_log_densities, in_order_of
from jaxscout._density.bounds import Box, constrain
from jaxscout._density.layout import Layout
from jaxscout._density.meter import Meter, WorkerError, describe, isolating
from jaxscout._density.staging.cost import OPAQUE
from jaxscout._numerics.backend import on_host
from jaxscout.base import Numeric, PyTree

# Where pools keep their number of workers: concurrent.futures, multiprocessing, mpi4py and schwimmbad.
_WORKER_COUNTS = ("_max_workers", "_processes", "num_workers", "size")
_USUAL_WORKERS = 16


def _num_workers(pool: Any) -> int:
    counts = (getattr(pool, name, None) for name in _WORKER_COUNTS)
    known = [count for count in counts if isinstance(count, int) and count > 0]
    return known[0] if known else max(os.cpu_count() or 1, _USUAL_WORKERS)


def _outcome(fn: Callable, args: tuple, position: PyTree, shape: tuple[int, ...], is_remote: bool) -> Any:
    """The value or the error, so that one failure does not cost the other points their results."""
    try:
        value = fn(position, *args)
    except Exception as error:
        if not is_remote:
            return error
        # The user's own class may not survive pickling, which hangs or breaks a pool.
        plain = WorkerError(describe(error))
        plain.add_note("".join(traceback.format_exception(error)))
        return plain
    try:
        return as_log_densities(value, shape)
    except WrongReturn as error:
        return error


def _outcomes(fn: Callable, args: tuple, is_remote: bool, task: list[tuple[PyTree, tuple]]) -> list[Any]:
    return [_outcome(fn, args, position, shape, is_remote) for position, shape in task]


def _to_words(array: Numeric) -> Numeric:
    """A callback runs in a thread of its own, where JAX would narrow a float64 unless that is on for all."""
    return jax.lax.bitcast_convert_type(array.astype(float), np.uint32)


@dataclasses.dataclass(frozen=True, eq=False)
class BlackBox:
    """`template` has the position's keys in the user's order.

    With a list of `errors`, compiled code adds to that where it would raise, which JAX leaves undefined.
    """

    fn: Callable
    vectorized: bool
    pool: Any
    template: PyTree = None
    errors: list[Exception] | None = None

    def outcomes(self, positions: PyTree, args: tuple) -> list[Any]:
        """For positions along a leading axis, each one's value or error. A vectorised function may raise."""
        leaves, structure = jax.tree.flatten(positions)
        count = len(leaves[0])

        def call_on(index: Any) -> tuple[PyTree, tuple]:
            # Copies, since the function may write into what it is given.
            position = jax.tree.unflatten(structure, [leaf[index].copy() for leaf in leaves])
            return in_order_of(self.template, position), np.shape(index)

        # One task for each worker, which gets `args` once.
        parts = np.array_split(
            np.arange(count), 1 if self.pool is None else min(count, _num_workers(self.pool))
        )
        tasks = [[call_on(part)] if self.vectorized else [*map(call_on, part.tolist())] for part in parts]
        work = functools.partial(_outcomes, self.fn, args, self.pool is not None)
        results = [
            each for task in (map if self.pool is None else self.pool.map)(work, tasks) for each in task
        ]
        for result in results:
            if isinstance(result, Exception if self.vectorized else WrongReturn):
                raise result
        return [*np.concatenate(results)] if self.vectorized else results

    def _values(self, rows: PyTree, args: tuple) -> np.ndarray:
        try:
            if self.errors:
                raise self.errors[0]
            results = self.outcomes(rows, args)
            for index, result in enumerate(results):
                if isinstance(result, Exception):
                    result.add_note(f"The position was {jax.tree.map(lambda leaf, i=index: leaf[i], rows)}.")
                    raise result
        except Exception as error:
            if self.errors is None:
                raise
            self.errors[:] = [error]
            return np.full(len(jax.tree.leaves(rows)[0]), np.nan)
        return np.array(results, float)

    def __call__(self, position: PyTree, *args: Any) -> Numeric:
        """At one position. Traced, this is a callback, which has no gradient."""
        position = jax.tree.map(
            lambda leaf: leaf if hasattr(leaf, "shape") else np.asarray(leaf, float), position
        )
        first, (leaves, structure) = jax.tree.leaves(position)[0], jax.tree.flatten(args)
        traced = {index: leaf for index, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), position)
        dtype = jax.dtypes.canonicalize_dtype(np.result_type(first.dtype, np.float32))
        widest, ndim = jax.dtypes.canonicalize_dtype(float), first.ndim

        def values(positions: PyTree, data: dict[int, Any]) -> np.ndarray:
            leading = jax.tree.leaves(positions)[0].shape[: jax.tree.leaves(positions)[0].ndim - ndim]
            rows = jax.tree.map(
                lambda leaf, one: np.asarray(leaf, float).reshape(-1, *one.shape), positions, shapes
            )
            known = [np.asarray(data[i])[()] if i in data else leaf for i, leaf in enumerate(leaves)]
            return self._values(rows, in_order_of(args, jax.tree.unflatten(structure, known))).reshape(
                leading
            )

        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((position, traced))):
            return values(position, {}).astype(dtype)[()]
        words = (2,) if widest == np.float64 else ()

        def on_words(positions: PyTree, data: dict[int, Any]) -> np.ndarray:
            def as_floats(leaf: Any) -> np.ndarray:
                return np.array(leaf, order="C").view(widest).reshape(leaf.shape[: leaf.ndim - len(words)])

            results = values(jax.tree.map(as_floats, positions), data)
            with np.errstate(over="ignore"):
                return results.astype(widest).reshape(-1).view(np.uint32).reshape((*results.shape, *words))

        @jax.custom_jvp
        def opaque(position: PyTree, data: dict[int, Any]) -> Numeric:
            result = jax.pure_callback(
                on_words,
                jax.ShapeDtypeStruct(words, np.uint32),
                jax.tree.map(_to_words, position),
                data,
                vmap_method="sequential" if data else "broadcast_all",
            )
            return jax.lax.bitcast_convert_type(result, widest).astype(dtype)

        @opaque.defjvp
        def refuse(inputs: Any, steps: Any) -> Any:
            raise ValueError("A `black_box` has no gradient: use a sampler that needs none.")

        return opaque(position, traced)


def black_box(fn: Callable, *, vectorized: bool = False, pool: Any = None) -> Callable:
    """Wrap a log density that is written in NumPy, or any other code, as a `logdensity_fn` for `sample`.

    ``fn(position, *args)`` gets float64 NumPy arrays, and returns one number. The default then works with no
    gradient. A point where `fn` raises is rejected and counted; if that may hide mass, the run says so.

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

    cost, has_scores, working_bytes, last_iterations, width = OPAQUE, False, 0, 0, 1
    traced = rounding = None

    def __init__(
        self, box: BlackBox, args: tuple, layout: Layout, bounds: Box | None, batch_size: int | None
    ) -> None:
        self._box, self._args, self._layout, self._bounds = box, args, layout, bounds
        # Between batches, an interrupt or a failure of the whole function is noticed.
        self._batch_size = batch_size or 1024

    def drop_scores(self) -> None:
        """There are none."""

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
        for point, error in zip(points.T, outcomes, strict=True):
            if isinstance(error, Exception):
                meter.fail(error, point)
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
