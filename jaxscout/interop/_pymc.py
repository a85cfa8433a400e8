"""Sampling a PyMC model through its JAX backend."""

from typing import Any

import jax

from jaxscout._extras import import_extra
from jaxscout._report.result import Result
from jaxscout.base import Array
from jaxscout.interop._model import sample_model


def sample_pymc(rng_key: Array | int, model: Any = None, **keywords: Any) -> Result:
    """Sample `model`, or the one in context; other keywords go to `sample`. Needs ``jaxscout[pymc]``.

    Draws and mode locations are constrained values by name, deterministics included. PyMC's JAX backend
    turns float64 on for the whole process when it is first loaded.
    """
    pymc, backend = import_extra("pymc"), import_extra("pymc.sampling.jax")
    model = pymc.modelcontext(model)
    if discrete := [variable.name for variable in model.discrete_value_vars]:
        raise ValueError(
            f"The variables {discrete} are discrete, and jaxscout samples continuous ones only. "
            "Sum them out, for example with pymc.Mixture."
        )
    free = [variable.name for variable in model.value_vars]
    if not free:
        raise ValueError(
            "The model has no free variable to sample: check that not every variable is observed."
        )
    reported = pymc.util.get_default_varnames(model.unobserved_value_vars, include_transformed=False)
    logp = backend.get_jaxified_graph(inputs=model.value_vars, outputs=[model.logp()])
    report = backend.get_jaxified_graph(inputs=model.value_vars, outputs=reported)

    def logdensity_fn(position: dict[str, Array]) -> Array:
        return logp(*(position[name] for name in free))[0]

    def constrain(position: dict[str, Array]) -> dict[str, Array]:
        values = report(*(position[name] for name in free))
        return {variable.name: value for variable, value in zip(reported, values, strict=True)}

    return sample_model(
        rng_key, logdensity_fn, model.initial_point(random_seed=0), jax.jit(jax.vmap(constrain)), (), keywords
    )
