"""A NumPyro model as functions of its unconstrained sites."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._atlas.reparameterisation.simplexes import StickBreaking
from jaxscout._density.staging.rows import RowMap
from jaxscout._numerics.extras import import_extra
from jaxscout._plan.search import NUM_PRIOR_DRAWS
from jaxscout.base import Array
from jaxscout.interop._model import Model, Sites, SummedOut, checked_start, kept_names
from jaxscout.interop._numpyro_sites import (
    annotate,
    discrete_sites,
    is_latent,
    is_observed,
    refuse_unfit_sites,
)
from jaxscout.interop._numpyro_start import UNWRAPPED, initialised, with_angles_unwrapped

Arguments = tuple[tuple, dict]


def _as_jax(leaf: Any) -> Any:
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "fiub" else leaf


def _called(function: Callable[[tuple, dict], Any], arguments: Arguments) -> Any:
    try:
        return function(*arguments)
    except jax.errors.TracerArrayConversionError:
        # A NumPy argument cannot be indexed by a traced value.
        return function(*jax.tree.map(_as_jax, arguments))


class NumPyroModel:
    """`start` is a valid position. `angles` has the user's name for each site that was unwrapped."""

    def __init__(
        self, model: Callable, arguments: Arguments, initial_position: Any = None, wraps_angles: bool = True
    ) -> None:
        self._numpyro, self._model, self._arguments = import_extra("numpyro"), model, arguments
        self._unwrapped: set[str] = set()
        self._wraps_angles = wraps_angles
        self._mended = with_angles_unwrapped(self._numpyro, model, self._unwrapped) if wraps_angles else model
        info = initialised(self._numpyro, self._mended, *arguments, initial_position)
        self.start, self._prototype, self._potential_of = (
            info.param_info.z,
            info.model_trace,
            info.potential_fn,
        )
        refuse_unfit_sites(self._prototype)
        self.angles = {
            name: name.removesuffix(UNWRAPPED)
            for name in self.start
            if name.endswith(UNWRAPPED) and f"{name.removesuffix(UNWRAPPED)}_factor" in self._prototype
        }
        known = [*self.start, *self.angles.values()]
        checked_start(initial_position, [name for name in known if name not in self._unwrapped])

    def run(self, position: Sites, arguments: Arguments | None = None) -> tuple[Array, Sites]:
        """The log density, and the very sites that made it."""

        def on(args: tuple, kwargs: dict) -> tuple[Array, Sites]:
            with self._numpyro.handlers.trace() as sites:
                return -self._potential_of(*args, **kwargs)(position), sites

        return _called(on, arguments or self._arguments)

    def variables(self, position: Sites, arguments: Arguments | None = None) -> Sites:
        """Those with one value for a draw. Whatever depends on an enumerated site has gained an axis."""
        sites = self.run(position, arguments)[1]
        return {
            name: jnp.asarray(sites[name]["value"])
            for name, site in self._prototype.items()
            if (name in self.start or site["type"] == "deterministic") and name not in self._unwrapped
            if name in sites and jnp.shape(sites[name]["value"]) == jnp.shape(site["value"])
        }

    def _log_likelihood(self, position: Sites) -> Sites:
        sites, terms = self.run(position)[1], {}
        for name, site in self._prototype.items():
            if is_observed(site):
                terms[name] = sites[name]["fn"].log_prob(sites[name]["value"])
                shape = jnp.shape(site["value"])[: jnp.ndim(site["value"]) - site["fn"].event_dim]
                if terms[name].ndim > max(len(shape), len(site["fn"].batch_shape)):
                    raise ValueError(
                        f"The site {name!r} depends on an enumerated one, so it has no pointwise log"
                        " likelihood. Sum that out in the model, for example with"
                        " numpyro.distributions.MixtureSameFamily."
                    )
        return terms

    def _prior_draw(self, seed: Array) -> Sites:
        handlers, improper, (args, kwargs) = self._numpyro.handlers, set(), self._arguments

        def draw_site(site: dict[str, Any]) -> Any:
            if not is_latent(site) or site["value"] is not None:
                return None
            try:
                return site["fn"](
                    rng_key=site["kwargs"]["rng_key"], sample_shape=site["kwargs"]["sample_shape"]
                )
            except NotImplementedError:
                improper.add(site["name"])
                return self._prototype[site["name"]]["value"]

        seeded = handlers.seed(self._mended, jax.random.fold_in(jax.random.key(0), seed))
        sites = handlers.trace(handlers.substitute(seeded, substitute_fn=draw_site)).get_trace(
            *args, **kwargs
        )
        free = {
            name: self._numpyro.distributions.biject_to(sites[name]["fn"].support).inv(sites[name]["value"])
            for name in self.start
        }
        return {name: value * (jnp.nan if name in improper else 1) for name, value in free.items()}

    def _given(self, position: Sites, rng_key: Array | None) -> Sites:
        """Every site's value. The discrete ones are drawn jointly, or with no key are the likeliest."""
        handlers, funsor = self._numpyro.handlers, import_extra("numpyro.contrib.funsor", "numpyro")
        sites = self.run(position)[1]
        placed = handlers.substitute(self._mended, {name: sites[name]["value"] for name in self.start})
        key = jax.random.key(0) if rng_key is None else rng_key
        inferred = funsor.infer_discrete(
            funsor.config_enumerate(placed), temperature=int(rng_key is not None), rng_key=key
        )
        trace = _called(
            lambda args, kwargs: handlers.trace(inferred).get_trace(*args, **kwargs), self._arguments
        )
        return {name: site["value"] for name, site in trace.items()}

    def _is_simplex(self, name: str) -> bool:
        support = self._prototype[name]["fn"].support
        while hasattr(support, "base_constraint"):
            support = support.base_constraint
        return support is self._numpyro.distributions.constraints.simplex

    def _summed_out(self, var_names: Any) -> tuple[list[str], list[str]]:
        """The variables that depend on a discrete site, and those of them that are wanted."""
        sites, discrete = self._prototype, discrete_sites(self._prototype)
        # NumPyro can sum over a site within its `scan`, but cannot draw it.
        if not discrete or any(sites[name].get("_control_flow_done") for name in discrete):
            return [], []
        single = list(jax.eval_shape(self.variables, self.start))
        summed = [
            name
            for name, site in sites.items()
            if (is_latent(site) or site["type"] == "deterministic")
            and name not in [*single, *self._unwrapped]
        ]
        return summed, [name for name in kept_names(var_names, [*single, *summed]) if name in summed]

    def as_model(self, var_names: Any) -> Model:
        summed, wanted = self._summed_out(var_names)

        def report(position: Sites) -> Sites:
            variables = self.variables(position)
            return {
                name: variables[name]
                for name in kept_names(var_names, [*variables, *summed])
                if name in variables
            }

        def given(position: Sites, rng_key: Array | None) -> Sites:
            values = self._given(position, rng_key)
            return {
                name: jnp.reshape(values[name], jnp.shape(self._prototype[name]["value"])) for name in wanted
            }

        return Model(
            draw_prior=lambda owner: RowMap(self._prior_draw, np.int32(0), owner)(
                np.arange(NUM_PRIOR_DRAWS, dtype=np.int32), (NUM_PRIOR_DRAWS,)
            ),
            logdensity=lambda position: self.run(position)[0],
            starts=[self.start],
            angles=self.angles if self._wraps_angles else (),
            names=self.angles,
            report=report,
            log_likelihood=self._log_likelihood,
            annotations=annotate(self._model, *self._arguments, self._prototype),
            simplexes={name: StickBreaking for name in self.start if self._is_simplex(name)},
            summed_out=SummedOut(wanted, given) if wanted else None,
        )
