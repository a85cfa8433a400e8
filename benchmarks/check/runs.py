"""What the guard records of a run, and how it compares runs with the record."""

import collections
import itertools
import logging
import logging.handlers
import os
import warnings
from typing import Any

import jax
import numpy as np

import jaxscout
from benchmarks.check.problems import PROBLEMS

# A change of the random streams alone moves the geometric mean of the evaluations by a few percent, and that
# of one problem's seeds by a factor of up to three.
CLEAR_RISE, LARGE_RISE, NOTABLE_CHANGE = 1.15, 4.0, 1.5

Run = dict[str, Any]


def _mechanisms(result: jaxscout.Result, stages: list[str]) -> list[str]:
    atlas, learnt = result.parameters["atlas"], result._learnt
    is_used = {
        "several components": np.count_nonzero(atlas.weights) > 1,
        "low rank": isinstance(atlas, jaxscout.LowRankAtlas),
        "reparameterisation": "reparameterisation" in result.parameters,
        "symmetry": "symmetry" in result.parameters,
        "block jumps": "factored" in result.parameters,
        "ladder": learnt is not None and learnt.tempering is not None,
        "second warm-up": any(
            a == "sampling" and b != "checking" and b != a for a, b in itertools.pairwise(stages)
        ),
    }
    return [name for name in is_used if is_used[name]]


def run(name: str, seed: int) -> Run:
    """An error, as for missing data, is a run that has `crashed`."""
    logger, log = logging.getLogger("jaxscout"), logging.handlers.BufferingHandler(2**30)
    level = logger.level
    logger.addHandler(log)
    logger.setLevel(logging.DEBUG)
    try:
        result, is_right, error = PROBLEMS[name](seed)
    except Exception as exception:
        return {"crashed": f"{type(exception).__name__}: {exception}"[:300]}
    finally:
        logger.removeHandler(log)
        logger.setLevel(level)
    marks: list[Any] = [
        ("first fit", 0),
        *(record.args for record in log.buffer),
        ("checking", result.num_evaluations),
    ]
    spent: dict[str, int] = collections.Counter()
    for (stage, before), (_, after) in itertools.pairwise(marks):
        spent[stage] += int(after - before)
    return {
        "right": None if is_right is None else bool(is_right),
        "warned": result.warnings[0].split(":")[0][:60] if result.warnings else False,
        "evaluations": result.num_evaluations,
        "error": None if error is None else round(float(error), 3),
        "mechanisms": _mechanisms(result, [stage for stage, _ in marks]),
        "spent": dict(spent),
    }


def run_seeds(name: str, seeds: list[int]) -> dict[str, Run]:
    return {f"{name}, seed {seed}": run(name, seed) for seed in seeds}


def start_worker(cores: Any) -> None:
    """It takes one of the queue of `cores` for itself."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")


def state(run: Run) -> str:
    if "crashed" in run:
        return f"crashed ({run['crashed']})"
    return {True: "right", False: "wrong", None: "unjudged"}[run["right"]] + ", with a warning" * bool(
        run["warned"]
    )


def _is_fault(before: Run | None, run: Run) -> bool:
    """A known wrong run may stay so, as long as it warns."""
    if "crashed" in run or state(run) == "wrong":
        return True
    return before is not None and before["right"] is True and run["right"] is not True


def compare(record: dict[str, Run], runs: dict[str, Run]) -> tuple[list[str], list[str]]:
    """What moved, and what fails the check."""
    moved, faults, log_ratios = [], [], collections.defaultdict(list)
    for name, run in sorted(runs.items()):
        before = record.get(name)
        line = f"{name}: {state(before) if before else 'new'} -> {state(run)} (error {run.get('error')})"
        if _is_fault(before, run):
            faults.append(line)
        elif before is None or state(run) != state(before):
            moved.append(line)
        if before is not None and "crashed" not in run:
            log_ratios[name.partition(",")[0]].append(np.log(run["evaluations"] / before["evaluations"]))
            if run["mechanisms"] != before["mechanisms"]:
                moved.append(f"{name}: {before['mechanisms']} -> {run['mechanisms']}")
    for problem, each in log_ratios.items():
        if not 1 / NOTABLE_CHANGE < (ratio := np.exp(np.mean(each))) < NOTABLE_CHANGE:
            (faults if ratio > LARGE_RISE else moved).append(
                f"{problem}: {ratio:.2f} of the record's evaluations"
            )
    if every := [*itertools.chain(*log_ratios.values())]:
        overall = np.exp(np.mean(every))
        line = f"evaluations, in geometric mean over {len(every)} runs: {overall:.2f} of the record's"
        (faults if overall > CLEAR_RISE else moved).append(line)
    return moved, faults
