"""Grouping charts into modes: two belong together unless a valley of the density parts them."""

import numpy as np

from jaxscout.kernels._charts import Charts
from jaxscout.sampling._passes import Evaluate, bent_passes, heights_at, straight_passes

_NEIGHBOURS = 5
_BRIDGES, _BRIDGING_ROUNDS = 3, 4
# In log density. A group with no surveyed peak is more likely a thin tail than a mode, and needs more.
_VALLEY, _VALLEY_WITHOUT_PEAK = 1.0, 12.0


def _merge(heights: np.ndarray, is_peak: np.ndarray, passes: dict[tuple[int, int], float]) -> np.ndarray:
    """Join nodes over their passes, highest first, wherever the lower group barely rises above the pass."""
    labels, has_peak = np.arange(len(heights)), is_peak.copy()
    levels = {pair: min(level, heights[pair[0]], heights[pair[1]]) for pair, level in passes.items()}
    for (i, j), level in sorted(levels.items(), key=lambda item: -item[1]):
        low, high = sorted((labels[i], labels[j]), key=lambda label: heights[label])
        needed = _VALLEY if has_peak[low] and has_peak[high] else _VALLEY_WITHOUT_PEAK
        if low != high and heights[low] - level < needed:
            labels[labels == low] = high
            has_peak[high] |= has_peak[low]
    return labels


def _bridges(distances: np.ndarray, labels: np.ndarray) -> set[tuple[int, int]]:
    """For each group, the closest few pairs of one of its nodes and another group's."""
    outward = np.where(labels[:, None] == labels, np.inf, distances)
    partners, gaps = outward.argmin(axis=1), outward.min(axis=1)
    order = [node for node in np.argsort(gaps) if np.isfinite(gaps[node])]
    chosen = [node for label in set(labels) for node in [n for n in order if labels[n] == label][:_BRIDGES]]
    return {(min(node, partners[node]), max(node, partners[node])) for node in chosen}


def group_nodes(
    evaluate: Evaluate, nodes: np.ndarray, whiteners: np.ndarray, is_peak: np.ndarray
) -> np.ndarray:
    """Label each of `nodes` (m, d) with the highest node of its mode."""
    reaches = [
        np.linalg.norm((nodes - node) @ whitener.T, axis=1)
        for node, whitener in zip(nodes, whiteners, strict=True)
    ]
    distances, heights = np.add(reaches, np.transpose(reaches)), heights_at(evaluate, nodes)
    nearest = np.argsort(distances, axis=1)[:, : _NEIGHBOURS + 1]
    pairs = sorted({(min(i, j), max(i, j)) for i in range(len(nodes)) for j in nearest[i]})
    passes = dict(zip(pairs, straight_passes(evaluate, *nodes[np.transpose(pairs)]), strict=True))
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
        first, second = nodes[ends]
        levels = bent_passes(evaluate, first, second, np.mean(factors.mT @ factors, axis=0), floors)
        passes |= {
            pair: max(level, passes.get(pair, level)) for pair, level in zip(pairs, levels, strict=True)
        }
        labels = _merge(heights, is_peak, passes)
    return labels


def likeliest_chart(charts: Charts, points: np.ndarray) -> np.ndarray:
    """For each column of `points` (d, n), the chart most responsible for it."""
    nu, dim = float(charts.degrees_of_freedom), len(points)
    log_heights = np.log(charts.weights[: charts.num_used]) - charts.log_volumes[: charts.num_used]
    # A chart's density falls with (nu + square) * factor, so no logarithm is needed for each draw.
    factors = np.exp(-2 * (log_heights - log_heights.max()) / (nu + dim))
    lowest, best = np.full(points.shape[1], np.inf, points.dtype), np.zeros(points.shape[1], np.int32)
    for index, factor in enumerate(factors):
        whitened = np.asarray(charts.whiteners[index]) @ (points - charts.means[index][:, None])
        score = (np.einsum("in,in->n", whitened, whitened) + nu) * factor
        np.putmask(best, score < lowest, index)
        np.minimum(lowest, score, out=lowest)
    return best
