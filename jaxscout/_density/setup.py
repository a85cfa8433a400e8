"""Making a `Problem` of what the user gave, and validating it once."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxscout._density.batching import BatchDensity
from jaxscout._density.black_box import BlackBox
from jaxscout._density.boundary import Arguments, Caveats, in_order_of
from jaxscout._density.bounds import Box, constrain, unconstrain
from jaxscout._density.direct_calls import DirectCalls
from jaxscout._density.host import HostDensity
from jaxscout._density.layout import Layout, as_arrays, element_names, names_in_order_of
from jaxscout._density.prior import draw_prior, prior_of_box, prior_within, tame_box
from jaxscout._density.problem import Problem
from jaxscout._density.staging import tracing
from jaxscout._density.staging.cost import estimate, largest_bytes
from jaxscout._density.staging.devices import Placement, chain_mesh, to_devices
from jaxscout._density.staging.executable import Executable
from jaxscout._density.staging.interpreter import widened
from jaxscout._density.staging.precision import for_callbacks
from jaxscout._density.staging.programs import Constants, Program
from jaxscout._density.starts import check_starts, nan_gradient, starts_and_box
from jaxscout._numerics.arrays import evaluate
from jaxscout._plan.budget import NO_BUDGET, Budget, plan_lanes
from jaxscout._plan.sizes import DENSE_DIM
from jaxscout.base import Array, PyTree, full_precision, standard_rules


@dataclasses.dataclass(frozen=True)
class _FlatModel:
    """Everything static about a density. Equal models share their compiled code."""

    program: Program
    layout: Layout

    def __call__(self, constants: Constants, box: Box | None, free: Array) -> Array:
        point, log_jacobian = (free, 0) if box is None else constrain(box, free)
        value = self.program(constants, *jax.tree.leaves(self.layout.unflatten(point)))[0]
        return (value + log_jacobian).astype(jnp.promote_types(value.dtype, free.dtype))


def _traced(logdensity_fn: Callable, position: PyTree, arguments: Arguments, is_widened: bool) -> tuple:
    trace = functools.partial(tracing.trace, rewrite=widened) if is_widened else tracing.trace

    def logdensity(position: PyTree, args: tuple) -> Array:
        with full_precision():
            value = logdensity_fn(position, *args)
        with standard_rules():
            return evaluate(lambda position: value, position)

    def on_data(position: PyTree, data: list[Any]) -> Array:
        return logdensity(position, arguments.holding(data))

    if arguments.are_plain:
        return trace(on_data, position, arguments.data)
    # As in a direct call. Whatever reaches JAX becomes a constant, and still compiles nothing new.
    with contextlib.suppress(Exception):
        return trace(lambda position, _: logdensity(position, arguments.as_given), position, [])
    arguments.require_same_as_arrays(lambda args: logdensity(position, args))
    try:
        return trace(on_data, position, arguments.data)
    except (AttributeError, IndexError, TypeError) as error:
        if not arguments.rich:
            raise
        raise arguments.refusal(arguments.rich[0]) from error


def make_problem(
    logdensity_fn: Callable,
    initial_position: PyTree,
    *,
    args: Any = (),
    bounds: Any = None,
    periodic: PyTree = None,
    integer: PyTree = None,
    prior: Any = None,
    mesh: Mesh | None = None,
    start_per_chain: bool = False,
    budget: Budget = NO_BUDGET,
    batch_size: int | None = None,
    is_for_atlas: bool = True,
    dtype: Any = None,
) -> Problem:
    """The sampler works in `dtype`, which JAX's settings must allow; with none, in that of its inputs."""
    if not callable(logdensity_fn):
        raise TypeError(
            f"`logdensity_fn` must be a function of the position; got {type(logdensity_fn).__name__}."
        )
    errors: list[Exception] | None
    direct, errors, template = None, None, initial_position
    if isinstance(logdensity_fn, BlackBox):
        errors = None if is_for_atlas else []
        logdensity_fn = dataclasses.replace(logdensity_fn, template=template, errors=errors)
        direct = logdensity_fn if is_for_atlas else None
    # NumPy code works in float64, whatever JAX does.
    with jax.enable_x64(True) if direct else contextlib.nullcontext():
        if isinstance(logdensity_fn, BlackBox) or dtype == np.float64:
            initial_position = jax.tree.map(
                lambda x: x.astype(float), as_arrays("initial_position", initial_position)
            )
        starts, position, box = starts_and_box(initial_position, start_per_chain, bounds, periodic, integer)
    arguments, layout, mesh = Arguments(args), Layout.of(position), chain_mesh(mesh)
    free = starts if box is None else unconstrain(box, starts)
    free = free.astype(dtype or free.dtype)
    periods = None if box is None or box.periods is None else box.periods.astype(free.dtype)

    evaluator: Executable | DirectCalls
    if direct:
        constants, evaluator = Constants([], {}), DirectCalls(direct, tuple(args), layout, box, batch_size)
        layout = Layout.of(
            jax.tree.map(lambda leaf: leaf.astype(free.dtype) if leaf.dtype.kind == "f" else leaf, position)
        )
    else:
        if isinstance(logdensity_fn, BlackBox):
            # JAX has no need to see its data.
            program, constants, shape = tracing.trace(lambda one, _: logdensity_fn(one, *args), position, [])
        else:
            program, constants, shape = _traced(
                lambda one, *args: logdensity_fn(in_order_of(template, one), *args),
                position,
                arguments,
                dtype == np.float64,
            )
        # With float64 data and a float32 start, the sampler works in the density's precision.
        free = free.astype(np.promote_types(shape.dtype, free.dtype))
        periods = None if periods is None else periods.astype(free.dtype)
        fn = jax.tree_util.Partial(_FlatModel(program, layout), *to_devices((constants, box), mesh))
        cost = estimate(program.jaxpr)._replace(
            largest_bytes=largest_bytes(program.jaxpr, len(layout.shapes))
        )
        lanes = plan_lanes(layout.dim, cost.operations, cost.is_fragile, budget)
        evaluator = Executable(
            BatchDensity(fn, Placement(mesh), periods), cost, free[0], lanes, batch_size, is_for_atlas
        )

    guide = None if box is None else prior_of_box(box, free[0])
    if prior is not None:
        guide = prior_within(box, draw_prior(prior, layout), free.dtype)
    problem = Problem(
        host=HostDensity(evaluator, free[0], periods, tame_box(guide, free)),
        starts=free,
        layout=layout,
        box=box,
        names=element_names(position),
        data=arguments.data,
        constants=constants,
        mesh=mesh,
        prior=guide,
        errors=errors,
        variables=names_in_order_of(template, position),
        has_callbacks=evaluator.cost.has_callbacks and not isinstance(logdensity_fn, BlackBox),
    )
    with for_callbacks(problem.has_callbacks):
        caveats = Caveats(nan_gradient=nan_gradient(problem, check_starts(problem, starts)))
    # In many dimensions, nothing works without the rest of the gradient.
    if caveats.nan_gradient and layout.dim <= DENSE_DIM:
        problem.host.drop_scores()
    if is_for_atlas and problem.num_integers:
        # Optimisers and fits need a slope along every coordinate. Only the trajectories can do with less.
        problem = problem._replace(
            has_partial_scores=problem.host.has_scores and problem.num_integers < layout.dim
        )
        problem.host.drop_scores()
    return problem._replace(caveats=caveats)
