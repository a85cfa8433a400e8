"""Regions in which runs differ, found with no sampler's own idea of the modes.

A classification tree (Breiman and others, 1984) learns to tell from a draw which run made it. If all runs
sample one distribution it cannot, and the whole space stays one region. Cuts are chosen on half of the
draws, and tested on the other half.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

_MOST_REGIONS, _NUM_BINS = 24, 32
# In standard errors, for the worst of a few dozen runs.
_CLEAR = 5.0
# A run counts as at least so many draws. Otherwise chains that are stuck would excuse any difference.
_LEAST_SIZE = 100
# The last feature is the log density, which says less to a reader than a parameter does.
_HANDICAP = 0.8


class Region(NamedTuple):
    """A box: the (lower, upper] limits of some features, and which draws (run, n) lie in it."""

    limits: dict[int, tuple[float, float]]
    members: np.ndarray

    def in_words(self, names: list[str]) -> str:
        def side(name: str, lower: float, upper: float) -> str:
            if lower == -np.inf:
                return f"{name} < {upper:g}"
            return f"{name} > {lower:g}" if upper == np.inf else f"{lower:g} < {name} < {upper:g}"

        return " and ".join(side(names[index], *pair) for index, pair in self.limits.items()) or "anywhere"


def _gains(below: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """The log likelihood ratio for cuts with these counts (..., run) below them."""

    def fit(counts: np.ndarray) -> np.ndarray:
        sums = counts.sum(axis=-1)
        return special.xlogy(counts, counts).sum(axis=-1) - special.xlogy(sums, sums)

    return fit(below) + fit(totals - below) - fit(totals)


def _round_between(low: float, high: float) -> float:
    """The number of fewest digits in the middle half of a gap."""
    middle = low / 2 + high / 2
    rounded = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
    return next((value for value in rounded if abs(value - middle) <= (high - low) / 4), middle)


def _best_cut(features: np.ndarray, runs: np.ndarray, num_runs: int) -> tuple[float, int, float]:
    """The gain, the feature and its cut, for draws (n, m). The feature is chosen by coarse bins."""
    totals, gains = np.bincount(runs, minlength=num_runs), []
    for column in features.T:
        edges = np.sort(column)[len(column) * np.arange(1, _NUM_BINS) // _NUM_BINS]
        counts = np.bincount(np.searchsorted(edges, column) * num_runs + runs, minlength=_NUM_BINS * num_runs)
        gains.append(_gains(counts.reshape(_NUM_BINS, num_runs).cumsum(axis=0), totals).max())
    gains[-1] *= _HANDICAP
    order = np.argsort(features[:, index := int(np.argmax(gains))])
    values, below = features[order, index].astype(float), np.eye(num_runs)[runs[order]].cumsum(axis=0)
    exact = np.where(np.diff(values) > 0, _gains(below[:-1], totals), 0)
    # Among cuts that are about as good, the widest gap is likeliest to be a valley.
    best = int(np.argmax(np.where(exact >= 0.98 * exact.max(), np.diff(values), -1)))
    return float(exact[best]), index, _round_between(values[best], values[best + 1])


def _is_clear(parent: np.ndarray, child: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether some run splits the parent unlike the rest, on the scale that makes a share's variance 1/4n."""
    counts, inside = parent.sum(axis=1), child.sum(axis=1)
    angles = np.arcsin(np.sqrt(inside / np.maximum(counts, 1)))
    pooled = np.arcsin(np.sqrt(inside.sum() / max(counts.sum(), 1)))
    return bool(np.max(2 * np.sqrt(sizes * parent.mean(axis=1)) * np.abs(angles - pooled)) > _CLEAR)


def find_regions(features: np.ndarray, ess: np.ndarray) -> list[Region]:
    """For draws (run, n, m) in random order, and each run's effective size."""
    num_runs, half = len(features), features.shape[1] // 2
    runs = np.broadcast_to(np.arange(num_runs)[:, None], (num_runs, half))
    sizes = 1 / (1 / np.maximum(ess, _LEAST_SIZE) + 1 / half)

    def split(region: Region) -> tuple[float, list[Region]]:
        chosen = region.members[:, :half]
        if chosen.sum() < _NUM_BINS:
            return 0, []
        gain, index, cut = _best_cut(features[:, :half][chosen], runs[chosen], num_runs)
        is_below, (lower, upper) = features[..., index] <= cut, region.limits.get(index, (-np.inf, np.inf))
        parts = [
            Region(region.limits | {index: (lower, cut)}, region.members & is_below),
            Region(region.limits | {index: (cut, upper)}, region.members & ~is_below),
        ]
        return (
            (gain, parts)
            if _is_clear(region.members[:, half:], parts[0].members[:, half:], sizes)
            else (0, [])
        )

    regions = [Region({}, np.ones(features.shape[:2], bool))]
    splits = [split(regions[0])]
    while len(regions) < _MOST_REGIONS and max(gain for gain, _ in splits) > 0:
        best = int(np.argmax([gain for gain, _ in splits]))
        parts = splits[best][1]
        regions[best : best + 1], splits[best : best + 1] = parts, map(split, parts)
    return regions
