"""The log evidence by bridge sampling (Meng and Wong, 1996) between the target and the atlas."""

import numpy as np
from scipy import special

_MIN_BATCHES = 32
_MIN_OVERLAPPING_DRAWS = 10


def _batch_sums(values: np.ndarray) -> np.ndarray:
    """Chains are independent; a few long ones are cut into stretches that nearly are."""
    pieces = min(-(-_MIN_BATCHES // len(values)), values.shape[1])
    return np.concatenate([piece.sum(axis=1) for piece in np.array_split(values, pieces, axis=1)])


def bridge(at_draws: np.ndarray, at_proposals: np.ndarray) -> tuple[float, float]:
    """The estimate and its standard error, from ``log p - log q`` at draws of p and of q, as (chain, draw).

    NaN marks a proposal that was not drawn. The error is infinite if the two hardly overlap.
    """
    was_drawn = ~np.isnan(at_proposals)
    centre = float(np.median(at_draws[:, -1]))
    if not was_drawn.any() or not np.isfinite(centre):
        return np.nan, np.inf
    at_draws, at_proposals = at_draws - centre, np.where(was_drawn, at_proposals - centre, -np.inf)
    share = float(was_drawn.mean())

    # The two mean overlaps are equal at the true value, and the log of their ratio is nearly linear.
    estimate = 0.0
    for _ in range(100):
        from_draws, from_proposals = (
            special.expit(estimate - at_draws),
            special.expit(at_proposals - estimate),
        )
        back, forth = from_draws.mean(dtype=float), from_proposals.mean(dtype=float) / share
        change = float(np.log(max(forth, 1e-30) / max(back, 1e-30)))
        estimate += change
        if abs(change) < 1e-4:
            break
    if not min(back, forth) * at_draws.size > _MIN_OVERLAPPING_DRAWS:
        return centre + estimate, np.inf

    # Accepted proposals are also draws, so the two sides' errors are combined before they are squared.
    influence = _batch_sums((from_proposals / forth - was_drawn) / share - (from_draws / back - 1))
    if len(influence) < 2:
        return centre + estimate, np.inf
    error = np.sqrt(len(influence) * influence.var(ddof=1)) / at_draws.size
    rounding = np.finfo(at_draws.dtype).eps * abs(centre)
    return centre + estimate, float(np.hypot(error, rounding))
