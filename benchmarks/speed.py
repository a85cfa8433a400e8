"""The default sampler against its peers, in one run on the same densities and cores."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from benchmarks import common, posteriors, samplers
from benchmarks.compare import SAMPLERS, TINY_SAMPLERS, compare, plot
from benchmarks.suite import PAPER, SUITE
from jaxscout import diagnostics, targets

WIDER = (
    "gaussian_mixture_8",
    "gaussian_mixture_32",
    "banana_mixture_2",
    "plane_of_modes",
    "ring",
    "funnel_10",
    "student_t_4",
)


def _versus_best(rows: list[dict[str, Any]]) -> dict[str, Any]:
    ours, *peers = rows
    ratios = {
        f"ratio, {unit}": ours[unit] / max(peer[unit] for peer in peers)
        for unit in ("ESS/s", "ESS/evaluation")
    }
    return {
        "target": ours["target"],
        **{row["sampler"]: row["ESS/s"] for row in rows},
        **ratios,
        "jaxscout seconds": ours["seconds"],
    }


def true_ess_part(part: str, names: tuple[str, ...], folder: Path, quick: bool) -> None:
    results = []
    for name in names[:1] if quick else names:
        target = dataclasses.replace(SUITE[name](0), name=name)
        # Nested sampling takes minutes for each run in 32 dimensions.
        makers = {key: make for key, make in SAMPLERS.items() if key != "nested" or target.dim <= 16}
        results.append(
            compare(target, TINY_SAMPLERS, 2, 2**16)
            if quick
            else compare(target, makers, 16, 2**24 if target.dim <= 4 else 2**22)
        )
    common.publish(folder, f"{part}_runs", [row for rows in results for row in rows])
    ratios = [_versus_best(rows) for rows in results]
    mean = float(np.exp(np.mean([np.log(row["ratio, ESS/s"]) for row in ratios])))
    common.publish(folder, part, [*ratios, {"target": "geometric mean", "ratio, ESS/s": mean}])

    figure = Figure(figsize=(10, 3.5 * -(-len(results) // 2)), layout="constrained")
    for index, rows in enumerate(results):
        plot(rows, figure.add_subplot(-(-len(results) // 2), 2, index + 1))
    figure.savefig(folder / f"{part}.png", dpi=90)


def first_call(sampler: str, name: str) -> float:
    target = SUITE[name](0)
    jax.block_until_ready(jax.numpy.zeros(1))
    return common.timed(SAMPLERS[sampler](target.logdensity_fn, target.dim), 0)[0]


def first_call_row(name: str) -> dict[str, Any]:
    """Each call is in a fresh process, since jaxscout's stages are partly shared between targets."""
    pairs = [
        [
            common.in_child(first_call, s, name, module="benchmarks.speed")
            for s in ("jaxscout", "tempered SMC")
        ]
        for _ in range(5)
    ]
    ours, theirs = np.min(pairs, axis=0).tolist()
    return {"target": name, "jaxscout": ours, "tempered SMC": theirs, "ratio": ours / theirs}


def _bulk_ess_per_second(run: samplers.Runner) -> float:
    run(0)
    timings = [common.timed(run, seed) for seed in range(1, 4)]
    return float(
        np.median(
            [np.nan_to_num(diagnostics.ess_bulk(draws.points)).min() / seconds for seconds, draws in timings]
        )
    )


def nuts_row(target: targets.Target) -> dict[str, Any]:
    """NUTS runs four chains one after another, which on one core beats vectorising them."""
    row = {"jaxscout": _bulk_ess_per_second(samplers.default_sample(target.logdensity_fn, target.dim))}
    for metric in ("diagonal", "dense", "low_rank"):
        run = samplers.nuts(
            target.logdensity_fn, target.dim, metric, 4, 1000, 4000, 0.8, 10, 2.0, vectorised=False
        )
        row[f"NUTS {metric}"] = _bulk_ess_per_second(run)
    ours, *theirs = row.values()
    return {"posterior": target.name, **row, "ratio": ours / max(theirs)}


def main() -> None:
    arguments = common.parse(__doc__, ["paper", "wider", "first_call", "nuts"])
    parts, folder = ["paper"] if arguments.quick else arguments.parts, arguments.output
    for part, names in (("paper", PAPER), ("wider", WIDER)):
        if part in parts:
            true_ess_part(part, names, folder, arguments.quick)
    if "first_call" in parts:
        common.publish(folder, "first_call", [first_call_row(name) for name in PAPER])
    if "nuts" in parts:
        cases = [posteriors.load(name).target for name in posteriors.available()]
        common.publish(folder, "nuts", [nuts_row(target) for target in [*cases, targets.horseshoe()]])


if __name__ == "__main__":
    main()
