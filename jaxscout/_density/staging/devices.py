"""Devices and processes: where a run's arrays live, the memory there, and which process speaks for it."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxscout._numerics.backend import default_device, is_accelerated
from jaxscout.base import Array, PyTree

# By a line's list of controllers, which is empty in version 2.
_LIMIT_FILES = {
    "": ("/sys/fs/cgroup", "memory.max"),
    "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Placement:
    """Where arrays live. `mesh`, if any, has the one axis "chains". `width` points fit in memory at once."""

    mesh: Mesh | None = None
    width: int | None = None

    def spread(self, tree: PyTree, axis: int = -1) -> PyTree:
        """Shard one axis of every leaf over the devices."""
        return self._constrain(tree, lambda leaf: [None] * (axis % leaf.ndim) + ["chains"])

    def gather(self, tree: PyTree) -> PyTree:
        """Let every process read the whole of every leaf. One process can anyway, with no collective."""
        if self.mesh is None or not self.mesh.is_multi_process:
            return tree
        return self._constrain(tree, lambda leaf: [])

    def _constrain(self, tree: PyTree, axes: Callable[[Array], list]) -> PyTree:
        mesh = self.mesh
        if mesh is None:
            return tree
        return jax.tree.map(
            lambda leaf: jax.lax.with_sharding_constraint(
                leaf, NamedSharding(mesh, PartitionSpec(*axes(leaf)))
            ),
            tree,
        )


def chain_mesh(mesh: Mesh | None) -> Mesh | None:
    """The user's devices along one axis, whatever the shape and axis types that they came with."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            "`mesh` must be a jax.sharding.Mesh, such as Mesh(jax.devices(), ('chains',)); got"
            f" {type(mesh).__name__}."
        )
    return Mesh(mesh.devices.ravel(), ("chains",), axis_types=(jax.sharding.AxisType.Auto,))


def to_devices(tree: PyTree, mesh: Mesh | None) -> PyTree:
    if mesh is None:
        return jax.device_put(tree)
    everywhere = NamedSharding(mesh, PartitionSpec())

    def place(leaf: Any) -> jax.Array:
        array = np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf)))
        return jax.make_array_from_callback(array.shape, everywhere, lambda index: array[index])

    return jax.tree.map(place, tree)


def to_host(tree: PyTree) -> PyTree:
    """Every process gets the whole of each array, which stages leave within its reach."""
    return jax.tree.map(np.asarray, tree)


def resident(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Copied to the devices once. With several processes, it goes with each call."""
    return tree if mesh is not None and mesh.is_multi_process else to_devices(tree, mesh)


def for_next_block(states: PyTree, mesh: Mesh | None) -> PyTree:
    """On a mesh of CPUs they go back to the host, or their new layout would compile the block again."""
    return states if mesh is None or is_accelerated() else to_host(states)


def start_copying(tree: PyTree) -> None:
    """To the host, once each array is ready, so that a later `to_host` need not wait behind other work."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and leaf.is_fully_addressable:
            leaf.copy_to_host_async()


def is_lead(mesh: Mesh | None) -> bool:
    """Whether this process is the one that runs the sampler, writes files and shows progress."""
    return mesh is None or mesh.devices.flat[0].process_index == jax.process_index()


def least_of_all(size: float, mesh: Mesh | None) -> float:
    """Of each process's own, so that all compile the same shapes."""
    if mesh is None or not mesh.is_multi_process:
        return size
    return float(multihost_utils.process_allgather(np.float32(size)).min())


def _limit_files() -> Iterator[Path]:
    """Of this process's control group, and of every group above it."""
    groups = dict.fromkeys(_LIMIT_FILES, "/")
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, (root, name) in _LIMIT_FILES.items():
        own = PurePosixPath(groups[controller].lstrip("/"))
        yield from (Path(root, folder, name) for folder in (own, *own.parents))


def host_bytes() -> float:
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _limit_files():
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(path.read_text()))
    return min(limits)


def device_bytes(mesh: Mesh | None) -> float:
    """Of the smallest device that a run uses."""
    devices = [default_device()] if mesh is None else mesh.local_devices
    return min((device.memory_stats() or {}).get("bytes_limit") or host_bytes() for device in devices)


def num_memories(mesh: Mesh | None) -> int:
    """How many share the chains' arrays. The CPU devices of one process have one memory between them."""
    if mesh is None:
        return 1
    return mesh.size if mesh.local_devices[0].memory_stats() else mesh.size // len(mesh.local_devices)
