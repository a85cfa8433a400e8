"""The benchmarks' results: a file for each table in `results/`, with a stamp on each cell.

A cell is one row's measurement. It is saved as soon as it finishes, so a run that is stopped loses at most
one.
"""

import argparse
import json
import os
import platform
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

FOLDER = Path(__file__).parent / "results"

Row = dict[str, Any]
Cell = dict[str, Any]
"""Its `row`, and the `commit` and the `machine` that measured it."""


def _git(*arguments: str) -> str:
    try:
        return subprocess.run(
            ["git", *arguments], cwd=FOLDER.parents[1], capture_output=True, text=True
        ).stdout.strip()
    except OSError:
        return ""


def commit() -> str:
    """JAXSCOUT_COMMIT names it for a copy that has no history."""
    if given := os.environ.get("JAXSCOUT_COMMIT"):
        return given
    is_edited = bool(_git("status", "--porcelain", "--", "jaxscout"))
    return (_git("rev-parse", "--short=7", "HEAD") or "unknown") + " with edits" * is_edited


def machine() -> str:
    device, listing = jax.devices()[0].device_kind, Path("/proc/cpuinfo")
    if device == "cpu":
        lines = listing.read_text().splitlines() if listing.exists() else []
        names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
        device = names[0] if names else platform.machine()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    python = ".".join(platform.python_version_tuple()[:2])
    return f"{device}, {cores} core{'s' * (cores != 1)}, Python {python}, JAX {jax.__version__}"


def load(name: str, folder: Path = FOLDER) -> dict[str, Cell]:
    path = folder / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def save(name: str, cells: Mapping[str, Any], folder: Path = FOLDER) -> None:
    """A line for each cell, so that a change shows as such."""
    lines = [
        f"{json.dumps(key)}: {json.dumps(cell, default=lambda x: x.item())}" for key, cell in cells.items()
    ]
    folder.mkdir(parents=True, exist_ok=True)
    partial = folder / f".{name}.partial"
    partial.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    partial.replace(folder / f"{name}.json")


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{float(f'{value:.3g}'):,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"
    return "" if value is None else str(value)


def markdown(rows: Sequence[Row]) -> str:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, ["---"] * len(columns), *([_text(row.get(name)) for name in columns] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def due(arguments: argparse.Namespace, name: str, keys: Sequence[str]) -> list[str]:
    """The cells that have no record, and those that `--redo` names."""
    known = {} if arguments.quick else load(name, arguments.results)
    again = () if arguments.redo is None else arguments.redo or keys
    return [key for key in keys if key not in known or key in again]


def measure(arguments: argparse.Namespace, name: str, cells: Mapping[str, Callable[[], Row]]) -> list[Row]:
    """Run the cells that are `due`, and print and return the table."""
    folder = arguments.output if arguments.quick else arguments.results
    known = {} if arguments.quick else load(name, folder)
    for key in due(arguments, name, list(cells)):
        began, stamp = time.perf_counter(), commit()
        known[key] = {"row": cells[key](), "commit": stamp, "machine": machine()}
        known = {key: known[key] for key in [*cells, *known] if key in known}
        save(name, known, folder)
        print(f"{name}, in {time.perf_counter() - began:.0f} s:", known[key]["row"], flush=True)
    rows = [known[key]["row"] for key in cells]
    print(f"\n{name}\n\n{markdown(rows)}", flush=True)
    return rows
