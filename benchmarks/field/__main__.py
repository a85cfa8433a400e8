"""The default on the field's problems, given only `bounds` and the start; and its peers, given the prior."""

import types
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxscout
from benchmarks import common, peers
from benchmarks.field import PROBLEMS
from benchmarks.field.problem import Problem
from benchmarks.records import Row, measure
from jaxscout import benchmark

MAX_ERROR, MAX_EVIDENCE_ERROR = 0.05, 0.1
PEERS = {
    "SMC": benchmark.tempered_smc(num_particles=8000),
    "nested": benchmark.nested_sampling(num_live=2000),
}


def judge(
    problem: Problem, seed: int, logdensity_fn: Callable | None = None, **keywords: Any
) -> dict[str, Any]:
    """`logdensity_fn` is the same density in another form."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxscout.SamplingWarning)
        result = jaxscout.sample(
            seed,
            logdensity_fn or (lambda x: problem.log_prior(x) + problem.log_likelihood(x)),
            problem.start,
            bounds=problem.bounds,
            progress=False,
            **keywords or common.long_run(problem.dim),
        )
    error, miss = (
        problem.error(result.draws.reshape(-1, problem.dim)),
        result.log_evidence - problem.log_evidence,
    )
    # The worst of many test functions is off by this many Monte Carlo errors by chance.
    noise = 4 / keywords.get("target_ess", np.inf) ** 0.5
    is_right = error < np.hypot(MAX_ERROR, noise) and abs(miss) < np.hypot(MAX_EVIDENCE_ERROR, noise)
    return {
        "right": is_right,
        "warned": result.warnings,
        "error": error,
        "evidence error": miss,
        "evidence error / se": miss / np.hypot(result.log_evidence_se, problem.reference_ess**-0.5),
        "result": result,
        "modes": len(result.modes) if result.search.unlisted_weight < 0.01 else "many",
    }


def _row(name: str, num_seeds: int = 3, **keywords: Any) -> Row:
    problem = PROBLEMS[name]()
    runs = [judge(problem, seed, **keywords) for seed in range(num_seeds)]
    row = {
        "problem": name,
        **{f: sum(bool(run[f]) for run in runs) for f in ("right", "warned")},
    }
    row |= {
        f: float(max(abs(run[f]) for run in runs)) for f in ("error", "evidence error", "evidence error / se")
    }
    row["million evaluations"] = max(run["result"].num_evaluations for run in runs) / 1e6
    row["modes"] = ", ".join(dict.fromkeys(str(run["modes"]) for run in runs))
    return row


def _peer_row(name: str, samplers: dict[str, Any] = PEERS) -> Row:
    problem = PROBLEMS[name]()
    prior = types.SimpleNamespace(rvs=lambda random_state: problem.draw_prior(random_state, 1)[0])
    return {"problem": name} | peers.columns(
        samplers,
        lambda x: problem.log_prior(x) + problem.log_likelihood(x),
        problem.start,
        problem.log_evidence,
        reference=problem.error,
        bounds=problem.bounds,
        prior=prior,
    )


def main() -> None:
    arguments = common.parse(__doc__, ["field", "field_peers"])
    jax.config.update("jax_enable_x64", True)
    if arguments.quick:
        tiny = {"SMC": benchmark.tempered_smc(num_particles=200)}
        cell = {"tiny": lambda: _row("shells_2", 1, num_draws=50) | _peer_row("shells_2", tiny)}
        return measure(arguments, "field", cell)
    for part in arguments.parts:
        measure(arguments, part, common.cells(_row if part == "field" else _peer_row, PROBLEMS))


if __name__ == "__main__":
    main()
