"""The default beside compiled nutpie, in both of its metrics, on the same library of each Stan program.

Each run has a fresh process and a limit of CPU time. One that is unfinished, or crashes, is recorded as such.
The default runs with three seeds, and its cell is their median.
"""

import argparse
import functools
import resource
import signal
import subprocess
from collections.abc import Callable
from typing import Any

import jaxscout
from benchmarks import common, posteriordb, records
from benchmarks.posteriordb import references, tables
from jaxscout import benchmark
from jaxscout.benchmark._sampler import Sampler

TARGET_ESS, MAX_SECONDS, NUM_SEEDS = 1000, 600, 3
_ANNEALING = "second opinion"
SAMPLERS = {
    "jaxscout": benchmark.method(target_ess=TARGET_ESS),
    "nutpie": benchmark.nutpie(),
    "low_rank": benchmark.nutpie(low_rank=True),
}


def _noting_annealing(sampler: Sampler, notes: records.Row) -> Sampler:
    """The same sampler, which also notes how its check for missed modes ended."""

    def prepare(task: Any) -> Any:
        prepared = sampler.prepare(task)

        def finish(result: Any) -> Any:
            if isinstance(result, jaxscout.Result):
                reason = (result._reasons or {}).get(_ANNEALING)
                notes["annealing"] = reason or result.checks.get(_ANNEALING)
            return prepared.finish(result)

        return prepared._replace(finish=finish)

    return sampler._replace(prepare=prepare)


def _race(name: str, sampler: str, seed: int) -> records.Row:
    posterior, reference = posteriordb.load(name), references.find(name)
    notes: records.Row = {}
    comparison = benchmark.compare(
        posterior.model,
        samplers={sampler: _noting_annealing(SAMPLERS[sampler], notes)},
        var_names=posterior.parameters,
        reference=reference and (lambda draws, _: reference.errors(posterior.elements, draws)),
        num_runs=1,
        seed=seed,
        progress=False,
    )
    if failure := comparison[sampler]["failure"]:
        return {"failure": f"crashed: {failure}"}
    (run,) = comparison.runs[sampler]
    row = {
        "seconds": run["seconds"],
        "evaluations": run["evaluations"],
        "ESS": run["ess"],
        "R-hat": run["r_hat"],
    }
    if reference is not None:
        row |= {"error": run["error"], "right": bool(run["error"] < reference.limit(run["ess"]))}
    return row | notes | {"warned": run["warnings"][0].split(":")[0][:80] if run["warnings"] else ""}


def limited(name: str, sampler: str, seed: int, seconds: int) -> records.Row:
    """For a child process, which the system ends at the limit."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds + 1))
    return references.long_run(name) if sampler == "references" else _race(name, sampler, seed)


def _run(name: str, sampler: str, seed: int, seconds: int) -> records.Row:
    try:
        return common.in_child(
            limited, name, sampler, seed, seconds, module="benchmarks.posteriordb.__main__"
        )
    except subprocess.CalledProcessError as error:
        if error.returncode == -signal.SIGXCPU:
            return {"failure": f"unfinished in {seconds} s"}
        return {"failure": f"crashed: status {error.returncode}"}


def _cell(name: str, sampler: str, seconds: int) -> records.Row:
    if sampler != "jaxscout":
        return {"posterior": name} | _run(name, sampler, 0, seconds)
    return {"posterior": name} | tables.median(
        [_run(name, sampler, seed, seconds) for seed in range(NUM_SEEDS)]
    )


def _add_options(parser: argparse.ArgumentParser) -> None:
    choices = ["references", *SAMPLERS]
    parser.add_argument("--samplers", nargs="+", choices=choices, default=choices, help="by default all")
    parser.add_argument("--seconds", type=int, default=MAX_SECONDS, help="the CPU time that a run may take")


def main() -> None:
    arguments = common.parse(__doc__, posteriordb.names(), _add_options)
    if not arguments.parts and not arguments.quick:
        raise SystemExit(
            f"There is no posterior in {posteriordb.ROOT}: set JAXSCOUT_POSTERIORDB to a checkout."
        )
    names = [name for name in arguments.parts if not arguments.quick or name.startswith("Rate_1")]
    for sampler in ["jaxscout"] if arguments.quick else arguments.samplers:
        wanted = [name for name in names if sampler != "references" or not posteriordb.reference_draws(name)]
        cell: Callable = functools.partial(_cell, sampler=sampler, seconds=arguments.seconds)
        records.measure(arguments, f"posteriordb_{sampler}", common.cells(cell, wanted))


if __name__ == "__main__":
    main()
