"""A traced function as a program and its data, so that compiled code depends on the program alone.

Nothing is read from a jaxpr's printed form. Whatever cannot be compared by value is compared by identity,
so a doubt costs a compilation and never a wrong answer.
"""

import hashlib
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxscout.base import Array, Numeric

_JAXPRS = (core.Jaxpr, core.ClosedJaxpr)
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_JAX_FOLDER = str(Path(jax.__file__).parent / "_src")


class Constants(NamedTuple):
    """A program's data. The scalars of each type share one vector, since every argument slows a call."""

    arrays: list[Numeric]
    scalars: dict[str, Numeric]


class _ByIdentity:
    """Makes any object a key, and keeps it alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def digest(array: Any) -> str:
    array = np.ascontiguousarray(array)
    hashed = hashlib.sha256(f"{array.dtype}{array.shape}".encode())
    hashed.update(array.reshape(-1).view(np.uint8))
    return hashed.hexdigest()


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def opened(jaxpr: Any) -> tuple[Any, list[Any]]:
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def fingerprint(value: Any) -> Any:
    """Equal only for jaxprs, or parameters of one, that compute the same values."""
    if isinstance(value, _JAXPRS):
        return _jaxpr_fingerprint(*opened(value))
    if is_key(value):
        return value.dtype, digest(jax.random.key_data(value))
    if isinstance(value, np.ndarray | np.generic | jax.Array | float | complex):
        return np.shape(value), digest(value)
    if isinstance(value, tuple | list):
        return type(value), *map(fingerprint, value)
    if isinstance(value, dict):
        return tuple((name, fingerprint(item)) for name, item in value.items())
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return type(value), value


def _jaxpr_fingerprint(jaxpr: Any, consts: list[Any]) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, fingerprint(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def line(equation: Any) -> Hashable:
        params = equation.params
        if equation.primitive.name in _CUSTOM_RULES:
            # A rule does not change the value. `tracing` keys on the gradient where there is one.
            params = params["call_jaxpr"]
        atoms = tuple(map(name, [*equation.invars, *equation.outvars]))
        return equation.primitive, fingerprint(params), atoms, fingerprint(equation.ctx)

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    return fingerprint(consts), inputs, tuple(map(line, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def bodies(equation: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(equation.params) if isinstance(leaf, _JAXPRS)]


def foreign_calls(jaxpr: Any) -> Iterator[str]:
    """The primitives, at any depth, that call a function which may be the user's."""
    for equation in opened(jaxpr)[0].eqns:
        inner = bodies(equation)
        sources = [opened(body)[0].debug_info.func_src_info for body in inner]
        name = equation.primitive.name
        if name in ("scan", "while", "cond") or any(_JAX_FOLDER not in source for source in sources):
            yield name
        for body in inner:
            yield from foreign_calls(body)


class _Inliner:
    """Copies equations out of nested `jit`s, and makes an input of each array and floating literal."""

    def __init__(self) -> None:
        self.equations: list[Any] = []
        self.arrays: dict[int, tuple[Any, Any]] = {}
        self.scalars: dict[str, list[tuple[Any, Any]]] = {}
        self.keys: list[tuple[Any, Any]] = []

    def _constant(self, aval: Any, value: Any) -> Any:
        if isinstance(value, jax.core.Tracer):
            raise TypeError(
                "`sample` cannot run under jit or vmap. Use `atlas_adaptation` and `run_chains`, which can."
            )
        variable = core.Var(aval)
        if is_key(value):
            self.keys.append((variable, value))
            return variable
        return self.arrays.setdefault(id(value), (variable, value))[0]

    def _operand(self, atom: Any, is_exponent: bool) -> Any:
        # XLA turns a known power into a product or a root, and integers often size a loop.
        if not isinstance(atom, core.Literal) or is_exponent:
            return atom
        aval: Any = atom.aval
        if aval.shape:
            return self._constant(aval, atom.val)
        if not jax.dtypes.issubdtype(aval.dtype, np.floating):
            return atom
        variable = core.Var(aval)
        self.scalars.setdefault(aval.dtype.name, []).append((variable, atom.val))
        return variable

    def inline(self, closed: Any, inputs: list[Any]) -> list[Any]:
        jaxpr, consts = opened(closed)
        known = {
            var: self._constant(var.aval, value) for var, value in zip(jaxpr.constvars, consts, strict=True)
        }
        known.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atoms: list[Any]) -> list[Any]:
            return [atom if isinstance(atom, core.Literal) else known[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            name, operands = equation.primitive.name, read(equation.invars)
            if name == "jit":
                outputs = self.inline(equation.params["jaxpr"], operands)
            else:
                operands = [self._operand(atom, (name, i) == ("pow", 1)) for i, atom in enumerate(operands)]
                outputs = [core.Var(variable.aval) for variable in equation.outvars]
                self.equations.append(equation.replace(invars=operands, outvars=outputs))
            known.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)


class Program:
    """``program(constants, *inputs)`` gives the outputs. Programs with equal keys share compiled code.

    The last `num_data` arrays of its constants are the data that it was traced on.
    """

    def __init__(self, jaxpr: Any, keys: list[Any], num_data: int, extra_key: Hashable = None) -> None:
        self.jaxpr, self._keys, self.num_data = jaxpr, keys, num_data
        self._key = fingerprint((jaxpr, keys)), extra_key
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Program) or self._key != other._key:
            return False
        # Every call of compiled code compares its programs. With one key between them, that is instant.
        self._key = other._key
        return True

    def __call__(self, constants: Constants, *inputs: Numeric) -> list[Array]:
        scalars = [
            jax.lax.index_in_dim(vector, index, keepdims=False)
            for _, vector in sorted(constants.scalars.items())
            for index in range(len(vector))
        ]
        return jax.core.eval_jaxpr(self.jaxpr, [], *self._keys, *constants.arrays, *scalars, *inputs)

    def also_keyed_on(self, key: Hashable) -> "Program":
        return Program(self.jaxpr, self._keys, self.num_data, key)


def split(closed: Any, data: list[Any]) -> tuple[Program, Constants]:
    """`data` fill the first inputs. The constants are copies, so that a later edit cannot reach them."""
    original, inliner = opened(closed)[0], _Inliner()
    inputs: list[Any] = [core.Var(variable.aval) for variable in original.invars]
    outputs = inliner.inline(closed, inputs)
    arrays, scalars = (
        [*inliner.arrays.values(), *zip(inputs, data, strict=False)],
        sorted(inliner.scalars.items()),
    )
    hoisted = [*inliner.keys, *arrays, *(pair for _, pairs in scalars for pair in pairs)]
    jaxpr = core.Jaxpr(
        [],
        [variable for variable, _ in hoisted] + inputs[len(data) :],
        outputs,
        inliner.equations,
        debug_info=original.debug_info._replace(arg_names=None, result_paths=None),
    )
    constants = Constants(
        [value if isinstance(value, jax.Array) else np.array(value, var.aval.dtype) for var, value in arrays],
        {name: np.array([value for _, value in pairs], pairs[0][0].aval.dtype) for name, pairs in scalars},
    )
    return Program(jaxpr, [key for _, key in inliner.keys], len(data)), constants
