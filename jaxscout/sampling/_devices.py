"""Devices, processes, keys and compilation: the host's side of a run."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxscout.base import PyTree

# This preset repeats less work across fusions, which makes the survey up to three times faster.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE"}
# XLA's older emitters, where they still exist, compile in about half the time.
_LIGHT_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


def chain_mesh(mesh: Mesh | None) -> Mesh | None:
    """The user's devices along one axis, whatever the shape and axis types that they came with."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"`mesh` must be a jax.sharding.Mesh, such as Mesh(jax.devices(), ('chains',)); got {type(mesh).__name__}."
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
    """Every process gets the whole of each array, which stages leave replicated."""
    return jax.tree.map(np.asarray, tree)


def is_lead(mesh: Mesh | None) -> bool:
    """Whether this process is the one to write files and show progress."""
    return mesh is None or mesh.devices.flat[0].process_index == jax.process_index()


def wait_for_all(mesh: Mesh | None) -> None:
    if mesh is not None and mesh.is_multi_process:
        multihost_utils.sync_global_devices("jaxscout")


def seed_words(rng_key: Any) -> list[int]:
    """The entropy of an integer seed, a typed key or a raw one. The three forms of one seed agree."""
    if isinstance(rng_key, jax.core.Tracer):
        raise TypeError(
            "`sample` cannot run under jit or vmap. Use `atlas_adaptation` and `run_chains`, which can."
        )
    if isinstance(rng_key, jax.Array) and jax.dtypes.issubdtype(rng_key.dtype, jax.dtypes.prng_key):
        if rng_key.shape == ():
            return np.asarray(jax.random.key_data(rng_key)).tolist()
    elif isinstance(rng_key, numbers.Integral | jax.Array | np.ndarray) and not isinstance(rng_key, bool):
        array = np.asarray(rng_key)
        if array.shape == () and array.dtype.kind in "iu":
            return list(divmod(int(array) % 2**64, 2**32))
        if array.shape == (2,) and array.dtype == np.uint32:
            return array.tolist()
    raise TypeError(
        f"`rng_key` must be one key, such as jax.random.key(0), or an integer seed; got {rng_key!r}."
    )


def derive_key(words: list[int], *path: int) -> jax.Array:
    """An independent key for each path. Hashing on the host costs no compilation."""
    data = np.random.SeedSequence(words, spawn_key=path).generate_state(2)
    return jax.random.wrap_key_data(data, impl="threefry2x32")


@functools.cache
def _has_option(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(0).compile(compiler_options={name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def stage(function: Callable, *, is_light: bool = False, static_argnames: tuple[str, ...] = ()) -> Callable:
    """`jit`, set up at first use. A stage that `is_light` is compiled for a short wait rather than for speed."""

    @functools.cache
    def jitted() -> Callable:
        wanted = (
            _CPU_OPTIONS | (_LIGHT_CPU_OPTIONS if is_light else {}) if jax.default_backend() == "cpu" else {}
        )
        options = {name: value for name, value in wanted.items() if _has_option(name, value)}
        return jax.jit(function, static_argnames=static_argnames, compiler_options=options or None)

    return lambda *args, **kwargs: jitted()(*args, **kwargs)
