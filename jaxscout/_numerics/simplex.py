"""Isometric log ratios: K - 1 free coordinates for the K centred logarithms of a simplex's shares.

The basis is a Householder reflection, so each coordinate is nearly one share's own. Arrays are (simplex,
share, ...).
"""

from jaxscout._numerics.backend import xp
from jaxscout.base import Numeric


def centred_logs(free: Numeric) -> Numeric:
    count, total = free.shape[1] + 1, free.sum(axis=1, keepdims=True)
    return xp.concatenate([free - total / (count - count**0.5), total / count**0.5], axis=1)


def free_ratios(logs: Numeric) -> Numeric:
    """The inverse and the transpose of `centred_logs`. A constant added to the `logs` changes nothing."""
    root = logs.shape[1] ** 0.5
    return logs[:, :-1] + (logs[:, -1:] - logs.sum(axis=1, keepdims=True) / root) / (root - 1)
