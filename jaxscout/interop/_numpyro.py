"""Sampling a NumPyro model."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import numpy as np

from jaxscout._extras import import_extra
from jaxscout._problem.identity import as_key, captured_data
from jaxscout._report.result import Result
from jaxscout.base import Array
from jaxscout.interop._model import sample_model


@dataclasses.dataclass(frozen=True)
class _BoundModel:
    """A model with its static arguments; arrays come later, traced. Equal ones share compiled code."""

    identity: Hashable
    model: Callable = dataclasses.field(compare=False)
    treedef: Any
    static: tuple[Any, ...] = dataclasses.field(compare=False)

    def arguments(self, data: list[Any]) -> tuple[tuple, dict]:
        return self.treedef.unflatten(
            static if traced is None else traced for traced, static in zip(data, self.static, strict=True)
        )

    def __call__(self, position: dict[str, Array], data: list[Any]) -> Array:
        # NumPyro's potential is the negated log density.
        return -import_extra("numpyro.infer.util").potential_energy(
            self.model, *self.arguments(data), position
        )


@functools.partial(jax.jit, static_argnums=0)
def _constrain(bound: _BoundModel, data: list[Any], positions: dict[str, Array]) -> dict[str, Array]:
    constrain_fn = import_extra("numpyro.infer.util").constrain_fn
    return jax.vmap(
        lambda position: constrain_fn(
            bound.model, *bound.arguments(data), position, return_deterministic=True
        )
    )(positions)


def _start(model: Callable, args: tuple, kwargs: dict) -> dict[str, Array]:
    """A valid unconstrained point, which depends on the model alone."""
    numpyro = import_extra("numpyro")
    placed = numpyro.handlers.substitute(
        numpyro.handlers.seed(model, 0), substitute_fn=numpyro.infer.init_to_feasible
    )
    trace = numpyro.handlers.trace(placed).get_trace(*args, **kwargs)
    latent = {
        name: site for name, site in trace.items() if site["type"] == "sample" and not site["is_observed"]
    }
    if discrete := [name for name, site in latent.items() if site["fn"].support.is_discrete]:
        raise ValueError(
            f"The latent sites {discrete} are discrete, and jaxscout samples continuous ones only. "
            "Sum them out, for example with numpyro.distributions.MixtureSameFamily."
        )
    if not latent:
        raise ValueError("The model has no latent site to sample: check that not every site is observed.")
    if any(
        site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]) for site in trace.values()
    ):
        raise ValueError(
            "The model subsamples a plate, which makes its density random: remove `subsample_size`."
        )
    biject_to = numpyro.distributions.transforms.biject_to
    start = {name: biject_to(site["fn"].support).inv(site["value"]) for name, site in latent.items()}
    with numpyro.validation_enabled(False):
        if np.isfinite(numpyro.infer.util.potential_energy(model, args, kwargs, start)):
            return start
    return numpyro.infer.util.initialize_model(
        jax.random.key(0), model, model_args=args, model_kwargs=kwargs
    ).param_info.z


def sample_numpyro(
    rng_key: Array | int,
    model: Callable,
    model_args: tuple[Any, ...] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    **keywords: Any,
) -> Result:
    """Sample ``model(*model_args, **model_kwargs)``, with `sample`'s keywords. Needs the extra `numpyro`.

    Draws and mode locations are constrained values by site name, deterministic sites included. Arrays and
    floats among the arguments are traced, so new data of the same shape compiles nothing.
    """
    if not isinstance(model_args, tuple | list):
        raise TypeError(
            f"`model_args` must be a tuple, as in model_args=(data,); got {type(model_args).__name__}."
        )
    arguments = (tuple(model_args), dict(model_kwargs or {}))
    start = _start(model, *arguments)
    leaves, treedef = jax.tree.flatten(arguments)
    # Integers stay concrete, since they often size a plate.
    data = [leaf if isinstance(leaf, jax.Array | np.ndarray | float) else None for leaf in leaves]
    static = tuple(leaf if traced is None else None for leaf, traced in zip(leaves, data, strict=True))
    identity = (as_key(model), captured_data(model), tuple(map(as_key, static)))
    bound = _BoundModel(identity, model, treedef, static)
    try:
        _constrain.eval_shape(bound, data, jax.tree.map(lambda leaf: leaf[None], start))
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ):
        # The model computes with its data in NumPy, as NumPyro allows: compile for these very values.
        data, static = [None] * len(leaves), tuple(leaves)
        bound = _BoundModel((identity, object()), model, treedef, static)
    return sample_model(rng_key, bound, start, functools.partial(_constrain, bound, data), (data,), keywords)
