"""Refusing, before any work, a run that cannot fit."""

import contextlib
import os
from pathlib import Path

import jax

from jaxscout.sampling._method import Method

_STATS_BYTES = 3


def _host_bytes() -> float:
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_memory(method: Method, dim: int, itemsize: int) -> None:
    host = _host_bytes()
    device = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", host)
    working = method.working_bytes()
    if working > device:
        raise ValueError(
            f"In {dim:,} dimensions this method needs {working / 1e9:,.1f} GB of memory for its charts,"
            f" factors and chains, and there are {device / 1e9:,.1f} GB. Lower {method.size_options} or the"
            " dimension, or use 'mala' or 'rwm', which keep no matrix."
        )
    kept = method.num_chains * method.num_draws * ((dim + 1) * itemsize + _STATS_BYTES)
    if kept + min(working, host / 2) > 0.9 * host:
        raise ValueError(
            f"{method.num_chains:,} chains of {method.num_draws:,} draws need {kept / 1e9:,.1f} GB of memory,"
            f" and there are {host / 1e9:,.1f} GB. Lower `num_draws` or `num_chains`; `thin` runs longer for"
            " the same memory."
        )


def require_room(what: str, num_bytes: int, remedy: str) -> None:
    if num_bytes > 0.9 * (host := _host_bytes()):
        raise ValueError(
            f"{what} would need {num_bytes / 1e9:,.1f} GB of memory, and there are {host / 1e9:,.1f} GB."
            f" {remedy}"
        )
