"""A problem, and how draws are judged against its reference.

The error is the worst standardised error of some indicators: five quantiles of each continuous feature, and
each event. Its floor is about 3 over the root of the reference's ESS.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from benchmarks.frontier.references import KEPT, Weighted, batched, resample

_LEVELS = 0.05, 0.25, 0.5, 0.75, 0.95

Features = dict[str, np.ndarray]


class Target(NamedTuple):
    """`features` maps draws to named columns, of which the boolean ones are events.

    `start` is one draw of the prior. `draw_reference` gives posterior draws and their log weights, whose mean
    exponential is the evidence.
    """

    logdensity: Callable
    start: np.ndarray
    features: Callable[[np.ndarray], Features]
    draw_reference: Callable[[np.random.Generator], Weighted]
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    periodic: np.ndarray | bool = False


class Truth(NamedTuple):
    """Each test is a feature's name, a cut, and the probability that the feature is above the cut."""

    tests: list[tuple[str, float, float]]
    log_evidence: float
    ess: float


def named(name: str, columns: np.ndarray) -> Features:
    return {f"{name} {index}": column for index, column in enumerate(columns.T)}


def _features(target: Target, draws: np.ndarray) -> Features:
    return target.features(draws) | {"log density": batched(target.logdensity)(draws)}


def work_out(target: Target, seed: int = 2024) -> Truth:
    """This takes up to half a minute, and needs float64."""
    rng = np.random.default_rng(seed)
    points, log_weights = target.draw_reference(rng)
    draws, tests = points[resample(rng, log_weights, min(KEPT, len(points)))], []
    for name, column in _features(target, draws).items():
        for cut in [0.5] if column.dtype == bool else np.quantile(column, _LEVELS):
            if 0.01 < (share := np.mean(column > cut)) < 0.99:
                tests.append((name, float(cut), float(share)))
    ess = min(1 / np.sum(special.softmax(log_weights) ** 2), len(draws))
    return Truth(tests, float(special.logsumexp(log_weights) - np.log(len(points))), float(ess))


def error(target: Target, truth: Truth, draws: np.ndarray) -> float:
    """Of draws (n, d)."""
    columns = _features(target, np.asarray(draws, float))
    return max(abs(np.mean(columns[name] > cut) - p) / (p - p * p) ** 0.5 for name, cut, p in truth.tests)
