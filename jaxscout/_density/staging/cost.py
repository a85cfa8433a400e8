"""What one evaluation of a density takes, read from its program, so that no decision needs a clock."""

import math
from typing import Any, NamedTuple

from jax.extend import core
from jax.interpreters import partial_eval

from jaxscout._density.staging.programs import bodies, opened
from jaxscout._plan.budget import MOVE_OVERHEAD

# A guess at the iterations of a loop that ends when it is done, such as an adaptive solver's.
_USUAL_ITERATIONS = 64
# Multiplications within a matrix product that take as long as one other operation.
_PRODUCT_RATE = 4
_FACTORISATIONS = ("cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve")


class Cost(NamedTuple):
    """`operations` take about a nanosecond each. Only `while` counts as a loop, and `scan` for iterations.

    `largest_bytes` are those of the largest array that depends on the position, of which a batch has many.
    """

    operations: float = 0.0
    has_loops: bool = False
    has_callbacks: bool = False
    num_scan_steps: int = 0
    largest_bytes: int = 0

    @property
    def is_fragile(self) -> bool:
        """Whether the density can raise or stall."""
        return self.has_loops or self.has_callbacks


# Python code takes at least as long as a move on the host, and may take any time.
OPAQUE = Cost(MOVE_OVERHEAD, has_callbacks=True)


def _shapes(atoms: list[Any]) -> list[Any]:
    return [getattr(atom.aval, "shape", ()) for atom in atoms]


def _operations(equation: Any) -> float:
    name = equation.primitive.name
    inputs, outputs = _shapes(equation.invars), _shapes(equation.outvars)
    size = max(map(math.prod, outputs), default=0)
    if name == "dot_general":
        summed = math.prod(inputs[0][axis] for axis in equation.params["dimension_numbers"][0][0])
        return size * (1 + summed / _PRODUCT_RATE)
    if name in _FACTORISATIONS:
        return size * (1 + inputs[0][-1] / _PRODUCT_RATE)
    if name in ("pure_callback", "io_callback"):
        return MOVE_OVERHEAD
    return max(size, math.prod(inputs[0])) if name.startswith("reduce") else size


def largest_bytes(jaxpr: Any, num_leaves: int) -> int:
    """For a program whose last inputs are the leaves of the position."""
    varying, largest = set(jaxpr.invars[-num_leaves:]), 0
    for equation in jaxpr.eqns:
        if any(isinstance(atom, core.Var) and atom in varying for atom in equation.invars):
            varying.update(equation.outvars)
            for shape, variable in zip(_shapes(equation.outvars), equation.outvars, strict=True):
                largest = max(largest, math.prod(shape) * variable.aval.dtype.itemsize if shape else 0)
    return largest


def estimate(jaxpr: Any) -> Cost:
    operations, has_loops, has_callbacks, num_scan_steps = 0.0, False, False, 0
    for equation in opened(jaxpr)[0].eqns:
        name, inner = equation.primitive.name, [estimate(body) for body in bodies(equation)]
        iterations = (
            _USUAL_ITERATIONS if name == "while" else equation.params["length"] if name == "scan" else 1
        )
        # A branch that calls back is mostly an error's, and is not taken.
        taken = [cost for cost in inner if name != "cond" or not cost.has_callbacks] or inner
        operations += iterations * sum(cost.operations for cost in taken) if inner else _operations(equation)
        has_loops |= name == "while" or any(cost.has_loops for cost in inner)
        has_callbacks |= name.endswith("callback") or any(cost.has_callbacks for cost in inner)
        num_scan_steps += iterations * ((name == "scan") + sum(cost.num_scan_steps for cost in inner))
    return Cost(operations, has_loops, has_callbacks, num_scan_steps)


def draws_random_numbers(jaxpr: Any) -> bool:
    """Whether the result depends on any. From one key, JAX draws other numbers in another precision."""

    def has_draws(jaxpr: Any) -> bool:
        return any(
            equation.primitive.name == "random_bits" or any(map(has_draws, bodies(equation)))
            for equation in opened(jaxpr)[0].eqns
        )

    return has_draws(jaxpr) and has_draws(partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0])
