"""How the stages of a run are compiled and kept. The wait for that is most of a first call."""

import enum
import functools
import os
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxscout._density.staging.leading import is_leading, on_every_process
from jaxscout._numerics.backend import chosen_form, default_device, on_host
from jaxscout.base import standard_rules

# A model's code takes about 40 MB and 700 memory maps, of which Linux allows a process 65,530.
_MAX_MODELS, _MAX_STAGES = 8, 24

_CPU_OPTIONS: dict[str, Any] = {
    # This preset repeats less work across fusions, so it also runs faster.
    "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE",
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": True,
    "xla_backend_optimization_level": 2,
}
# XLA's older emitters, where they still exist, compile in half the time, to code up to 1.6 times slower.
_OLD_EMITTERS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
# XLA otherwise compiles and times many kernels of its own for each of a sweep's small float32 products.
_GPU_OPTIONS: dict[str, Any] = {"xla_gpu_enable_triton_gemm": False}


class Heat(enum.Enum):
    """How much of a run some code takes, and so how long its compilation may take."""

    HOT = _CPU_OPTIONS
    WARM = _CPU_OPTIONS | _OLD_EMITTERS
    COLD = _CPU_OPTIONS | _OLD_EMITTERS | {"xla_backend_optimization_level": 1}
    FROZEN = COLD | {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}


@functools.cache
def _has_option(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(0).compile(compiler_options={name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _options(heat: Heat) -> dict[str, Any]:
    # The user's own flags come first, except that code which runs often stays optimised.
    flags = os.environ.get("XLA_FLAGS", "")
    if heat in (Heat.HOT, Heat.WARM):
        flags = flags.replace("xla_backend_optimization_level", "")
    wanted = {"cpu": heat.value, "gpu": _GPU_OPTIONS}.get(default_device().platform, {}).items()
    return {name: value for name, value in wanted if name not in flags and _has_option(name, value)}


def jit(
    function: Callable, heat: Heat = Heat.COLD, static_argnames: str | tuple[str, ...] | None = None
) -> Callable:
    """JAX frees the code with the returned function, since it knows it by a wrapper that only that holds."""
    wrapper = functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))
    return jax.jit(wrapper, static_argnames=static_argnames, compiler_options=_options(heat))


@functools.lru_cache(maxsize=_MAX_MODELS)
def _stages_of(model: Hashable) -> Callable:
    return functools.lru_cache(maxsize=_MAX_STAGES)(lambda signature, *recipe: jit(*recipe))


def _executable(jitted: Any, args: tuple, static: dict[str, Any]) -> Future:
    """Tracing reads this thread's settings. Compiling needs none, and lets other threads run."""
    if not hasattr(jitted, "executable"):
        lowered, compiler = jitted.lower(*args, **static), ThreadPoolExecutor(1)
        jitted.executable = compiler.submit(lowered.compile)
        compiler.shutdown(wait=False)
    return jitted.executable


class compiled:
    """As `jit`, with the code kept for the last few models.

    Code belongs to `owner`, or else to the function of the first `Partial` in the arguments.
    """

    def __init__(
        self,
        function: Callable,
        heat: Heat = Heat.COLD,
        static_argnames: str | tuple[str, ...] | None = None,
        owner: Hashable = None,
    ) -> None:
        self._recipe, self._owner = (function, heat, static_argnames), owner

    def _jitted(self, args: tuple, static: dict[str, Any]) -> Any:
        nodes = jax.tree.leaves(args, is_leaf=lambda node: isinstance(node, Partial))
        model = self._owner or next((node.func for node in nodes if isinstance(node, Partial)), None)
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
        signature = structure, shapes, chosen_form(), default_device(), *static.items()
        return _stages_of(model)(signature, *self._recipe)

    def _run(self, args: tuple, static: dict[str, Any]) -> Any:
        with standard_rules(), on_host(False):
            return self._jitted(args, static)(*args, **static)

    def __call__(self, *args: Any, **static: Any) -> Any:
        # What has an `owner` is no part of the sampler, and runs on this process's own device.
        return self._run(args, static) if self._owner else on_every_process(self._run, args, static)

    def begin(self, *args: Any, **static: Any) -> Future:
        """Compile for arguments like these, while the caller goes on."""
        with standard_rules(), on_host(False):
            return _executable(self._jitted(args, static), args, static)

    def bound(self, *args: Any, **static: Any) -> Callable:
        """The quickest way to call it on arguments like these."""
        return functools.partial(self, **static) if is_leading() else self.begin(*args, **static).result()

    def eval_shape(self, *args: Any, **static: Any) -> Any:
        with standard_rules(), on_host(False):
            return self._jitted(args, static).eval_shape(*args, **static)
