"""NumPyro's own initialisation of a model, with its angles mended and its faults named."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout.interop._model import Sites, no_valid_start
from jaxscout.interop._numpyro_sites import (
    cannot_sum_out,
    discrete_sites,
    is_latent,
    refuse_entangled_sites,
    refuse_unfit_sites,
)

UNWRAPPED = "_unwrapped"


def with_angles_unwrapped(numpyro: Any, model: Callable, unwrapped: set[str]) -> Callable:
    """NumPyro would cut a circular site at its seam. The names of those mended go into `unwrapped`."""
    constraints = numpyro.distributions.constraints

    def choose(site: dict[str, Any]) -> Any:
        support = site["fn"].support
        if site["value"] is None and getattr(support, "base_constraint", support) is constraints.circular:
            unwrapped.add(site["name"] + UNWRAPPED)
            return numpyro.infer.reparam.CircularReparam()
        return None

    # An `enum` handler must stay outermost, or NumPyro would add a second.
    if type(model).__name__ == "enum":
        return model
    return numpyro.handlers.reparam(model, config=choose)


def initialised(numpyro: Any, model: Callable, args: tuple, kwargs: dict, initial_position: Any) -> Any:
    def strategy(site: dict[str, Any]) -> Any:
        given = initial_position if isinstance(initial_position, Mapping) else {}
        name = site["name"] if site["name"] in given else site["name"].removesuffix(UNWRAPPED)
        if name not in given or not is_latent(site) or site["fn"].support.is_discrete:
            return numpyro.infer.init_to_uniform(site)
        try:
            return jnp.broadcast_to(
                jnp.asarray(given[name], float), site["fn"].shape(site["kwargs"]["sample_shape"])
            )
        except ValueError:
            raise ValueError(
                f"`initial_position` has shape {np.shape(given[name])} for {name!r}, whose shape is"
                f" {site['fn'].shape()}."
            ) from None

    def trace_given(values: Sites) -> Sites:
        placed = numpyro.handlers.substitute(numpyro.handlers.seed(model, 0), substitute_fn=strategy)
        return numpyro.handlers.trace(numpyro.handlers.substitute(placed, values)).get_trace(*args, **kwargs)

    def discrete_names() -> list[str]:
        """Refuses those that enumeration would get wrong."""
        if type(model).__name__ == "enum":
            return []
        refuse_entangled_sites(trace_given, plain := trace_given({}))
        return discrete_sites(plain)

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Some algorithms will automatically enumerate")
            info = numpyro.infer.util.initialize_model(
                jax.random.key(0),
                model,
                init_strategy=functools.partial(strategy),
                dynamic_args=True,
                model_args=args,
                model_kwargs=kwargs,
                validate_grad=False,
            )
    except (RuntimeError, TypeError, ValueError, AssertionError) as error:
        if "valid initial parameters" in str(error):
            refuse_unfit_sites(trace_given({}))
            raise no_valid_start() from None
        if names := discrete_names():
            raise cannot_sum_out(names, f"NumPyro says: {str(error).rstrip('.')}.") from error
        raise
    if discrete_sites(info.model_trace):
        discrete_names()
    return info
