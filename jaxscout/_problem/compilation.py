"""How the stages of a run are compiled. The wait for that is most of a first call."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax

_CPU_OPTIONS: dict[str, Any] = {
    # This preset repeats less work across fusions, so it also runs faster.
    "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE",
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": True,
    "xla_backend_optimization_level": 2,
}
_LIGHT_CPU_OPTIONS: dict[str, Any] = {
    # XLA's older emitters, where they still exist, compile in about half the time.
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}


@functools.cache
def _has_option(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(0).compile(compiler_options={name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _options(is_light: bool) -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    wanted = _CPU_OPTIONS | (_LIGHT_CPU_OPTIONS if is_light else {})
    # The user's own flags may shorten the wait further, where speed hardly matters.
    flags = os.environ.get("XLA_FLAGS", "") if is_light else ""
    return {name: value for name, value in wanted.items() if name not in flags and _has_option(name, value)}


@functools.cache
def compiled(function: Callable, is_hot: bool = False, static_argnames: str | None = None) -> Callable:
    """`jit`, for speed if the function `is_hot`, and otherwise for a short wait."""
    return jax.jit(function, static_argnames=static_argnames, compiler_options=_options(is_light=not is_hot))
