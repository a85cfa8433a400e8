"""A log density in NumPy, which JAX cannot see into."""

import dataclasses
import math
import os
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxscout._density.boundary import as_log_densities, in_order_of, split_gradient
from jaxscout._density.layout import Layout
from jaxscout._density.meter import WorkerError, describe
from jaxscout.base import Numeric, PyTree

# Where pools keep their number of workers: concurrent.futures, multiprocessing, mpi4py and schwimmbad.
_WORKER_COUNTS = ("_max_workers", "_processes", "num_workers", "size")
_USUAL_WORKERS = 16


def _num_workers(pool: Any) -> int:
    counts = (getattr(pool, name, None) for name in _WORKER_COUNTS)
    known = [count for count in counts if isinstance(count, int) and count > 0]
    return known[0] if known else max(os.cpu_count() or 1, _USUAL_WORKERS)


class Outcomes(NamedTuple):
    """For each point, a row with its value and any gradient, and the `seconds` that it took.

    The row is NaN for a point that is among the `errors`. For one that was not reached, so are its seconds.
    """

    rows: np.ndarray
    errors: dict[int, Exception]
    seconds: np.ndarray


class _Caller(NamedTuple):
    """It goes to each worker of a pool. A position has this `structure`, and leaves of these `shapes`."""

    fn: Callable
    args: tuple
    gradient: bool
    structure: Any
    shapes: list[tuple[int, ...]]
    is_remote: bool
    limit: float

    def _write(self, returned: Any, row: np.ndarray) -> None:
        leading = row.shape[:-1]
        if self.gradient:
            returned, row[..., 1:] = split_gradient(returned, self.structure, self.shapes, leading)
        is_plain = isinstance(returned, float) and not leading
        row[..., 0] = returned if is_plain else as_log_densities(returned, leading)

    def __call__(self, task: list[tuple[PyTree, tuple]]) -> Outcomes:
        """Each item is a position and its leading shape. A failure costs the others nothing."""
        count, width = sum(math.prod(shape) for _, shape in task), sum(map(math.prod, self.shapes))
        outcomes = Outcomes(np.full((count, 1 + self.gradient * width), np.nan), {}, np.full(count, np.nan))
        for index, (position, leading) in enumerate(task):
            began, where = time.perf_counter(), slice(None) if leading else index
            try:
                returned = self.fn(position, *self.args)
            except Exception as error:
                outcomes.errors[index] = self._portable(error)
            # A vectorised call says nothing of the time of any one point.
            outcomes.seconds[where] = seconds = 0 if leading else time.perf_counter() - began
            if index not in outcomes.errors:
                self._write(returned, outcomes.rows[where])
            if seconds > self.limit:
                break
        return outcomes

    def _portable(self, error: Exception) -> Exception:
        """The user's own class may not survive pickling, which hangs or breaks a pool."""
        if not self.is_remote:
            return error
        plain = WorkerError(describe(error))
        plain.add_note("".join(traceback.format_exception(error)))
        return plain


def _to_words(array: Numeric) -> Numeric:
    """A callback runs in a thread of its own, where JAX would narrow a float64 unless that is on for all."""
    return jax.lax.bitcast_convert_type(jax.numpy.asarray(array, float), np.uint32)


@dataclasses.dataclass(frozen=True, eq=False)
class BlackBox:
    """`template` has the position's keys in the user's order.

    With a list of `errors`, compiled code adds to that where it would raise, which JAX leaves undefined.
    """

    fn: Callable
    vectorized: bool
    pool: Any
    gradient: bool
    template: PyTree = None
    errors: list[Exception] | None = None

    def outcomes(self, positions: PyTree, args: tuple, limit: float = np.inf) -> Outcomes:
        """For positions along a leading axis. A vectorised function may raise.

        Each worker stops after a point that has taken more than `limit` seconds.
        """
        leaves, structure = jax.tree.flatten(positions)
        count, is_bare = len(leaves[0]), leaves[0] is positions

        def call_on(index: Any, leading: tuple[int, ...] = ()) -> tuple[PyTree, tuple]:
            # Copies, since the function may write into what it is given.
            own = [leaf[index].copy() for leaf in leaves]
            position = own[0] if is_bare else in_order_of(self.template, jax.tree.unflatten(structure, own))
            return position, leading

        # One task for each worker, which gets `args` once.
        parts: list[Any] = (
            [range(count)]
            if self.pool is None
            else np.array_split(np.arange(count), min(count, _num_workers(self.pool)))
        )
        tasks = [
            [call_on(np.array(part), (len(part),))] if self.vectorized else [*map(call_on, part)]
            for part in parts
        ]
        shapes = [leaf.shape[1:] for leaf in leaves]
        caller = _Caller(
            self.fn,
            args,
            self.gradient,
            structure if self.gradient else None,
            shapes,
            self.pool is not None,
            limit,
        )
        done = [caller(tasks[0])] if self.pool is None else list(self.pool.map(caller, tasks))
        errors = {
            part[index]: error
            for part, each in zip(parts, done, strict=True)
            for index, error in each.errors.items()
        }
        if errors and self.vectorized:
            raise next(iter(errors.values()))
        rows, _, seconds = zip(*done, strict=True)
        return Outcomes(np.concatenate(rows), errors, np.concatenate(seconds))

    def _rows(self, positions: PyTree, args: tuple, width: int) -> np.ndarray:
        try:
            if self.errors:
                raise self.errors[0]
            rows, errors, _ = self.outcomes(positions, args)
            for index, error in errors.items():
                error.add_note(f"The position was {jax.tree.map(lambda leaf, i=index: leaf[i], positions)}.")
                raise error
        except Exception as error:
            if self.errors is None:
                raise
            self.errors[:] = [error]
            return np.full((len(jax.tree.leaves(positions)[0]), width), np.nan)
        return rows

    def __call__(self, position: PyTree, *args: Any) -> Numeric:
        """The value at one position. Traced, this is a callback, with any gradient for its derivative."""
        position = jax.tree.map(
            lambda leaf: leaf if hasattr(leaf, "shape") else np.asarray(leaf, float), position
        )
        first, (leaves, structure) = jax.tree.leaves(position)[0], jax.tree.flatten(args)
        traced = {index: leaf for index, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), position)
        dtype = jax.dtypes.canonicalize_dtype(np.result_type(first.dtype, np.float32))
        widest, ndim = jax.dtypes.canonicalize_dtype(float), first.ndim
        width = 1 + self.gradient * Layout.of(position).dim

        def rows_at(positions: PyTree, data: dict[int, Any]) -> np.ndarray:
            leading = jax.tree.leaves(positions)[0].shape[: jax.tree.leaves(positions)[0].ndim - ndim]
            flat = jax.tree.map(
                lambda leaf, one: np.asarray(leaf, int if one.dtype.kind == "i" else float).reshape(
                    -1, *one.shape
                ),
                positions,
                shapes,
            )
            known = [np.asarray(data[i])[()] if i in data else leaf for i, leaf in enumerate(leaves)]
            rows = self._rows(flat, in_order_of(args, jax.tree.unflatten(structure, known)), width)
            return rows.reshape(*leading, width)

        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((position, traced))):
            return rows_at(position, {}).astype(dtype)[0]

        words = (2,) if widest == np.float64 else ()

        def on_words(positions: PyTree, data: dict[int, Any]) -> np.ndarray:
            def as_floats(leaf: Any) -> np.ndarray:
                return np.array(leaf, order="C").view(widest).reshape(leaf.shape[: leaf.ndim - len(words)])

            results = rows_at(jax.tree.map(as_floats, positions), data)
            with np.errstate(over="ignore"):
                return results.astype(widest).reshape(-1).view(np.uint32).reshape((*results.shape, *words))

        def called_back(position: PyTree, data: dict[int, Any]) -> Numeric:
            row = jax.pure_callback(
                on_words,
                jax.ShapeDtypeStruct((width, *words), np.uint32),
                jax.tree.map(_to_words, position),
                data,
                vmap_method="sequential" if data else "broadcast_all",
            )
            return jax.lax.bitcast_convert_type(row, widest).astype(dtype)

        def with_slope(inputs: tuple[PyTree, Any], steps: tuple[PyTree, Any]) -> tuple[Numeric, Numeric]:
            if not self.gradient:
                raise ValueError("This `black_box` has no gradient: use a sampler that needs none.")
            if not all(type(step) is SymbolicZero for step in jax.tree.leaves(steps[1])):
                raise ValueError("A `black_box` has a gradient in its position alone, and none in `args`.")
            row = called_back(*inputs)
            pairs = zip(*map(jax.tree.leaves, (Layout.of(shapes).unflatten(row[1:]), steps[0])), strict=True)
            slope = sum((score * step).sum() for score, step in pairs if type(step) is not SymbolicZero)
            return row[0], jax.numpy.asarray(slope, dtype)

        opaque = jax.custom_jvp(lambda position, data: called_back(position, data)[0])
        opaque.defjvp(with_slope, symbolic_zeros=True)
        return opaque(position, traced)


def black_box(
    fn: Callable, *, gradient: bool = False, vectorized: bool = False, pool: Any = None
) -> Callable:
    """Wrap a log density that is written in NumPy, or any other code, as a `logdensity_fn` for `sample`.

    ``fn(position, *args)`` gets float64 NumPy arrays, and returns one number. A point where it raises is
    rejected and counted; if that may hide mass, the run says so.

    Args:
        gradient: whether `fn` returns a pair: the log density, and its gradient, which is like the position.
            The default then has its whole search and all its moves, as for a density in JAX.
        vectorized: whether `fn` takes positions with a leading axis, and returns one number for each.
        pool: anything with ``map(function, iterable)``, such as a `concurrent.futures.ProcessPoolExecutor`.

    >>> density = jaxscout.black_box(lambda x: -float(np.hypot(*x)))
    >>> float(density(np.array([3.0, 4.0])))
    -5.0
    """
    if not callable(fn):
        raise TypeError(f"`fn` must be a function of the position; got {type(fn).__name__}.")
    for name, flag in (("gradient", gradient), ("vectorized", vectorized)):
        if flag not in (True, False):
            raise TypeError(f"`{name}` must be True or False; got {flag!r}.")
    if pool is not None and not callable(getattr(pool, "map", None)):
        raise TypeError(
            "`pool` must have a method `map`, as concurrent.futures.ProcessPoolExecutor() does; got"
            f" {pool!r}."
        )
    return BlackBox(fn, bool(vectorized), pool, bool(gradient))
