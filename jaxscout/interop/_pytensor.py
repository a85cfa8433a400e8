"""A PyTensor graph as a JAX function, with PyMC's parameter checks kept."""

import contextlib
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._density.staging.precision import restorer
from jaxscout._numerics.validate import import_extra


def _backend() -> Any:
    """Importing PyMC's JAX backend sets JAX's precision, and asks for 100 CPU devices. Both are undone."""
    flags, restore = os.environ.get("XLA_FLAGS"), restorer()
    try:
        return import_extra("pymc.sampling.jax")
    finally:
        restore()
        os.environ.pop("XLA_FLAGS", None)
        if flags is not None:
            os.environ["XLA_FLAGS"] = flags


def _with_checks(outputs: list[Any]) -> list[Any]:
    """JAX's backend drops a failed check, where PyMC's own sampler takes the density for zero."""
    from pymc.logprob.utils import local_check_parameter_to_ninf_switch
    from pytensor.graph.fg import FunctionGraph
    from pytensor.graph.rewriting.basic import in2out

    graph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
    return graph.outputs


def _by_callback(model: Any, outputs: list[Any]) -> Callable:
    """For a graph with an operation that JAX lacks: PyTensor's own compiled code, a point at a time."""
    from pytensor.graph.replace import clone_replace
    from pytensor.graph.traversal import graph_inputs
    from pytensor.tensor import constant

    shared = [variable for variable in graph_inputs(outputs) if hasattr(variable, "get_value")]
    frozen = clone_replace(outputs, {variable: constant(variable.get_value()) for variable in shared})
    function = model.compile_fn(frozen, inputs=model.value_vars, on_unused_input="ignore", point_fn=False)
    shapes = [jax.ShapeDtypeStruct(np.shape(x), x.dtype) for x in function(*model.initial_point(0).values())]

    def on_host(*values: Any) -> list[np.ndarray]:
        with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            return function(*map(np.array, values))
        return [np.full(shape.shape, np.nan).astype(shape.dtype) for shape in shapes]

    return lambda *values: jax.pure_callback(on_host, shapes, *values, vmap_method="sequential")


def _check_in_jax(op: Any, **_: Any) -> Callable:
    def check(value: Any, *conditions: Any) -> Any:
        holds = jnp.all(jnp.array([jnp.all(condition) for condition in conditions]))
        return jnp.where(holds, value, -jnp.inf) if op.can_be_replaced_by_ninf else value

    return check


def _translated(model: Any, outputs: list[Any]) -> Callable:
    backend = _backend()
    if not model.check_bounds:
        return backend.get_jaxified_graph(model.value_vars, outputs)
    # No rewrite of ours reaches inside a scan, so for this one graph a check has another translation.
    translate, kind = backend.jax_funcify, backend.CheckParameterValue
    usual = translate.dispatch(kind)
    translate.register(kind, _check_in_jax)
    try:
        return backend.get_jaxified_graph(model.value_vars, _with_checks(outputs))
    finally:
        translate.register(kind, usual)


def as_jax(model: Any, outputs: list[Any]) -> Callable:
    """A function from the model's value variables to a list of `outputs`."""
    try:
        return _translated(model, outputs)
    except NotImplementedError:
        return _by_callback(model, outputs)


def logdensity_as_jax(model: Any) -> tuple[Callable, str | None]:
    """Also returns PyTensor's reason, if the graph has an operation that JAX lacks."""
    from pytensor.gradient import grad

    logp = model.logp()
    try:
        function = _translated(model, [logp])
        return lambda *values: function(*values)[0], None
    except NotImplementedError as error:
        reason = str(error).splitlines()[0].rstrip(".")
    try:
        both = _by_callback(model, [logp, *grad(logp, model.value_vars, disconnected_inputs="ignore")])
    except (NotImplementedError, TypeError):
        value = _by_callback(model, [logp])
        return lambda *values: value(*values)[0], reason

    @jax.custom_jvp
    def logdensity(*values: Any) -> Any:
        return both(*values)[0]

    @logdensity.defjvp
    def with_gradient(values: tuple, tangents: tuple) -> tuple:
        value, *gradients = both(*values)
        return value, sum(jnp.sum(a * b) for a, b in zip(gradients, tangents, strict=True))

    return logdensity, reason
