"""A Bambi model is a PyMC model whose draws still need Bambi's last step: it centres the predictors."""

import dataclasses
import sys
from typing import Any

import numpy as np

from jaxscout._report.arviz import to_arviz
from jaxscout._report.result import Mode, Result
from jaxscout.interop._model import Sites, kept_names


def is_bambi(model: Any) -> bool:
    return "bambi" in sys.modules and isinstance(model, sys.modules["bambi"].Model)


def refuse_bambis_backend(model: Any) -> None:
    """Bambi names the axis of its observations so."""
    if "__obs__" in model.coords and any(each.name.endswith("Intercept") for each in model.free_RVs):
        raise ValueError(
            "This is the PyMC model within a Bambi model, whose intercept may be that of centred predictors."
            " Give the Bambi model itself, and not its `backend.model`."
        )


def opened(model: Any) -> tuple[Any, list[str]]:
    """Its PyMC model, and the variables that Bambi's own `fit` keeps of that."""
    if not model.built:
        model.build()
    inner = model.backend.model
    derived = [each.name for each in inner.deterministics if each.name not in model.family.likelihood.params]
    return inner, [*(each.name for each in inner.free_RVs), *derived]


def in_bambis_terms(model: Any, result: Result, var_names: Any) -> Result:
    """With each intercept for the predictors as they were given, by Bambi's own code."""

    def converted(draws: Sites) -> Sites:
        stats = {"logdensity": np.zeros(next(iter(draws.values())).shape[:2])}
        data = to_arviz(draws, stats, result._annotations, False)
        dims = {name: values.dims for name, values in data.posterior.data_vars.items()}
        posterior = model.backend._clean_results(data, True, False).posterior
        return {
            name: posterior[name].transpose(*dims[name]).values
            for name in kept_names(var_names, posterior.data_vars)
        }

    def at_mode(mode: Mode) -> Mode:
        place = converted({name: np.asarray(value)[None, None] for name, value in mode.location.items()})
        return Mode({name: value[0, 0] for name, value in place.items()}, mode.weight)

    return dataclasses.replace(
        result._converted(converted), modes=result.modes and [*map(at_mode, result.modes)]
    )
