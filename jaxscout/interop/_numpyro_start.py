"""NumPyro's own initialisation of a model, with its angles mended and its faults named."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout.base import Array
from jaxscout.interop._model import Sites, no_valid_start
from jaxscout.interop._numpyro_sites import (
    CannotSumOut,
    discrete_sites,
    is_latent,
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

    def plain_trace() -> Sites:
        placed = numpyro.handlers.substitute(numpyro.handlers.seed(model, 0), substitute_fn=strategy)
        return numpyro.handlers.trace(placed).get_trace(*args, **kwargs)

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
            refuse_unfit_sites(plain_trace())
            raise no_valid_start() from None
        if type(model).__name__ != "enum" and (names := discrete_sites(plain_trace())):
            raise CannotSumOut(f"NumPyro cannot sum out {names}.") from error
        raise
    return info


def stick_breaking(free: Array) -> tuple[Array, Array]:
    """NumPyro's map onto a simplex and its log Jacobian, with the sticks kept as logarithms.

    Its own subtracts each fraction from 1, and so loses any share below the rounding of 1, where a sparse
    Dirichlet has much of its mass.
    """
    shifted = free - jnp.log(free.shape[-1] - jnp.arange(free.shape[-1], dtype=free.dtype))
    taken, kept, zero = (
        jax.nn.log_sigmoid(shifted),
        jax.nn.log_sigmoid(-shifted),
        jnp.zeros_like(free[..., :1]),
    )
    logs = jnp.concatenate([taken, zero], -1) + jnp.concatenate([zero, kept.cumsum(-1)], -1)
    return jnp.maximum(jnp.exp(logs), jnp.finfo(free.dtype).tiny), jnp.sum(logs[..., :-1] + kept)
