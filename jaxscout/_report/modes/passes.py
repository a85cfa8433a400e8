"""How low the log density must fall on the way between two points, found from its values alone."""

from collections.abc import Callable

import numpy as np

Evaluate = Callable[[np.ndarray], np.ndarray]

_STOPS = np.array([0.15, 0.32, 0.5, 0.68, 0.85])
_HALVINGS = 3
_NEWTON_STEPS = 3
_PROBE = 0.2
_STEP_LENGTHS = np.array([0, 0.03, 0.1, 0.3, 0.6, 1])
_NO_DENSITY = -1e30


def heights_at(evaluate: Evaluate, points: np.ndarray) -> np.ndarray:
    """Finite log densities at points (..., d)."""
    values = evaluate(points.reshape(-1, points.shape[-1])).astype(float).reshape(points.shape[:-1])
    return np.where(np.isfinite(values), values, _NO_DENSITY)


def straight_passes(evaluate: Evaluate, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The lowest of a few heights on each segment between points (..., d)."""
    return heights_at(evaluate, first + np.multiply.outer(_STOPS, second - first)).min(axis=0)


def _ridge_between(
    evaluate: Evaluate, first: np.ndarray, second: np.ndarray, precisions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Climb from the middles of segments (n, d), across them only. Returns the points and their heights."""
    dim = first.shape[1]
    # Any basis of the crossing plane will do, and these axes make the curvatures nearly independent.
    across = np.linalg.qr((second - first)[:, :, None], mode="complete")[0][:, :, 1:]
    curvatures, axes = np.linalg.eigh(across.mT @ precisions @ across)
    strides = _PROBE * (across @ axes).mT / np.sqrt(curvatures.clip(1e-30))[:, :, None]
    offsets = np.concatenate([strides, -strides, np.zeros((len(first), 1, dim))], axis=1)
    points, rows = (first + second) / 2, np.arange(len(first))
    for _ in range(_NEWTON_STEPS):
        up, down, here = np.split(heights_at(evaluate, points[:, None] + offsets), [dim - 1, -1], axis=1)
        step = np.einsum(
            "nk,nkd->nd", (up - down) / 2 / (2 * here - up - down).clip(0.1 * _PROBE**2), strides
        )
        trials = points[:, None] + _STEP_LENGTHS[:, None] * step[:, None]
        heights = heights_at(evaluate, trials)
        points = trials[rows, heights.argmax(axis=1)]
    return points, heights.max(axis=1)


def bent_passes(
    evaluate: Evaluate, first: np.ndarray, second: np.ndarray, precisions: np.ndarray, floors: np.ndarray
) -> np.ndarray:
    """As `straight_passes`, on paths bent to follow a ridge. A path is given up once it is below its floor.

    `precisions` (n, d, d) say roughly how the density curves along each path.
    """
    passes, alive = np.full(len(first), _NO_DENSITY), np.arange(len(first))
    paths, dim = np.stack([first, second], axis=1).astype(float), first.shape[1]
    for _ in range(_HALVINGS):
        num_segments = paths.shape[1] - 1
        ends = paths[:, :-1].reshape(-1, dim), paths[:, 1:].reshape(-1, dim)
        middles, heights = _ridge_between(evaluate, *ends, precisions[alive].repeat(num_segments, axis=0))
        paths = np.insert(paths, np.arange(num_segments) + 1, middles.reshape(len(alive), -1, dim), axis=1)
        is_high = heights.reshape(len(alive), -1).min(axis=1) > floors[alive]
        paths, alive = paths[is_high], alive[is_high]
        if not len(alive):
            return passes
    passes[alive] = straight_passes(evaluate, paths[:, :-1], paths[:, 1:]).min(axis=1)
    return passes
