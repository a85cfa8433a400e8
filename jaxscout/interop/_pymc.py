"""Sampling a PyMC model through its JAX backend, from PyMC's own starting points."""

import functools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxscout._map.simplexes import CentredLogs
from jaxscout._numerics.validate import import_extra
from jaxscout._report.arviz import Annotations
from jaxscout._report.result import Result
from jaxscout.base import Array
from jaxscout.interop._model import Model, Sites, checked_start, kept_names, sample_model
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
    yield from map(
        make(jitter_rvs={rv for rv in model.free_RVs if rv.name not in given}), range(_JITTERED_STARTS)
    )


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
            draws[model.rvs_to_values[variable].name] *= np.nan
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


def _build(model: Any, initial_position: Any, var_names: Any, wraps_angles: bool) -> Model:
    pymc = import_extra("pymc")
    model = pymc.modelcontext(model)
    if discrete := [variable.name for variable in model.discrete_value_vars]:
        raise ValueError(
            f"The variables {discrete} are discrete, and jaxscout samples continuous ones only. "
            "Sum them out, for example with pymc.Mixture."
        )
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
            values = as_jax(model, outputs())(*(position[name] for name in free)) if names else []
            return dict(zip(names, values, strict=True))

        return apply

    logp, missing_operation = logdensity_as_jax(model)
    kept, observed = kept_names(var_names, offered), model.observed_RVs
    transforms = {name: getattr(model.rvs_to_transforms[rv], "name", "") for name, rv in free.items()}
    angles = [name for name, transform in transforms.items() if transform == "circular"]
    return Model(
        logdensity=lambda position: logp(*(position[name] for name in free)),
        sites=list(free),
        missing_operation=missing_operation,
        unnormalised=_why_unnormalised(model),
        starts=_starts(pymc, model, given),
        angles=angles if wraps_angles else (),
        names={name: variable.name for name, variable in free.items()},
        draw_prior=lambda owner: _draw_prior(pymc, model),
        report=by_name(kept, lambda: [offered[name] for name in kept]),
        log_likelihood=by_name([rv.name for rv in observed], lambda: model.logp(observed, sum=False)),
        annotations=_annotate(pymc, model),
        simplexes={name: CentredLogs for name, transform in transforms.items() if transform == "simplex"},
    )


def sample_pymc(
    rng_key: Array | int,
    model: Any = None,
    *,
    initial_position: Mapping[str, Any] | None = None,
    var_names: Sequence[str] | None = None,
    **keywords: Any,
) -> Result:
    """Sample `model`, or the one in context; other keywords go to `sample`. Needs ``jaxscout[pymc]``.

    Draws and mode locations are constrained values by name, deterministics included. Circular variables
    wrap around.

    Args:
        initial_position: constrained values for any of the free variables.
        var_names: the variables to keep; by default all.
    """
    return sample_model(rng_key, functools.partial(_build, model, initial_position, var_names), keywords)
