"""`sample`: validate, warm up, draw, check and report."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxscout import _checks
from jaxscout._keys import seed_words
from jaxscout._problem.problem import Problem, make_problem
from jaxscout._report.result import Mode, Result
from jaxscout._report.warnings.draws import check_health
from jaxscout._report.warnings.texts import warn
from jaxscout.base import Array, PyTree
from jaxscout.sampling import _atlas_method, _kernel_method
from jaxscout.sampling._checkpoint import Checkpoint, describe_run
from jaxscout.sampling._memory import require_memory
from jaxscout.sampling._method import Method, Settings
from jaxscout.sampling._run import Run

METHODS = ("atlas", *_kernel_method.SPECS)


def _checked_options(method: str, options: Mapping[str, Any] | None) -> Mapping[str, Any]:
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
    return options or {}


def _checked_settings(
    rng_key: Any, num_chains: int | None, num_warmup: int | None, num_draws: int | None, thin: int
) -> Settings:
    sizes = {"num_chains": num_chains, "num_warmup": num_warmup, "num_draws": num_draws}
    for name, value in sizes.items():
        if value is not None:
            _checks.size(0 if name == "num_warmup" else 1, **{name: value})
    _checks.size(1, thin=thin)
    counts = {name: None if value is None else int(value) for name, value in sizes.items()}
    return Settings(seed=seed_words(rng_key), thin=int(thin), **counts)


def _as_modes(problem: Problem, modes: list[tuple[np.ndarray, float]]) -> list[Mode]:
    locations = np.array([location for location, _ in modes]).reshape(-1, problem.layout.dim)
    problem.constrain_in_place(locations, np.zeros(len(modes)))
    return [
        Mode(problem.layout.unflatten(location), weight)
        for location, (_, weight) in zip(locations, modes, strict=True)
    ]


def sample(
    rng_key: Array | int,
    logdensity_fn: Callable[..., Array],
    initial_position: PyTree,
    *,
    method: str = "atlas",
    options: Mapping[str, Any] | None = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_draws: int | None = None,
    thin: int = 1,
    args: tuple[Any, ...] = (),
    bounds: tuple[PyTree, PyTree] | None = None,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
    start_per_chain: bool = False,
) -> Result:
    """Draw from an unnormalised density, and check the draws.

    Args:
        rng_key: a JAX key, or an integer seed.
        logdensity_fn: ``logdensity_fn(position, *args)`` returns a scalar.
        initial_position: a pytree of numbers where the density is positive. A list of numbers is one vector.
        method: "atlas", "dm", "dm_finite", "scout", "scout_finite", "rwm", "adaptive_rwm", "mala" or
            "parallel_tempering". "dm" and "scout" are biased.
        options: for "atlas", `search_radius` and `effort`; otherwise the keywords of that constructor.
        num_chains, num_draws: the leading axes of the draws. None is the method's own default.
        num_warmup: steps before the first draw. For "atlas" it is a limit, and for the finite methods the
            adaptive phase.
        thin: steps for each draw kept.
        args: data, traced so that new data of the same shape compiles nothing.
        bounds: ``(lower, upper)``, each one number or like the position, with an infinity for an open side.
        mesh: devices to share the chains among, in one process or several.
        checkpoint: a file to save the run in as it goes. Repeating the call resumes it.
        progress: whether to show a progress bar. None shows one on long runs, in a terminal or notebook.
        start_per_chain: whether `initial_position` has a leading axis with one start for each chain.

    Each doubt about the result is in its `warnings`, and is also raised as a `SamplingWarning`.
    """
    options = _checked_options(method, options)
    settings = _checked_settings(rng_key, num_chains, num_warmup, num_draws, thin)
    if progress not in (None, True, False):
        raise TypeError(f"`progress` must be True, False or None; got {progress!r}.")
    problem = make_problem(logdensity_fn, initial_position, args, bounds, mesh, start_per_chain)
    if start_per_chain:
        if num_chains not in (None, len(problem.starts)):
            raise ValueError(
                f"`num_chains` is {num_chains}, but `initial_position` has {len(problem.starts)} starts:"
                " leave it unset."
            )
        settings = settings._replace(num_chains=len(problem.starts))

    sampler: Method = (
        _atlas_method.AtlasMethod(problem, options, settings)
        if method == "atlas"
        else _kernel_method.KernelMethod(method, problem, options, settings)
    )
    require_memory(sampler, problem.layout.dim, problem.starts.itemsize)
    store = None
    if checkpoint is not None:
        store = Checkpoint(checkpoint, problem, describe_run(problem, sampler, method, options, settings))
    frozen, draws = Run(sampler, store, problem.density.placement.mesh).complete(progress)

    # A hopeless density overflows these sums; the checks then say so in words.
    with np.errstate(all="ignore"):
        findings = sampler.report(frozen, draws)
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
    )
