"""The default as a kernel for `numpyro.infer.MCMC`. Importing this module imports NumPyro."""

import dataclasses
import functools
import operator
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from jaxscout._density.layout import Layout
from jaxscout._density.staging.programs import fingerprint
from jaxscout._density.staging.tracing import trace
from jaxscout._moves.chains import Tuning
from jaxscout._moves.step import evaluations, moves_of
from jaxscout._report.checks.verdict import was_interrupted
from jaxscout._report.learnt import frozen_kernel
from jaxscout._report.result import Result
from jaxscout._tempering.ladder import evaluations_per_pair
from jaxscout.base import Array, LogDensityFn, standard_rules
from jaxscout.interop._model import Sites, sample_model
from jaxscout.interop._numpyro_model import Arguments, NumPyroModel
from jaxscout.kernels import _atlas


@dataclasses.dataclass(frozen=True, eq=False)
class _Frozen:
    """What a warm-up learnt, and some of its `draws` (n, d)."""

    parameters: dict[str, Any]
    tempering: dict[str, Any] | None
    draws: np.ndarray

    @property
    def signature(self) -> np.uint32:
        """The same for a warm-up that is repeated, as after pickling."""
        return np.uint32(zlib.crc32(self.draws.tobytes()))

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
            optional = map(parameters.get, ("periods", "symmetry", "reparameterisation", "factored"))
            ready = _atlas.prepared(parameters["atlas"], *optional)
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
        uses_gradient, tuning = parameters.get("uses_gradient", True), self.tuning
        with standard_rules():
            moved, info, has_diverged = _atlas.step_with_divergence(
                rng_key, fresh, logdensity_fn, ready, tuning, uses_gradient
            )
        # A state keeps no score, so each trajectory evaluates its start too.
        counted = tuning._replace(num_leapfrog_steps=tuning.num_leapfrog_steps + 1)
        return (
            moved,
            info.acceptance_rate,
            has_diverged,
            1 + evaluations(moves_of(ready, uses_gradient), counted, inner.num_steps, 1),
        )


@jax.tree_util.register_pytree_node_class
class _Latest:
    """Holds a kernel's latest warm-up, and is a part of each of its states.

    `MCMC` goes on from a stored state even when the data are new. The warm-up is static to JAX, so such a
    state still gets code that is compiled for the new one.
    """

    frozen: _Frozen

    def tree_flatten(self) -> tuple[tuple, tuple["_Latest", _Frozen]]:
        return (), (self, self.frozen)

    @classmethod
    def tree_unflatten(cls, static: tuple["_Latest", _Frozen], _: tuple) -> "_Latest":
        return static[0]


class AdaptState(NamedTuple):
    step_size: Array


class KernelState(NamedTuple):
    """The fields that it shares with NumPyro's `HMCState` mean the same. `num_steps` counts evaluations.

    `signature` is that of the warm-up under which the chain has moved.
    """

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
    signature: Array
    latest: _Latest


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
        self._identity: Any = None
        self._latest = _Latest()
        self._bridge: Any = None

    def _warm_up(self, arguments: Arguments) -> None:
        """Once for all chains, and again only if the model or its data change.

        The chains will move in JAX's own precision, so the warm-up and its checks work in that too.
        """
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
            if self._identity != identity:
                if (model := bridge.as_model(None)._replace(summed_out=None)).integers:
                    raise ValueError(
                        f"The discrete sites {list(model.integers)} cannot be summed out, which"
                        " `numpyro_kernel` needs. Use `sample_numpyro`, which samples them as integers."
                    )
                keywords = self._keywords | {"dtype": jax.dtypes.canonicalize_dtype(float)}
                self.warmup_result = result = sample_model(self._seed, lambda _: model, keywords)
                if was_interrupted(result.warnings):
                    raise KeyboardInterrupt
                assert result._learnt is not None
                self._identity = identity
                self._latest.frozen = _Frozen(
                    result.parameters, result._learnt.tempering, result._learnt.points
                )

    def _drawn(self, rng_key: Array) -> Sites:
        draws = jnp.asarray(self._latest.frozen.draws)
        return Layout.of(self._bridge.start).unflatten(jax.random.choice(rng_key, draws))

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
        self._warm_up(arguments)
        frozen, start = self._latest.frozen, self._bridge.start
        if init_params is not None and (missing := self._by_users_names(start).keys() - init_params.keys()):
            raise ValueError(
                f"`init_params` lacks {sorted(missing)}: give every latent site, or leave it unset."
            )

        def one_chain(rng_key: Array, given: Sites | None) -> KernelState:
            rng_key, choice_key = jax.random.split(rng_key)
            position = self._drawn(choice_key) if given is None else self._by_site(given)
            inner = frozen.init(self._logdensity(arguments), position)
            count, zero = jnp.zeros((), jnp.int32), jnp.zeros_like(inner.logdensity)
            adapted, z = AdaptState(zero + frozen.tuning.step_size), self._by_users_names(inner.position)
            return KernelState(
                count,
                z,
                -inner.logdensity,
                count,
                zero,
                zero,
                count > 0,
                adapted,
                rng_key,
                inner,
                jnp.asarray(frozen.signature),
                self._latest,
            )

        return (one_chain if is_prng_key(rng_key) else jax.vmap(one_chain))(rng_key, init_params)

    def _current(self, state: KernelState, logdensity_fn: LogDensityFn, rng_key: Array) -> Any:
        """A chain that has moved under another warm-up begins again, at a draw of the latest."""
        frozen = self._latest.frozen

        def restarted() -> Any:
            return frozen.init(logdensity_fn, self._drawn(rng_key))

        shapes = (jax.tree.map(jnp.shape, each) for each in (jax.eval_shape(restarted), state.inner))
        if not operator.eq(*shapes):
            raise ValueError(
                "The model or its data have changed so much that the stored state cannot go on. Set"
                " `mcmc.post_warmup_state = None`, and run again."
            )
        return jax.lax.cond(state.signature == frozen.signature, lambda: state.inner, restarted)

    def _step(self, arguments: Arguments, state: KernelState) -> KernelState:
        (rng_key, step_key, choice_key), frozen = jax.random.split(state.rng_key, 3), self._latest.frozen
        logdensity_fn = self._logdensity(arguments)
        inner, rate, diverging, cost = frozen.step(
            logdensity_fn, step_key, self._current(state, logdensity_fn, choice_key)
        )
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
            adapt_state=AdaptState(0 * rate + frozen.tuning.step_size),
            signature=jnp.asarray(frozen.signature),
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
        return self.__dict__ | {"_bridge": None, "_identity": None, "warmup_result": None}
