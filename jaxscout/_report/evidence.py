"""The log evidence and its error, by bridges: from the target to the atlas, or down a ladder."""

import numpy as np

from jaxscout._bridge import overlaps
from jaxscout.kernels._ladder.sweep import Tally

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
    at_draws, at_proposals = at_draws - centre, at_proposals - centre
    share = float(was_drawn.mean())
    # The two mean overlaps are equal at the true value, and the log of their ratio is nearly linear.
    estimate, at_proposals = 0.0, np.where(was_drawn, at_proposals, -np.inf)
    for _ in range(100):
        from_draws, from_proposals = overlaps(at_draws, at_proposals, estimate)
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


def ladder_bridges(
    tally: Tally, guesses: np.ndarray, num_families: int, bridges: slice
) -> tuple[float, float]:
    """The sum of some of a ladder's log ratios, and its standard error over independent families."""
    families = np.arange(len(tally.round_trips)) % num_families
    members = families[:, None] == np.unique(families)
    estimate, influence = guesses[bridges].astype(float).sum(), 0
    for sign, sums, counts in ((1, tally.forth, tally.num_forth), (-1, tally.back, tally.num_back)):
        sums, counts = sums[bridges] @ members, counts[bridges] @ members
        if not sums.sum(axis=1).min() > _MIN_OVERLAPPING_DRAWS:
            return float(estimate), np.inf
        estimate += sign * np.log(sums.sum(axis=1) / counts.sum(axis=1)).sum()
        influence += sign * (
            sums / sums.sum(axis=1, keepdims=True) - counts / counts.sum(axis=1, keepdims=True)
        ).sum(axis=0)
    rounding = np.finfo(guesses.dtype).eps * np.abs(guesses[bridges]).sum()
    return float(estimate), float(np.hypot(np.sqrt(members.shape[1] * np.var(influence, ddof=1)), rounding))
