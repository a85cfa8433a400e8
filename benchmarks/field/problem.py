"""A problem, and the error of draws against its reference.

Each has an importance proposal, exact or nearly so. Its weighted draws fix the test functions' expectations,
so `error` has a floor of about ``3 / sqrt(reference_ess)``. The start is a draw of the prior.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from benchmarks.field.priors import Prior

_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_CHUNK = 2**14


class Problem(NamedTuple):
    """`log_prior` and `log_likelihood` are JAX functions of one point.

    ``draw_reference(rng, n)`` gives posterior draws and log weights, whose mean exponential is the evidence.
    """

    dim: int
    log_prior: Callable
    log_likelihood: Callable
    draw_prior: Callable
    bounds: tuple[np.ndarray, np.ndarray] | None
    start: np.ndarray
    log_evidence: float | None
    source: str
    error: Callable
    draw_reference: Callable
    reference_ess: float


def batched(fn: Callable) -> Callable:
    mapped = jax.jit(jax.vmap(fn))

    def call(x: Any) -> Any:
        padded = np.concatenate([x, np.repeat(x[:1], -len(x) % _CHUNK, axis=0)])
        return np.concatenate([mapped(part) for part in np.split(padded, len(padded) // _CHUNK)])[: len(x)]

    return call


def make_problem(
    prior: Prior,
    log_likelihood: Callable,
    propose: Callable,
    log_evidence: float | None,
    source: str,
    *,
    statistics: Callable | None = None,
    symmetry: Callable | None = None,
    size: int = 2**19,
) -> Problem:
    """`propose(rng, n)` gives points and their log density. A `log_evidence` of None is estimated from them.

    The tests are five quantiles' indicators of each coordinate, of the log density and of each column of
    `statistics(x)`, and the events of ``symmetry(x) -> (indicators, their exact probability)``.
    """
    log_density = batched(lambda x: prior.logpdf(x) + log_likelihood(x))

    def draw_reference(rng: np.random.Generator, n: int) -> tuple[Any, Any]:
        points, log_q = map(
            np.concatenate, zip(*(propose(rng, _CHUNK) for _ in range(-(-n // _CHUNK))), strict=False)
        )
        return points[:n], log_density(points[:n]) - log_q[:n]

    def features(x: Any) -> Any:
        return np.column_stack([x, log_density(x)] + ([statistics(x)] if statistics else []))

    def shares(values: Any, weights: Any) -> Any:
        return np.array(
            [
                [weights[column <= cut].sum() for cut in row]
                for column, row in zip(values.T, cuts, strict=False)
            ]
        )

    rng = np.random.default_rng(2024)
    points, log_weights = draw_reference(rng, size)
    masses = special.softmax(log_weights)
    values = np.asfortranarray(features(points))
    cuts = np.quantile(values[rng.choice(size, 20_000, p=masses)], _LEVELS, axis=0).T + 1e-9
    expected = shares(values, masses)
    is_used = (expected > 0.01) & (expected < 0.99)

    def error(draws: Any, weights: Any = None) -> float:
        draws = np.asarray(draws, float)
        weights = np.ones(len(draws)) if weights is None else np.asarray(weights, float)
        weights = weights / weights.sum()
        pairs = [(shares(np.asfortranarray(features(draws)), weights)[is_used], expected[is_used])]
        if symmetry:
            events, probability = symmetry(draws)
            pairs.append((np.array([weights[event].sum() for event in events.T]), probability))
        return float(max(np.max(np.abs(seen - p) / np.sqrt(p * (1 - p))) for seen, p in pairs))

    if log_evidence is None:
        log_evidence = special.logsumexp(log_weights) - np.log(size)
    is_bounded = np.isfinite(prior.lower).any() or np.isfinite(prior.upper).any()
    return Problem(
        dim=len(prior.lower),
        log_prior=prior.logpdf,
        log_likelihood=log_likelihood,
        draw_prior=prior.draw,
        bounds=(prior.lower, prior.upper) if is_bounded else None,
        start=prior.draw(np.random.default_rng(1), 1)[0],
        log_evidence=float(log_evidence),
        source=source,
        error=error,
        draw_reference=draw_reference,
        reference_ess=float(1 / (masses @ masses)),
    )
