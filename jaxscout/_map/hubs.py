"""Finding the *hubs*: the coordinates that set the curvature of others, as scales and length scales do.

For a short step ``v``, the *bend* ``g(x + v) + g(x - v) - 2 g(x)`` of the score is the gradient of the
curvature along ``v``. It is 0 for a normal, and needs no Hessian. Each step moves a random half of the
coordinates, so that those which stay still show their effect on the others, apart from their own skew.
"""

import numpy as np

from jaxscout._density.host import Density
from jaxscout._map.probing import Draws, random_signs, score_changes
from jaxscout._numerics.factors import variances
from jaxscout._plan.reparameterisation import FEW_HUBS, NUM_PROBED, PROBE_STEP, SIGNIFICANT
from jaxscout.base import Numeric

# A scale's *influence* is the variance that it gives the log precisions of others, summed, as it moves by its
# own width. It is 2 in a funnel. A local scale has one child, whose data may hide most of that.
_LEAST_INFLUENCE, _LEAST_LOCAL = 1.0, 0.1
# Of a scale's bends, those of one sign outnumber the others by this share of all.
_STEADY = 0.85
# A coordinate stands out if it has this many times the influence of the one in this place.
_OUTSTANDING = 32
# The most hubs that are found by conditioning, the share of the bends that each must take with it, and the
# share that is not worth a hub.
_MOST_GREEDY, _LEAST_SHARE, _NEGLIGIBLE_SHARE = 24, 0.2, 0.03
# Local scales show more clearly once others are held still, so they are sought up to so many times.
_MOST_PASSES = 3


def _bends(density: Density, draws: Draws, directions: np.ndarray) -> np.ndarray:
    steps = PROBE_STEP * directions
    both = score_changes(density, draws, steps) + score_changes(density, draws, -steps)
    return np.nan_to_num(2 * both / PROBE_STEP**2, posinf=0, neginf=0)


def _mean(terms: np.ndarray, is_used: np.ndarray | bool = True) -> np.ndarray:
    """Of each row, winsorised, since a draw in a neck has a huge bend."""
    is_used = np.broadcast_to(is_used, terms.shape)
    limit = np.quantile(np.abs(terms * is_used), 0.93, axis=1, keepdims=True)
    return np.sum(terms.clip(-limit, limit) * is_used, axis=1) / (is_used.sum(axis=1) + 1)


def _by_conditioning(
    rng: np.random.Generator, density: Density, draws: Draws, factor: Numeric, is_free: np.ndarray
) -> np.ndarray:
    """Greedily, those that leave the rest nearly normal when they are held still.

    The steps are draws of the normal fit with this covariance `factor`, given the hubs so far. They run along
    the posterior's ridges, and the next hub is the coordinate that is most correlated with how those bend.
    """
    is_still, rows = rng.random(draws.points.shape) < 0.5, np.arange(len(is_free))
    signs = random_signs(rng, draws.points) * ~is_still

    def probe(held: np.ndarray) -> tuple[float, np.ndarray]:
        basis = np.linalg.qr(factor.T @ (rows[:, None] == held).astype(signs.dtype))[0]
        is_moved = (is_free & ~np.isin(rows, held))[:, None]

        def coloured(whitened: np.ndarray) -> np.ndarray:
            return is_moved * (factor @ (whitened - basis @ (basis.T @ whitened)))

        bends = is_moved * _bends(density, draws, coloured(signs))
        bends -= _mean(bends, is_still)[:, None]
        along = coloured(factor.T @ bends)
        left = np.maximum(
            variances(factor) - np.sum((factor @ basis) ** 2, axis=1), np.finfo(signs.dtype).tiny
        )
        return _mean(along * bends).sum(), np.argsort(-_mean(along**2) / left)

    hubs, size = np.zeros(0, int), 1
    total, order = probe(hubs)
    negligible = 1 + _NEGLIGIBLE_SHARE * total
    while total > negligible and len(hubs) + size <= min(_MOST_GREEDY, is_free.sum() - 1):
        left, following = probe(more := np.append(hubs, order[:size]))
        if left < (1 - _LEAST_SHARE) ** size**0.75 * total:
            hubs, total, order = more, left, following
        # Several alike may each take too little, and so are tried together.
        elif (size := 4 * size) > 4:
            break
    # One that stood in for a true hub is needless beside it.
    for hub in hubs[: min(len(hubs) - 1, 2)]:
        if probe(fewer := hubs[hubs != hub])[0] < total + negligible:
            hubs = fewer
    return hubs


def _scales(
    rng: np.random.Generator, density: Density, draws: Draws, is_free: np.ndarray, has_others: bool
) -> np.ndarray:
    """All at once, those that steadily raise or lower the precisions of others, such as local scales.

    With steps of a width, the mean bend is the slope of all the log precisions together. Its square bounds
    the influence, and so does the bends' variance. If there are other hubs (`has_others`), conditioning has
    had its pick of a small posterior; and in a large one, weak hubs show by standing out from the crowd.
    """
    is_still, widths = rng.random(draws.points.shape) < 0.5, draws.widths
    # A draw with a long score is in a narrow place.
    local = np.fmin(widths, 1 / np.abs(draws.scores)) * is_free[:, None]
    bends = _bends(density, draws, local * random_signs(rng, local) * ~is_still) * local
    totals, signs = _mean(bends, is_still), np.sign(bends) * (is_still & (np.abs(bends) > _LEAST_LOCAL / 10))
    influences, count = _mean((bends - totals[:, None]) ** 2, is_still), np.abs(signs).sum(axis=1)
    is_steady = np.abs(signs.sum(axis=1)) > np.maximum(SIGNIFICANT * count**0.5, _STEADY * count)
    least = np.where(
        totals**2 < 2 * influences,
        _LEAST_LOCAL,
        np.inf if has_others and is_free.sum() <= 2 * _OUTSTANDING else _LEAST_INFLUENCE,
    )
    is_hub = is_steady & (np.minimum(totals**2, influences) > least)
    if is_free.sum() > 2 * _OUTSTANDING and (has_others or is_hub.any()):
        is_hub |= influences > _OUTSTANDING * np.sort(influences)[-_OUTSTANDING] + _LEAST_LOCAL / 20
    return np.flatnonzero(is_hub)


def _are_skewed(rng: np.random.Generator, density: Density, draws: Draws, rows: np.ndarray) -> np.ndarray:
    """Whether each bends its own score. A normal child does not, though it may steadily bend its scale's."""
    steps = np.zeros_like(draws.points)
    steps[rows] = (draws.widths * random_signs(rng, steps) * (rng.random(steps.shape) < 1 / 3))[rows]
    bends = np.where(steps, np.abs(_bends(density, draws, steps) * steps), np.inf)
    return bends[rows].min(axis=1) > np.finfo(steps.dtype).eps ** 0.5


def find_hubs(
    rng: np.random.Generator, density: Density, draws: Draws, factor: Numeric, is_free: np.ndarray
) -> np.ndarray:
    """Among the free coordinates. The others are held still."""
    hubs = _by_conditioning(rng, density, draws.spaced(NUM_PROBED // 4), factor, is_free)
    for _ in range(_MOST_PASSES):
        is_free = is_free & ~np.isin(np.arange(len(is_free)), hubs)
        hubs = np.append(
            hubs, new := _scales(rng, density, draws.spaced(NUM_PROBED // 2), is_free, len(hubs) > 0)
        )
        if len(new) < 3:
            break
    return (
        hubs[_are_skewed(rng, density, draws.spaced(NUM_PROBED // 4), hubs)] if len(hubs) > FEW_HUBS else hubs
    )
