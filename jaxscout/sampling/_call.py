"""One call of `sample`: validate, warm up, draw, check and report."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxscout import _checks
from jaxscout._keys import seed_words
from jaxscout._problem.prior import check_prior
from jaxscout._problem.problem import Problem, make_problem
from jaxscout._report.result import Mode, Result
from jaxscout._report.warnings.draws import check_health
from jaxscout._report.warnings.texts import warn
from jaxscout.base import PyTree
from jaxscout.sampling import _atlas_method, _kernel_method
from jaxscout.sampling._checkpoint import Checkpoint, describe_run
from jaxscout.sampling._memory import require_memory
from jaxscout.sampling._method import Method, Settings
from jaxscout.sampling._run import Run

METHODS = ("atlas", *_kernel_method.SPECS)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Call:
    """The arguments of `sample`. Those that need no density are checked at once."""

    rng_key: Any
    logdensity_fn: Callable
    initial_position: PyTree
    method: str
    options: Mapping[str, Any] | None
    num_chains: int | None
    num_warmup: int | None
    num_draws: int | None
    thin: int
    args: tuple[Any, ...]
    bounds: Any
    mesh: Any
    checkpoint: Any
    progress: bool | None
    start_per_chain: bool
    periodic: PyTree
    prior: Any

    def __post_init__(self) -> None:
        _check_options(self.method, self.options)
        for name in ("num_chains", "num_warmup", "num_draws"):
            if getattr(self, name) is not None:
                _checks.size(0 if name == "num_warmup" else 1, **{name: getattr(self, name)})
        _checks.size(1, thin=self.thin)
        seed_words(self.rng_key)
        check_prior(self.prior)
        if self.progress not in (None, True, False):
            raise TypeError(f"`progress` must be True, False or None; got {self.progress!r}.")


def _check_options(method: str, options: Mapping[str, Any] | None) -> None:
    _checks.one_of("method", method, METHODS)
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(
            f"`options` must be a mapping from the names of a method's options to values; got {options!r}."
        )
    known = _atlas_method.OPTIONS if method == "atlas" else tuple(_kernel_method.default_options(method))
    for name in options or {}:
        if name not in known:
            raise ValueError(
                f"`options` has {name!r}, which {method!r} does not take. Its options are:"
                f" {', '.join(known)}."
            )


def problem_of(call: Call) -> Problem:
    return make_problem(
        call.logdensity_fn,
        call.initial_position,
        args=call.args,
        bounds=call.bounds,
        periodic=call.periodic,
        prior=call.prior if call.method == "atlas" else None,
        mesh=call.mesh,
        start_per_chain=call.start_per_chain,
    )


def _settings(call: Call, problem: Problem) -> Settings:
    sizes = {"num_chains": call.num_chains, "num_warmup": call.num_warmup, "num_draws": call.num_draws}
    if call.start_per_chain:
        if call.num_chains not in (None, len(problem.starts)):
            raise ValueError(
                f"`num_chains` is {call.num_chains}, but `initial_position` has {len(problem.starts)} starts:"
                " leave it unset."
            )
        sizes["num_chains"] = len(problem.starts)
    counts = {name: None if value is None else int(value) for name, value in sizes.items()}
    return Settings(seed=seed_words(call.rng_key), thin=int(call.thin), **counts)


def _as_modes(problem: Problem, modes: list[tuple[np.ndarray, float]]) -> list[Mode]:
    locations = np.array([location for location, _ in modes]).reshape(-1, problem.layout.dim)
    problem.constrain_in_place(locations, np.zeros(len(modes)))
    return [
        Mode(problem.layout.unflatten(location), weight)
        for location, (_, weight) in zip(locations, modes, strict=True)
    ]


def run_call(call: Call, problem: Problem) -> Result:
    method, options, settings = call.method, call.options or {}, _settings(call, problem)
    sampler: Method = (
        _atlas_method.AtlasMethod(problem, options, settings)
        if method == "atlas"
        else _kernel_method.KernelMethod(method, problem, options, settings)
    )
    require_memory(sampler, problem.layout.dim, problem.starts.itemsize)
    store = None
    if call.checkpoint is not None:
        store = Checkpoint(
            call.checkpoint, problem, describe_run(problem, sampler, method, options, settings)
        )
    frozen, states, draws = Run(sampler, store, problem.density.placement.mesh).complete(call.progress)

    # A hopeless density overflows these sums; the checks then say so in words.
    with np.errstate(all="ignore"):
        findings = sampler.report(frozen, states, draws)
        doubts = check_health(problem, draws, method, sampler.hottest) + findings.warnings
    problem.constrain_in_place(draws.points, draws.stats["logdensity"])
    for sentence in doubts:
        warn(sentence)
    return Result(
        method=method,
        draws=problem.layout.unflatten(draws.points),
        stats=draws.stats,
        warnings=doubts,
        num_evaluations=int(draws.counts.evaluations),
        num_nan_proposals=int(draws.counts.nan_proposals),
        log_evidence=findings.log_evidence,
        log_evidence_se=findings.log_evidence_se,
        modes=None if findings.modes is None else _as_modes(problem, findings.modes),
        parameters=findings.parameters,
        search=findings.search,
    )
