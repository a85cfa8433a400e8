"""Refusing, before any work, a run that cannot fit."""

import jax

from jaxscout._density.problem import Problem
from jaxscout._density.staging.devices import device_bytes, host_bytes, num_memories
from jaxscout.sampling._method import Method

_STATS_BYTES = 3
_USABLE = 0.9


def _in_words(num_bytes: float) -> str:
    return f"{num_bytes / 1e9:,.1f} GB"


def draws_that_fit(method: Method, problem: Problem, least_draws: int, reported_bytes: int) -> float:
    """Refuses if `least_draws` do not. `reported_bytes` are an adapter's variables', for each draw."""
    host, device, dim = host_bytes(), device_bytes(problem.mesh), problem.layout.dim
    # The user's own arrays, and the copies that the run reads.
    model = 2 * sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(problem.constants))
    model += problem.host.evaluator.working_bytes
    if model > min(host, device):
        raise ValueError(
            f"The model's data and one batch of evaluations need {_in_words(model)} of memory, and there are"
            f" {_in_words(min(host, device))}. Lower `batch_size`, or use less data, or float32."
        )
    everywhere, shared = method.working_bytes()
    working = everywhere + shared / num_memories(problem.mesh)
    if working + model > device:
        raise ValueError(
            f"In {dim:,} dimensions this method needs {_in_words(working + model)} of memory for its charts,"
            f" factors and chains, and there are {_in_words(device)}. Lower {method.size_options} or the"
            " dimension, or use 'mala' or 'rwm', which keep no matrix."
        )
    sampled = (dim + 1) * problem.starts.itemsize + _STATS_BYTES
    per_draw, free = (
        method.num_chains * (sampled + reported_bytes),
        _USABLE * host - min(working + model, host / 2),
    )
    if least_draws * per_draw > free:
        fewer = " Keep fewer variables with `var_names`." * (reported_bytes > sampled)
        raise ValueError(
            f"{method.num_chains:,} chains of {least_draws:,} draws need {_in_words(least_draws * per_draw)}"
            f" of memory, and there are {_in_words(host)}.{fewer} Lower `num_draws` or `num_chains`, or give"
            " a `target_ess`; `thin` runs longer for the same memory."
        )
    return free / per_draw


def require_room(what: str, num_bytes: int, remedy: str) -> None:
    if num_bytes > _USABLE * (host := host_bytes()):
        raise ValueError(
            f"{what} would need {_in_words(num_bytes)} of memory, and there are {_in_words(host)}. {remedy}"
        )
