"""Evaluations that a likelihood with no gradient needs for an ESS of 2,000, beside nautilus and dynesty."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import special

import jaxscout
from benchmarks import common
from benchmarks.field import PROBLEMS
from benchmarks.field.problem import Problem
from benchmarks.records import Row, measure

NAMES = ("eggbox", "shells_2", "loggamma_10", "mixture_4")
ESS, MOST_CALLS = 2000, 10**6

Estimate = tuple[np.ndarray, np.ndarray | None, float, float]
"""Draws, their weights, the log evidence, and the evaluations spent."""


def _opaque(fn: Callable) -> Callable[[np.ndarray], float]:
    jitted = jax.jit(fn)
    return lambda x: float(jitted(x))


def _from_unit(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    """These priors are uniform, or else normal about 0."""
    if problem.bounds is not None:
        lower, upper = problem.bounds
        return lambda unit: lower + unit * (upper - lower)
    sd = float(jax.hessian(problem.log_prior)(problem.start)[0, 0] * -1) ** -0.5
    return lambda unit: sd * special.ndtri(unit)


def ours(problem: Problem, seed: int, ess: int = ESS) -> Estimate:
    density = jaxscout.black_box(_opaque(lambda x: problem.log_prior(x) + problem.log_likelihood(x)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxscout.SamplingWarning)
        result: Any = jaxscout.sample(
            seed, density, problem.start, bounds=problem.bounds, target_ess=ess, progress=False
        )
    return result.draws.reshape(-1, problem.dim), None, result.log_evidence, result.num_evaluations


def nautilus(problem: Problem, seed: int) -> Estimate:
    from nautilus import Sampler

    sampler = Sampler(_from_unit(problem), _opaque(problem.log_likelihood), n_dim=problem.dim, seed=seed)
    sampler.run(n_eff=ESS)
    points, log_weights, _ = sampler.posterior()
    return points, special.softmax(log_weights), sampler.log_z, sampler.n_like


def dynesty(problem: Problem, seed: int) -> Estimate:
    from dynesty import DynamicNestedSampler

    likelihood, rng = _opaque(problem.log_likelihood), np.random.default_rng(seed)
    sampler = DynamicNestedSampler(likelihood, _from_unit(problem), problem.dim, rstate=rng)
    sampler.run_nested(n_effective=ESS, maxcall=MOST_CALLS, print_progress=False)
    results = sampler.results
    return results.samples, results.importance_weights(), results.logz[-1], sampler.ncall


SAMPLERS = {"jaxscout": ours, "nautilus": nautilus, "dynesty": dynesty}


def _row(name: str, sampler: str, run: Callable[[Problem, int], Estimate]) -> Row:
    problem = PROBLEMS[name]()
    draws, weights, log_evidence, evaluations = run(problem, 0)
    return {
        "problem": name,
        "sampler": sampler,
        "evaluations": float(evaluations),
        "error": problem.error(draws, weights),
        "evidence error": float(abs(log_evidence - problem.log_evidence)),
    }


def main() -> None:
    arguments = common.parse(__doc__, ["black_box"])
    jax.config.update("jax_enable_x64", True)
    tiny = {"jaxscout": functools.partial(ours, ess=100)}
    names, samplers = (["shells_2"], tiny) if arguments.quick else (NAMES, SAMPLERS)
    cells = {
        f"{name} {sampler}": functools.partial(_row, name, sampler, run)
        for name in names
        for sampler, run in samplers.items()
    }
    measure(arguments, "black_box", cells)


if __name__ == "__main__":
    main()
