"""Pytrees as JSON plus arrays, so that results are stored without pickle."""

import collections
import typing
from typing import Any

import jax
import numpy as np

from jaxscout._density.bounds import Box
from jaxscout._density.layout import named_leaves
from jaxscout._map.conditional import Features
from jaxscout._map.layers import Layer, Reparameterisation
from jaxscout._mixture.charts import Atlas, LowRankAtlas
from jaxscout._mixture.factored import FactoredAtlas
from jaxscout._mixture.latents import Latents
from jaxscout._moves.chains import Integers
from jaxscout._numerics.low_rank import LowRank
from jaxscout._storage.labels import decode_label, encode_label
from jaxscout._storage.older_layers import OlderLayer
from jaxscout._symmetry.group import Choice, Pivots, Simplexes, Symmetry
from jaxscout._tempering.ladder import Ladder
from jaxscout.base import PyTree
from jaxscout.kernels._bank import Bank

_OWN_TUPLES = {
    f"jaxscout.{kind.__name__}": kind
    for kind in (
        Atlas,
        LowRankAtlas,
        Bank,
        Box,
        FactoredAtlas,
        Integers,
        Ladder,
        Latents,
        Features,
        Symmetry,
        Choice,
        Pivots,
        Simplexes,
        Reparameterisation,
        *typing.get_args(Layer | OlderLayer),
    )
}


def encode(tree: PyTree, arrays: dict[str, Any]) -> Any:
    """Describe `tree`, and add its arrays to `arrays`. A container of a custom class becomes a dictionary."""
    if tree is None or type(tree) in (str, int, float, bool):
        return tree
    if isinstance(tree, np.ndarray) and tree.dtype == object:
        return {"labels": [list(tree.shape), [encode_label(label) for label in tree.flat]]}
    if isinstance(tree, np.ndarray | np.generic | jax.Array):
        arrays[name := f"array{len(arrays)}"] = np.asarray(tree)
        return {"array": name}
    if isinstance(tree, LowRank):
        return {"low_rank": [encode(part, arrays) for part in (tree.scales, tree.directions, tree.stretches)]}
    if isinstance(tree, dict):
        return {"dict": [[encode(key, arrays), encode(value, arrays)] for key, value in tree.items()]}
    if not isinstance(tree, list | tuple):
        if jax.tree_util.all_leaves([tree]):
            raise TypeError(f"Cannot save {tree!r}: use strings or numbers as the keys of a position.")
        return encode(named_leaves(tree), arrays)
    items = [encode(item, arrays) for item in tree]
    if hasattr(tree, "_fields"):
        prefix = "jaxscout." if type(tree) in _OWN_TUPLES.values() else ""
        return {"namedtuple": [prefix + type(tree).__name__, list(tree._fields), items]}
    return {"list" if isinstance(tree, list) else "tuple": items}


def decode(node: Any, arrays: dict[str, Any]) -> PyTree:
    if not isinstance(node, dict):
        return node
    ((kind, content),) = node.items()
    if kind == "array":
        return arrays[content]
    if kind == "labels":
        return np.fromiter(map(decode_label, content[1]), object).reshape(content[0])
    if kind == "low_rank":
        return LowRank(*(decode(part, arrays) for part in content))
    if kind == "dict":
        return {decode(key, arrays): decode(value, arrays) for key, value in content}
    if kind == "namedtuple":
        name, fields, items = content
        make: Any = _OWN_TUPLES.get(name) or collections.namedtuple(name, fields)
        return make(*(decode(item, arrays) for item in items))
    return (list if kind == "list" else tuple)(decode(item, arrays) for item in content)
