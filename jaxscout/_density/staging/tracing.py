"""Tracing the user's function as it is now, past every cache in which JAX may hold an older one."""

import contextlib
import sysconfig
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._density.staging.precision import fresh_arrays
from jaxscout._density.staging.programs import Constants, Program, fingerprint, foreign_calls, split
from jaxscout.base import PyTree, standard_rules

# JAX keys its traces on this. It is made once, since making one outdates all that was traced before.
_generation = jax.make_user_context(None)

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(name) for name in ("purelib", "stdlib")),
    str(Path(__file__).parents[1]),
)


def _rules_key(program: Program, constants: Constants, inputs: list[Any]) -> Any:
    """A custom derivative also supplies the value under `grad`, and shows only in the gradient's trace."""

    def total(inputs: list[Any], constants: Constants) -> Any:
        return sum(output.sum() for output in program(constants, *inputs))

    try:
        with standard_rules():
            return fingerprint(jax.make_jaxpr(jax.value_and_grad(total))(inputs, constants))
    except (ValueError, TypeError, NotImplementedError):
        return "no gradient"


def _trace(
    function: Callable, position: PyTree, data: list[Any], rewrite: Callable[[Any], Any]
) -> tuple[Program, Constants, PyTree]:
    def jaxpr() -> tuple[Any, PyTree]:
        # A new function each time, which no cache can know.
        return jax.make_jaxpr(lambda data, position: function(position, data), return_shape=True)(
            data, position
        )

    # With one view of each array, the program has one copy of it.
    views: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def view_of(array: np.ndarray) -> np.ndarray:
        return views.setdefault(id(array), (array, array.view()))[1]

    with fresh_arrays(view_of), contextlib.ExitStack() as stack:
        closed, shapes = jaxpr()
        if any(foreign_calls(closed)):
            # A `jit` helper or a loop's body keeps the globals of its first trace. Only then is a new
            # generation worth the small traces that JAX will hold for it.
            stack.enter_context(_generation(object()))
            closed, shapes = jaxpr()
        program, constants = split(rewrite(closed), data)
        if any(name not in ("jit", "scan", "while", "cond") for name in foreign_calls(closed)):
            program = program.also_keyed_on(_rules_key(program, constants, jax.tree.leaves(position)))
    return program, constants, shapes


def trace(
    function: Callable,
    position: PyTree,
    data: list[Any],
    rewrite: Callable[[Any], Any] = lambda closed: closed,
) -> tuple[Program, Constants, PyTree]:
    """``function(position, data)`` as a program over the position's leaves, with its constants and shapes.

    The program is made of ``rewrite(jaxpr)``.
    """

    def on_known_data(position: PyTree, _: list[Any]) -> PyTree:
        with jax.ensure_compile_time_eval():
            return function(position, [x if isinstance(x, int | float) else jnp.asarray(x) for x in data])

    with contextlib.suppress(TypeError, IndexError):
        return _trace(function, position, data, rewrite)
    # A flag, a size or a mask may come from the data alone, and can then be worked out now.
    try:
        return _trace(on_known_data, position, [], rewrite)
    except _NEEDS_VALUES as error:
        raise _untraceable(error).with_traceback(error.__traceback__) from None


def _untraceable(error: Exception) -> TypeError:
    """One of `_NEEDS_VALUES`, in the user's terms."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(_LIBRARY_FOLDERS)]
    where = f" ({own[-1].filename}, line {own[-1].lineno}: `{own[-1].line}`)" if own else ""
    if isinstance(error, jax.errors.TracerBoolConversionError):
        cause, remedy = "has a Python `if` or `while` on", "Use `jnp.where` or `jax.lax.cond`"
    elif isinstance(error, jax.errors.TracerArrayConversionError):
        cause = "hands NumPy or SciPy"
        remedy = "Use `jax.numpy` and `jax.scipy`, and index `jnp.asarray(table)` rather than a NumPy table"
    else:
        cause = "takes a Python number, a size or a mask from"
        remedy = "Use `jax.numpy` in place of `math` and `float`, and `jnp.where` in place of a mask"
    return TypeError(
        f"The model {cause} a value that depends on the parameters{where}, and JAX cannot trace that."
        f" {remedy}. Or, to sample it as it is with no gradient, wrap it in `jaxscout.black_box`."
    )
