"""Grouping charts into modes: two belong together unless a valley of the density parts them."""

from collections.abc import Callable

import numpy as np

from jaxscout.kernels._charts import Charts

_NEIGHBOURS = 5
_STOPS = np.array([0.15, 0.32, 0.5, 0.68, 0.85])
# In log density. A group with no surveyed peak is more likely a thin tail than a mode, and needs more.
_VALLEY, _VALLEY_WITHOUT_PEAK = 1.0, 12.0


def group_nodes(
    evaluate: Callable[[np.ndarray], np.ndarray],
    nodes: np.ndarray,
    whiteners: np.ndarray,
    is_peak: np.ndarray,
) -> np.ndarray:
    """Label each of `nodes` (m, d) with the highest node of its mode."""
    count = len(nodes)
    squares = np.stack(
        [
            np.sum(((nodes - node) @ whitener.T) ** 2, axis=1)
            for node, whitener in zip(nodes, whiteners, strict=True)
        ]
    )
    nearest = np.argsort(np.sqrt(squares) + np.sqrt(squares.T), axis=1)[:, : _NEIGHBOURS + 1]
    pairs = np.unique(np.sort([(i, j) for i in range(count) for j in nearest[i]], axis=1), axis=0)
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    first, second = nodes[pairs[:, 0]], nodes[pairs[:, 1]]
    between = first + _STOPS[:, None, None] * (second - first)
    values = evaluate(np.concatenate([nodes, between.reshape(-1, nodes.shape[1])]))
    values = np.where(np.isfinite(values), values, np.finfo(values.dtype).min / 4)
    heights = values[:count]
    passes = np.minimum(values[count:].reshape(len(_STOPS), -1).min(axis=0), heights[pairs].min(axis=1))

    labels, has_peak = np.arange(count), is_peak.copy()
    for edge in np.argsort(-passes):
        low, high = sorted(labels[pairs[edge]], key=lambda label: heights[label])
        needed = _VALLEY if has_peak[low] and has_peak[high] else _VALLEY_WITHOUT_PEAK
        if low != high and heights[low] - passes[edge] < needed:
            labels[labels == low] = high
            has_peak[high] |= has_peak[low]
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
