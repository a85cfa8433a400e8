"""Letting a named tuple of arrays pass for one array, where BlackJAX's SMC takes a parameter for one."""

from typing import Any, TypeVar

import jax
import numpy as np

_Tuple = TypeVar("_Tuple", bound=type)


def _shape(self: Any) -> tuple[int, ...]:
    return np.shape(jax.tree.leaves(self)[0])[:1]


def _item(self: Any, index: Any) -> Any:
    if isinstance(index, tuple):
        return jax.tree.map(lambda leaf: leaf[index], self)
    return tuple.__getitem__(self, index)


def stackable(kind: _Tuple) -> _Tuple:
    """`extend_params` gives each leaf a leading axis. SMC then reads ``.shape[0]`` and ``[0, ...]``."""
    for name, member in (("shape", property(_shape)), ("__getitem__", _item)):
        setattr(kind, name, member)
    return kind
