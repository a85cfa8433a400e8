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


def _ratios(name: str, peer: str) -> records.Row:
    """Of our cost to the peer's, in geometric mean over the problems on which the peer has an answer."""
    ours, theirs = ([row for row in _rows(name) if row["sampler"] == each] for each in ("jaxscout", peer))
    pairs = [pair for pair in zip(ours, theirs, strict=True) if pair[1].get("ESS", 0) >= _LEAST_ESS]
    means = {
        column: np.exp(np.mean([np.log(own[column] / other[column]) for own, other in pairs]))
        for column in ("seconds", "evaluations a draw")
    }
    return {
        "peer": peer,
        "it has an answer on": f"{len(pairs)} of {len(ours)}",
        "our time ÷ its": f"{means['seconds']:.2f}",
        "our evaluations a draw ÷ its": f"{means['evaluations a draw']:.2f}",
    }


def _race_summary() -> list[records.Row]:
    sets = {"answers": "real posteriors", "applied": "hierarchical models"}
    return [{"problems": sets[name]} | _ratios(name, peer) for name in sets for peer in ("nutpie", "NUTS")]


def _right_peers(name: str, peer: str) -> int:
    pairs = [(row[f"{peer}: error"], row[f"{peer}: evidence error"]) for row in _rows(name)]
    return sum(miss is not None and peers.is_right(error, miss) for error, miss in pairs)


FIGURES: dict[str, Callable[[], Any]] = {
    "throughput": lambda: _span(_column("throughput", "ratio, ESS/s")),
    "frontier right": lambda: sum(
        row["right"] == 2 for row in _rows("frontier") if not row["problem"].startswith("black_box")
    ),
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


def table(name: str) -> str:
    if name == "race":
        return f"\n\n{records.markdown(_named_once(_race_summary()))}\n\n"
    if not (cells := list(records.load(name).values())):
        raise KeyError(f"There is no record of the table {name!r}: run its benchmark.")
    rows = _named_once(_rows(name)) if "sampler" in cells[0]["row"] else _rows(name)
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
