"""What passes between the sampler and the user's code. A conversion keeps the meaning, or is refused by name.

The meaning is that of a direct call, ``logdensity_fn(position, *args)``.
"""

import contextlib
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._numerics import validate
from jaxscout._plan.checks import HARMLESS_ROUNDING
from jaxscout.base import PyTree


class WrongReturn(ValueError):
    """A fault of the function, and not of any point."""


def in_order_of(template: PyTree, tree: PyTree) -> PyTree:
    """JAX sorts a dictionary's keys. This puts them back as the user wrote them."""
    if type(template) is dict and type(tree) is dict:
        return {key: in_order_of(part, tree[key]) for key, part in template.items()}
    if type(template) in (list, tuple) and type(tree) is type(template):
        return type(tree)(map(in_order_of, template, tree))
    return tree


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array | numbers.Number):
        return True
    return hasattr(leaf, "__array__") and np.asarray(leaf).dtype.kind in "fiubc"


def _is_plain(leaf: Any) -> bool:
    """Whether it is its numbers alone, with no mask, labels or units."""
    return isinstance(leaf, jax.Array | numbers.Number | np.generic | np.memmap) or type(leaf) is np.ndarray


def as_traced(leaf: Any) -> np.ndarray:
    """In the precision that JAX gives it."""
    array = np.asarray(leaf)
    with np.errstate(over="ignore"):
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _is_spoilt_by_narrowing(leaf: Any) -> bool:
    """As dates are in float32, and timestamps in int32."""
    if isinstance(leaf, jax.Array) or (wide := np.asarray(leaf)).dtype.kind not in "fiu":
        return False
    if (narrow := as_traced(wide)).dtype == wide.dtype:
        return False
    is_finite = np.isfinite(wide)
    wide, narrow = wide[is_finite], narrow[is_finite]
    if wide.dtype.kind != "f" or not wide.size:
        return bool((wide != narrow).any())
    return bool(np.abs(wide - narrow).max() > HARMLESS_ROUNDING * (wide.std() or np.abs(wide).max()))


class Arguments:
    """The user's `args`. `data` are copies of the numbers in them, which compiled code takes as inputs."""

    def __init__(self, args: Any) -> None:
        validate.argument_tuple(args=args)
        self.as_given = tuple(args)
        pairs, self._treedef = jax.tree.flatten_with_path(self.as_given)
        self._leaves = [leaf for _, leaf in pairs]
        self._slots = [index for index, leaf in enumerate(self._leaves) if _is_numeric(leaf)]
        self.names = [f"args{jax.tree_util.keystr(pairs[index][0])}" for index in self._slots]
        self.originals = [self._leaves[index] for index in self._slots]
        self.data = [
            np.array(leaf) if hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array) else leaf
            for leaf in self.originals
        ]
        self.rich = [index for index, leaf in enumerate(self.originals) if not _is_plain(leaf)]
        self.spoilt = [index for index, leaf in enumerate(self.data) if _is_spoilt_by_narrowing(leaf)]

    @property
    def are_plain(self) -> bool:
        """Whether traced inputs say all that the originals do. A flag may be compared by identity."""
        return not (self.spoilt or self.rich or any(type(leaf) is bool for leaf in self.originals))

    def holding(self, data: list[Any]) -> tuple:
        """The arguments, with `data` in the places of their numbers."""
        leaves = list(self._leaves)
        for index, value in zip(self._slots, data, strict=True):
            leaves[index] = value
        return in_order_of(self.as_given, jax.tree.unflatten(self._treedef, leaves))

    def require_same_as_arrays(self, call: Callable[[tuple], Any]) -> None:
        """For a density that can only be traced on bare arrays. ``call(args)`` evaluates it at the start."""
        for index, (name, leaf) in enumerate(zip(self.names, self.originals, strict=True)):
            if np.ma.is_masked(leaf):
                raise TypeError(
                    f"`{name}` is a masked array, and JAX would drop its mask. Pass `.compressed()`; or pass"
                    " `.filled(0)` and the mask apart, and use `jnp.where`."
                )
            if index in self.spoilt and self.data[index].dtype.kind != "f":
                raise ValueError(
                    f"`{name}` holds integers beyond 32 bits, which JAX would wrap around. Subtract an origin"
                    " from them, or leave `dtype` unset."
                )
        if not (rich := self.rich):
            return
        watched: Any = [
            leaf.view(_Watched) if index in rich else leaf for index, leaf in enumerate(self.data)
        ]
        direct, bare = (_value_or_none(call, args) for args in (self.as_given, self.holding(watched)))
        if direct is None:
            # It was written for arrays. That is in doubt only where an integer could be a label too.
            rich = [i for i in rich if watched[i].was_indexed and _has_other_labels(self.originals[i])]
        if rich and (direct is None or bare is None or not np.isclose(direct, bare, rtol=1e-4, atol=1e-4)):
            raise self.refusal(rich[0])

    def refusal(self, index: int) -> TypeError:
        return TypeError(
            f"`{self.names[index]}` is a {type(self.originals[index]).__name__}, which JAX can trace only as"
            " a bare array, and the density seems to read more of it: its labels, its units or its own"
            " methods. Take out what the density needs beforehand, as with `.to_numpy()`, and pass that in"
            " `args`."
        )


class _Watched(np.ndarray):
    """Notes whether it is indexed by integers."""

    was_indexed = False

    def __getitem__(self, key: Any) -> Any:
        self.was_indexed |= not isinstance(key, slice | tuple) and np.asarray(key).dtype.kind in "iu"
        return np.asarray(self)[key]


def _has_other_labels(leaf: Any) -> bool:
    """Whether pandas would take ``leaf[i]`` for another item than NumPy does."""
    labels = np.asarray(getattr(leaf, "columns", getattr(leaf, "index", [])))
    return labels.dtype.kind in "iu" and (np.ndim(leaf) > 1 or (labels != np.arange(len(labels))).any())


def _value_or_none(call: Callable[[tuple], Any], args: tuple) -> float | None:
    with contextlib.suppress(Exception):
        return float(call(args))
    return None


def as_log_densities(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """What a black box returned, as a new float64 array. A masked entry is NaN."""
    array = None
    with contextlib.suppress(ValueError):
        array = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.asarray(value)
    if (
        array is not None
        and array.dtype.kind in "fiu"
        and (array.shape == shape or array.size == 1 > len(shape))
    ):
        return np.array(array, float).reshape(shape)
    wanted = f"one number for each of its {shape[0]} points" if shape else "one real number"
    if isinstance(value, tuple):
        got = f"a tuple of {len(value)} items. If the second is the gradient, give `gradient=True`; if the"
        got += " others are blobs, as for emcee, return the first alone."
    else:
        got = (
            f"a {type(value).__name__}{'' if array is None else f' of shape {array.shape}'}. If these are the"
            " terms of a log density, sum them; and give `vectorized=True` only if it takes positions with a"
            " leading axis."
        )
    raise WrongReturn(f"The function given to `black_box` must return {wanted}, but returned {got}")


def split_gradient(
    returned: Any, structure: Any, shapes: list[tuple[int, ...]], leading: tuple[int, ...]
) -> tuple[Any, np.ndarray]:
    """The value that a black box returned, and its gradient as flat rows."""
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise WrongReturn(
            "With `gradient=True`, the function given to `black_box` must return a pair (log density,"
            f" gradient), but returned a {type(returned).__name__}."
        )
    value, gradient = returned
    if type(gradient) is np.ndarray and [gradient.shape] == shapes and gradient.ndim == 1 and not leading:
        return value, gradient
    with contextlib.suppress(TypeError, ValueError):
        leaves = [np.asarray(leaf, float) for leaf in structure.flatten_up_to(gradient)]
        if [leaf.shape for leaf in leaves] == [(*leading, *shape) for shape in shapes]:
            return value, np.concatenate([leaf.reshape(*leading, -1) for leaf in leaves], axis=-1)
    raise WrongReturn(
        "The gradient from the function given to `black_box` must have the structure and shapes of its"
        f" position, {structure.unflatten([(*leading, *shape) for shape in shapes])}; got"
        f" {jax.tree.map(np.shape, gradient)}."
    )


class Caveats(NamedTuple):
    """What set-up found doubtful in the user's inputs. Each becomes a warning."""

    nan_gradient: str | None = None
    """The name of a parameter whose gradient is NaN wherever it was tried."""
    missing_operation: str | None = None
    """Why JAX cannot run a PyMC model."""
