"""What the benchmarks share: arguments, one core, child processes, timing and output."""

import argparse
import json
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax


def parse(description: str | None, parts: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to see it work")
    parser.add_argument("--all-cores", action="store_true", help="do not confine the run to one core")
    parser.add_argument(
        "--output", type=Path, default=Path("build/benchmarks"), help="folder for JSON and plots"
    )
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


def best_time(function: Callable, *arguments: Any, repeats: int = 3) -> float:
    """The least of a few calls, after one that compiles."""
    return min([timed(function, *arguments)[0] for _ in range(repeats + 1)][1:])


def peak_bytes() -> int:
    """Of this process, so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{float(f'{value:.3g}'):,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"
    return "" if value is None else str(value)


def table(rows: Sequence[dict[str, Any]]) -> str:
    """Rows as a Markdown table."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, ["---"] * len(columns), *([_cell(row.get(name)) for name in columns] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def publish(folder: Path, name: str, rows: Sequence[dict[str, Any]]) -> None:
    """Print the rows, and write them as JSON with a description of the machine."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    machine = {
        "device": jax.devices()[0].device_kind,
        "cores": cores,
        "python": platform.python_version(),
        "jax": jax.__version__,
    }
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.json").write_text(
        json.dumps({"machine": machine, "rows": rows}, indent=1, default=float)
    )
    print(f"\n{name} {machine}\n\n{table(rows)}", flush=True)
