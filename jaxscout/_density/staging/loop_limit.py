"""A limit on the iterations of a function's `while` loops, so that a solver cannot stall a run."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from jaxscout._density.staging.cost import estimate
from jaxscout._density.staging.interpreter import TRANSPARENT, Outputs, bind, interpret, through_bodies
from jaxscout._density.staging.programs import bodies
from jaxscout.base import Array, PyTree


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
