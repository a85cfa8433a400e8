"""Many data sets for one model, and the one traced density that serves them all."""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxscout._density.batching import BatchDensity
from jaxscout._density.boundary import Arguments, as_traced, in_order_of
from jaxscout._density.host import HostDensity
from jaxscout._density.layout import as_vectors
from jaxscout._density.problem import Problem
from jaxscout._density.staging.executable import Executable
from jaxscout._density.staging.programs import digest, is_key
from jaxscout.base import Numeric


def _as_array(name: str, leaf: Any) -> np.ndarray:
    if np.ma.is_masked(leaf):
        raise TypeError(
            f"`{name}` is a masked array, and JAX would drop its mask. Pass `.filled(0)` and the mask apart,"
            " and use `jnp.where`."
        )
    if is_key(leaf) or (array := np.array(leaf)).dtype.kind not in "fiubc" or array.ndim == 0:
        raise TypeError(
            f"`{name}` must be an array of numbers with a leading axis over the data sets; got"
            f" {type(leaf).__name__}. Give what all the sets share as `args`."
        )
    return array


@dataclasses.dataclass(frozen=True)
class _Ragged:
    """An array for each set. It is one leaf of a pytree."""

    arrays: list[np.ndarray]

    def __len__(self) -> int:
        return len(self.arrays)

    def __getitem__(self, index: int) -> np.ndarray:
        return self.arrays[index]


def _is_list_of_arrays(member: Any) -> bool:
    return type(member) is list and len(member) > 0 and all(np.ndim(each) > 0 for each in member)


def _with_ragged(members: tuple) -> tuple:
    """A list of arrays may have one for each set, or be a pytree whose arrays each run over the sets."""
    lists = [member for member in members if _is_list_of_arrays(member)]
    others = jax.tree.leaves([member for member in members if not _is_list_of_arrays(member)])
    counts = {len(leaf) for leaf in others if np.ndim(leaf)}
    by_sets = len(counts | {len(member) for member in lists}) == 1
    by_leaves = len(counts | {len(each) for member in lists for each in member}) == 1
    if lists and by_sets and by_leaves:
        raise ValueError(
            f"`batched_args` has a list of {len(lists[0])} arrays of one length, which can be read in two"
            " ways. If each is a data set, join them with `np.stack`. If each runs over the sets, give them"
            " as a tuple."
        )
    if by_leaves or not lists:
        return members
    return tuple(
        _Ragged([_as_array(f"batched_args[{number}][{index}]", each) for index, each in enumerate(member)])
        if _is_list_of_arrays(member)
        else member
        for number, member in enumerate(members)
    )


class DataSets:
    """Copies of the `leaves` of `batched_args`. Item i is the tuple of arguments for set i."""

    def __init__(self, batched_args: Any) -> None:
        if not isinstance(batched_args, tuple) or not jax.tree.leaves(batched_args):
            raise TypeError(
                "`batched_args` must be a tuple of arrays, or of pytrees of them, as in batched_args=(data,);"
                f" got {type(batched_args).__name__}{' with no array' * isinstance(batched_args, tuple)}."
            )
        self._template = _with_ragged(tuple(map(as_vectors, batched_args)))
        pairs, self._structure = jax.tree.flatten_with_path(self._template)
        named = {f"batched_args{jax.tree_util.keystr(path)}": leaf for path, leaf in pairs}
        self.leaves = [
            leaf if isinstance(leaf, _Ragged) else _as_array(name, leaf) for name, leaf in named.items()
        ]
        if len(lengths := {len(leaf) for leaf in self.leaves}) > 1 or 0 in lengths:
            found = ", ".join(
                f"{len(leaf)} in `{name}`" for name, leaf in zip(named, self.leaves, strict=True)
            )
            raise ValueError(
                "Every array in `batched_args` needs the same leading axis, of one or more data sets; got"
                f" {found}. Stack the sets; if their sizes differ, give a list with an array for each."
            )

    def __len__(self) -> int:
        return len(self.leaves[0])

    def __getitem__(self, index: int) -> tuple:
        return in_order_of(
            self._template, jax.tree.unflatten(self._structure, [leaf[index] for leaf in self.leaves])
        )

    def digests(self) -> list[str]:
        parts = (leaf.arrays if isinstance(leaf, _Ragged) else [leaf] for leaf in self.leaves)
        return [digest(as_traced(array)) for arrays in parts for array in arrays]

    def groups(self) -> list[list[int]]:
        """The numbers of the sets that have each shape and type."""
        groups, ragged = (
            collections.defaultdict(list),
            [leaf for leaf in self.leaves if isinstance(leaf, _Ragged)],
        )
        for index in range(len(self)):
            groups[tuple((leaf[index].shape, leaf[index].dtype) for leaf in ragged)].append(index)
        return list(groups.values())

    def stacked(self, indices: list[int]) -> list[np.ndarray]:
        """The leaves of some sets of one group."""
        return [np.stack([leaf[index] for index in indices]) for leaf in self.leaves]

    def is_plain(self, index: int) -> bool:
        """Whether JAX's precision keeps all that the set says."""
        return Arguments(self[index]).are_plain


def with_data(density: BatchDensity, first: int, data: list[Numeric]) -> BatchDensity:
    """With other arrays among its constants, from number `first` on."""
    constants, box = density.fn.args
    arrays = [*constants.arrays[:first], *data, *constants.arrays[first + len(data) :]]
    return BatchDensity(
        Partial(density.fn.func, constants._replace(arrays=arrays), box), periods=density.periods
    )


class SharedModel(NamedTuple):
    """The `problem` of one set, whose constants hold that set's leaves from number `first` on."""

    problem: Problem
    evaluator: Executable
    first: int

    @classmethod
    def of(cls, problem: Problem) -> "SharedModel | None":
        """None unless the density takes its data as inputs, has a gradient, and cannot raise or stall."""
        evaluator = problem.host.evaluator
        if not isinstance(evaluator, Executable) or not problem.host.has_scores or evaluator.cost.is_fragile:
            return None
        model: Any = problem.density.fn.func
        if (count := model.program.num_data) != len(problem.data):
            return None
        return cls(problem, evaluator, len(problem.constants.arrays) - count)

    def problem_of(self, data: list[np.ndarray]) -> Problem:
        """For another set, with a meter of its own."""
        host = self.problem.host
        evaluator = self.evaluator.twin(with_data(self.problem.density, self.first, jax.device_put(data)))
        return self.problem._replace(
            host=HostDensity(evaluator, self.problem.starts[0], host.periods, host.tame)
        )


def closed_over(logdensity_fn: Callable, args: tuple) -> Callable:
    """A flag or a table in `args` is handed over as it is, and would take a set's own arrays along."""
    return lambda position, *one_set: logdensity_fn(position, *one_set, *args)
