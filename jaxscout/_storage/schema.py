"""A checkpoint's trees as flat records. An array is stored under the dotted path of its field.

So renaming a field changes the format, and needs a step in `migrations`. The fixtures catch one that lacks
it.
"""

import typing
from typing import Any

import jax
import numpy as np

from jaxscout._density.layout import named_leaves
from jaxscout._map.layers import Layer
from jaxscout._numerics.low_rank import LowRank
from jaxscout._storage.older_layers import OlderLayer
from jaxscout.base import PyTree

Record = dict[str, Any]


def pack(**trees: PyTree) -> Record:
    return {
        f"{part}/{path}": np.asarray(leaf)
        for part, tree in trees.items()
        for path, leaf in named_leaves(tree).items()
    }


def _stored_fields(record: Record, name: str) -> set[str]:
    return {key.removeprefix(f"{name}.").split(".")[0] for key in record if key.startswith(f"{name}.")}


def _tuple_class(hint: Any, stored: set[str]) -> Any:
    """The named tuple that a hint names; of several, as in ``A | B``, the one with the stored fields."""
    if hasattr(hint, "_fields"):
        return hint
    hint = Layer | OlderLayer if hint == Layer else hint
    kinds = [kind for kind in typing.get_args(hint) if hasattr(kind, "_fields") and stored]
    return min(kinds, key=lambda kind: len(stored ^ set(kind._fields)), default=None)


def _field(record: Record, name: str, hint: Any, is_optional: bool = False) -> PyTree:
    if name in record:
        return record[name]
    stored = _stored_fields(record, name)
    if typing.get_origin(hint) is tuple:
        return tuple(
            _field(record, f"{name}.{index}", typing.get_args(hint)[0]) for index in range(len(stored))
        )
    if kind := _tuple_class(hint, stored):
        return _named_tuple(record, f"{name}.", kind)
    if f"{name}.stretches" in record:
        parts = (record[f"{name}.{part}"] for part in ("scales", "directions", "stretches"))
        # The inverse of a low-rank factor is held as a transpose.
        return LowRank(*parts, is_transposed=name.endswith("whiteners"))  # type: ignore[misc]
    if type(None) not in typing.get_args(hint) and not is_optional:
        raise KeyError(f"The stored field {name!r} is missing: a change of format needs a migration.")
    return None


def _named_tuple(record: Record, prefix: str, kind: Any) -> PyTree:
    hints, defaults = typing.get_type_hints(kind), kind._field_defaults
    return kind(
        *(_field(record, prefix + name, hints[name], defaults.get(name, 0) is None) for name in hints)
    )


def unpack(record: Record, part: str, form: Any, prefix: str = "") -> PyTree:
    """`form` is a class of named tuple, whose annotations give the structure, or else a tree like the stored
    one.
    """
    if isinstance(form, type):
        return _named_tuple(record, f"{part}/{prefix}", form)
    return jax.tree.unflatten(
        jax.tree.structure(form), [record[f"{part}/{path}"] for path in named_leaves(form)]
    )
