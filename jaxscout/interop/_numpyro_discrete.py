"""Checking NumPyro's sum over discrete sites, and finding the starts and ranges of those that are moved.

Enumeration gives each discrete site an axis of its own, and takes the rows of a plate for independent. Code
that sums or indexes across either is then silently another model.
"""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.interpreters import partial_eval

from jaxscout.interop._model import Sites, no_valid_start
from jaxscout.interop._numpyro_sites import CannotSumOut, discrete_sites, is_latent

_NUM_ASSIGNMENTS = 6
# Draws of the prior, among which the integers that are moved get a start.
_START_TRIES = 200


def _choices(trace: Sites, number: int) -> Sites:
    """An index into its support for each element of each discrete site. The first two take its two ends."""
    rng, choices = np.random.default_rng(number), {}
    for name in discrete_sites(trace):
        distribution, shape = trace[name]["fn"], np.shape(trace[name]["value"])
        size = len(distribution.enumerate_support(expand=False))
        choices[name] = rng.integers(size, size=shape) if number > 1 else np.full(shape, number * (size - 1))
    return choices


def _at_choices(terms: np.ndarray, axes: dict[int, np.ndarray]) -> np.ndarray:
    """Enumerated terms, at the choice that is given for each axis."""
    for axis, choice in axes.items():
        if terms.ndim >= -axis and terms.shape[axis] > 1:
            shape = np.broadcast_shapes((*terms.shape[:axis], 1, *terms.shape[axis:][1:]), choice.shape)
            whole = np.broadcast_to(terms, np.broadcast_shapes(terms.shape, shape))
            terms = np.take_along_axis(whole, np.broadcast_to(choice, shape), axis)
    return terms


def refuse_wrong_sums(enumerated: Sites, trace_given: Callable[[Sites], Sites]) -> None:
    """Each term of the `enumerated` trace must equal a plain run's, at some values of the discrete sites.

    ``trace_given(values)`` runs the model with those values, and with the same continuous ones.
    """

    def terms_of(site: dict[str, Any]) -> np.ndarray:
        return np.asarray(site["fn"].log_prob(site["value"]))

    first = trace_given({})
    terms = {
        name: terms_of(site)
        for name, site in enumerated.items()
        if name in first and "fn" in site and site["type"] == "sample"
    }
    for number in range(_NUM_ASSIGNMENTS):
        choices, axes, names = _choices(first, number), {}, []
        plain = trace_given(
            {name: np.ravel(enumerated[name]["value"])[choice] for name, choice in choices.items()}
        )
        for name in terms:
            if name in choices:
                axes[-np.ndim(enumerated[name]["value"])] = choices[name]
                names.append(name)
            summed, direct = _at_choices(terms[name], axes), terms_of(plain[name])
            is_same = summed.size <= direct.size and np.allclose(summed, direct, 1e-4, 1e-4, equal_nan=True)
            if names and not is_same:
                raise CannotSumOut(
                    f"The discrete sites {names} cannot be summed out, since {name!r} depends on several of"
                    " their values at once. Take the `enum` handler off the model."
                )


def dependent_sites(trace_given: Callable[[Sites], Sites], trace: Sites) -> list[str]:
    """The discrete sites, and the deterministic ones that are computed from them."""
    discrete = discrete_sites(trace)
    names = [name for name, site in trace.items() if site["type"] == "deterministic"]

    def values(given: Sites) -> list[Any]:
        sites = trace_given(given)
        return [jax.numpy.asarray(sites[name]["value"]) for name in names]

    jaxpr = jax.make_jaxpr(values)({name: trace[name]["value"] for name in discrete}).jaxpr
    return discrete + [
        name for name in names if any(partial_eval.dce_jaxpr(jaxpr, [name == each for each in names])[1])
    ]


def starts_of_moved(numpyro: Any, model: Callable, given: Sites, moves_all: bool) -> Sites:
    """For the discrete sites with no finite range, or for all: a draw of the prior that the data allow.

    The `model` takes no arguments.
    """

    def strategy(site: dict[str, Any]) -> Any:
        if not is_latent(site):
            return None
        if site["name"] in given:
            return jax.numpy.broadcast_to(
                given[site["name"]], site["fn"].shape(site["kwargs"]["sample_shape"])
            )
        return numpyro.infer.init_to_sample(site)

    for seed in range(_START_TRIES):
        placed = numpyro.handlers.substitute(numpyro.handlers.seed(model, seed), substitute_fn=strategy)
        with warnings.catch_warnings(action="ignore"):
            logdensity, trace = numpyro.infer.util.log_density(placed, (), {}, {})
        if np.isfinite(logdensity):
            names = [
                name
                for name in discrete_sites(trace)
                if moves_all or not trace[name]["fn"].has_enumerate_support
            ]
            return {name: jax.numpy.asarray(trace[name]["value"], int) for name in names}
    raise no_valid_start()


def ranges_of(trace_at: Callable[[Sites], Sites], position: Sites, names: list[str]) -> Sites:
    """Each site's inclusive bounds. One that depends on the position is left open."""
    ranges = {}

    def note(position: Sites) -> None:
        trace = trace_at(position)
        for name in names:
            support = trace[name]["fn"].support
            while hasattr(support, "base_constraint"):
                support = support.base_constraint
            usual = (0, 1) if type(support).__name__ == "_Boolean" else (-np.inf, np.inf)
            sides = getattr(support, "lower_bound", usual[0]), getattr(support, "upper_bound", usual[1])
            ranges[name] = tuple(
                open_side
                if isinstance(side, jax.core.Tracer) or type(support).__name__ == "_Multinomial"
                else np.asarray(side)
                for side, open_side in zip(sides, usual, strict=True)
            )

    # Under `vmap`, only what depends on the position is traced.
    jax.vmap(note)(jax.tree.map(lambda leaf: leaf[None], position))
    return ranges
