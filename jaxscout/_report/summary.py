"""The table of a result's parameters, as text and as HTML."""

import html
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxscout._density.layout import element_names, named_leaves
from jaxscout._numerics.validate import import_extra
from jaxscout._plan.checks import MIN_DRAWS
from jaxscout.base import PyTree
from jaxscout.diagnostics import ess_bulk, ess_tail, mcse_mean, rhat

_NUM_SECTORS = 36
_FORMATS = {
    "ess_bulk": ".0f",
    "ess_tail": ".0f",
    "r_hat": ".3f",
    "mcse_mean": ".2g",
    "log_evidence": ".2f",
    "log_evidence_se": ".2g",
    "num_evaluations": ",d",
}


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def _formatted(row: dict[str, float], column: str) -> str:
    """A location gets enough digits to show two of its standard deviation's."""
    with np.errstate(all="ignore"):
        ratio = np.abs(np.divide(row[column], row.get("sd", np.nan)))
    digits = int(np.clip(np.ceil(np.log10(ratio)) + 2, 4, 17)) if 0 < ratio < np.inf else 4
    return format(row[column], _FORMATS.get(column, f".{digits}g"))


def text_table(cells: list[list[str]]) -> str:
    """The first row and the first column are headings."""
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = ("  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in cells)
    return "\n".join(map(str.rstrip, lines))


def html_table(cells: list[list[str]]) -> str:
    def line(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    rows = "".join(line(row, "td") for row in cells[1:])
    return f"<table><thead>{line(cells[0], 'th')}</thead><tbody>{rows}</tbody></table>"


class Summary(Mapping[Any, dict[str, float]]):
    """A mapping from a parameter's name, or a data set's number, to its row. It prints as a table."""

    def __init__(self, rows: dict[Any, dict[str, float]]) -> None:
        self._rows = rows

    def __getitem__(self, name: Any) -> dict[str, float]:
        return self._rows[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` with a row for each parameter, indexed as ``"mu[0]"``."""
        return import_extra("pandas", extra="arviz").DataFrame.from_dict(self._rows, orient="index")

    def _cells(self) -> list[list[str]]:
        columns = list(next(iter(self._rows.values()), {}))
        body = [[printable(str(name)), *(_formatted(row, c) for c in columns)] for name, row in self.items()]
        return [["", *columns], *body]

    def __repr__(self) -> str:
        return text_table(self._cells())

    def _repr_html_(self) -> str:
        return html_table(self._cells())


def scalar_columns(draws: PyTree) -> Iterator[tuple[str, np.ndarray]]:
    """Each scalar parameter's name and its (chain, draw) array."""
    columns = (
        leaf[:, :, *index] for leaf in named_leaves(draws).values() for index in np.ndindex(leaf.shape[2:])
    )
    return zip(element_names(draws, num_leading=2), columns, strict=True)


def turned(values: Any, window: tuple[float, float] | None) -> Any:
    """An angle within the one period that is its `window`. With no window, the values are no angles."""
    return values if window is None else window[0] + (values - window[0]) % (window[1] - window[0])


def window_of(values: np.ndarray, bounds: tuple[float, float] | None) -> tuple[float, float] | None:
    """One period whose ends lie where an angle's draws are sparsest, if its own `bounds` cut their mass."""
    if bounds is None or not np.isfinite(values).all():
        return None
    period, lags = bounds[1] - bounds[0], np.arange(_NUM_SECTORS)
    counts = np.histogram(turned(values, bounds), _NUM_SECTORS, bounds)[0]
    # The heavy tail of this weighting finds the middle of an empty arc.
    crowding = 1 / (1.02 - np.cos(2 * np.pi * (lags[:, None] - lags - 0.5) / _NUM_SECTORS)) @ counts
    is_cut = counts[[0, -1]].min() > 0 and crowding[0] > 2 * crowding.min()
    start = bounds[0] + is_cut * period * crowding.argmin() / _NUM_SECTORS
    start -= period * (turned(values, (start, start + period)).mean() >= bounds[1])
    return start, start + period


def whole_angle(values: np.ndarray, bounds: tuple[float, float] | None) -> np.ndarray:
    """With no mode cut in two by the seam, if the values have the `bounds` of an angle."""
    return turned(values, window_of(values, bounds))


def summary_row(chains: np.ndarray) -> dict[str, float]:
    chains = np.asarray(chains, float)
    low, high = np.quantile(chains, [0.05, 0.95])
    row = {
        "mean": chains.mean(),
        "sd": chains.std(ddof=1) if chains.size > 1 else np.nan,
        "5%": low,
        "95%": high,
    }
    row |= {
        "mcse_mean": mcse_mean(chains),
        "ess_bulk": ess_bulk(chains),
        "ess_tail": ess_tail(chains),
        "r_hat": rhat(chains),
    }
    return {name: float(value) for name, value in row.items()}


def _as_chains(values: np.ndarray, num_chains: int) -> np.ndarray:
    """Draws that were picked out chain by chain, cut again into stretches of one length."""
    count = int(np.clip(len(values) // MIN_DRAWS, 1, num_chains))
    return values[: len(values) // count * count].reshape(count, -1)


def summarise(draws: PyTree, angles: Mapping[str, Any], chosen: np.ndarray | None = None) -> Summary:
    """`angles` has the bounds of each element that is one. `chosen` (chain, draw) picks some of the draws."""
    rows = {}
    for name, chains in scalar_columns(draws):
        own = chains if chosen is None else _as_chains(chains[chosen], len(chains))
        rows[name] = summary_row(whole_angle(own, angles.get(name)))
    return Summary(rows)
