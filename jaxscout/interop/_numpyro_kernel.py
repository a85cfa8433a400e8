"""The default as a kernel for `numpyro.infer.MCMC`. Importing this module imports NumPyro."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from jaxscout._atlas.chains import Tuning
from jaxscout._density.layout import Layout
from jaxscout._density.staging.programs import fingerprint
from jaxscout._density.staging.tracing import trace
from jaxscout._report.learnt import frozen_kernel
from jaxscout._report.result import Result
from jaxscout._tempering.ladder import evaluations_per_pair
from jaxscout.base import Array, LogDensityFn, standard_rules
from jaxscout.interop._model import Sites, sample_model
from jaxscout.interop._numpyro_model import Arguments, NumPyroModel
from jaxscout.kernels import _atlas


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Frozen:
    """What warm-up learnt. It is a static part of the state, so that a new warm-up is compiled anew."""

    parameters: dict[str, Any]
    tempering: dict[str, Any] | None

    @property
    def tuning(self) -> Tuning:
        return Tuning.of(self.parameters)

    def init(self, logdensity_fn: LogDensityFn, position: Sites) -> Any:
        return frozen_kernel("atlas", self.parameters, self.tempering, None, logdensity_fn).init(position)

    def step(self, logdensity_fn: LogDensityFn, rng_key: Array, inner: Any) -> tuple[Any, Array, Any, Any]:
        """Also returns the acceptance rate, whether a move diverged, and the evaluations."""
        parameters = self.parameters
        # The factors are inverted now, and not at every step.
        with jax.core.eval_context():
            charts = _atlas.prepared(
                parameters["atlas"], *map(parameters.get, ("periods", "symmetry", "factored"))
            )
            algorithm = frozen_kernel("atlas", parameters, self.tempering, None, logdensity_fn)
        if (tempering := self.tempering) is not None:
            inner, info = algorithm.step(rng_key, inner)
            sizes = len(tempering["ladder"].inverse_temperatures), int(tempering["num_leapfrog_steps"])
            return (
                inner,
                info.acceptance_rate,
                False,
                evaluations_per_pair(*sizes, tempering["atlas"] is not None),
            )
        # A saved state may be continued on other data, where its log density would be stale.
        fresh = _atlas.init(inner.position, logdensity_fn)._replace(num_steps=inner.num_steps)
        options = parameters.get("uses_gradient", True), parameters.get("reparameterisation")
        with standard_rules():
            moved, info, sums = _atlas.step_with_sums(
                rng_key, fresh, logdensity_fn, charts, self.tuning, *options
            )
        return (
            moved,
            info.acceptance_rate,
            sums.num_divergent > 0,
            1 + self.tuning.evaluations(inner.num_steps, 1),
        )


class AdaptState(NamedTuple):
    step_size: Array


class KernelState(NamedTuple):
    """The fields that it shares with NumPyro's `HMCState` mean the same. `num_steps` counts evaluations."""

    i: Array
    z: Sites
    potential_energy: Array
    num_steps: Array
    accept_prob: Array
    mean_accept_prob: Array
    diverging: Array
    adapt_state: AdaptState
    rng_key: Array
    inner: Any
    frozen: _Frozen


class NumPyroKernel(MCMCKernel):
    """`warmup_result` is that of the short run which serves as warm-up, once `MCMC.run` has made it."""

    sample_field = "z"
    default_fields = ("z", "diverging")

    def __init__(self, model: Callable, seed: Any, initial_position: Any, keywords: dict[str, Any]) -> None:
        self.model, self._seed, self._initial_position, self._keywords = (
            model,
            seed,
            initial_position,
            keywords,
        )
        self.warmup_result: Result | None = None
        self._warmed: tuple[Any, _Frozen, np.ndarray] | None = None
        self._bridge: Any = None

    def _warm_up(self, arguments: Arguments) -> tuple[_Frozen, np.ndarray]:
        """Once for all chains, and again only if the model or its data change. Also returns some draws."""
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
            raise TypeError(
                "`numpyro_kernel` warms up on the host, so the model's arguments cannot be traced. For many"
                " data sets use `sample_many`, or under `jit` and `vmap`, `atlas_adaptation`."
            )
        # Parallel chains call this under `pmap`.
        with jax.core.eval_context():
            bridge = self._bridge = NumPyroModel(self.model, arguments, self._initial_position)
            program, constants, _ = trace(lambda position, _: bridge.run(position)[0], bridge.start, [])
            identity = program, fingerprint(list(constants))
            if self._warmed is None or self._warmed[0] != identity:
                model = bridge.as_model(None)._replace(summed_out=None)
                self.warmup_result = result = sample_model(self._seed, lambda _: model, self._keywords)
                assert result._learnt is not None
                self._warmed = (
                    identity,
                    _Frozen(result.parameters, result._learnt.tempering),
                    result._learnt.points,
                )
        return self._warmed[1:]

    def _logdensity(self, arguments: Arguments) -> LogDensityFn:
        return lambda position: self._bridge.run(position, arguments)[0]

    def _by_users_names(self, position: Sites) -> Sites:
        return {self._bridge.angles.get(name, name): value for name, value in position.items()}

    def _by_site(self, values: Sites) -> Sites:
        return {name: values[self._bridge.angles.get(name, name)] for name in self._bridge.start}

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Sites | None,
        model_args: tuple,
        model_kwargs: dict,
    ) -> KernelState:
        """A chain begins at a draw of the warm-up, unless it has `init_params`."""
        arguments = tuple(model_args), dict(model_kwargs or {})
        frozen, draws = self._warm_up(arguments)
        start = self._bridge.start
        if init_params is not None and (missing := self._by_users_names(start).keys() - init_params.keys()):
            raise ValueError(
                f"`init_params` lacks {sorted(missing)}: give every latent site, or leave it unset."
            )

        def one_chain(rng_key: Array, given: Sites | None) -> KernelState:
            rng_key, choice_key = jax.random.split(rng_key)
            drawn = Layout.of(start).unflatten(jax.random.choice(choice_key, jnp.asarray(draws)))
            inner = frozen.init(self._logdensity(arguments), drawn if given is None else self._by_site(given))
            count, zero = jnp.zeros((), jnp.int32), jnp.zeros_like(inner.logdensity)
            adapted, z = AdaptState(zero + frozen.tuning.step_size), self._by_users_names(inner.position)
            return KernelState(
                count, z, -inner.logdensity, count, zero, zero, count > 0, adapted, rng_key, inner, frozen
            )

        return (one_chain if is_prng_key(rng_key) else jax.vmap(one_chain))(rng_key, init_params)

    def _step(self, arguments: Arguments, state: KernelState) -> KernelState:
        rng_key, step_key = jax.random.split(state.rng_key)
        inner, rate, diverging, cost = state.frozen.step(self._logdensity(arguments), step_key, state.inner)
        rate = rate.astype(state.accept_prob.dtype)
        return state._replace(
            i=state.i + 1,
            z=self._by_users_names(inner.position),
            potential_energy=-inner.logdensity,
            num_steps=jnp.asarray(cost, jnp.int32),
            accept_prob=rate,
            mean_accept_prob=state.mean_accept_prob + (rate - state.mean_accept_prob) / (state.i + 1),
            diverging=jnp.asarray(diverging),
            rng_key=rng_key,
            inner=inner,
        )

    def sample(self, state: KernelState, model_args: tuple, model_kwargs: dict) -> KernelState:
        step = functools.partial(self._step, (tuple(model_args), dict(model_kwargs or {})))
        return (jax.vmap(step) if state.i.ndim else step)(state)

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict) -> Callable[[Sites], Sites]:
        return lambda z: self._bridge.variables(
            self._by_site(z), (tuple(model_args), dict(model_kwargs or {}))
        )

    def get_diagnostics_str(self, state: KernelState) -> str:
        return f"{state.num_steps} evaluations a step. acc. prob={state.mean_accept_prob:.2f}"

    def __getstate__(self) -> dict[str, Any]:
        """What holds traced code is made again by the next `init`."""
        return self.__dict__ | {"_bridge": None, "_warmed": None, "warmup_result": None}
