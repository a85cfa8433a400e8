"""The user's density, start, data and bounds, validated once and made flat and unbounded."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxscout._arrays import evaluate
from jaxscout._problem.batching import BatchDensity
from jaxscout._problem.bounds import Box, constrain, make_box, unconstrain
from jaxscout._problem.compilation import compiled
from jaxscout._problem.devices import Placement, chain_mesh, to_devices, to_host
from jaxscout._problem.identity import as_key, captured_data
from jaxscout._problem.layout import Layout, as_arrays, element_names
from jaxscout.base import Array, PyTree

_BATCH = 256
_CONSTRAIN_BATCH = 2**14


@dataclasses.dataclass(frozen=True)
class _FlatModel:
    """Everything static about a density. Equal models share their compiled code."""

    logdensity_fn: Callable = dataclasses.field(compare=False)
    identity: Hashable
    layout: Layout
    args_treedef: Any
    static_args: tuple[Any, ...] = dataclasses.field(compare=False)

    def __call__(self, data: list[Any], box: Box | None, free: Array) -> Array:
        return _traced_once(self, data, box, free)


@functools.partial(jax.jit, static_argnums=0)
def _traced_once(model: _FlatModel, data: list[Any], box: Box | None, free: Array) -> Array:
    leaves = [
        traced if static is None else static for traced, static in zip(data, model.static_args, strict=True)
    ]
    args = model.args_treedef.unflatten(leaves)
    point, log_jacobian = (free, 0) if box is None else constrain(box, free)
    value = evaluate(lambda position: model.logdensity_fn(position, *args), model.layout.unflatten(point))
    return value + log_jacobian


def _evaluate_batch(density: BatchDensity, points: Array) -> Array:
    return density.placement.gather(density.values(points))


_constrain_batch = jax.jit(constrain)


class Problem(NamedTuple):
    """`starts` (h, d) are flat and unbounded, in the precision that sampling uses."""

    density: BatchDensity
    starts: np.ndarray
    layout: Layout
    box: Box | None

    @property
    def names(self) -> list[str]:
        return element_names(self.layout.unflatten(self.starts[0]))

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """The log density at rows of unbounded points, on the host."""
        with np.errstate(over="ignore"):
            batches = np.resize(
                points.astype(self.starts.dtype), (-(-len(points) // _BATCH), _BATCH, self.layout.dim)
            )
        values = [compiled(_evaluate_batch)(self.density, batch.T) for batch in batches]
        return np.concatenate(to_host(values))[: len(points)]

    def constrain_in_place(self, points: np.ndarray, logdensity: np.ndarray) -> None:
        """Take contiguous unbounded points (..., d) and their log densities to the user's space."""
        if self.box is None:
            return
        points, logdensity = points.reshape(-1, self.layout.dim), logdensity.reshape(-1)
        for start in range(0, len(points), _CONSTRAIN_BATCH):
            rows = points[start : start + _CONSTRAIN_BATCH]
            padded = np.resize(rows, (_CONSTRAIN_BATCH, self.layout.dim))
            bounded, log_jacobian = jax.device_get(_constrain_batch(self.box, padded))
            rows[:] = bounded[: len(rows)]
            logdensity[start : start + len(rows)] -= log_jacobian[: len(rows)]


def _flat_starts(initial_position: PyTree, is_per_chain: bool) -> tuple[np.ndarray, PyTree]:
    """The starts as rows, and the first as a position."""
    position = as_arrays("initial_position", initial_position)
    leaves = jax.tree.leaves(position)
    if sum(leaf.size for leaf in leaves) == 0:
        raise ValueError("`initial_position` is empty: it must hold at least one number.")
    if not is_per_chain:
        return Layout.of(position).flatten(position)[None], position
    lengths = {leaf.shape[:1] for leaf in leaves}
    if len(lengths) != 1 or () in lengths:
        raise ValueError(
            "With `start_per_chain`, every leaf of `initial_position` needs the same leading chain axis."
        )
    first = jax.tree.map(lambda leaf: leaf[0], position)
    return Layout.of(first).flatten(position, lengths.pop()), first


def _split_args(args: Any) -> tuple[list[Any], tuple[Any, ...], Any]:
    """Numbers and arrays, to be traced; everything else, such as strings; and their structure."""
    if not isinstance(args, tuple | list):
        raise TypeError(f"`args` must be a tuple, as in args=(data,); got {type(args).__name__}.")
    leaves, treedef = jax.tree.flatten(tuple(args))
    data, static = [], []
    for leaf in leaves:
        if hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array):
            leaf = np.asarray(leaf)
        is_data = isinstance(leaf, jax.Array | numbers.Number) or (
            isinstance(leaf, np.ndarray) and leaf.dtype.kind in "fiubc"
        )
        data.append(leaf if is_data else None)
        static.append(None if is_data else leaf)
    return data, tuple(static), treedef


def _check_starts(problem: Problem, user_starts: np.ndarray) -> None:
    values = problem.evaluate(problem.starts)
    if np.isfinite(values).all():
        return
    index = int(np.argmin(np.isfinite(values)))
    shown = np.array2string(user_starts[index], threshold=12, precision=4)
    where = f"The log density is {values[index]:+} at the start `initial_position` ({shown})"
    if values[index] == np.inf:
        raise ValueError(
            f"{where}. A density must be finite: start off that pole, or exclude it with `bounds`."
        )
    raise ValueError(
        f"{where}. Start where the density is positive; if a parameter has limits, give them as `bounds`."
    )


def make_problem(
    logdensity_fn: Callable,
    initial_position: PyTree,
    args: Any,
    bounds: Any,
    mesh: Mesh | None,
    start_per_chain: bool,
) -> Problem:
    if not callable(logdensity_fn):
        raise TypeError(
            f"`logdensity_fn` must be a function of the position; got {type(logdensity_fn).__name__}."
        )
    starts, position = _flat_starts(initial_position, start_per_chain)
    if not np.isfinite(starts).all():
        raise ValueError("The start `initial_position` holds NaN or an infinity: give finite numbers.")
    box = None if bounds is None else make_box(bounds, position)
    if box is not None and (is_outside := ((starts < box.lower) | (starts > box.upper)).any(axis=0)).any():
        index = int(np.argmax(is_outside))
        raise ValueError(
            f"The start `initial_position` is outside `bounds`: {element_names(position)[index]} must lie "
            f"between {box.lower[index]} and {box.upper[index]}."
        )

    data, static_args, args_treedef = _split_args(args)
    identity = (as_key(logdensity_fn), captured_data(logdensity_fn), tuple(map(as_key, static_args)))
    model = _FlatModel(logdensity_fn, identity, Layout.of(position), args_treedef, static_args)
    free = starts if box is None else unconstrain(box, starts)
    # With float64 data and a float32 start, the sampler works in the density's precision.
    dtype = _traced_once.eval_shape(model, data, box, free[0]).dtype
    mesh = chain_mesh(mesh)
    density = BatchDensity(jax.tree_util.Partial(model, *to_devices((data, box), mesh)), Placement(mesh))
    problem = Problem(density, free.astype(dtype), model.layout, box)
    _check_starts(problem, starts)
    return problem


@jax.jit
def _score(fn: jax.tree_util.Partial, point: Array) -> Array:
    return jax.grad(fn)(point)


def require_gradient(problem: Problem, method: str) -> None:
    try:
        _score.eval_shape(problem.density.fn, problem.starts[0])
    except (ValueError, TypeError, NotImplementedError) as error:
        raise ValueError(
            f"The method {method!r} needs the gradient of the log density, and JAX cannot take it. Use a"
            " method that needs none: 'rwm', 'adaptive_rwm' or 'parallel_tempering'."
        ) from error
