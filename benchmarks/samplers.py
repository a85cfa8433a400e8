"""The samplers compared. Each maker takes ``(logdensity, dim)`` and returns ``run(seed) -> Draws``."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import emcee
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.base import get_filter_adapt_info_fn
from blackjax.smc import resampling
from jax import Array

import jaxscout

PRIOR_SD = 30.0


class Draws(NamedTuple):
    """`points` is (n, dim) or (chain, draw, dim); `weights` sum to one, or are None."""

    points: Any
    weights: Any
    num_evaluations: Any


Runner = Callable[[int], Draws]


def _logprior(x: Array) -> Array:
    return jax.scipy.stats.norm.logpdf(x, 0.0, PRIOR_SD).sum()


def _seeded(run: Callable[[Array], Draws]) -> Runner:
    jitted = jax.jit(lambda seed: run(jax.random.key(seed)))
    return lambda seed: jax.device_get(jitted(seed))


def default_sample(logdensity: Callable, dim: int, **keywords: Any) -> Runner:
    """`jaxscout.sample` from zero, with its checks and its report inside the time."""

    def run(seed: int) -> Draws:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxscout.SamplingWarning)
            result = jaxscout.sample(seed, logdensity, np.zeros(dim), progress=False, **keywords)
        return Draws(result.draws, None, result.num_evaluations)

    return run


def nuts(
    logdensity: Callable,
    dim: int,
    metric: str = "diagonal",
    chains: int = 16,
    warmup: int = 500,
    draws: int = 1000,
    accept: float = 0.9,
    depth: int = 8,
    spread: float = 5.0,
    vectorised: bool = True,
) -> Runner:
    """NUTS from U[-spread, spread]^dim, each chain adapting a "diagonal", "dense" or "low_rank" metric."""
    options = {"target_acceptance_rate": accept, "max_num_doublings": depth}
    if metric == "low_rank":
        adaptation = blackjax.window_adaptation_low_rank(
            blackjax.nuts, logdensity, max_rank=min(dim, 10), **options
        )
    else:
        keep = get_filter_adapt_info_fn(info_keys={"num_integration_steps"})
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, logdensity, metric == "diagonal", adaptation_info_fn=keep, **options
        )

    def chain(key: Array) -> tuple[Array, Array]:
        start_key, warm_key, key = jax.random.split(key, 3)
        start = jax.random.uniform(start_key, (dim,), minval=-spread, maxval=spread)
        (state, parameters), warm = adaptation.run(warm_key, start, warmup)
        algorithm = blackjax.nuts(logdensity, **{**parameters, "max_num_doublings": depth})

        def step(state: Any, key: Array) -> tuple:
            state, info = algorithm.step(key, state)
            return state, (state.position, info.num_integration_steps)

        _, (x, evals) = jax.lax.scan(step, state, jax.random.split(key, draws))
        return x, evals.sum() + warm.info.num_integration_steps.sum()

    def run(key: Array) -> Draws:
        keys = jax.random.split(key, chains)
        x, evals = jax.vmap(chain)(keys) if vectorised else jax.lax.map(chain, keys)
        return Draws(x, None, evals.sum())

    return _seeded(run)


def ensemble(logdensity: Callable, dim: int, walkers: int = 512, steps: int = 2000) -> Runner:
    """emcee with DE moves and a vectorised density, from U[-5, 5]^dim. The first third is dropped."""
    batched = jax.jit(jax.vmap(logdensity))

    def log_prob(points: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.asarray(batched(points), float), nan=-np.inf, neginf=-np.inf)

    def run(seed: int) -> Draws:
        random = np.random.RandomState(seed)
        moves = [
            (emcee.moves.DEMove(), 0.5),
            (emcee.moves.DEMove(gamma0=0.15), 0.4),
            (emcee.moves.DEMove(gamma0=1.0), 0.1),
        ]
        sampler = emcee.EnsembleSampler(walkers, dim, log_prob, moves=moves, vectorize=True)
        start = emcee.State(random.uniform(-5, 5, (walkers, dim)), random_state=random.get_state())
        with np.errstate(invalid="ignore"):
            sampler.run_mcmc(start, steps)
        return Draws(sampler.get_chain(discard=steps // 3, flat=True), None, walkers * (steps + 1))

    return run


def tempered_smc(
    logdensity: Callable,
    dim: int,
    particles: int = 4000,
    target_ess: float = 0.85,
    moves: int = 3,
    leapfrogs: int = 6,
    final_moves: int = 16,
    accept: float = 0.75,
    jitter: float = 1.25,
) -> Runner:
    """Adaptive tempered SMC from N(0, 30^2 I) with HMC moves.

    After each stage the diagonal mass follows the particles and the step size follows the
    acceptance rate. Each move jitters its step size, to suit modes of unlike widths, and tosses a
    coin between that mass (good on bananas) and an isotropic one (good on funnels). At the end
    the particles make final_moves more moves at the target, and all of these are kept.
    """
    hmc, init = blackjax.hmc.build_kernel(), blackjax.hmc.init

    def move(key: Array, state: Any, logdensity: Callable, size: Array, variance: Array) -> tuple:
        key, jitter_key = jax.random.split(key)
        u, coin = jax.random.uniform(jitter_key, (2,), minval=-1, maxval=1)
        variance = jnp.where(coin > 0, variance, variance.mean())
        return hmc(key, state, logdensity, size * jnp.exp(jitter * u), variance, leapfrogs)

    kernel = blackjax.adaptive_tempered_smc.build_kernel(
        _logprior, lambda x: logdensity(x) - _logprior(x), move, init, resampling.systematic, target_ess
    )

    def variance_of(smc: Any) -> Array:
        return smc.weights @ (smc.particles - smc.weights @ smc.particles) ** 2

    def stage(carry: tuple) -> tuple:
        key, smc, size, stages = carry
        key, step_key = jax.random.split(key)
        smc, info = kernel(step_key, smc, moves, {"size": size[None], "variance": variance_of(smc)[None]})
        size = size * jnp.exp(2 * (info.update_info.acceptance_rate.mean() - accept))
        return key, smc, size, stages + 1

    def run(key: Array) -> Draws:
        start_key, key, resample_key, final_key = jax.random.split(key, 4)
        start = PRIOR_SD * jax.random.normal(start_key, (particles, dim))
        _, smc, size, stages = jax.lax.while_loop(
            lambda carry: (carry[1].tempering_param < 1) & (carry[3] < 1000),
            stage,
            (key, blackjax.adaptive_tempered_smc.init(start), jnp.array(0.5), 0),
        )
        variance = variance_of(smc)

        def chain(key: Array, x: Array) -> Array:
            def step(state: Any, key: Array) -> tuple:
                state, _ = move(key, state, logdensity, size, variance)
                return state, state.position

            return jax.lax.scan(step, init(x, logdensity), jax.random.split(key, final_moves))[1]

        starts = smc.particles[resampling.systematic(resample_key, smc.weights, particles)]
        x = jax.vmap(chain)(jax.random.split(final_key, particles), starts)
        evals = float(particles) * (stages * (3 + moves * leapfrogs) + 1 + final_moves * leapfrogs)
        return Draws(x.reshape(-1, dim), None, evals)

    return _seeded(run)


def nested(logdensity: Callable, dim: int, live: int = 4000) -> Runner:
    """Nested slice sampling from N(0, 30^2 I), until the live points hold under e^-3 of Z.

    Unused rows of the fixed-size output have weight zero.
    """
    steps = max(5, 2 * dim)
    delete = live // 4
    shrink = jnp.cumsum(1 / jnp.arange(live, live - delete, -1))  # -log volume within a round
    log_shell = jnp.log(-jnp.diff(jnp.exp(-shrink), prepend=1.0))
    rounds = int((20 + 6 * dim) / shrink[-1])
    nss = blackjax.nss(_logprior, lambda x: logdensity(x) - _logprior(x), steps, delete)

    def unfinished(carry: tuple) -> Array:
        _, state, i, *_ = carry
        return (state.integrator.logZ_live - state.integrator.logZ > -3) & (i < rounds)

    def step(carry: tuple) -> tuple:
        key, state, i, x, log_w, evals = carry
        key, step_key = jax.random.split(key)
        log_volume = state.integrator.logX
        state, (dead, info) = nss.step(step_key, state)
        x = x.at[i].set(dead.position)
        log_w = log_w.at[i].set(dead.loglikelihood + log_volume + log_shell)
        return key, state, i + 1, x, log_w, evals + (2 + info.num_expansions + info.num_shrink).sum()

    def run(key: Array) -> Draws:
        start_key, key = jax.random.split(key)
        state = nss.init(PRIOR_SD * jax.random.normal(start_key, (live, dim)))
        empty = jnp.zeros((rounds, delete, dim)), jnp.full((rounds, delete), -jnp.inf)
        _, state, _, x, log_w, evals = jax.lax.while_loop(unfinished, step, (key, state, 0, *empty, live))
        rest = state.particles.loglikelihood + state.integrator.logX - jnp.log(live)
        x = jnp.concatenate([x.reshape(-1, dim), state.particles.position])
        log_w = jnp.concatenate([log_w.ravel(), rest])
        return Draws(x, jax.nn.softmax(log_w), evals)

    return _seeded(run)
