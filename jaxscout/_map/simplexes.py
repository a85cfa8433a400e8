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
    """To the coordinates of NumPyro, and of Stan before 2.37: the logit of each share among those left, less
    that of equal shares.
    """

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


class Helmert(NamedTuple):
    """To Stan's coordinates: each centred logarithm's contrast with all before it, which is a rotation."""

    contrasts: Numeric

    def _counts(self, points: Numeric) -> tuple[np.ndarray, np.ndarray]:
        """The logarithms before each contrast's own, and the length of its row."""
        counts = np.arange(1, self.contrasts.shape[1] + 1, dtype=points.dtype)[:, None]
        return counts, np.sqrt(counts * (counts + 1))

    def forward(self, points: Numeric) -> Forward:
        logs, (counts, lengths) = centred_logs(points[self.contrasts]), self._counts(points)
        contrasts = (xp.cumsum(logs[:, :-1], axis=1) - counts * logs[:, 1:]) / lengths
        return put(points, self.contrasts, contrasts), 0, self.inverse

    def inverse(self, points: Numeric) -> Numeric:
        counts, lengths = self._counts(points)
        each = points[self.contrasts] / lengths
        later = xp.cumsum(each[:, ::-1], axis=1)[:, ::-1]
        logs = _with_zero(later, False) - _with_zero(counts * each, True)
        return put(points, self.contrasts, free_ratios(logs))


SimplexLayer = StickBreaking | CentredLogs | Helmert
