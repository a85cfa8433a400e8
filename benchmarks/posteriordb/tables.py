"""The manual's two tables of the posteriordb cells."""

import numpy as np

from benchmarks import records

# A run has an answer if it reaches this ESS and R-hat, and no reference shows it wrong.
LEAST_ESS, MOST_RHAT = 400, 1.05
PEERS = {"nutpie": "nutpie", "low_rank": "nutpie, low rank"}


def cells(sampler: str) -> dict[str, records.Cell]:
    return records.load(f"posteriordb_{sampler}")


def median(runs: list[records.Row]) -> records.Row:
    """The run whose draws have the median cost, with the median time. An unfinished one is dearest in both.

    The row is wrong if any run is, warns if any does, and keeps all of the `runs`.
    """
    ordered = sorted(runs, key=lambda run: run.get("evaluations", np.inf) / run.get("ESS", 1))
    if "failure" in (row := ordered[len(runs) // 2] | {"runs": runs}):
        return row
    row["seconds"] = float(np.median([run.get("seconds", np.inf) for run in runs]))
    row["warned"] = max(run.get("warned", "") for run in runs)
    return row | ({"right": all(run.get("right", True) for run in runs)} if "right" in row else {})


def _answers(sampler: str) -> dict[str, records.Row]:
    rows = {name: cell["row"] for name, cell in cells(sampler).items() if "failure" not in cell["row"]}
    return {
        name: row
        for name, row in rows.items()
        if row["ESS"] >= LEAST_ESS and row["R-hat"] <= MOST_RHAT and row.get("right", True)
    }


def num_annealed(outcome: str) -> int:
    """The finished runs whose check by annealing ended in words that begin with `outcome`."""
    return sum(cell["row"].get("annealing", "").startswith(outcome) for cell in cells("jaxscout").values())


def _costs(row: records.Row) -> np.ndarray:
    """The seconds, and the seconds and evaluations of a draw. Each is its own median over the row's runs."""
    costs = [
        [np.inf] * 3
        if "failure" in run
        else [run["seconds"], run["seconds"] / run["ESS"], run["evaluations"] / run["ESS"]]
        for run in row.get("runs", [row])
    ]
    return np.median(costs, axis=0)


def summary() -> list[records.Row]:
    """Our cost over the peer's, in geometric mean over the posteriors on which both have an answer."""
    ours, count = _answers("jaxscout"), len(cells("jaxscout"))
    rows: list[records.Row] = [{"sampler": "jaxscout", "has an answer on": f"{len(ours)} of {count}"}]
    for sampler, title in PEERS.items():
        theirs = _answers(sampler)
        pairs = [(ours[name], theirs[name]) for name in ours if name in theirs]
        seconds, seconds_a_draw, evaluations_a_draw = np.exp(
            np.mean([np.log(_costs(own) / _costs(other)) for own, other in pairs], axis=0)
        )
        rows.append(
            {
                "sampler": title,
                "has an answer on": f"{len(theirs)} of {len(cells(sampler))}",
                "our time ÷ its": f"{seconds:.2f}",
                "our time a draw ÷ its": f"{seconds_a_draw:.2f}",
                "our evaluations a draw ÷ its": f"{evaluations_a_draw:.2f}",
            }
        )
    return rows


def _columns(title: str, row: records.Row, has_answer: bool) -> records.Row:
    if "failure" in row:
        return {f"{title}: seconds": row["failure"].split()[0].rstrip(":"), f"{title}: a draw": None}
    no_answer = "wrong" if row.get("right") is False else f"ESS {row['ESS']:.0f}"
    return {
        f"{title}: seconds": row["seconds"],
        f"{title}: a draw": row["evaluations"] / row["ESS"] if has_answer else no_answer,
    }


def by_posterior() -> list[records.Row]:
    rows: dict[str, records.Row] = {name: {"posterior": name} for name in sorted(cells("jaxscout"))}
    for sampler, title in ({"jaxscout": "jaxscout"} | PEERS).items():
        answers = _answers(sampler)
        for name, cell in cells(sampler).items():
            rows.setdefault(name, {"posterior": name}).update(_columns(title, cell["row"], name in answers))
    return list(rows.values())
