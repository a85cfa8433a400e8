"""What `sample_many` returns."""

import html
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, overload

import jax
import numpy as np

from jaxscout._report.arviz import joined_arviz
from jaxscout._report.checks.verdict import INCONCLUSIVE
from jaxscout._report.result import Result
from jaxscout._report.summary import Summary, printable, scalar_columns, whole_angle
from jaxscout._storage import records
from jaxscout._storage.schema import Record
from jaxscout.diagnostics import ess_bulk, rhat

_SHOWN_SETS, _SHOWN_PARAMETERS = 10, 3


def as_record(result: Result, is_alone: bool) -> Record:
    return result._as_record() | {"alone": np.bool_(is_alone)}


def listed(numbers: Sequence[int]) -> str:
    return ", ".join([*map(str, numbers[:_SHOWN_SETS]), *["..."] * (len(numbers) > _SHOWN_SETS)])


def _row(result: Result, most_parameters: int | None) -> dict[str, float]:
    def extreme(statistic: Any, choose: Any) -> float:
        return float(choose([choose(leaf) for leaf in jax.tree.leaves(statistic(result.draws))]))

    row: dict[str, float] = {
        "num_warnings": len(result.warnings),
        "num_modes": len(result.modes or []),
        "log_evidence": np.nan if result.log_evidence is None else result.log_evidence,
        "log_evidence_se": np.nan if result.log_evidence_se is None else result.log_evidence_se,
        "ess_bulk": extreme(ess_bulk, np.min),
        "r_hat": extreme(rhat, np.max),
        "num_evaluations": result.num_evaluations,
    }
    for name, chains in list(scalar_columns(result.draws))[:most_parameters]:
        chains = whole_angle(chains, result._angles.get(name))
        row |= {f"{name} mean": float(chains.mean(dtype=float)), f"{name} sd": float(chains.std(dtype=float))}
    return row


class Results(Sequence[Result]):
    """One `Result` for each data set, in their order.

    Attributes:
        ran_alone: (sets,) booleans: which had a run of `sample` to themselves.
    """

    def __init__(self, results: Iterable[Result], ran_alone: Iterable[bool]) -> None:
        self._results, self.ran_alone = list(results), np.array(list(ran_alone), bool)

    def __len__(self) -> int:
        return len(self._results)

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> "Results": ...
    def __getitem__(self, index: int | slice) -> "Result | Results":
        if isinstance(index, slice):
            return Results(self._results[index], self.ran_alone[index])
        return self._results[index]

    @property
    def doubtful(self) -> list[int]:
        """The numbers of the sets that have warnings."""
        return [index for index, result in enumerate(self) if result.warnings]

    def summary(self) -> Summary:
        """A row for each set: its warnings, modes and evidence, its least ESS and largest R-hat, its cost,
        and each parameter's mean and standard deviation.
        """
        return Summary({index: _row(result, None) for index, result in enumerate(self)})

    def to_pandas(self) -> Any:
        """The `summary` as a `pandas.DataFrame`, with each set's `warnings` in a last column."""
        return self.summary().to_pandas().assign(warnings=[result.warnings for result in self])

    def to_arviz(self, log_likelihood: bool = False) -> Any:
        """As `Result.to_arviz`, with a further dimension "data_set".

        The sets must share their axes there, so each is thinned evenly to the fewest chains and draws of any.
        NaN fills in for a set that could not be sampled, and beyond the end of a shorter variable.
        """
        sampled = {
            index: result for index, result in enumerate(self) if result.checks != {"all": INCONCLUSIVE}
        }
        if not sampled:
            raise ValueError("No data set was sampled: see each one's `warnings`.")
        return joined_arviz(
            {index: one.to_arviz(log_likelihood) for index, one in sampled.items()}, len(self)
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write them all to one file, as `Result.save` writes one."""
        records.save(Path(path), map(as_record, self, self.ran_alone))

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Results":
        """Read what `save` wrote."""
        results, ran_alone = [], []
        for record in records.read(Path(path)):
            if "alone" not in record:
                remedy = (
                    "open it with `Result.load`" if "result" in record else "repeat the call that made it"
                )
                raise ValueError(f"{str(path)!r} was not saved by `Results.save`: {remedy}.")
            results.append(Result._from_record(record))
            ran_alone.append(record["alone"])
        return cls(results, ran_alone)

    def _parts(self) -> tuple[str, Summary, list[str]]:
        total = sum(result.num_evaluations for result in self)
        heading = (
            f"{len(self):,} data sets, of which {self.ran_alone.sum():,} ran alone; {total:,} evaluations"
        )
        table = Summary(
            {index: _row(result, _SHOWN_PARAMETERS) for index, result in enumerate(self[:_SHOWN_SETS])}
        )
        notes = [f"... and {len(self) - _SHOWN_SETS:,} more in summary()"] * (len(self) > _SHOWN_SETS)
        if doubtful := self.doubtful:
            notes.append(f"sets with warnings: {listed(doubtful)}")
            notes.append(f"Warning for set {doubtful[0]}: {printable(self[doubtful[0]].warnings[0])}")
        return heading, table, notes

    def __repr__(self) -> str:
        heading, table, notes = self._parts()
        return "\n".join([heading, repr(table), *notes])

    def _repr_html_(self) -> str:
        heading, table, notes = self._parts()
        first, *rest = (f"<p>{html.escape(line)}</p>" for line in [heading, *notes])
        return f"<div>{first}{table._repr_html_()}{''.join(rest)}</div>"
