"""Grouping charts into modes: two belong together unless a valley of the density parts them."""

import numpy as np

from jaxscout._arrays import wrap
from jaxscout._report.modes.passes import Evaluate, bent_passes, heights_at, straight_passes

_NEIGHBOURS = 5
_BRIDGES, _BRIDGING_ROUNDS = 3, 4
# In log density. A group with no surveyed peak is more likely a thin tail than a mode, and needs more.
_VALLEY, _VALLEY_WITHOUT_PEAK = 1.0, 12.0


def _merge(heights: np.ndarray, is_peak: np.ndarray, passes: dict[tuple[int, int], float]) -> np.ndarray:
    """Join nodes over their passes, highest first, wherever the lower group barely rises above the pass.

    The order decides which group a node falls to, so a new pass means a new walk; each is near linear.
    """
    pairs = np.array(list(passes))
    levels = np.minimum(list(passes.values()), heights[pairs].min(axis=1))
    order = np.argsort(-levels, kind="stable")
    parents, tops, has_peak = list(range(len(heights))), heights.tolist(), is_peak.tolist()

    def root(node: int) -> int:
        while parents[node] != node:
            parents[node] = parents[parents[node]]
            node = parents[node]
        return node

    for pair, level in zip(pairs[order].tolist(), levels[order].tolist(), strict=True):
        low, high = sorted(map(root, pair), key=tops.__getitem__)
        needed = _VALLEY if has_peak[low] and has_peak[high] else _VALLEY_WITHOUT_PEAK
        if low != high and tops[low] - level < needed:
            parents[low] = high
            has_peak[high] |= has_peak[low]
    return np.array([root(node) for node in range(len(heights))])


def _bridges(distances: np.ndarray, labels: np.ndarray) -> set[tuple[int, int]]:
    """For each group, the closest few pairs of one of its nodes and another group's."""
    outward = np.where(labels[:, None] == labels, np.inf, distances)
    partners, gaps = outward.argmin(axis=1), outward.min(axis=1)
    order = np.lexsort((gaps, labels))
    rank_in_group = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    chosen = order[(rank_in_group < _BRIDGES) & np.isfinite(gaps[order])]
    return {(min(node, partners[node]), max(node, partners[node])) for node in chosen}


def group_nodes(
    evaluate: Evaluate,
    nodes: np.ndarray,
    whiteners: np.ndarray,
    is_peak: np.ndarray,
    periods: np.ndarray | None,
) -> np.ndarray:
    """Label each of `nodes` (m, d) with the highest node of its mode."""

    def segments(pairs: list[tuple[int, int]]) -> tuple[np.ndarray, np.ndarray]:
        first, second = nodes[np.transpose(pairs)]
        return first, first + wrap(second - first, periods)

    reaches = [
        np.linalg.norm(wrap(nodes - node, periods) @ whitener.T, axis=1)
        for node, whitener in zip(nodes, whiteners, strict=True)
    ]
    distances, heights = np.add(reaches, np.transpose(reaches)), heights_at(evaluate, nodes)
    nearest = np.argsort(distances, axis=1)[:, : _NEIGHBOURS + 1]
    pairs = sorted({(min(i, j), max(i, j)) for i in range(len(nodes)) for j in nearest[i]})
    passes = dict(zip(pairs, straight_passes(evaluate, *segments(pairs)), strict=True))
    labels = _merge(heights, is_peak, passes)

    # A straight line falls off a sharply curved ridge, which would cut a banana's arms into modes.
    # The charts of a hollow shape lie inside it, so only its peaks can join it up.
    between_peaks = np.where(np.outer(is_peak, is_peak), distances, np.inf)
    tried: set[tuple[int, int]] = set()
    for _ in range(_BRIDGING_ROUNDS if nodes.shape[1] > 1 else 0):
        pairs = sorted((_bridges(distances, labels) | _bridges(between_peaks, labels)) - tried)
        if not pairs:
            break
        tried.update(pairs)
        ends = np.transpose(pairs)
        factors = whiteners[ends].astype(float)
        floors = heights[labels[ends]].min(axis=0) - _VALLEY_WITHOUT_PEAK
        first, second = segments(pairs)
        levels = bent_passes(evaluate, first, second, np.mean(factors.mT @ factors, axis=0), floors)
        passes |= {
            pair: max(level, passes.get(pair, level)) for pair, level in zip(pairs, levels, strict=True)
        }
        labels = _merge(heights, is_peak, passes)
    return labels
