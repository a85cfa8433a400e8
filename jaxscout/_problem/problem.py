"""The user's density, start, data and bounds, validated once and made flat and unbounded."""

import contextlib
import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxscout._arrays import evaluate, full_precision
from jaxscout._backend import on_host
from jaxscout._budget import NO_BUDGET, Budget, plan_lanes
from jaxscout._problem.batching import BatchDensity
from jaxscout._problem.black_box import BlackBox, DirectCalls
from jaxscout._problem.bounds import Box, constrain, make_box, unconstrain
from jaxscout._problem.compilation import compiled
from jaxscout._problem.cost import estimate
from jaxscout._problem.devices import Placement, chain_mesh, to_devices
from jaxscout._problem.executable import NO_GRADIENT, Executable
from jaxscout._problem.host import HostDensity
from jaxscout._problem.layout import Layout, as_arrays, element_names
from jaxscout._problem.meter import describe
from jaxscout._problem.prior import Prior, draw_prior, prior_of_box, prior_within
from jaxscout._problem.programs import Constants, Program
from jaxscout._problem.tracing import trace
from jaxscout.base import Array, PyTree, standard_rules

_CONSTRAINED_ENTRIES = 2**14
# In the turns of loops at the start, and at least: what an evaluation may take before it counts as stalled.
_PATIENCE, _LEAST_TURNS = 100, 10_000


class StartError(ValueError):
    """The density is not finite at the start."""


@dataclasses.dataclass(frozen=True)
class _FlatModel:
    """Everything static about a density. Equal models share their compiled code."""

    program: Program
    layout: Layout

    def __call__(self, constants: Constants, box: Box | None, free: Array) -> Array:
        point, log_jacobian = (free, 0) if box is None else constrain(box, free)
        return self.program(constants, *jax.tree.leaves(self.layout.unflatten(point)))[0] + log_jacobian


class Problem(NamedTuple):
    """`starts` (h, d) are flat and unbounded, in the precision that sampling uses.

    `data` are the numbers in `args`, and `constants` all that the density reads. One that `is_model` came
    from NumPyro or PyMC, which give its bounds and its precision.
    """

    host: HostDensity
    starts: np.ndarray
    layout: Layout
    box: Box | None
    names: list[str]
    data: list[Any]
    constants: Constants
    mesh: Mesh | None
    prior: Prior | None = None
    is_model: bool = False

    @property
    def density(self) -> BatchDensity:
        """For compiled stages. The default calls a black box directly, and has none."""
        assert self.host.evaluator.traced is not None
        return self.host.evaluator.traced

    @property
    def periods(self) -> np.ndarray | None:
        return None if self.box is None else self.box.periods

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """The log density at rows of unbounded points, on the host."""
        with np.errstate(over="ignore"):
            return self.host.values(points.T)

    def score(self, point: np.ndarray) -> np.ndarray:
        """The gradient at one unbounded point, or zeros if there is none to take."""
        try:
            is_traced = self.host.evaluator.traced is not None
            return self.host.values_and_scores(point[:, None])[1] if is_traced else np.zeros_like(point)
        except NO_GRADIENT:
            return np.zeros_like(point)

    def describe(self, point: np.ndarray) -> str:
        """An unbounded point, in the user's terms."""
        point = point[None].copy()
        self.constrain_in_place(point, np.zeros(1))
        shown = [f"{name} = {value:.6g}" for name, value in zip(self.names[:20], point[0], strict=False)]
        return (
            ", ".join(shown)
            + ", ..." * (len(self.names) > 20)
            + " (on the unconstrained scale)" * self.is_model
        )

    def constrain_in_place(self, points: np.ndarray, logdensity: np.ndarray) -> None:
        """Take contiguous unbounded points (..., d) and their log densities to the user's space."""
        if self.box is None:
            return
        points, logdensity = points.reshape(-1, self.layout.dim), logdensity.reshape(-1)
        size = max(_CONSTRAINED_ENTRIES // self.layout.dim, 1)
        with on_host():
            for start in range(0, len(points), size):
                # NumPy is slow over a short last axis, unless that is the slowest in memory.
                bounded, log_jacobian = constrain(self.box, np.asfortranarray(points[start : start + size]))
                points[start : start + size] = bounded
                logdensity[start : start + size] -= log_jacobian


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


def _split_args(args: Any) -> tuple[list[Any], Callable[[list[Any]], tuple]]:
    """Copies of the numbers and arrays, and a way to put others in their places."""
    if not isinstance(args, tuple | list):
        raise TypeError(f"`args` must be a tuple, as in args=(data,); got {type(args).__name__}.")
    leaves, treedef = jax.tree.flatten(tuple(args))
    data = {}
    for index, leaf in enumerate(leaves):
        if hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array):
            leaf = leaves[index] = np.array(leaf)
        if isinstance(leaf, jax.Array | numbers.Number) or (
            isinstance(leaf, np.ndarray) and leaf.dtype.kind in "fiubc"
        ):
            data[index] = leaf

    def rebuild(values: list[Any]) -> tuple:
        replaced = dict(zip(data, values, strict=True))
        return jax.tree.unflatten(treedef, [replaced.get(index, leaf) for index, leaf in enumerate(leaves)])

    return list(data.values()), rebuild


def _check_starts(problem: Problem, user_starts: np.ndarray) -> None:
    evaluator, meter = problem.host.evaluator, problem.host.meter
    values = np.full((1 + problem.layout.dim * evaluator.has_scores, len(problem.starts)), np.nan)
    evaluator(meter, problem.starts.T, values)
    meter.max_turns, values = (
        int(np.clip(_PATIENCE * evaluator.last_turns, _LEAST_TURNS, meter.max_turns)),
        values[0],
    )
    if np.isfinite(values).all():
        return
    index = int(np.argmin(np.isfinite(values)))
    shown = np.array2string(user_starts[index], threshold=12, precision=4)
    if meter.error is not None:
        raise StartError(
            f"The log density fails at the start `initial_position` ({shown}), with {describe(meter.error)}."
            " Mend it, or start where it works."
        ) from meter.error
    where = f"The log density is {values[index]:+} at the start `initial_position` ({shown})"
    if values[index] == np.inf:
        raise StartError(
            f"{where}. A density must be finite: start off that pole, or exclude it with `bounds`."
        )
    raise StartError(
        f"{where}. Start where the density is positive; if a parameter has limits, give them as `bounds`."
    )


def _traced(logdensity_fn: Callable, position: PyTree, data: list[Any], rebuild: Callable) -> tuple:
    def logdensity(position: PyTree, data: list[Any]) -> Array:
        with full_precision():
            value = logdensity_fn(position, *rebuild(data))
        with standard_rules():
            return evaluate(lambda position: value, position)

    return trace(logdensity, position, data)


def _starts_and_box(
    initial_position: PyTree, is_per_chain: bool, bounds: Any, periodic: PyTree
) -> tuple[np.ndarray, PyTree, Box | None]:
    starts, position = _flat_starts(initial_position, is_per_chain)
    if not np.isfinite(starts).all():
        raise ValueError("The start `initial_position` holds NaN or an infinity: give finite numbers.")
    box = None
    if bounds is not None or periodic is not None:
        box = make_box((None, None) if bounds is None else bounds, position, periodic)
        if box.periods is not None:
            with np.errstate(invalid="ignore"):
                turned = box.lower + (starts - box.lower) % box.periods
            starts = np.where(box.periods > 0, turned.clip(box.floor, box.ceiling), starts)
    if box is not None and (is_outside := ((starts < box.lower) | (starts > box.upper)).any(axis=0)).any():
        index = int(np.argmax(is_outside))
        raise ValueError(
            f"The start `initial_position` is outside `bounds`: {element_names(position)[index]} must lie "
            f"between {box.lower[index]} and {box.upper[index]}."
        )
    return starts, position, box


def make_problem(
    logdensity_fn: Callable,
    initial_position: PyTree,
    *,
    args: Any = (),
    bounds: Any = None,
    periodic: PyTree = None,
    prior: Any = None,
    mesh: Mesh | None = None,
    start_per_chain: bool = False,
    budget: Budget = NO_BUDGET,
    batch_size: int | None = None,
    is_for_atlas: bool = True,
) -> Problem:
    if not callable(logdensity_fn):
        raise TypeError(
            f"`logdensity_fn` must be a function of the position; got {type(logdensity_fn).__name__}."
        )
    direct = logdensity_fn if is_for_atlas and isinstance(logdensity_fn, BlackBox) else None
    # NumPy code works in float64, whatever JAX does.
    with jax.enable_x64(True) if direct else contextlib.nullcontext():
        if direct:
            initial_position = jax.tree.map(
                lambda x: x.astype(float), as_arrays("initial_position", initial_position)
            )
        starts, position, box = _starts_and_box(initial_position, start_per_chain, bounds, periodic)
    (data, rebuild), layout, mesh = _split_args(args), Layout.of(position), chain_mesh(mesh)
    free = starts if box is None else unconstrain(box, starts)
    periods = None if box is None else box.periods

    evaluator: Executable | DirectCalls
    if direct:
        constants, evaluator = Constants([], {}), DirectCalls(direct, tuple(args), layout, box, batch_size)
    else:
        program, constants, shape = _traced(logdensity_fn, position, data, rebuild)
        # With float64 data and a float32 start, the sampler works in the density's precision.
        free = free.astype(np.promote_types(shape.dtype, free.dtype))
        periods = None if periods is None else periods.astype(free.dtype)
        fn = jax.tree_util.Partial(_FlatModel(program, layout), *to_devices((constants, box), mesh))
        cost = estimate(program.jaxpr)
        lanes = plan_lanes(cost.operations, cost.is_fragile, budget)
        evaluator = Executable(
            BatchDensity(fn, Placement(mesh), periods), cost, free[0], lanes, batch_size, is_for_atlas
        )

    guide = None if box is None else prior_of_box(box, free[0])
    if prior is not None:
        guide = prior_within(box, draw_prior(prior, layout), free.dtype)
    problem = Problem(
        host=HostDensity(evaluator, free[0], periods),
        starts=free,
        layout=layout,
        box=box,
        names=element_names(position),
        data=data,
        constants=constants,
        mesh=mesh,
        prior=guide,
    )
    _check_starts(problem, starts)
    return problem


def _score(fn: jax.tree_util.Partial, point: Array) -> Array:
    return jax.grad(fn)(point)


def require_gradient(problem: Problem, method: str) -> None:
    try:
        compiled(_score).eval_shape(problem.density.fn, problem.starts[0])
    except NO_GRADIENT as error:
        raise ValueError(
            f"The method {method!r} needs the gradient of the log density, and JAX cannot take it. Use a"
            " method that needs none: the default, 'rwm', 'adaptive_rwm' or 'parallel_tempering'."
        ) from error
