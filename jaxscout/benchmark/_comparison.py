"""What `compare` returns."""

import html
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxscout._density.layout import Layout
from jaxscout._numerics.validate import import_extra
from jaxscout._report.summary import html_table, printable, text_table
from jaxscout.base import PyTree
from jaxscout.benchmark._disagreement import Disagreement, disagreement
from jaxscout.benchmark._measuring import Entrant, Run
from jaxscout.benchmark._task import Task
from jaxscout.benchmark._truth import Truth
from jaxscout.diagnostics import true_ess
from jaxscout.plots._cost import error_against_cost
from jaxscout.plots._inputs import given_axes, label, new_axes

_COLUMNS = (
    "compile_seconds",
    "seconds",
    "evaluations",
    "ess",
    "ess_per_second",
    "r_hat",
    "log_evidence",
    "log_evidence_sd",
    "missed_mass",
)
_TRUE_COLUMNS = ("error", "true_ess", "true_ess_per_second", "evidence_error")
_FORMATS = {"r_hat": ".3f", "log_evidence": ".2f", "log_evidence_sd": ".2g", "missed_mass": ".0%"}
_SHOWN_REGIONS = 6


def _plot_accuracy(ax: Any, rows: Mapping[str, dict[str, Any]]) -> None:
    is_true = all("true_ess" in row for row in rows.values())
    sizes = {name: min(row["true_ess" if is_true else "ess"], 1e12) for name, row in rows.items()}
    remarks = {
        name: f", missed {row['missed_mass']:.0%}" * (row["missed_mass"] > 0) for name, row in rows.items()
    }
    error_against_cost(
        {name + remarks[name]: (row["seconds"], sizes[name] ** -0.5) for name, row in rows.items()}, ax=ax
    )
    ax.set_xlabel("seconds for one run, once compiled")
    ax.set_ylabel("true standardised error" if is_true else "error that its own ESS claims")
    ax.set_title(
        "Lower left is better" if is_true else "No reference: a missed mode does not show here",
        fontsize="medium",
    )


def _plot_regions(ax: Any, regions: Mapping[str, dict[str, np.ndarray]]) -> None:
    for place, by_sampler in enumerate(regions.values()):
        height = 0.8 / len(by_sampler)
        for number, shares in enumerate(by_sampler.values()):
            y = place - 0.4 + height * (number + 0.5)
            ax.barh(y, shares.mean(), 0.9 * height, color=f"C{number}", alpha=0.6)
            ax.plot(shares, np.full(len(shares), y), "o", color=f"C{number}", markersize=3.5, clip_on=False)
    ax.set_yticks(
        range(len(regions)), [textwrap.fill(label(region), 26) for region in regions], fontsize="small"
    )
    ax.set(xlim=(0, None), ylim=(len(regions) - 0.5, -0.5), xlabel="share of draws; a dot for each run")
    ax.set_title("Where the runs differ", fontsize="medium")


def plot_comparison(
    rows: Mapping[str, dict[str, Any]], regions: Mapping[str, dict[str, np.ndarray]], axes: Any
) -> np.ndarray:
    if not (ran := {name: row for name, row in rows.items() if not row["failure"]}):
        raise ValueError(
            "Every sampler failed, so there is nothing to plot. Print the comparison to see why."
        )
    left, right = axes = given_axes(new_axes(1, 2, (11, 4.2)) if axes is None else axes, (2,))
    _plot_accuracy(left, ran)
    if regions:
        _plot_regions(right, regions)
    else:
        right.text(0.5, 0.5, "No region tells the runs apart", ha="center", transform=right.transAxes)
        right.set_axis_off()
    return axes


def _formatted(column: str, value: float) -> str:
    if np.isnan(value):
        return "-"
    if column in _FORMATS:
        return format(value, _FORMATS[column])
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _of_run(run: Run) -> dict[str, Any]:
    fields = ("seconds", "compile_seconds", "evaluations", "ess", "r_hat", "log_evidence", "warnings")
    error = {} if run.errors is None else {"error": float(np.abs(run.errors).max())}
    return {field: getattr(run, field) for field in fields} | error


def _numbers(runs: list[Run], truth: Truth | None) -> dict[str, float]:
    first, *later = runs
    seconds = np.mean([run.seconds for run in later]) if later else first.seconds - first.compile_seconds
    ess, evidences = np.median([run.ess for run in runs]), np.array([run.log_evidence for run in runs])
    row = {
        "compile_seconds": first.compile_seconds,
        "seconds": seconds,
        "evaluations": np.mean([run.evaluations for run in runs]),
        "ess": ess,
        "ess_per_second": ess / seconds,
        "r_hat": np.max([run.r_hat for run in runs]),
        "log_evidence": evidences.mean(),
        "log_evidence_sd": evidences.std(ddof=1) if later else np.nan,
    }
    if truth is not None:
        errors = np.array([run.errors for run in runs])
        row |= {
            "error": np.abs(errors).max(axis=1).mean(),
            "true_ess": (size := true_ess(errors) if errors.any() else np.inf),
            "true_ess_per_second": size / seconds,
            "evidence_error": np.sqrt(np.mean((evidences - truth.log_evidence) ** 2)),
        }
    return {column: float(value) for column, value in row.items()}


class Comparison(Mapping[str, dict[str, Any]]):
    """A mapping from each sampler's name to its row. It prints as a table, with its findings below.

    A row has `compile_seconds` for the first run, and `seconds` for the mean later one; `evaluations`; the
    least `ess`, bulk or tail, and `ess_per_second`; the worst `r_hat`; `log_evidence` and its spread between
    runs, `log_evidence_sd`; the `missed_mass` that another sampler found; and `failure`, `warnings` and
    `settings`. With a reference it also has the worst standardised `error`, `true_ess`, `true_ess_per_second`
    and `evidence_error`. A number that a sampler does not give is NaN.

    Attributes:
        findings: sentences on where the samplers disagree; empty if they do not.
        regions: for each region in which runs differ, each sampler's share of draws there, run by run.
        runs: for each sampler, the numbers of each run.
        draws: for each sampler, 2,000 draws of each run, with leading axes (run, draw).
    """

    def __init__(
        self, entrants: Mapping[str, Entrant], task: Task, truth: Truth | None, absent: list[str]
    ) -> None:
        ran = {name: entrant.runs for name, entrant in entrants.items() if entrant.runs}
        found = disagreement(ran, task.names) if ran else Disagreement([], {}, {}, [])
        self._source, self._absent = truth and truth.source, absent
        self._columns = _COLUMNS + (_TRUE_COLUMNS if truth else ())
        self._rows = {
            name: dict.fromkeys(self._columns, np.nan)
            | (_numbers(entrant.runs, truth) if entrant.runs else {})
            | {
                "missed_mass": found.missed[name] if name in ran and len(ran) > 1 else np.nan,
                "failure": entrant.failure,
                "warnings": [sentence for run in entrant.runs for sentence in run.warnings],
                "settings": entrant.settings,
            }
            for name, entrant in entrants.items()
        }
        self.findings = found.findings
        spreads = (
            np.ptp(np.concatenate([*found.shares.values()]), axis=0)
            if len(found.regions) > 1
            else np.empty(0)
        )
        self.regions: dict[str, dict[str, np.ndarray]] = {
            found.regions[index]: {name: shares[:, index] for name, shares in found.shares.items()}
            for index in np.argsort(-spreads, kind="stable")
        }
        self.runs = {name: [*map(_of_run, entrant.runs)] for name, entrant in entrants.items()}
        self.draws: dict[str, PyTree] = {
            name: Layout.of(task.variables).unflatten(np.stack([run.rows for run in runs]))
            for name, runs in ran.items()
        }

    def __getitem__(self, name: str) -> dict[str, Any]:
        return self._rows[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` with a row for each sampler, indexed by its name."""
        frame = import_extra("pandas", extra="bench").DataFrame.from_dict(self._rows, orient="index")
        return frame.rename_axis("sampler")

    def plot(self, *, axes: Any = None) -> np.ndarray:
        """Two panels: accuracy against time, and each run's share of the regions in which runs differ."""
        return plot_comparison(self._rows, dict(list(self.regions.items())[:_SHOWN_REGIONS]), axes)

    def _cells(self) -> list[list[str]]:
        columns = [name for name in self._columns if not all(np.isnan(row[name]) for row in self.values())]
        body = [
            [
                printable(name) + " (failed)" * bool(row["failure"]),
                *(_formatted(column, row[column]) for column in columns),
            ]
            for name, row in self.items()
        ]
        return [["", *columns], *body]

    def _region_cells(self) -> list[list[str]]:
        def span(shares: np.ndarray) -> str:
            return " to ".join(dict.fromkeys(f"{share:.0%}" for share in (shares.min(), shares.max())))

        shown = list(self.regions.items())[:_SHOWN_REGIONS]
        body = [[printable(region), *map(span, shares.values())] for region, shares in shown]
        return [["share of draws, by run", *map(printable, self.draws)], *body]

    def _verdict(self) -> list[str]:
        if self._source:
            lines = [f"Errors are against {self._source}."]
        else:
            lines = [
                "There is no reference, so the true errors are unknown. ESS and R-hat cannot see a missed"
                " mode."
            ]
        if len(self.draws) > 1 and not self.findings:
            lines.append("No clear disagreement was found, though all may have missed the same mass.")
        return lines + self.findings

    def _notes(self) -> list[str]:
        lines = [f"{name} failed: {row['failure']}" for name, row in self.items() if row["failure"]]
        for name, runs in self.runs.items():
            if warned := [run["warnings"][0] for run in runs if run["warnings"]]:
                lines.append(f"{name} warned in {len(warned)} of {len(runs)} runs: {warned[0]}")
        if self._absent:
            lines.append(
                f"Left out, since they are not installed: {', '.join(self._absent)}. The extra `bench` has"
                " them."
            )
        return lines + [f"{name} is {row['settings']}." for name, row in self.items() if row["settings"]]

    def __repr__(self) -> str:
        verdict, notes = ("\n".join(map(printable, lines)) for lines in (self._verdict(), self._notes()))
        regions = [text_table(self._region_cells())] if self.findings else []
        return "\n\n".join([text_table(self._cells()), verdict, *regions, notes])

    def _repr_html_(self) -> str:
        verdict = "".join(f"<p><b>{html.escape(line)}</b></p>" for line in self._verdict())
        notes = "".join(f"<li>{html.escape(line)}</li>" for line in self._notes())
        regions = html_table(self._region_cells()) if self.findings else ""
        return f"<div>{html_table(self._cells())}{verdict}{regions}<ul>{notes}</ul></div>"
