"""`compare`: its arguments, and the order of the runs."""

import importlib.util
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jaxscout._density.staging.precision import for_callbacks, in_either_precision, precision
from jaxscout._numerics import validate
from jaxscout.base import PyTree
from jaxscout.benchmark._comparison import Comparison
from jaxscout.benchmark._ensemble import emcee
from jaxscout.benchmark._kernel import is_algorithm, kernel
from jaxscout.benchmark._measuring import Entrant
from jaxscout.benchmark._nuts import nutpie, nuts
from jaxscout.benchmark._particles import nested_sampling, tempered_smc
from jaxscout.benchmark._sampler import Sampler, method
from jaxscout.benchmark._task import Task, density_task, numpyro_task, pymc_task, stan_task
from jaxscout.benchmark._truth import truth_of
from jaxscout.interop._model import call_of
from jaxscout.interop._stan import StanProgram, is_stan
from jaxscout.sampling._arguments import METHODS, check_dtype
from jaxscout.sampling._progress import is_watched
from jaxscout.sampling._sample import as_call
from jaxscout.targets import Target

_PEERS: dict[str, Callable[[], Sampler]] = {
    make.__name__: make for make in (nuts, nutpie, tempered_smc, nested_sampling, emcee)
}
_SHORT_NAMES = {"smc": "tempered_smc", "nested": "nested_sampling"}
_REFUSED = {
    "method": "name the methods in `samplers`",
    "checkpoint": "each run must start afresh",
    "start_per_chain": "all samplers get one start, and scatter their chains around it",
}


def _sampler(given: Any) -> Sampler:
    if isinstance(given, Sampler):
        return given
    if not isinstance(given, str):
        return given() if any(given is make for make in _PEERS.values()) else kernel(given)
    name = _SHORT_NAMES.get(given.lower(), given.lower())
    validate.one_of("samplers", name, (*METHODS, *_PEERS))
    return (_PEERS[name]() if name in _PEERS else method(name))._replace(name=given)


def _samplers(given: Any) -> dict[str, Sampler]:
    if isinstance(given, Mapping):
        named = {str(name): _sampler(each) for name, each in given.items()}
    else:
        is_one = isinstance(given, str | Sampler) or is_algorithm(given) or not isinstance(given, Iterable)
        named = {}
        for sampler in map(_sampler, [given] if is_one else given):
            names = [sampler.name, *(f"{sampler.name} {number}" for number in range(2, len(named) + 2))]
            named[next(name for name in names if name not in named)] = sampler
    if not named:
        raise ValueError("`samplers` is empty: name at least one, or leave it unset.")
    return named


def _task(function: Any, initial_position: PyTree, keywords: dict[str, Any], max_seconds: float) -> Task:
    for name, reason in _REFUSED.items():
        if name in keywords:
            raise TypeError(f"`{name}` does not apply to a comparison: {reason}.")
    if isinstance(function, Target):
        start = np.zeros(function.dim) if initial_position is None else initial_position
        function, initial_position = function.logdensity_fn, start
    if is_stan(function):
        program = StanProgram(function, keywords.pop("data", None))
        call_of(0, {name: value for name, value in keywords.items() if name != "var_names"})
        return stan_task(program, initial_position, keywords, max_seconds)
    if "pymc" in sys.modules and isinstance(function, sys.modules["pymc"].Model):
        call_of(0, {name: value for name, value in keywords.items() if name != "var_names"})
        return pymc_task(function, initial_position, keywords, max_seconds)
    if not callable(function):
        raise TypeError(
            "`logdensity_fn` must be a function, a NumPyro or PyMC model, a Stan program or a Target; got"
            f" {type(function).__name__}."
        )
    if initial_position is not None and not {"model_args", "model_kwargs"} & keywords.keys():
        as_call(0, function, initial_position, **keywords)
        return density_task(function, initial_position, keywords, max_seconds)
    if "numpyro" not in sys.modules:
        raise TypeError(
            "A density needs an `initial_position`. Only a NumPyro model or a Target can do without."
        )
    model_args, model_kwargs = keywords.pop("model_args", ()), keywords.pop("model_kwargs", None)
    validate.argument_tuple(model_args=model_args)
    call_of(0, {name: value for name, value in keywords.items() if name != "var_names"})
    try:
        return numpyro_task(
            function, (tuple(model_args), dict(model_kwargs or {})), initial_position, keywords, max_seconds
        )
    except TypeError as error:
        error.add_note(
            "It was taken for a NumPyro model, with `model_args`. A density needs an `initial_position`."
        )
        raise


def _check_start(task: Task) -> None:
    """A fault of the problem is an error, and not a failure of every sampler."""
    try:
        height = task.describe(task.start[None])[1][0]
    except (TypeError, ValueError, jax.errors.JAXTypeError) as error:
        error.add_note(
            "`compare` needs a log density that JAX can trace. Wrap NumPy code in `black_box`, and give a"
            " NumPyro model its data as `model_args`."
        )
        raise
    if not np.isfinite(height):
        raise ValueError(f"The log density is {height} at `initial_position`: start where it is finite.")


def compare(
    logdensity_fn: Any,
    initial_position: PyTree = None,
    *,
    samplers: Any = None,
    reference: Any = None,
    num_runs: int = 4,
    seed: int = 0,
    max_seconds: float = 60.0,
    progress: bool | None = None,
    **keywords: Any,
) -> Comparison:
    """Run several samplers on one problem, and report their cost, their accuracy and where they disagree.

    The samplers take turns, so that a busy machine slows all alike. One that fails is a row that says why.

    Args:
        logdensity_fn: a log density as for `sample`; a `Target`, which is its own reference if it has an
            exact sampler; a NumPyro model, with its data in the keywords `model_args` and `model_kwargs`; a
            PyMC model; or a Stan program as for `sample_stan`, with its data in the keyword `data`.
        initial_position: as for `sample`. A target starts at zero, and a model at the unconstrained zero.
        samplers: a list, or a dictionary that names the rows. Each is the name of a method of `sample`; one
            of "nuts", "nutpie", "tempered_smc", "nested_sampling" and "emcee"; what a constructor of this
            module returns; or a kernel of your own, as `kernel` takes it. None is "atlas" and every installed
            peer.
        reference: the truth, as exact or trusted draws, a `Result`, a `Target` or a `diagnostics.Reference`.
            It may also be a function ``errors(draws, weights)`` of flat draws (n, d), whose weights may be
            None.
        num_runs: of each sampler, with the seeds `seed`, ``seed + 1`` and so on.
        max_seconds: a run of tempered SMC, nested sampling or emcee that takes longer counts as a failure.
        progress: whether to show a progress bar. None shows one in a terminal or a notebook.
        **keywords: those of `sample`. `args`, `bounds`, `periodic` and `prior` describe the problem to every
            sampler, and `num_chains`, `num_warmup` and `num_draws` also size the peers that run chains.
            All work in one `dtype`.
    """
    validate.size(1, num_runs=num_runs)
    validate.size(0, seed=seed)
    if not max_seconds > 0:
        raise ValueError(f"`max_seconds` must be positive; got {max_seconds!r}.")
    absent: list[str] = []
    if samplers is None:
        absent = [name for name, make in _PEERS.items() if not importlib.util.find_spec(str(make().library))]
        samplers = ["atlas", *(name for name in _PEERS if name not in absent)]
    named, dtype = _samplers(samplers), keywords.pop("dtype", None)
    check_dtype(dtype)

    def task_in(dtype: Any) -> Task:
        with precision(dtype == np.float64):
            task = _task(logdensity_fn, initial_position, keywords | {"dtype": np.dtype(dtype)}, max_seconds)
            _check_start(task)
            return task

    task = task_in(np.dtype(dtype)) if dtype is not None else in_either_precision(task_in)
    with precision(task.keywords["dtype"] == np.float64), for_callbacks(task.has_callbacks):
        return _compared(
            named, task, logdensity_fn, reference, range(seed, seed + num_runs), progress, absent
        )


def _compared(
    named: dict[str, Sampler],
    task: Task,
    logdensity_fn: Any,
    reference: Any,
    seeds: range,
    progress: bool | None,
    absent: list[str],
) -> Comparison:
    if reference is None and isinstance(logdensity_fn, Target) and logdensity_fn.sample is not None:
        reference = None if "bounds" in task.keywords else logdensity_fn
    truth = truth_of(task, reference)
    entrants = {name: Entrant(sampler, task, truth) for name, sampler in named.items()}
    turns = [(seed, name) for seed in seeds for name in entrants]
    with tqdm(
        turns, unit="run", leave=False, disable=not (is_watched() if progress is None else progress)
    ) as bar:
        for seed, name in bar:
            bar.set_description(name)
            entrants[name].run(seed)
    return Comparison(entrants, task, truth, absent)
