"""Write the manual's tables and the README's headline numbers from the records in `results/`.

A page marks each as ``<!-- table: NAME -->`` or ``<!-- figure: NAME -->``, up to the next ``<!-- end -->``.
"""

import itertools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import peers, records
from benchmarks.posteriordb import tables

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def _rows(name: str) -> list[records.Row]:
    return [cell["row"] for cell in records.load(name).values()]


def _column(name: str, column: str) -> np.ndarray:
    return np.array([row[column] for row in _rows(name)])


def _span(values: np.ndarray) -> str:
    return " to ".join(f"{float(f'{value:.2g}'):.0f}" for value in (values.min(), values.max()))


def _right_peers(name: str, peer: str) -> int:
    pairs = [(row[f"{peer}: error"], row[f"{peer}: evidence error"]) for row in _rows(name)]
    return sum(miss is not None and peers.is_right(error, miss) for error, miss in pairs)


FIGURES: dict[str, Callable[[], Any]] = {
    "throughput": lambda: _span(_column("throughput", "ratio, ESS/s")),
    "frontier right": lambda: sum(
        row["right"] == 2 for row in _rows("frontier") if not row["problem"].startswith("black_box")
    ),
    "frontier warned": lambda: int(_column("frontier", "warned").sum()),
    "posteriordb warned": lambda: sum(bool(row.get("warned")) for row in _rows("posteriordb_jaxscout")),
    "annealing passed": lambda: tables.num_annealed("passed"),
    "annealing left out": lambda: tables.num_annealed("too costly"),
    "frontier SMC right": lambda: _right_peers("frontier_peers", "SMC"),
    "field right": lambda: int(np.sum(_column("field", "right") == 3)),
    "SMC right": lambda: _right_peers("field_peers", "SMC"),
    "nested right": lambda: _right_peers("field_peers", "nested"),
}


def _named_once(rows: list[records.Row]) -> list[records.Row]:
    """The rows of one problem's samplers name it once."""
    first = next(iter(rows[0]))
    return rows[:1] + [
        row | {first: None} if row[first] == above[first] else row for above, row in itertools.pairwise(rows)
    ]


def _gpu_models() -> list[records.Row]:
    """An unfinished cell has only its key to say what it was."""
    rows = []
    for key, cell in records.load("gpu_models").items():
        (_, dtype, sampler, *model, size), row = key.split(), cell["row"]
        name = f"{model[0]}, {int(size):,}" if model else f"mixtures, {int(size):,} sets"
        rows.append({"model": name, "dtype": dtype, "sampler": sampler, "seconds": row.get("failure")} | row)
    return [{column: row[column] for column in row if column not in ("cell", "failure")} for row in rows]


def table(name: str) -> str:
    if name == "posteriordb summary":
        return f"\n\n{records.markdown(tables.summary())}\n\n"
    if name == "posteriordb":
        cells = [cell for sampler in ("jaxscout", *tables.PEERS) for cell in tables.cells(sampler).values()]
        rows = tables.by_posterior()
    elif cells := list(records.load(name).values()):
        rows = _gpu_models() if name == "gpu_models" else _rows(name)
        rows = _named_once(rows) if "sampler" in rows[0] else rows
    else:
        raise KeyError(f"There is no record of the table {name!r}: run its benchmark.")
    commits, machines = (
        list(dict.fromkeys(cell[field] for cell in cells)) for field in ("commit", "machine")
    )
    stamp = f"Commit{'s' * (len(commits) > 1)} {', '.join(commits)}; {' or '.join(machines)}."
    return f"\n\n{records.markdown(rows)}\n\n*{stamp}*\n\n"


def written(text: str) -> str:
    """A page with its marks filled in."""

    def fill(mark: re.Match) -> str:
        kind, name = mark.groups()
        return f"<!-- {kind}: {name} -->{table(name) if kind == 'table' else FIGURES[name]()}<!-- end -->"

    return re.sub(r"<!-- (table|figure): (.+?) -->.*?<!-- end -->", fill, text, flags=re.DOTALL)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(written(page.read_text()))
