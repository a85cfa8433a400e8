"""`sample`, the front door."""

import inspect
import os
from collections.abc import Callable, Mapping
from typing import Any

from jax.sharding import Mesh

from jaxscout._report.result import Result
from jaxscout.base import Array, PyTree
from jaxscout.sampling._arguments import Call, problem_of, progress_of
from jaxscout.sampling._call import run_call
from jaxscout.sampling._precision import working_precision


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
    periodic: PyTree | None = None,
    prior: Any = None,
    target_ess: float | None = None,
    max_evaluations: int | None = None,
    batch_size: int | None = None,
    warm_start: Result | None = None,
    dtype: Any = None,
    integer: PyTree | None = None,
) -> Result:
    """Draw from an unnormalised density, and check the draws.

    Args:
        rng_key: a JAX key, or an integer seed.
        logdensity_fn: ``logdensity_fn(position, *args)`` returns a scalar. Wrap NumPy code in `black_box`.
        initial_position: a pytree of numbers where the density is positive. A list of numbers is one vector.
        method: "atlas", "dm", "dm_finite", "scout", "scout_finite", "rwm", "adaptive_rwm", "mala" or
            "parallel_tempering". "dm" and "scout" are biased.
        options: for "atlas", `search_radius` and `effort`; otherwise the keywords of that constructor.
        num_chains, num_draws: the leading axes of the draws. Those that are unset follow from the budget.
        num_warmup: steps before the first draw. For "atlas" it is a limit, and for the finite methods the
            adaptive phase.
        thin: steps for each draw kept.
        args: data. Here or closed over, new data of the same shape compiles nothing.
        bounds: ``(lower, upper)``, each one number or like the position, with an infinity for an open side.
        mesh: devices to share the chains among, in one process or several.
        checkpoint: a file to save the run in as it goes. Repeating the call resumes it; with a larger
            `num_draws`, `target_ess` or `max_evaluations` it goes on further.
        progress: whether to show a progress bar. None shows one on long runs, in a terminal or notebook.
        start_per_chain: whether `initial_position` has a leading axis with one start for each chain.
        periodic: booleans like the position. Such a coordinate wraps around between its two `bounds`.
        prior: a distribution of NumPyro or SciPy, anything with ``sample(key)``, or a list or dictionary of
            those. Its draws only guide the search of "atlas": `logdensity_fn` is still the whole posterior.
        target_ess: stop once every parameter has this bulk and tail ESS. It is 2,000 if neither `num_draws`
            nor `max_evaluations` is given.
        max_evaluations: a hard cap on the whole run. Every phase scales to fit, and a shortfall is a warning.
        batch_size: the most points to evaluate at once. None picks it from the memory that the density needs.
        warm_start: an earlier result of "atlas" on a like model, to begin from. Its charts only propose.
        dtype: float32 or float64, whatever JAX's settings are. None is float64, unless the density works
            only in float32.
        integer: booleans like the position. Such a leaf holds integers, and its `bounds` are inclusive.

    Each doubt about the result is in its `warnings`, and is also raised as a `SamplingWarning`.
    """
    call = Call(**locals())
    with (
        progress_of(call) as bar,
        working_precision(call, lambda one: (one, problem_of(one), None)) as (call, problem, _),
    ):
        return run_call(call, problem, bar)


def as_call(*arguments: Any, **keywords: Any) -> Call:
    """What `sample` would make of these, for the front doors that pass their keywords on."""
    bound = inspect.signature(sample).bind(*arguments, **keywords)
    bound.apply_defaults()
    return Call(**bound.arguments)
