"""Write the manual's tables and the README's headline numbers from the records in `results/`.

A page marks each as ``<!-- table: NAME -->`` or ``<!-- figure: NAME -->``, up to the next ``<!-- end -->``.
"""

import functools
import itertools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import peers, records

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# Below this ESS a peer has no answer, and a ratio to its cost says little.
_LEAST_ESS = 100


def _rows(name: str) -> list[records.Row]:
    return [cell["row"] for cell in records.load(name).values()]


def _column(name: str, column: str) -> np.ndarray:
    return np.array([row[column] for row in _rows(name)])


def _span(values: np.ndarray) -> str:
    return " to ".join(f"{float(f'{value:.2g}'):.0f}" for value in (values.min(), values.max()))


def _races(peer: str) -> list[tuple[records.Row, records.Row]]:
    """Our row and the peer's, for each real posterior and applied model on which the peer has an answer."""
    cells = records.load("answers") | records.load("applied")
    return [
        (cells[key.removesuffix(peer) + "jaxscout"]["row"], cell["row"])
        for key, cell in cells.items()
        if key.endswith(peer) and cell["row"].get("ESS", 0) >= _LEAST_ESS
    ]


def _ratio(column: str, peer: str) -> str:
    """In geometric mean."""
    return f"{np.exp(np.mean([np.log(ours[column] / theirs[column]) for ours, theirs in _races(peer)])):.2f}"


def _right_peers(name: str, peer: str) -> int:
    pairs = [(row[f"{peer}: error"], row[f"{peer}: evidence error"]) for row in _rows(name)]
    return sum(miss is not None and peers.is_right(error, miss) for error, miss in pairs)


FIGURES: dict[str, Callable[[], Any]] = {
    **{
        f"{column}, to {peer}": functools.partial(_ratio, column, peer)
        for column in ("seconds", "evaluations a draw")
        for peer in ("nutpie", "NUTS")
    },
    "nutpie answers": lambda: len(_races("nutpie")),
    "NUTS answers": lambda: len(_races("NUTS")),
    "throughput": lambda: _span(_column("throughput", "ratio, ESS/s")),
    "frontier right": lambda: sum(
        row["right"] == 2 for row in _rows("frontier") if not row["problem"].startswith("black_box")
    ),
    "frontier SMC right": lambda: _right_peers("frontier_peers", "SMC"),
    "field right": lambda: int(np.sum(_column("field", "right") == 3)),
    "SMC right": lambda: _right_peers("field_peers", "SMC"),
    "nested right": lambda: _right_peers("field_peers", "nested"),
}


def table(name: str) -> str:
    if not (cells := list(records.load(name).values())):
        raise KeyError(f"There is no record of the table {name!r}: run its benchmark.")
    rows = _rows(name)
    # Rows of one problem name it once.
    first = next(iter(rows[0]))
    if "sampler" in rows[0]:
        rows = rows[:1] + [
            row | {first: None} if row[first] == above[first] else row
            for above, row in itertools.pairwise(rows)
        ]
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
