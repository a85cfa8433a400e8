"""The modes of a run: their members, places and weights."""

from typing import NamedTuple

import numpy as np

from jaxscout._report.modes.grouping import group_nodes
from jaxscout._report.modes.passes import Evaluate
from jaxscout.adaptation._survey.state import KEPT_LOG_MASS, Survey
from jaxscout.kernels._atlas.charts import Charts

_WEIGHED_DRAWS = 2**16


class Group(NamedTuple):
    """One mode. `peaks` are its slots in the survey."""

    location: np.ndarray
    weight: float
    peaks: np.ndarray


def _likeliest_chart(charts: Charts, points: np.ndarray) -> np.ndarray:
    """For each column of `points` (d, n), the chart most responsible for it."""
    nu, dim = float(charts.degrees_of_freedom), len(points)
    log_heights = np.log(charts.weights[: charts.num_used]) - charts.log_volumes[: charts.num_used]
    # A chart's density falls with (nu + square) * factor, so no logarithm is needed for each draw.
    factors = np.exp(-2 * (log_heights - log_heights.max()) / (nu + dim))
    lowest, best = np.full(points.shape[1], np.inf, points.dtype), np.zeros(points.shape[1], np.int32)
    for index, factor in enumerate(factors):
        whitened = np.asarray(charts.whiteners[index]) @ charts.wrap_columns(
            points - charts.means[index][:, None]
        )
        score = (np.einsum("in,in->n", whitened, whitened) + nu) * factor
        np.putmask(best, score < lowest, index)
        np.minimum(lowest, score, out=lowest)
    return best


def _mode_weights(
    charts: Charts, chart_labels: np.ndarray, points: np.ndarray, num_labels: int
) -> np.ndarray:
    if len(set(chart_labels)) == 1:
        return (np.arange(num_labels) == chart_labels[0]).astype(float)
    stride = max(points.shape[0] * points.shape[1] // _WEIGHED_DRAWS, 1)
    columns = np.ascontiguousarray(points[:, ::stride].reshape(-1, points.shape[2]).T)
    return (
        np.bincount(chart_labels[_likeliest_chart(charts, columns)], minlength=num_labels) / columns.shape[1]
    )


def _location(survey: Survey, peaks: np.ndarray) -> np.ndarray:
    """The highest of the heavy peaks. The very highest may be in a neck, and the heaviest span a valley."""
    heavy = peaks[survey.log_masses[peaks] >= survey.log_masses[peaks].max() - 1.5]
    return np.asarray(survey.peaks[heavy[np.argmax(survey.heights[heavy])]])


def list_modes(evaluate: Evaluate, survey: Survey, charts: Charts, points: np.ndarray) -> list[Group]:
    """Heaviest first, by their shares of the draws `points` (chain, draw, d)."""
    kept = np.flatnonzero(survey.log_masses > survey.log_masses.max() + KEPT_LOG_MASS)
    nodes = np.concatenate([survey.peaks[kept], charts.means[: charts.num_used]])
    whiteners = np.concatenate([survey.charts.whiteners[kept], charts.whiteners[: charts.num_used]])
    labels = group_nodes(
        evaluate,
        nodes,
        whiteners,
        np.append(survey.is_summit[kept], np.zeros(charts.num_used, bool)),
        charts.periods,
    )
    weights = _mode_weights(charts, labels[len(kept) :], points, len(nodes))
    groups = []
    for top in sorted(set(labels), key=lambda label: -weights[label]):
        peaks = kept[labels[: len(kept)] == top]
        groups.append(
            Group(_location(survey, peaks) if len(peaks) else nodes[top], float(weights[top]), peaks)
        )
    return groups
