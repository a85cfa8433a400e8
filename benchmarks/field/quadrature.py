"""Log integrals by quadrature, each with a proposal whose density is known."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from scipy import special


def centres_of(edges: Any) -> Any:
    return (edges[1:] + edges[:-1]) / 2


def grid(edges: Any, log_values: Any, power: float = 1.0) -> tuple[float, Callable]:
    """The midpoint rule's log integral, and a proposal that is `values ** power`, constant on each cell."""
    log_volumes = reduce(np.add.outer, [np.log(np.diff(axis)) for axis in edges])
    log_q = power * np.asarray(log_values)
    log_q -= special.logsumexp(log_q + log_volumes)
    cumulative = np.exp(log_q + log_volumes).cumsum()

    def propose(rng: np.random.Generator, n: int) -> tuple[Any, Any]:
        cells = np.unravel_index(np.searchsorted(cumulative, rng.random(n) * cumulative[-1]), log_q.shape)
        return np.column_stack(
            [rng.uniform(e[i], e[i + 1]) for e, i in zip(edges, cells, strict=False)]
        ), log_q[cells]

    return special.logsumexp(np.asarray(log_values) + log_volumes), propose


def separable(log_factors: list[Callable], lower: Any, upper: Any) -> tuple[float, Callable]:
    """The log integral and a proposal for a product of one-dimensional factors."""
    edges = np.linspace(lower, upper, 20_001)
    grids = {factor: grid([edges], factor(centres_of(edges))) for factor in set(log_factors)}

    def propose(rng: np.random.Generator, n: int) -> tuple[Any, Any]:
        columns, log_qs = zip(*(grids[factor][1](rng, n) for factor in log_factors), strict=False)
        return np.hstack(columns), sum(log_qs)

    return sum(grids[factor][0] for factor in log_factors), propose


def chain(
    edges: Any, log_first: Callable, log_link: Callable, log_last: Callable, dim: int
) -> tuple[float, Callable]:
    """The same by transfer matrix, for ``first(x[0]) * prod(link(x[i], x[i + 1])) * last(x[-1])``."""
    nodes, step = centres_of(edges), edges[1] - edges[0]
    link = np.exp(log_link(nodes[:, None], nodes)) * step
    messages, log_scale = [np.exp(log_last(nodes))], 0.0
    for _ in range(dim - 1):
        message = link @ messages[0]
        messages.insert(0, message / message.max())
        log_scale += np.log(message.max())
    first = np.exp(log_first(nodes))[None] * step

    # Row r of each table is a conditional distribution function plus r, so one search serves all rows.
    tables = []
    for site, message in enumerate(messages):
        table = ((link if site else first) * message + 1e-300).cumsum(axis=1)
        tables.append(np.append(0, table / table[:, -1:] + np.arange(len(table))[:, None]))

    def propose(rng: np.random.Generator, n: int) -> tuple[Any, Any]:
        cells, columns, log_q = np.zeros(n, int), [], 0.0
        for table in tables:
            flat = np.searchsorted(table, cells + rng.random(n)) - 1
            cells = flat % len(nodes)
            log_q = log_q + np.log((table[flat + 1] - table[flat]) / step)
            columns.append(edges[cells] + step * rng.random(n))
        return np.column_stack(columns), log_q

    return log_scale + np.log(first[0] @ messages[0]), propose
