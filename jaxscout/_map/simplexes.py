"""Layers that give a library's simplexes isometric log ratios, on which a relabelling acts linearly.

The K centred logarithms of a simplex's shares have K - 1 free coordinates. The basis is a Householder
reflection, so each coordinate is nearly one share's own. Arrays are (simplex, share, ...), and a layer has
the coordinates (simplex, K - 1) of some simplexes of one size.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxscout._numerics.backend import is_host, put, xp
from jaxscout.base import Numeric

Forward = tuple[Numeric, Numeric, Callable[[Numeric], Numeric]]


def centred_logs(free: Numeric) -> Numeric:
    count, total = free.shape[1] + 1, free.sum(axis=1, keepdims=True)
    return xp.concatenate([free - total / (count - count**0.5), total / count**0.5], axis=1)


def free_ratios(logs: Numeric) -> Numeric:
    """The inverse and the transpose of `centred_logs`. A constant added to the `logs` changes nothing."""
    root = logs.shape[1] ** 0.5
    return logs[:, :-1] + (logs[:, -1:] - logs.sum(axis=1, keepdims=True) / root) / (root - 1)


def _log_volume(indices: Numeric) -> float:
    return len(indices) * math.log(indices.shape[1] + 1) / 2


def _with_zero(rows: Numeric, is_first: bool) -> Numeric:
    zero = xp.zeros_like(rows[:, :1])
    return xp.concatenate([zero, rows] if is_first else [rows, zero], axis=1)


class StickBreaking(NamedTuple):
    """To NumPyro's coordinates: the logit of each share among those left, less that of equal shares."""

    sticks: Numeric

    def _offsets(self, points: Numeric) -> np.ndarray:
        return np.log(np.arange(self.sticks.shape[1], 0, -1, dtype=points.dtype))[:, None]

    def forward(self, points: Numeric) -> Forward:
        logs = centred_logs(points[self.sticks])
        logs = logs - logs.max(axis=1, keepdims=True)
        rests: Numeric
        if is_host():
            rests = np.logaddexp.accumulate(logs[:, :0:-1], axis=1)[:, ::-1]
        else:
            rests = jax.lax.cumlogsumexp(logs[:, 1:], axis=1, reverse=True)

        def pull_back(scores: Numeric) -> Numeric:
            own = scores[self.sticks]
            through_rests = xp.exp(logs[:, 1:]) * xp.cumsum(own * xp.exp(-rests), axis=1)
            return put(
                scores, self.sticks, free_ratios(_with_zero(own, False) - _with_zero(through_rests, True))
            )

        logits = logs[:, :-1] - rests + self._offsets(points)
        return put(points, self.sticks, logits), _log_volume(self.sticks), pull_back

    def inverse(self, points: Numeric) -> Numeric:
        logits = points[self.sticks] - self._offsets(points)
        taken, left = -xp.logaddexp(0, -logits), xp.cumsum(-xp.logaddexp(0, logits), axis=1)
        return put(points, self.sticks, free_ratios(_with_zero(taken, False) + _with_zero(left, True)))


class CentredLogs(NamedTuple):
    """To PyMC's coordinates: all of the centred logarithms but the last."""

    logs: Numeric

    def forward(self, points: Numeric) -> Forward:
        def pull_back(scores: Numeric) -> Numeric:
            return put(scores, self.logs, free_ratios(_with_zero(scores[self.logs], False)))

        return (
            put(points, self.logs, centred_logs(points[self.logs])[:, :-1]),
            -_log_volume(self.logs),
            pull_back,
        )

    def inverse(self, points: Numeric) -> Numeric:
        most = points[self.logs]
        return put(
            points, self.logs, free_ratios(xp.concatenate([most, -most.sum(axis=1, keepdims=True)], axis=1))
        )


SimplexLayer = StickBreaking | CentredLogs
