"""Running a traced function again, with a rule of our own for each of its operations.

A rule is ``rule(equation, state, operands) -> (state, outputs)``. The state is one pytree of arrays, which
passes through the operations in order.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxscout._density.staging.cost import estimate
from jaxscout._density.staging.programs import bodies, opened
from jaxscout.base import Array, PyTree

Outputs = tuple[PyTree, list[Array]]
Rule = Callable[[Any, PyTree, list[Array]], Outputs]

# The operations that only call or repeat their bodies, and have no derivative rule of their own.
TRANSPARENT = ("jit", "checkpoint", "remat2", "closed_call", "scan", "cond")


def interpret(closed: Any, rule: Rule, state: PyTree, inputs: list[Array]) -> Outputs:
    jaxpr, consts = opened(closed)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(atoms: list[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        state, outputs = rule(equation, state, read(equation.invars))
        known.update(zip(equation.outvars, outputs, strict=True))
    return state, read(jaxpr.outvars)


def bind(equation: Any, operands: list[Array]) -> list[Array]:
    """The operation as it stands."""
    with equation.ctx.manager:
        outputs = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
    return outputs if equation.primitive.multiple_results else [outputs]


def _through_scan(equation: Any, rule: Rule, state: PyTree, operands: list[Array]) -> Outputs:
    params = equation.params
    body = opened(params["jaxpr"])[0]

    def num_unstacked(outer: list[Any], inner: list[Any]) -> int:
        return sum(one.aval.shape == other.aval.shape for one, other in zip(outer, inner, strict=True))

    size, end = num_unstacked(equation.outvars, body.outvars), num_unstacked(equation.invars, body.invars)

    def iteration(carry: Outputs, row: list[Array]) -> tuple[Outputs, list[Array]]:
        state, outputs = interpret(
            params["jaxpr"], rule, carry[0], [*operands[: end - size], *carry[1], *row]
        )
        return (state, outputs[:size]), outputs[size:]

    start = state, operands[end - size : end]
    (state, last), rows = jax.lax.scan(iteration, start, operands[end:], params["length"], params["reverse"])
    return state, [*last, *rows]


def through_bodies(equation: Any, rule: Rule, state: PyTree, operands: list[Array]) -> Outputs:
    """A call, a scan or a branch, with the rule applied to the operations within it."""
    name, inner = equation.primitive.name, bodies(equation)
    if name == "scan":
        return _through_scan(equation, rule, state, operands)
    if name == "cond":
        branches = [lambda *given, body=body: interpret(body, rule, *given) for body in inner]
        return jax.lax.switch(operands[0], branches, state, operands[1:])
    return interpret(inner[0], rule, state, operands)


def _as_type(value: Array, dtype: Any) -> Array:
    return value if jax.typeof(value).dtype == dtype else jax.lax.convert_element_type(value, dtype)


def _is_float32(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype == np.float32


def _in_float64(equation: Any, state: None, operands: list[Array]) -> Outputs:
    name, declared = equation.primitive.name, [atom.aval.dtype for atom in equation.invars]
    if name == "jit":
        return through_bodies(equation, _in_float64, state, operands)
    is_tied = bodies(equation) or name.endswith(("callback", "_call", "bitcast_convert_type", "nextafter"))
    if is_tied or any(jax.dtypes.issubdtype(v.aval.dtype, np.complexfloating) for v in equation.outvars):
        return state, bind(equation, [*map(_as_type, operands, declared)])
    wide = [np.float64 if _is_float32(dtype) else dtype for dtype in declared]
    params = {key: np.dtype(float) if _is_float32(value) else value for key, value in equation.params.items()}
    return state, bind(equation.replace(params=params), [*map(_as_type, operands, wide)])


def widened(closed: Any) -> Any:
    """The same function with its float32 arithmetic in float64, outside loops and custom derivatives.

    Data that were made with JAX's 64 bits off are float32 or int32, and so is all that is computed from them
    alone, such as the log factorial of a count.
    """

    def has_float32(jaxpr: Any) -> bool:
        return any(
            any(_is_float32(variable.aval.dtype) for variable in equation.outvars)
            or (equation.primitive.name == "jit" and has_float32(*bodies(equation)))
            for equation in opened(jaxpr)[0].eqns
        )

    if not has_float32(closed):
        return closed
    return jax.make_jaxpr(lambda *inputs: interpret(closed, _in_float64, None, list(inputs))[1])(
        *closed.in_avals
    )


def _while(equation: Any, left: Array, operands: list[Array]) -> Outputs:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def is_active(carry: list[Array]) -> Array:
        return core.jaxpr_as_fun(params["cond_jaxpr"])(*operands[:first], *carry)[0]

    def iteration(state: Outputs) -> Outputs:
        left, new = interpret(
            params["body_jaxpr"], _limited, state[0] - 1, [*operands[first:second], *state[1]]
        )
        if not (active := is_active(state[1])).ndim:
            return left, new
        # Under `vmap` the loop goes on while any lane does, and the others keep what they have.
        masks = (jax.lax.broadcast_in_dim(active, old.shape, range(active.ndim)) for old in state[1])
        return left, [*map(jax.lax.select, masks, new, state[1])]

    return jax.lax.while_loop(
        lambda state: (state[0] > 0) & is_active(state[1]).any(), iteration, (left, operands[second:])
    )


def _limited(equation: Any, left: Array, operands: list[Array]) -> Outputs:
    name = equation.primitive.name
    if name == "while":
        return _while(equation, left, operands)
    has_loops = any(estimate(body).has_loops for body in bodies(equation))
    if has_loops and (name in TRANSPARENT or name.endswith("_call")):
        return through_bodies(equation, _limited, left, operands)
    return left, bind(equation, operands)


def within_iterations(
    function: Callable[[Array], PyTree], argument: Array, iterations: Array
) -> tuple[Array, PyTree]:
    """The iterations left over, and the result, which means nothing if none are."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
    left, outputs = interpret(closed, _limited, iterations, [argument])
    return left, jax.tree.unflatten(jax.tree.structure(shapes), outputs)
