"""The map between a user's position and one flat vector, on the device and on the host."""

import collections
import dataclasses
import math
import numbers
import re
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxscout._density.boundary import in_order_of
from jaxscout.base import PyTree

_MOST_NAMES = 4


def _is_vector(node: Any) -> bool:
    """A list of plain numbers, or of such lists, is one array rather than a tree of scalars."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(isinstance(item, numbers.Real) for item in node):
        return True
    return type(node) is list and all(
        _is_vector(item) and np.shape(item) == np.shape(node[0]) for item in node
    )


def as_arrays(name: str, tree: PyTree) -> PyTree:
    """Leaves as NumPy arrays, in a floating type that JAX will keep."""

    def convert(path: Any, leaf: Any) -> np.ndarray:
        array, where = np.asarray(leaf), f"its leaf `{jax.tree_util.keystr(path)}`" if path else "it"
        if np.ma.is_masked(leaf):
            raise TypeError(f"`{name}` must hold real numbers, but {where} has masked entries: fill them.")
        if array.dtype.kind not in "fiub":
            raise TypeError(
                f"`{name}` must hold real numbers, in float32 or float64, but {where} is a"
                f" {type(leaf).__name__}. Keep only the parameters in it, and close over the rest; for an"
                " Equinox module, `equinox.partition(module, equinox.is_inexact_array)` parts the two."
            )
        dtype = np.promote_types(array.dtype, np.float32) if array.dtype.kind == "f" else float
        return array.astype(jax.dtypes.canonicalize_dtype(dtype))

    return jax.tree.map_with_path(convert, tree, is_leaf=_is_vector)


def as_vectors(tree: PyTree) -> PyTree:
    """With each list of plain numbers as one array, as `sample` reads it."""
    arrays = jax.tree.map(lambda leaf: np.array(leaf) if _is_vector(leaf) else leaf, tree, is_leaf=_is_vector)
    return in_order_of(tree, arrays)


@dataclasses.dataclass(frozen=True)
class Layout:
    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, position: PyTree) -> "Layout":
        leaves, treedef = jax.tree.flatten(position)
        return cls(treedef, tuple(leaf.shape for leaf in leaves), tuple(leaf.dtype for leaf in leaves))

    @property
    def dim(self) -> int:
        return sum(map(math.prod, self.shapes))

    def flatten(self, tree: PyTree, leading: tuple[int, ...] = ()) -> np.ndarray:
        return np.concatenate([np.reshape(leaf, (*leading, -1)) for leaf in jax.tree.leaves(tree)], axis=-1)

    def unflatten(self, flat: Any) -> PyTree:
        """Split the last axis of a NumPy or JAX array. NumPy leaves are views where dtypes allow."""
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            stop = start + math.prod(shape)
            leaf = flat[..., start:stop].reshape((*flat.shape[:-1], *shape))
            leaves.append(leaf if leaf.dtype == dtype else leaf.astype(dtype))
            start = stop
        return self.treedef.unflatten(leaves)


def named_leaves(tree: PyTree) -> dict[str, Any]:
    """Leaves by dotted path. A bare array is ``x``, and the items of a sequence ``x.0`` and so on."""
    named: dict[str, Any] = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not path or isinstance(path[0], jax.tree_util.SequenceKey):
            name = f"x.{name}".rstrip(".")
        while name in named:
            name += "_"
        named[name] = leaf
    return named


def element_names(tree: PyTree, num_leading: int = 0) -> list[str]:
    """A name for every scalar, in flattened order."""
    return [
        f"{name}[{', '.join(map(str, index))}]" if index else name
        for name, leaf in named_leaves(tree).items()
        for index in np.ndindex(np.shape(leaf)[num_leading:])
    ]


def names_in_order_of(template: PyTree, position: PyTree) -> tuple[str, ...]:
    """The names of a position's leaves, as the user ordered them."""

    def walk(node: PyTree) -> list[str]:
        if type(node) in (dict, list, tuple):
            return [name for part in (node.values() if type(node) is dict else node) for name in walk(part)]
        return jax.tree.leaves(node)

    names = jax.tree.unflatten(jax.tree.structure(position), named_leaves(position))
    return tuple(walk(in_order_of(template, names)))


def list_variables(names: list[str], indices: Iterable[int]) -> str:
    """Several elements of one variable go by its name and their number."""
    groups = collections.defaultdict(list)
    for index in indices:
        groups[re.sub(r"\[[\d, ]*\]$", "", names[index])].append(names[index])
    listed = [each[0] if len(each) == 1 else f"{name} ({len(each):,})" for name, each in groups.items()]
    return ", ".join(listed[:_MOST_NAMES] + ["..."] * (len(listed) > _MOST_NAMES))
