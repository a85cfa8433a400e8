"""What the benchmarks share: arguments, one core, child processes, and timing."""

import argparse
import functools
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax

from benchmarks import records

# Where other people's data are sought, unless the environment says otherwise.
DATA = Path(__file__).parents[2] / "shared"


def parse(
    description: str | None, parts: Sequence[str], add_options: Callable[[Any], None] = lambda parser: None
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to see it work")
    parser.add_argument("--all-cores", action="store_true", help="do not confine the run to one core")
    parser.add_argument("--redo", nargs="*", metavar="CELL", help="measure these again; with no names, all")
    parser.add_argument("--results", type=Path, default=records.FOLDER, help="folder of the records")
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks"), help="folder for quick runs")
    add_options(parser)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown parts {sorted(unknown)}: choose from {', '.join(parts)}")
    arguments.parts = arguments.parts or list(parts)
    if not arguments.all_cores:
        use_cores(1)
    return arguments


def use_cores(count: int) -> None:
    """Call before JAX first computes, which is when it sizes its thread pool. Linux only."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])


def in_child(function: Callable, *arguments: Any, module: str, **environment: str) -> Any:
    """Call a function of `module` in a fresh process with no compilation cache. Its result is JSON."""
    program = f"import json, {module} as m; print(json.dumps(m.{function.__name__}(*{arguments!r})))"
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"} | environment
    root = Path(__file__).parents[1]
    output = subprocess.run(
        [sys.executable, "-c", program], cwd=root, env=environment, check=True, stdout=subprocess.PIPE
    )
    return json.loads(output.stdout.splitlines()[-1])


def timed(function: Callable, *arguments: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - began, result


def peak_bytes() -> int:
    """Of this process, so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def cells(function: Callable[..., dict[str, Any]], names: Iterable[Any]) -> dict[str, Callable]:
    """A cell for each name, which is the function's argument."""
    return {str(name): functools.partial(function, name) for name in names}


def long_run(dim: int) -> dict[str, Any]:
    """Keywords for a million draws in a few dimensions, and 128,000 in many. Fine errors need so many."""
    return {"num_draws": 2000 if dim <= 4 else 1000 if dim <= 16 else 500}
