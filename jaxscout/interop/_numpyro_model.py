"""A NumPyro model as functions of its unconstrained sites."""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._density.staging.rows import RowMap
from jaxscout._map.simplexes import StickBreaking
from jaxscout._numerics.validate import import_extra
from jaxscout._plan.search import NUM_PRIOR_DRAWS
from jaxscout.base import Array
from jaxscout.interop._model import Model, Sites, SummedOut, checked_start, kept_names
from jaxscout.interop._numpyro_discrete import dependent_sites, ranges_of, refuse_wrong_sums, starts_of_moved
from jaxscout.interop._numpyro_sites import (
    CannotSumOut,
    annotate,
    constant_data,
    discrete_sites,
    imputed_sites,
    is_latent,
    is_observed,
    mask_of,
    refuse_unfit_sites,
    why_unnormalised,
)
from jaxscout.interop._numpyro_start import UNWRAPPED, initialised, stick_breaking, with_angles_unwrapped

Arguments = tuple[tuple, dict]


def _as_jax(leaf: Any) -> Any:
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "fiub" else leaf


def _observed_as_jax(site: dict[str, Any]) -> Any:
    return _as_jax(site["value"]) if is_observed(site) else None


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
        self._whole = with_angles_unwrapped(self._numpyro, model, self._unwrapped) if wraps_angles else model
        # Within its own `enum` handler, a model has no plain run to be compared with.
        self._is_plain = type(model).__name__ != "enum"
        given = dict(initial_position) if isinstance(initial_position, Mapping) else {}
        starts = functools.partial(
            starts_of_moved,
            self._numpyro,
            functools.partial(
                self._whole, *jax.tree.map(_as_jax, arguments[0]), **jax.tree.map(_as_jax, arguments[1])
            ),
            given,
        )
        # Sum out every discrete site; or else those that have a finite range; or else none.
        for moves_all in (None, False, True):
            try:
                self._open(initial_position, {} if moves_all is None else starts(moves_all))
                break
            except CannotSumOut:
                if moves_all or not self._is_plain:
                    raise
        known = [*self.start, *self.angles.values()]
        checked_start(initial_position, [name for name in known if name not in self._unwrapped])

    def _open(self, initial_position: Any, moved: Sites) -> None:
        """To NumPyro, the integers that are `moved` are observed."""
        self._moved = list(moved)
        self._mended = self._whole
        if moved:
            # NumPyro cannot hold NumPy data against a support that is traced, as a binomial's then is.
            on_device = self._numpyro.handlers.substitute(self._whole, substitute_fn=_observed_as_jax)
            self._mended = self._numpyro.handlers.condition(on_device, moved)
        info = initialised(self._numpyro, self._mended, *self._arguments, initial_position)
        self.start, self._potential_of = info.param_info.z | moved, info.potential_fn
        self._prototype = {
            name: site | {"is_observed": False, "is_moved": True} if name in moved else site
            for name, site in info.model_trace.items()
        }
        refuse_unfit_sites(self._prototype)
        if not self.start or (moved and not info.param_info.z and discrete_sites(self._prototype)):
            raise CannotSumOut(
                "No latent site would be left to sample. Take the `enum` handler off the model."
            )
        self.angles = {
            name: name.removesuffix(UNWRAPPED)
            for name in self.start
            if name.endswith(UNWRAPPED) and f"{name.removesuffix(UNWRAPPED)}_factor" in self._prototype
        }
        self._simplexes = [name for name in self.start if self._is_simplex(name) and self.start[name].size]
        self._imputed, self._dependent = imputed_sites(self._prototype), []
        # NumPyro can sum over a site within its `scan`, but cannot draw it.
        discrete = [self._prototype[name] for name in discrete_sites(self._prototype)]
        self._can_draw = not any(site.get("_control_flow_done") for site in discrete)
        if discrete and self._can_draw and self._is_plain:
            enumerated = self.run(self.start)[1]
            trace_given = functools.partial(self._plain_trace, enumerated)
            refuse_wrong_sums(enumerated, trace_given)
            self._dependent = dependent_sites(trace_given, trace_given({}))

    def _plain_trace(self, sites: Sites, discrete: Sites) -> Sites:
        """With nothing enumerated: at the continuous values in a trace, and at any `discrete` ones."""
        handlers = self._numpyro.handlers
        values = {name: sites[name]["value"] for name in self.start} | jax.tree.map(jnp.asarray, discrete)
        placed = handlers.trace(handlers.substitute(handlers.seed(self._mended, 0), values))
        return _called(lambda args, kwargs: placed.get_trace(*args, **kwargs), self._arguments)

    def run(self, position: Sites, arguments: Arguments | None = None) -> tuple[Array, Sites]:
        """The log density, and the very sites that made it."""

        handlers = self._numpyro.handlers
        shares = {name: stick_breaking(position[name]) for name in self._simplexes}
        given = {name: position[name] for name in self._moved} | {name: x for name, (x, _) in shares.items()}
        rest = {name: value for name, value in position.items() if name not in given}

        def on(args: tuple, kwargs: dict) -> tuple[Array, Sites]:
            with handlers.trace() as sites, handlers.substitute(data=given):
                logdensity = -self._potential_of(*args, **kwargs)(rest)
            logdensity += sum(log_jacobian for _, log_jacobian in shares.values())
            for name in self._moved:
                logdensity = jnp.where(jnp.all(sites[name]["fn"].support(given[name])), logdensity, -jnp.inf)
            for name in self._imputed:
                # The elements that were observed are read by nothing, and need some proper density.
                free, site = position[name], sites[name]
                mask = jnp.broadcast_to(mask_of(site), site["fn"].batch_shape)
                is_read = mask.reshape(mask.shape + (1,) * (free.ndim - mask.ndim))
                logdensity += jnp.where(is_read, 0, jax.scipy.stats.norm.logpdf(free)).sum()
            return logdensity, sites

        return _called(on, arguments or self._arguments)

    def variables(self, position: Sites, arguments: Arguments | None = None) -> Sites:
        """Those that depend on no discrete site. Where that is not known, it shows as a further axis."""
        sites = self.run(position, arguments)[1]
        return {
            name: jnp.asarray(sites[name]["value"])
            for name, site in self._prototype.items()
            if (name in self.start or site["type"] == "deterministic") and name not in self._unwrapped
            if name not in self._dependent
            if name in sites and jnp.shape(sites[name]["value"]) == jnp.shape(site["value"])
        }

    @property
    def has_discrete_sites(self) -> bool:
        return bool(self._moved or discrete_sites(self._prototype))

    def observations(self, position: Sites, arguments: Arguments) -> Sites:
        sites = self.run(position, arguments)[1]
        return {name: sites[name]["value"] for name, site in self._prototype.items() if is_observed(site)}

    def constants(self, arguments: Arguments, names: Collection[str]) -> Sites:
        """Those of the model's arguments that have these `names`."""
        return {name: x for name, x in constant_data(self._model, *arguments, []).items() if name in names}

    def log_likelihood(self, position: Sites, arguments: Arguments | None = None) -> Sites:
        sites, terms = self.run(position, arguments)[1], {}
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

        seeded = handlers.seed(self._whole, jax.random.fold_in(jax.random.key(0), seed))
        sites = handlers.trace(handlers.substitute(seeded, substitute_fn=draw_site)).get_trace(
            *args, **kwargs
        )
        free = {
            name: self._numpyro.distributions.biject_to(sites[name]["fn"].support).inv(sites[name]["value"])
            for name in self.start
            if name not in self._moved
        } | {name: sites[name]["value"] for name in self._moved}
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
        if self._is_plain:
            drawn = {
                name: jnp.reshape(trace[name]["value"], jnp.shape(self._prototype[name]["value"]))
                for name in discrete_sites(self._prototype)
            }
            trace = self._plain_trace(sites, drawn)
        return {name: site["value"] for name, site in trace.items()}

    def _is_simplex(self, name: str) -> bool:
        support = self._prototype[name]["fn"].support
        while hasattr(support, "base_constraint"):
            support = support.base_constraint
        return support is self._numpyro.distributions.constraints.simplex

    def _summed_out(self, var_names: Any) -> tuple[list[str], list[str]]:
        """The variables that depend on a discrete site, and those of them that are wanted."""
        sites, discrete = self._prototype, discrete_sites(self._prototype)
        if not (discrete and self._can_draw):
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
            sites=[name for name in self._prototype if name in self.start],
            starts=[self.start],
            angles=self.angles if self._wraps_angles else (),
            names=self.angles,
            report=report,
            log_likelihood=self.log_likelihood,
            annotations=annotate(self._model, *self._arguments, self._prototype),
            simplexes=dict.fromkeys(self._simplexes, StickBreaking),
            unnormalised=why_unnormalised(self._prototype, [*self.angles, *self._imputed]),
            summed_out=SummedOut(wanted, given) if wanted else None,
            integers=ranges_of(lambda position: self.run(position)[1], self.start, self._moved)
            if self._moved
            else {},
        )
