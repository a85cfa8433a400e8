"""The arguments of one call of `sample`, and what is made of them before any work."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxscout._density.prior import check_prior
from jaxscout._density.problem import Problem
from jaxscout._density.setup import make_problem
from jaxscout._density.staging import devices
from jaxscout._numerics import validate
from jaxscout._numerics.noise import seed_words
from jaxscout._plan.budget import DEFAULT_BUDGET, Budget
from jaxscout._storage.older_runs import predates_dtype
from jaxscout.base import PyTree
from jaxscout.sampling import _atlas_method
from jaxscout.sampling._checkpoint import continuing, stored_description
from jaxscout.sampling._earlier import check_warm_start, earlier_of
from jaxscout.sampling._kernel_sweeps import SPECS, default_options
from jaxscout.sampling._method import Settings
from jaxscout.sampling._progress import Progress

METHODS = ("atlas", *SPECS)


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
    target_ess: float | None
    max_evaluations: int | None
    batch_size: int | None
    warm_start: Any
    dtype: Any
    integer: PyTree

    @property
    def budget(self) -> Budget:
        """The paper's samplers take their usual number of draws for any chains that are given."""
        has_chains = self.method != "atlas" and (self.num_chains is not None or self.start_per_chain)
        if self.target_ess is self.max_evaluations is self.num_draws is None and not has_chains:
            return DEFAULT_BUDGET
        return Budget(
            self.target_ess and float(self.target_ess), self.max_evaluations and int(self.max_evaluations)
        )

    @functools.cached_property
    def stored(self) -> dict[str, Any] | None:
        """The description of the run in the checkpoint, if there is one."""
        return stored_description(self.checkpoint)

    def __post_init__(self) -> None:
        _check_options(self.method, self.options)
        for name in ("num_chains", "num_warmup", "num_draws", "batch_size"):
            if getattr(self, name) is not None:
                validate.size(0 if name == "num_warmup" else 1, **{name: getattr(self, name)})
        validate.size(1, thin=self.thin)
        for name, check in (
            ("target_ess", validate.positive),
            ("max_evaluations", functools.partial(validate.whole, 1)),
        ):
            if (value := getattr(self, name)) is not None:
                check(**{name: value})  # type: ignore[operator]
                validate.require(name, value, lambda array: array.ndim == 0, "one number")
        check_dtype(self.dtype)
        seed_words(self.rng_key)
        check_prior(self.prior)
        if self.warm_start is not None:
            check_warm_start(self.warm_start, self.method)
        if self.progress not in (None, True, False):
            raise TypeError(f"`progress` must be True, False or None; got {self.progress!r}.")


def check_dtype(dtype: Any) -> None:
    with contextlib.suppress(TypeError):
        if dtype is None or np.dtype(dtype) in (np.float32, np.float64):
            return
    raise ValueError(f"`dtype` must be float32, float64 or None; got {dtype!r}.")


def _check_options(method: str, options: Mapping[str, Any] | None) -> None:
    validate.one_of("method", method, METHODS)
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(
            f"`options` must be a mapping from the names of a method's options to values; got {options!r}."
        )
    known = _atlas_method.OPTIONS if method == "atlas" else tuple(default_options(method))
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
        integer=call.integer,
        prior=call.prior if call.method == "atlas" else None,
        mesh=call.mesh,
        start_per_chain=call.start_per_chain,
        budget=call.budget,
        batch_size=call.batch_size and int(call.batch_size),
        is_for_atlas=call.method == "atlas",
        dtype=None if predates_dtype(call.stored) else call.dtype,
    )


def progress_of(call: Call) -> contextlib.closing[Progress]:
    is_lead = devices.is_lead(devices.chain_mesh(call.mesh))
    return contextlib.closing(Progress(call.progress if is_lead else False))


def run_settings(call: Call, problem: Problem) -> Settings:
    sizes = {"num_chains": call.num_chains, "num_warmup": call.num_warmup, "num_draws": call.num_draws}
    if call.start_per_chain:
        if call.num_chains not in (None, len(problem.starts)):
            raise ValueError(
                f"`num_chains` is {call.num_chains}, but `initial_position` has {len(problem.starts)} starts:"
                " leave it unset."
            )
        sizes["num_chains"] = len(problem.starts)
    counts: dict[str, Any] = {name: None if value is None else int(value) for name, value in sizes.items()}
    settings = Settings(
        seed=seed_words(call.rng_key),
        thin=int(call.thin),
        budget=call.budget,
        earlier=call.warm_start and earlier_of(call.warm_start, problem),
        **counts,
    )
    return continuing(settings, call.stored)
