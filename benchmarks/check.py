"""The guard: is the default still right, silent only when right, and as cheap? No timings.

It runs a fixed, seeded set under `target_ess`, and compares it with `results/check.json`.
"""

import argparse
import functools
import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from typing import Any

import jax
import numpy as np

import jaxscout
from benchmarks import accuracy, applied, field, frontier, hierarchies, posteriors, records
from benchmarks.field import __main__ as field_benchmark
from benchmarks.suite import PAPER, SUITE

TARGET_ESS, SEEDS = 1500, (0, 1)
# The worst of many test functions is off by this many Monte Carlo errors by chance.
NOISE = 4 / TARGET_ESS**0.5
# A change of the random streams alone moves the geometric mean of the evaluations by a few percent.
CLEAR_RISE, NOTABLE_CHANGE = 1.15, 1.5

Run = dict[str, Any]


def _run(is_right: Any, warned: Any, evaluations: int, error: float) -> Run:
    return {
        "right": bool(is_right),
        "warned": warned[0].split(":")[0][:60] if warned else False,
        "evaluations": evaluations,
        "error": round(float(error), 3),
    }


def _exact(name: str, seed: int) -> Run:
    run = accuracy.judge(seed, SUITE[name](seed), 2**18, target_ess=TARGET_ESS)
    is_right = run["error"] < np.hypot(0.05, NOISE) and abs(run["evidence_error"]) < np.hypot(0.1, NOISE)
    return _run(is_right, run["warned"], run["evaluations"], run["error"])


@functools.lru_cache(maxsize=1)
def _field_problem(name: str) -> field.Problem:
    return field.PROBLEMS[name]()


def _field(name: str, seed: int) -> Run:
    run = field_benchmark.judge(_field_problem(name), seed, target_ess=TARGET_ESS)
    return _run(run["right"], run["warned"], run["evaluations"], run["error"])


def _black_box(name: str, seed: int) -> Run:
    problem = _field_problem(name)
    batched = jax.jit(jax.vmap(lambda x: problem.log_prior(x) + problem.log_likelihood(x)))

    def logdensity(points: np.ndarray) -> np.ndarray:
        return np.asarray(batched(np.resize(points, (1024, problem.dim))))[: len(points)]

    run = field_benchmark.judge(
        problem, seed, jaxscout.black_box(logdensity, vectorized=True), target_ess=TARGET_ESS
    )
    return _run(run["right"], run["warned"], run["evaluations"], run["error"])


def _frontier(name: str, seed: int) -> Run:
    run = frontier.judge(name, frontier.run(name, seed))
    return _run(run["right"], run["warned"], run["evaluations"], run["error"])


def _posterior(name: str, seed: int) -> Run:
    dim, logdensity_fn, errors = posteriors.load_any(name)
    result = jaxscout.sample(seed, logdensity_fn, np.zeros(dim), target_ess=TARGET_ESS, progress=False)
    error = max(errors(result.draws))
    return _run(error < np.hypot(0.1, NOISE), result.warnings, result.num_evaluations, error)


def _in_neck(result: jaxscout.Result, is_inside: np.ndarray, share: float) -> Run:
    error = abs(is_inside.mean() - share) / (share * (1 - share)) ** 0.5
    return _run(error < NOISE, result.warnings, result.num_evaluations, error)


def _applied(name: str, seed: int) -> Run:
    """With no reference but the necks, a run is right if it reaches its target."""
    result = jaxscout.sample_numpyro(seed, *applied.load(name), target_ess=TARGET_ESS, progress=False)
    if name in applied.NECKS:
        site, limit, share = applied.NECKS[name]
        return _in_neck(result, result.draws[site] < limit, share)
    ess = min(np.min(sizes) for sizes in jaxscout.diagnostics.ess_bulk(result.draws).values())
    return _run(ess >= TARGET_ESS, result.warnings, result.num_evaluations, ess**-0.5)


def _groups(count: str, seed: int) -> Run:
    dim, logdensity_fn, cdf = hierarchies.groups(int(count))
    result = jaxscout.sample(seed, logdensity_fn, np.zeros(dim), target_ess=TARGET_ESS, progress=False)
    return _in_neck(result, cdf(result.draws[..., 0]) < 0.05, 0.05)


def problems() -> dict[str, Callable[[int], Run]]:
    shapes = "gaussian_mixture_16", "banana_mixture_6", "funnel_10", "cauchy_2", "banana_mixed_units"
    groups: list[tuple[str, Callable, Any]] = [
        ("", _field, field.PROBLEMS),
        ("", _posterior, posteriors.all_available()),
        # The state-space model alone would take a third of the time.
        (
            "",
            _applied,
            [name for name in applied.HIERARCHICAL if name in applied.available() and name != "state_space"],
        ),
        ("groups_", _groups, ("10", "100", "1000")),
        ("", _exact, PAPER + shapes),
        ("black_box_", _black_box, ("eggbox", "shells_2", "loggamma_10", "mixture_4", "mixture_6")),
        ("", _frontier, [name for name in frontier.available() if name in frontier.CHEAPER]),
    ]
    return {prefix + name: functools.partial(run, name) for prefix, run, names in groups for name in names}


def _start_worker(cores: Any) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")


def _runs(name: str, seeds: list[int]) -> dict[str, Run]:
    return {f"{name}, seed {seed}": problems()[name](seed) for seed in seeds}


def _state(run: Run) -> str:
    return ("right" if run["right"] else "wrong") + (", with a warning" if run["warned"] else "")


def compare(record: dict[str, Run], runs: dict[str, Run]) -> tuple[list[str], list[str]]:
    """What moved, and which of that fails the check."""
    moved, faults, ratios = [], [], []
    for name, run in sorted(runs.items()):
        before = record.get(name)
        is_silent, was_silent = (each and not (each["right"] or each["warned"]) for each in (run, before))
        if before is None or _state(run) != _state(before):
            line = f"{name}: {_state(before) if before else 'new'} -> {_state(run)} (error {run['error']})"
            is_fault = (is_silent and not was_silent) or (before and before["right"] and not run["right"])
            (faults if is_fault else moved).append(line)
        if before is not None:
            ratios.append(run["evaluations"] / before["evaluations"])
            if not 1 / NOTABLE_CHANGE < ratios[-1] < NOTABLE_CHANGE:
                moved.append(f"{name}: {before['evaluations']:,} -> {run['evaluations']:,} evaluations")
    if ratios:
        overall = np.exp(np.mean(np.log(ratios)))
        line = f"evaluations, in geometric mean over {len(ratios)} runs: {overall:.2f} of the record's"
        (faults if overall > CLEAR_RISE else moved).append(line)
    return moved, faults


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PROBLEM", help="by default all")
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    parser.add_argument("--record", action="store_true", help="make these runs the record")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(problems()):
        parser.error(f"unknown problems {sorted(unknown)}: choose from {', '.join(problems())}")
    record, runs = records.load("check"), {}
    # The dearest go first, so that the workers end together.
    names = sorted(
        arguments.names or problems(),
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
    with ProcessPoolExecutor(min(len(free), 8), context, _start_worker, (cores,)) as pool:
        for done in as_completed(pool.submit(_runs, name, arguments.seeds) for name in names):
            runs |= done.result()
            for name, run in done.result().items():
                print(
                    f"{name}: {_state(run)}, error {run['error']}, {run['evaluations']:,} evaluations",
                    run["warned"] or "",
                    flush=True,
                )

    moved, faults = compare(record, runs)
    print("", *moved, *(f"FAILS: {line}" for line in faults), sep="\n")
    if arguments.record:
        records.save("check", dict(sorted((record | runs).items())))
    elif faults:
        sys.exit(1)


if __name__ == "__main__":
    main()
