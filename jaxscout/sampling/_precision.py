"""The precision that a call works in: float64, unless it is asked for float32 or its density needs that."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxscout._density.black_box import BlackBox
from jaxscout._density.problem import Problem
from jaxscout._density.staging.cost import draws_random_numbers
from jaxscout._density.staging.precision import for_callbacks, in_either_precision, is_x64, precision
from jaxscout.sampling._arguments import Call

_Rest = TypeVar("_Rest")
Prepared = tuple[Call, Problem, _Rest]


@contextlib.contextmanager
def _settings(call: Call, dtype: Any) -> Iterator[None]:
    """The default calls a black box from NumPy, so any JAX code within it keeps the user's settings."""
    is_direct = call.method == "atlas" and isinstance(call.logdensity_fn, BlackBox)
    with jax.disable_jit(False), precision(is_x64() if is_direct else np.dtype(dtype) == np.float64):
        yield


def _attempt(call: Call, dtype: Any, prepare: Callable[[Call], Prepared[_Rest]]) -> Prepared[_Rest]:
    with _settings(call, dtype):
        return prepare(dataclasses.replace(call, dtype=np.dtype(dtype)))


def _in_either(call: Call, prepare: Callable[[Call], Prepared[_Rest]]) -> Prepared[_Rest]:
    """In float64, unless the density was written for float32.

    Such a density raises in float64, or has no gradient there, or draws other random numbers than the user's
    own calls of it do. If float32 is no better, the outcome in float64 stands.
    """
    wide = in_either_precision(lambda dtype: _attempt(call, dtype, prepare))
    if (problem := wide[1]).starts.dtype == np.float32 or problem.host.evaluator.traced is None:
        return wide
    model: Any = problem.density.fn.func
    is_another_model = not is_x64() and draws_random_numbers(model.program.jaxpr)
    if is_another_model or (call.method == "atlas" and not problem.host.evaluator.has_scores):
        with contextlib.suppress(Exception):
            narrow = _attempt(call, np.float32, prepare)
            if is_another_model or narrow[1].host.evaluator.has_scores:
                return narrow
    return wide


@contextlib.contextmanager
def working_precision(call: Call, prepare: Callable[[Call], Prepared[_Rest]]) -> Iterator[Prepared[_Rest]]:
    """Yields what `prepare` makes of the call with its `dtype` settled, under JAX's settings for that.

    A checkpoint goes on in the precision in which it began.
    """
    dtype = (call.stored or {}).get("precision") if call.dtype is None else call.dtype
    if dtype is None and not isinstance(call.logdensity_fn, BlackBox):
        prepared = _in_either(call, prepare)
    else:
        prepared = _attempt(call, np.float64 if dtype is None else dtype, prepare)
    with _settings(call, prepared[0].dtype), for_callbacks(prepared[1].has_callbacks):
        yield prepared
