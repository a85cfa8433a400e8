"""Grouping charts into modes: two belong together unless the draws thin out between them.

The draws, not the density, decide. So a hollow shell or a curved ridge is one mode, and no path is needed.
"""

import itertools

import numpy as np

from jaxscout._arrays import wrap
from jaxscout.adaptation._survey.state import Survey

# Two equal Gaussians share this much of their draws when the density between them falls by a factor of 5.
_LEAST_OVERLAP = 0.025
# A thin ring seen edge on is three times sparser in its middle, and is no valley.
_VALLEY_DEPTH, _NUM_BINS = 6, 8
_MAX_SUMMITS = 8
# A chart with this share of its draws on each side of a valley belongs to neither.
_STRADDLING = 0.05


def group_charts(responsibilities: np.ndarray) -> np.ndarray:
    """Label each chart with the heaviest of its mode, from its share (k, n) of each of some draws."""
    overlaps = (responsibilities @ responsibilities.T).astype(float)
    masses, labels = overlaps.sum(axis=1), np.arange(len(overlaps))
    np.fill_diagonal(overlaps, 0)
    while True:
        # A group counts as its heaviest chart: a long ridge is no harder to join, and a sliver is no bridge.
        ties = overlaps / np.maximum(np.minimum.outer(masses, masses), 1e-300)
        candidates = np.where(ties > _LEAST_OVERLAP, overlaps, 0)
        if not candidates.any():
            return labels
        light, heavy = sorted(
            np.unravel_index(candidates.argmax(), ties.shape), key=lambda chart: masses[chart]
        )
        labels[labels == light] = heavy
        overlaps[heavy] = overlaps[:, heavy] = overlaps[heavy] + overlaps[light]
        overlaps[light] = overlaps[:, light] = overlaps[heavy, heavy] = 0


def _side_of_valley(survey: Survey, pair: tuple[int, int], points: np.ndarray) -> np.ndarray | None:
    """Which draws lie beyond the valley between two peaks, or None if the draws show no valley."""
    first, second = survey.peaks[list(pair)].astype(float)
    whiteners, gap = survey.charts.whiteners[list(pair)], wrap(second - first, survey.charts.periods)
    direction = (whiteners.mT @ whiteners).sum(axis=0) @ gap
    along = 0.5 + direction @ survey.charts.wrap_columns(points - (first + gap / 2)[:, None]) / (
        direction @ gap
    )
    counts, edges = np.histogram(along, _NUM_BINS + 2, (-1 / _NUM_BINS, 1 + 1 / _NUM_BINS))
    rims = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    # Two standard errors against chance.
    depths = rims / (counts + 2 * np.sqrt(counts) + 4)
    return along > edges[depths.argmax() :][:2].mean() if depths.max() > _VALLEY_DEPTH else None


def split_at_valleys(
    labels: np.ndarray,
    responsibilities: np.ndarray,
    points: np.ndarray,
    survey: Survey,
    chart_of_summit: dict[int, int],
) -> np.ndarray:
    """Part the groups that one wide chart has joined across a valley. Such a chart is labelled -1.

    `chart_of_summit` goes from the survey's summits, heaviest first, to the charts that they lie in.
    """
    labels, waiting = labels.copy(), sorted(set(labels))
    while waiting:
        label = waiting.pop()
        summits = [peak for peak, chart in chart_of_summit.items() if labels[chart] == label][:_MAX_SUMMITS]
        members = np.flatnonzero(labels == label)
        is_own = responsibilities[members].sum(axis=0) > 0.5
        for pair in itertools.combinations(summits, 2):
            if (is_beyond := _side_of_valley(survey, pair, points[:, is_own])) is None:
                continue
            own = responsibilities[members][:, is_own]
            shares = own @ is_beyond / own.sum(axis=1)
            sides = members[shares < _STRADDLING], members[shares > 1 - _STRADDLING]
            if all(map(len, sides)):
                labels[members] = -1
                for side in sides:
                    labels[side] = side[0]
                    waiting.append(side[0])
                break
    return labels
