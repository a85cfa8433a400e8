"""Tools for the references: importance sampling with a learnt proposal, and the usual log densities."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxscout.base import Numeric

TAU = 2 * np.pi
# The points that are evaluated at once, and the draws that a reference keeps.
_CHUNK, KEPT = 2**12, 2**16

Weighted = tuple[np.ndarray, np.ndarray]
"""Points, and the logs of their weights."""


def batched(fn: Callable, chunk: int = _CHUNK) -> Callable:
    mapped = jax.jit(jax.vmap(fn))

    def call(x: Numeric) -> np.ndarray:
        padded = np.concatenate([x, np.repeat(x[:1], -len(x) % chunk, axis=0)])
        return np.concatenate([mapped(part) for part in np.split(padded, len(padded) // chunk)])[: len(x)]

    return call


def resample(rng: np.random.Generator, log_weights: np.ndarray, n: int) -> np.ndarray:
    cumulative = special.softmax(log_weights).cumsum()
    return np.searchsorted(cumulative, (np.arange(n) + rng.random()) / n * cumulative[-1])


def log_normal(x: Numeric, mean: Numeric, sd: Numeric) -> Numeric:
    return -(((x - mean) / sd) ** 2) / 2 - jnp.log(sd * np.sqrt(TAU))


def log_box(x: Numeric, lower: Numeric, upper: Numeric) -> Numeric:
    return jnp.where(jnp.all((x >= lower) & (x <= upper)), -np.log(upper - lower).sum(), -jnp.inf)


def weigh(logdensity: Callable, points: Numeric, log_q: np.ndarray) -> Weighted:
    return points, np.nan_to_num(batched(logdensity)(points) - log_q, nan=-np.inf, neginf=-np.inf)


def learn_proposal(
    rng: np.random.Generator, log_target: Callable, edges: list[np.ndarray], size: int
) -> Callable:
    """A proposal ``n -> (points, log density)`` on a box, learnt in three rounds of `size` points.

    It is a histogram of the first coordinate, times one of each other coordinate given the first. Part of
    each stays flat, so the weights are bounded.
    """
    count = len(edges[0]) - 1
    root, tables = (
        np.full(count, 1 / count),
        [np.full((count, len(e) - 1), 1 / (len(e) - 1)) for e in edges[1:]],
    )

    def draw(n: int) -> tuple:
        first = rng.choice(count, n, p=root)
        cells, log_q = [first], np.log(root[first])
        for table in tables:
            stacked = (table.cumsum(axis=1) + np.arange(count)[:, None]).ravel()
            cells.append(np.searchsorted(stacked, first + rng.random(n)) % table.shape[1])
            log_q += np.log(table[first, cells[-1]])
        points = np.column_stack(
            [rng.uniform(e[cell], e[cell + 1]) for e, cell in zip(edges, cells, strict=True)]
        )
        return (
            points,
            log_q - sum(np.log(np.diff(e))[cell] for e, cell in zip(edges, cells, strict=True)),
            cells,
        )

    for power in (0.4, 0.7, 0.9):
        points, log_q, (first, *others) = draw(size)
        weights = special.softmax(power * log_target(points) - log_q)
        root = 0.9 * np.bincount(first, weights, count) + 0.1 / count
        for table, cell in zip(tables, others, strict=True):
            width = table.shape[1]
            seen = np.bincount(first * width + cell, weights, table.size).reshape(table.shape) + 1e-300
            table[:] = 0.75 * seen / seen.sum(axis=1, keepdims=True) + 0.15 * seen.sum(axis=0) + 0.1 / width
    return lambda n: draw(n)[:2]


def period_edges(shortest: float, longest: float, count: int) -> np.ndarray:
    """Cells of log period, of nearly equal width in frequency where that is finer."""
    fine = np.linspace(np.log(shortest), np.log(longest), 100_001)
    position = 0.04 * fine - np.exp(-fine)
    return np.interp(np.linspace(position[0], position[-1], count + 1), position, fine)
