"""Sampling a PyMC model through its JAX backend, from PyMC's own starting points."""

import functools
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._map.simplexes import CentredLogs
from jaxscout._numerics.validate import import_extra
from jaxscout._report.arviz import Annotations
from jaxscout._report.result import Result
from jaxscout.base import Array
from jaxscout.interop._bambi import in_bambis_terms, is_bambi, opened, refuse_bambis_backend
from jaxscout.interop._model import Model, Sites, SummedOut, checked_start, kept_names, sample_model
from jaxscout.interop._pymc_discrete import inputs_of, range_of, sums_of, with_summed
from jaxscout.interop._pytensor import as_jax, logdensity_as_jax

# As many as PyMC's own sampler tries.
_JITTERED_STARTS = 11
# PyMC makes these one at a time.
_PRIOR_DRAWS = 512
# These priors lack a constant, or have atoms that a density on the line leaves out.
_UNNORMALISED = re.compile("LKJ|CARRV|Wishart|Censored|Hurdle")


def _starts(pymc: Any, model: Any, given: Sites) -> Iterator[Sites]:
    make = functools.partial(pymc.initial_point.make_initial_point_fn, model=model, overrides=given)
    try:
        first = make()(0)
    except (TypeError, ValueError, AssertionError) as error:
        if not given:
            raise
        raise ValueError(
            f"`initial_position` does not fit the shapes of the model's variables: {error}"
        ) from error
    for value in model.value_vars:
        if not np.isfinite(first[value.name]).all():
            name = model.values_to_rvs[value].name
            raise ValueError(
                f"The start of {name!r} lies outside its support, as an ordered variable's does when its"
                f" elements are equal. Give it an `initval` inside, or initial_position={{{name!r}: ...}}."
            )
    yield first
    others = {rv for rv in model.free_RVs if rv.name not in given}
    discrete = others & {model.values_to_rvs[value] for value in model.discrete_value_vars}
    # An integer cannot be jittered, and the middle of its prior may lie below an observed count.
    jittered = make(jitter_rvs=others - discrete, overrides=given | dict.fromkeys(discrete, "prior"))
    yield from map(jittered, range(_JITTERED_STARTS * (10 if discrete else 1)))


def _refuse_minibatches(model: Any) -> None:
    from pytensor.graph.traversal import ancestors

    for variable in [*model.basic_RVs, *model.potentials]:
        parts = ancestors([variable, model.rvs_to_values.get(variable, variable)])
        if any(part.owner and "Minibatch" in type(part.owner.op).__name__ for part in parts):
            raise ValueError(
                f"The variable {variable.name!r} reads a `pm.Minibatch`, which makes the density random. Give"
                " it all of the data, with no `total_size`."
            )


def _draw_prior(pymc: Any, model: Any) -> Sites:
    from pytensor.graph.traversal import ancestors

    def can_draw(variable: Any) -> bool:
        return "flat" not in type(variable.owner.op).__name__.lower()

    improper = {variable for variable in model.free_RVs if not can_draw(variable)}
    strategies = {
        variable: "support_point" if variable in improper else "prior" for variable in model.free_RVs
    }
    draw = pymc.initial_point.make_initial_point_fn(model=model, overrides=strategies)
    with np.errstate(all="ignore"):
        draws = jax.tree.map(lambda *leaves: np.stack(leaves), *map(draw, range(_PRIOR_DRAWS)))
    for variable in model.free_RVs:
        if improper.intersection(ancestors([variable])):
            name = model.rvs_to_values[variable].name
            draws[name] = draws[name] * np.nan
    return draws


def _why_unnormalised(model: Any) -> str | None:
    """A reason why PyMC's density of the prior does not integrate to 1, if there is one."""
    from pymc.distributions.transforms import _default_transform
    from pytensor.graph.traversal import ancestors

    for variable in model.free_RVs:
        # A distribution's parts, such as a series' first step, are among its ancestors.
        kinds = " ".join(type(part.owner.op).__name__ for part in ancestors([variable]) if part.owner)
        if "FlatRV" in kinds:
            return f"the prior of {variable.name!r} is improper"
        transform, usual = model.rvs_to_transforms[variable], _default_transform(variable.owner.op, variable)
        if _UNNORMALISED.search(kinds):
            return f"PyMC's density for {variable.name!r} is not normalised"
        if transform is not None and type(transform) is not type(usual):
            return f"the transform of {variable.name!r} leaves out part of its prior"
    return None


def _labels(values: Any) -> np.ndarray:
    if any(isinstance(value, tuple) for value in values):
        return np.fromiter(values, object)
    return np.array(values)


def _annotate(pymc: Any, model: Any) -> Annotations:
    finder = pymc.backends.arviz
    return Annotations(
        dims={name: list(dims) for name, dims in model.named_vars_to_dims.items()},
        coords={name: _labels(values) for name, values in model.coords.items() if values is not None},
        observed_data={name: np.array(value) for name, value in finder.find_observations(model).items()},
        constant_data={name: np.array(value) for name, value in finder.find_constants(model).items()},
    )


def build_model(model: Any, initial_position: Any, var_names: Any, wraps_angles: bool) -> Model:
    pymc = import_extra("pymc")
    if not model.free_RVs:
        raise ValueError(
            "The model has no free variable to sample: check that not every variable is observed."
        )
    _refuse_minibatches(model)
    free = {value.name: model.values_to_rvs[value] for value in model.value_vars}
    given = checked_start(initial_position, [variable.name for variable in model.free_RVs])
    offered = {
        variable.name: variable
        for variable in pymc.util.get_default_varnames(model.unobserved_value_vars, include_transformed=False)
    }

    def by_name(names: list[str], outputs: Callable[[], list[Any]]) -> Callable[[Sites], Sites]:
        def apply(position: Sites) -> Sites:
            # What is computed here reads no variable that the position lacks.
            values = (
                as_jax(model, outputs())(*(position.get(name, first[name]) for name in free)) if names else []
            )
            return dict(zip(names, values, strict=True))

        return apply

    def variables(names: list[str]) -> Callable[[Sites], Sites]:
        return by_name(names, lambda: [offered[name] for name in names])

    def log_likelihood(position: Sites) -> Sites:
        terms = model.logp(model.observed_RVs, sum=False) if model.observed_RVs else []
        if any(summed & inputs_of(model, term) for term in terms):
            raise ValueError(
                f"The observations depend on {sorted(summed)}, which were summed out. For their log"
                " likelihood given each draw of those, call `pymc.compute_log_likelihood` on `to_arviz()`."
            )
        return by_name([rv.name for rv in model.observed_RVs], lambda: terms)(position)

    def logdensity(position: Sites) -> Any:
        return sum(map(jnp.sum, sums[-1].marginal(position))) if sums else logp(*map(position.get, free))

    def sampled(position: Sites) -> Sites:
        return {name: value for name, value in position.items() if name not in summed}

    (logp, missing_operation), starts = logdensity_as_jax(model), _starts(pymc, model, given)
    first, sums = next(starts), []
    ranges = {value.name: range_of(model, free[value.name]) for value in model.discrete_value_vars}
    if 0 < len(ranges) < len(free) and missing_operation is None:
        function, reads = (
            as_jax(model, terms := model.logp(sum=False)),
            [inputs_of(model, each) for each in terms],
        )
        sums = sums_of(lambda position: list(function(*map(position.get, free))), reads, ranges, first)
    summed, kept = {one.name for one in sums}, kept_names(var_names, offered)
    later = [name for name in kept if summed & inputs_of(model, offered[name])]
    transforms = {name: getattr(model.rvs_to_transforms[rv], "name", "") for name, rv in free.items()}
    angles = [name for name, transform in transforms.items() if transform == "circular"]
    return Model(
        logdensity=logdensity,
        sites=list(sampled(free)),
        missing_operation=missing_operation,
        unnormalised=_why_unnormalised(model),
        starts=map(sampled, itertools.chain([first], starts)),
        angles=angles if wraps_angles else (),
        names={name: variable.name for name, variable in free.items()},
        draw_prior=lambda owner: sampled(_draw_prior(pymc, model)),
        report=variables([name for name in kept if name not in later]),
        log_likelihood=log_likelihood,
        annotations=_annotate(pymc, model),
        summed_out=SummedOut(later, lambda position, key: variables(later)(with_summed(sums, position, key)))
        if later
        else None,
        simplexes={name: CentredLogs for name, transform in transforms.items() if transform == "simplex"},
        integers=sampled(ranges),
    )


def sample_pymc(
    rng_key: Array | int,
    model: Any = None,
    *,
    initial_position: Mapping[str, Any] | None = None,
    var_names: Sequence[str] | None = None,
    **keywords: Any,
) -> Result:
    """Sample a PyMC or Bambi `model`, or the one in context, with `sample`'s keywords. Needs `pymc`.

    Draws and mode locations are constrained values by name, deterministics included. Circular variables
    wrap around. Discrete ones are summed out where that is possible and cheap, and afterwards drawn given
    each draw of the rest; the others are sampled as integers. A Bambi model's draws are as its `fit` gives
    them, so `to_arviz()` works in its `predict`.

    Args:
        initial_position: constrained values for any of the free variables.
        var_names: the variables to keep; by default all.
    """
    if is_bambi(model):
        inner, names = opened(model)
        kept_names(var_names, [name for name in names if not name.endswith("_offset")])
        result = sample_model(
            rng_key, functools.partial(build_model, inner, initial_position, names), keywords
        )
        return in_bambis_terms(model, result, var_names)
    refuse_bambis_backend(model := import_extra("pymc").modelcontext(model))
    return sample_model(rng_key, functools.partial(build_model, model, initial_position, var_names), keywords)
