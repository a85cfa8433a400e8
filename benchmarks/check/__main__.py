"""Run the guard's fixed, seeded problems, and compare them with `results/check.json`."""

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor, as_completed

from benchmarks import records
from benchmarks.check.problems import PROBLEMS
from benchmarks.check.runs import compare, run_seeds, start_worker, state

SEEDS = (0, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PROBLEM", help="by default all")
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    parser.add_argument("--record", action="store_true", help="make these runs the record")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(PROBLEMS):
        parser.error(f"unknown problems {sorted(unknown)}: choose from {', '.join(PROBLEMS)}")
    record, runs = records.load("check"), {}
    # The dearest go first, so that the workers end together.
    names = sorted(
        arguments.names or PROBLEMS,
        key=lambda name: -record.get(f"{name}, seed 0", {}).get("evaluations", 0),
    )

    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    context = multiprocessing.get_context("spawn")
    cores, free = (
        context.SimpleQueue(),
        os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else (0, 1),
    )
    for core in free:
        cores.put(core)
    with ProcessPoolExecutor(min(len(free), 8), context, start_worker, (cores,)) as pool:
        for done in as_completed(pool.submit(run_seeds, name, arguments.seeds) for name in names):
            runs |= done.result()
            for name, each in done.result().items():
                details = [each.get(field) or "" for field in ("error", "evaluations", "warned")]
                print(f"{name}: {state(each)}", *details, flush=True)

    moved, faults = compare(record, runs)
    print("", *moved, *(f"FAILS: {line}" for line in faults), sep="\n")
    if arguments.record and not any("crashed" in each for each in runs.values()):
        kept = {name: each for name, each in record.items() if name.partition(",")[0] in PROBLEMS}
        records.save("check", dict(sorted((kept | runs).items())))
    elif faults:
        sys.exit(1)


if __name__ == "__main__":
    main()
