"""The guard's problems. Each is a function from a seed to an `Outcome`, in float64."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxscout
from benchmarks import accuracy, applied, field, hierarchies, posteriordb
from benchmarks.field import __main__ as field_benchmark
from benchmarks.frontier import __main__ as frontier_benchmark
from benchmarks.posteriordb import references
from benchmarks.suite import PAPER, SUITE

TARGET_ESS = 1500
_KEYWORDS: dict[str, Any] = {"target_ess": TARGET_ESS, "progress": False}
# The worst of many test functions is off by this many Monte Carlo errors by chance.
NOISE = 4 / TARGET_ESS**0.5

# The Stan programs that take seconds.
STAN = (
    "GLMM_Poisson_data-GLMM_Poisson_model",
    "GLM_Poisson_Data-GLM_Poisson_model",
    "M0_data-M0_model",
    "arK-arK",
    "eight_schools-eight_schools_centered",
    "eight_schools-eight_schools_noncentered",
    "garch-garch11",
    "gp_pois_regr-gp_regr",
    "hmm_example-hmm_example",
    "hudson_lynx_hare-lotka_volterra",
    "kidiq-kidscore_interaction",
    "low_dim_gauss_mix-low_dim_gauss_mix",
    "nes2000-nes",
    "radon_mn-radon_county_intercept",
    "radon_mn-radon_hierarchical_intercept_noncentered",
    "radon_mn-radon_variable_intercept_centered",
    "rats_data-rats_model",
    "sblrc-blr",
)
_SHAPES = "gaussian_mixture_16", "banana_mixture_6", "funnel_10", "cauchy_2", "banana_mixed_units"


class Outcome(NamedTuple):
    """With no reference, a run is neither right nor wrong, and counts for its cost alone."""

    result: jaxscout.Result
    is_right: bool | None = None
    error: float | None = None


def _judged(run: dict[str, Any]) -> Outcome:
    return Outcome(run["result"], run["right"], run["error"])


def _exact(name: str, seed: int) -> Outcome:
    run = accuracy.judge(seed, SUITE[name](seed), 2**18, target_ess=TARGET_ESS)
    is_right = run["error"] < np.hypot(0.05, NOISE) and abs(run["evidence_error"]) < np.hypot(0.1, NOISE)
    return Outcome(run["result"], is_right, run["error"])


@functools.lru_cache(maxsize=1)
def _field_problem(name: str) -> field.Problem:
    return field.PROBLEMS[name]()


def _field(name: str, seed: int) -> Outcome:
    return _judged(field_benchmark.judge(_field_problem(name), seed, target_ess=TARGET_ESS))


def _black_box(name: str, seed: int) -> Outcome:
    problem = _field_problem(name)
    batched = jax.jit(jax.vmap(lambda x: problem.log_prior(x) + problem.log_likelihood(x)))

    def logdensity(points: np.ndarray) -> np.ndarray:
        return np.asarray(batched(np.resize(points, (1024, problem.dim))))[: len(points)]

    opaque = jaxscout.black_box(logdensity, vectorized=True)
    return _judged(field_benchmark.judge(problem, seed, opaque, target_ess=TARGET_ESS))


def _frontier(name: str, seed: int) -> Outcome:
    return _judged(frontier_benchmark.judge(name, seed))


def stan(name: str, seed: int) -> Outcome:
    posterior, reference = posteriordb.load(name), references.find(name)
    result = jaxscout.sample_stan(seed, posterior.model, var_names=posterior.parameters, **_KEYWORDS)
    if reference is None:
        return Outcome(result)
    count = result.stats["logdensity"].size
    draws = np.hstack([result.draws[variable].reshape(count, -1) for variable in posterior.parameters])
    error = np.abs(reference.errors(posterior.elements, draws)).max()
    return Outcome(result, error < reference.limit(TARGET_ESS), error)


def _in_neck(result: jaxscout.Result, is_inside: np.ndarray, share: float) -> Outcome:
    error = abs(is_inside.mean() - share) / (share * (1 - share)) ** 0.5
    return Outcome(result, error < NOISE, error)


def _applied(name: str, seed: int) -> Outcome:
    result = jaxscout.sample_numpyro(seed, *applied.load(name), **_KEYWORDS)
    if name not in applied.NECKS:
        return Outcome(result)
    site, limit, share = applied.NECKS[name]
    return _in_neck(result, result.draws[site] < limit, share)


def _groups(count: str, seed: int) -> Outcome:
    dim, logdensity_fn, cdf = hierarchies.groups(int(count))
    result = jaxscout.sample(seed, logdensity_fn, np.zeros(dim), **_KEYWORDS)
    return _in_neck(result, cdf(result.draws[..., 0]) < 0.05, 0.05)


_GROUPS: list[tuple[str, Callable, Any]] = [
    ("", _field, field.PROBLEMS),
    ("", stan, STAN),
    ("", _applied, applied.MODELS),
    ("groups_", _groups, ("10", "100", "1000")),
    ("", _exact, PAPER + _SHAPES),
    ("black_box_", _black_box, ("eggbox", "shells_2", "loggamma_10", "mixture_4", "mixture_6")),
    (
        "",
        _frontier,
        (
            "clusters_36",
            "factors_36",
            "factors_unguarded_36",
            "latent_cycle_403",
            "gaussians_50",
            "students_50",
        ),
    ),
]
PROBLEMS: dict[str, Callable[[int], Outcome]] = {
    prefix + name: functools.partial(run, name) for prefix, run, names in _GROUPS for name in names
}
