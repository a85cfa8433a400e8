"""BlackJAX's tempered SMC and nested sampling, each given the problem's true prior."""

from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import resampling

from benchmarks.field.problem import Problem

Estimate = tuple[np.ndarray, np.ndarray | None, float, float]
"""Draws, their weights, the log evidence, and the evaluations spent."""


def tempered_smc(
    problem: Problem, seed: int, particles: int = 8000, moves: int = 4, leapfrogs: int = 6
) -> Estimate:
    """Adaptive, with jittered Hamiltonian moves whose diagonal mass follows the particles."""
    hmc = blackjax.hmc.build_kernel()

    def move(key: Any, state: Any, logdensity: Any, size: Any, variance: Any) -> tuple:
        key, jitter_key = jax.random.split(key)
        return hmc(
            key,
            state,
            logdensity,
            size * jnp.exp(jax.random.uniform(jitter_key, minval=-1.5, maxval=1)),
            variance,
            leapfrogs,
        )

    kernel = blackjax.adaptive_tempered_smc.build_kernel(
        problem.log_prior, problem.log_likelihood, move, blackjax.hmc.init, resampling.systematic, 0.85
    )

    @jax.jit
    def stage(key: Any, state: Any, size: Any) -> tuple:
        variance = state.weights @ (state.particles - state.weights @ state.particles) ** 2
        state, info = kernel(key, state, moves, {"size": size[None], "variance": variance[None]})
        return (
            state,
            size * jnp.exp(2 * (info.update_info.acceptance_rate.mean() - 0.65)),
            info.log_likelihood_increment,
        )

    state = blackjax.adaptive_tempered_smc.init(
        jnp.asarray(problem.draw_prior(np.random.default_rng(seed), particles))
    )
    size, log_evidence, stages = jnp.asarray(0.3, float), 0.0, 0
    while state.tempering_param < 1 and stages < 500:
        state, size, increment = stage(jax.random.fold_in(jax.random.key(seed), stages), state, size)
        log_evidence, stages = log_evidence + float(increment), stages + 1
    return (
        np.asarray(state.particles),
        np.asarray(state.weights),
        log_evidence,
        particles * stages * (3 + moves * leapfrogs),
    )


def nested(problem: Problem, seed: int, live: int = 2000, max_evaluations: float = 6e7) -> Estimate:
    """Nested slice sampling, until the live points hold under e^-3 of the evidence, or the budget ends."""
    delete = live // 4
    shrink = np.cumsum(1 / np.arange(live, live - delete, -1))
    log_shells = np.log(-np.diff(np.exp(-shrink), prepend=1.0))
    algorithm = blackjax.nss(problem.log_prior, problem.log_likelihood, max(5, 2 * problem.dim), delete)
    state, step = (
        algorithm.init(jnp.asarray(problem.draw_prior(np.random.default_rng(seed), live))),
        jax.jit(algorithm.step),
    )
    points, log_weights, evaluations = [], [], live
    while state.integrator.logZ_live - state.integrator.logZ > -3 and evaluations < max_evaluations:
        log_volume = state.integrator.logX
        state, (dead, info) = step(jax.random.fold_in(jax.random.key(seed), len(points)), state)
        points.append(dead.position)
        log_weights.append(dead.loglikelihood + log_volume + log_shells)
        evaluations += int((2 + info.num_expansions + info.num_shrink).sum())
    rest = state.particles.loglikelihood + state.integrator.logX - np.log(live)
    logs = jnp.concatenate([*log_weights, rest])
    return (
        np.concatenate([*points, state.particles.position]),
        np.asarray(jax.nn.softmax(logs)),
        float(jax.nn.logsumexp(logs)),
        evaluations,
    )
