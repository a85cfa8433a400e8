"""BlackJAX's tempered SMC and nested sampling. Both lead particles from a base distribution to the target."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxscout._numerics import validate
from jaxscout._numerics.validate import import_extra
from jaxscout.base import Array
from jaxscout.benchmark._sampler import Deadline, Output, Prepared, Sampler
from jaxscout.benchmark._task import Task

# Each stage keeps this share of the particles' effective size, and then makes so many Hamiltonian moves.
_KEPT_SHARE, _NUM_MOVES, _NUM_LEAPFROG_STEPS, _FINAL_MOVES = 0.85, 3, 6, 16
_ACCEPTANCE_RATE, _LOG_JITTER = 0.75, 1.25
# Nested sampling ends once the live points hold less than this of the evidence, as a logarithm.
_LOG_REMAINDER = -3.0


class _Base(NamedTuple):
    """Independent coordinates: a logistic fitted to the prior where that is known, and else a wide normal.

    Between two bounds that logistic is the uniform. The likelihood is the target over the base, so any base
    gives the same posterior and evidence.
    """

    centre: np.ndarray
    scale: np.ndarray
    is_known: np.ndarray

    @classmethod
    def of(cls, task: Task, sd: float) -> "_Base":
        prior, start = task.find_prior(), task.start
        if prior is None:
            return cls(start, np.full_like(start, sd), np.zeros(len(start), bool))
        is_known = np.asarray(prior.is_known)
        centre, scale = np.where(is_known, prior.centre, start), np.where(is_known, prior.scale, sd)
        return cls(centre.astype(start.dtype), scale.astype(start.dtype), is_known)

    def draw(self, seed: int, count: int) -> np.ndarray:
        rng, shape = np.random.default_rng(seed), (count, len(self.centre))
        noise = np.where(self.is_known, rng.logistic(size=shape), rng.normal(size=shape))
        return (self.centre + self.scale * noise).astype(self.centre.dtype)

    def logdensity(self, point: Array) -> Array:
        z = (point - self.centre) / self.scale
        terms = jax.scipy.stats.norm.logpdf(z)
        if self.is_known.any():
            terms = jnp.where(self.is_known, jax.scipy.stats.logistic.logpdf(z), terms)
        return terms.sum() - np.log(self.scale).sum()

    def log_likelihood(self, task: Task, point: Array) -> Array:
        """Finite, since BlackJAX multiplies it by an inverse temperature of 0."""
        value = task.logdensity(point) - self.logdensity(point)
        return jnp.where(jnp.isfinite(value), value, -1e30)

    def __str__(self) -> str:
        wide = f"a normal of sd {self.scale[~self.is_known].max(initial=0):g} around the start"
        if self.is_known.all():
            return "a fit to the prior or the bounds"
        return f"a fit to the prior or the bounds, and elsewhere {wide}" if self.is_known.any() else wide


def tempered_smc(*, num_particles: int = 2000, base_sd: float = 30.0) -> Sampler:
    """BlackJAX's adaptive tempered SMC (Del Moral, Doucet and Jasra, 2006) with Hamiltonian moves.

    After each stage the diagonal metric follows the particles, and the step size their acceptance rate. Each
    move jitters its step, to suit modes of unlike widths, and tosses a coin between that metric and an
    isotropic one, which suits a funnel. At the end each particle makes 16 more moves, and all are kept.

    Args:
        base_sd: the particles' first spread around the start, where no prior or bound gives one.
    """
    validate.size(2, num_particles=num_particles)
    validate.positive(base_sd=base_sd)

    def prepare(task: Task) -> Prepared:
        blackjax, base = import_extra("blackjax", "bench"), _Base.of(task, base_sd)
        hmc, resample = blackjax.hmc.build_kernel(), blackjax.smc.resampling.systematic

        def move(key: Array, state: Any, logdensity: Any, size: Array, variance: Array) -> tuple:
            key, jitter_key = jax.random.split(key)
            jitter, coin = jax.random.uniform(jitter_key, (2,), size.dtype, -1, 1)
            metric = jnp.where(coin > 0, variance, variance.mean())
            return hmc(
                key, state, logdensity, size * jnp.exp(_LOG_JITTER * jitter), metric, _NUM_LEAPFROG_STEPS
            )

        kernel = blackjax.adaptive_tempered_smc.build_kernel(
            base.logdensity,
            lambda point: base.log_likelihood(task, point),
            move,
            blackjax.hmc.init,
            resample,
            _KEPT_SHARE,
        )

        def variance_of(state: Any) -> Array:
            return state.weights @ (state.particles - state.weights @ state.particles) ** 2

        @jax.jit
        def stage(key: Array, state: Any, size: Array) -> tuple:
            key, step_key = jax.random.split(key)
            state, info = kernel(
                step_key, state, _NUM_MOVES, {"size": size[None], "variance": variance_of(state)[None]}
            )
            size *= jnp.exp(2 * (info.update_info.acceptance_rate.mean() - _ACCEPTANCE_RATE))
            return key, state, size, info.log_likelihood_increment

        @jax.jit
        def move_on(key: Array, state: Any, size: Array) -> Array:
            def step(chain: Any, key: Array) -> tuple:
                chain = move(key, chain, task.logdensity, size, variance_of(state))[0]
                return chain, chain.position

            def from_particle(key: Array, point: Array) -> Array:
                return jax.lax.scan(
                    step, blackjax.hmc.init(point, task.logdensity), jax.random.split(key, _FINAL_MOVES)
                )[1]

            key, resample_key = jax.random.split(key)
            starts = state.particles[resample(resample_key, state.weights, num_particles)]
            return jax.vmap(from_particle)(jax.random.split(key, num_particles), starts)

        def run(seed: int) -> Output:
            state = blackjax.adaptive_tempered_smc.init(jnp.asarray(base.draw(seed, num_particles)))
            # A weak type would compile the stage twice.
            state, size = jax.tree.map(lambda leaf: np.asarray(leaf, task.start.dtype), (state, 0.5))
            key, increments, deadline = jax.random.key(seed), [], Deadline(task)
            while (beta := float(state.tempering_param)) < 1:
                key, state, size, increment = stage(key, state, size)
                increments.append(float(increment))
                deadline.check(f"an inverse temperature of {beta:.2g}")
            if np.isnan(beta):
                raise FloatingPointError("its tempering broke down. Give a `prior` or `bounds`.")
            each = (
                len(increments) * (3 + _NUM_MOVES * _NUM_LEAPFROG_STEPS)
                + 1
                + _FINAL_MOVES * _NUM_LEAPFROG_STEPS
            )
            points = np.asarray(move_on(key, state, size))
            return Output(points, num_particles * each, log_evidence=sum(increments), most_ess=num_particles)

        return Prepared(
            run,
            f"BlackJAX's adaptive tempered SMC: {num_particles:,} particles from {base}; Hamiltonian moves."
            " Its ESS is that of its last moves, and at most the number of particles",
        )

    return Sampler("tempered_smc", prepare, "blackjax")


def nested_sampling(*, num_live: int = 1000, base_sd: float = 30.0) -> Sampler:
    """BlackJAX's nested slice sampling (Skilling, 2006), which replaces a quarter of its live points at once.

    It ends when the live points hold under 5% of the evidence. `base_sd` is as for `tempered_smc`.
    """
    validate.size(8, num_live=num_live)
    validate.positive(base_sd=base_sd)

    def prepare(task: Task) -> Prepared:
        blackjax, base = import_extra("blackjax", "bench"), _Base.of(task, base_sd)
        num_steps, num_replaced = max(5, 2 * len(task.start)), num_live // 4
        # The share of the volume that each dead point of one round stands for.
        shrinkage = np.cumsum(1 / np.arange(num_live, num_live - num_replaced, -1))
        log_shells = np.log(-np.diff(np.exp(-shrinkage), prepend=1.0))
        algorithm = blackjax.nss(
            base.logdensity, lambda point: base.log_likelihood(task, point), num_steps, num_replaced
        )
        init = jax.jit(algorithm.init)

        @jax.jit
        def step(key: Array, state: Any) -> tuple:
            key, step_key = jax.random.split(key)
            after, (dead, info) = algorithm.step(step_key, state)
            count = (2 + info.num_expansions + info.num_shrink).sum()
            remainder = after.integrator.logZ_live - after.integrator.logZ
            return key, after, (dead.position, dead.loglikelihood + state.integrator.logX, count, remainder)

        def run(seed: int) -> Output:
            key, state, deadline = jax.random.key(seed), init(base.draw(seed, num_live)), Deadline(task)
            points, logs, num_evaluations, remainder = [], [], num_live, np.inf
            while remainder > _LOG_REMAINDER:
                key, state, found = step(key, state)
                dead, log_masses, count, remainder = jax.device_get(found)
                points.append(dead)
                logs.append(log_masses + log_shells)
                num_evaluations += int(count)
                deadline.check(f"{num_evaluations:,} evaluations")
            live, log_volume = jax.device_get((state.particles, state.integrator.logX))
            log_weights = np.concatenate([*logs, live.loglikelihood + log_volume - np.log(num_live)])
            weights = special.softmax(log_weights)
            return Output(
                np.concatenate([*points, live.position]),
                num_evaluations,
                weights,
                special.logsumexp(log_weights),
            )

        return Prepared(
            run,
            f"BlackJAX's nested slice sampling: {num_live:,} live points from {base}; {num_steps} slices for"
            " each new point. Its ESS is Kish's, of the weights",
        )

    return Sampler("nested_sampling", prepare, "blackjax")
