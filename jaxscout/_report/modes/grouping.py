"""Grouping charts into modes: two belong together unless the draws thin out between them.

The draws, not the density, decide. So a hollow shell or a curved ridge is one mode, and no path is needed.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxscout._mixture.charts import Charts
from jaxscout._plan.checks import (
    FAR_OFF,
    FEW_DRAWS,
    LEAST_OVERLAP,
    LEAST_VALLEY,
    NOTABLE_SHARE,
    STRADDLING_SHARE,
    VALLEY_FACTOR,
)
from jaxscout._plan.search import CLEAR_DIFFERENCE
from jaxscout._search.peaks import Peaks

# Of the histogram between two peaks, and of the peaks that are compared in pairs.
_NUM_BINS, _MAX_SUMMITS = 8, 8


def group_charts(
    responsibilities: np.ndarray,
    logdensity: np.ndarray,
    has_summit: np.ndarray,
    squares: np.ndarray,
    fall_toward: Callable[[Any, Any], float],
    is_bridged: Callable[[Any, Any], bool],
) -> np.ndarray:
    """Label each chart with another of its mode, from its share (k, n) of each of some draws.

    The pass between two charts is the mean log density of the draws that they share. Charts are joined over
    their passes, highest first, unless both sides have a summit well above it. `squares` (k, k) are the
    squared distances of each row's centre in each column's chart. `fall_toward` gives how far the density
    falls on the line from the highest centre of some charts to that of another.
    """
    heights = (logdensity - np.median(logdensity)).astype(responsibilities.dtype)
    overlaps = (responsibilities @ responsibilities.T).astype(float)
    passes = (responsibilities * heights) @ responsibilities.T / overlaps.clip(1e-30)
    errors = heights.std() / np.sqrt(overlaps.clip(1e-30))
    masses, labels = overlaps.sum(axis=1), np.arange(len(overlaps))
    tops = np.where(has_summit, np.diagonal(passes - errors), -np.inf)
    # A path crosses each chart as well as each border.
    through = np.diagonal(passes + errors)
    passes = np.minimum(passes + errors, np.minimum.outer(through, through))

    def join(first: int, second: int) -> None:
        light, heavy = sorted((first, second), key=lambda chart: masses[chart])
        labels[labels == light], tops[heavy] = heavy, max(tops[light], tops[heavy])

    shared = np.triu(overlaps, 1)
    # Pairs that barely touch say little alone, but many of them can add up.
    pairs = np.argwhere(shared > LEAST_OVERLAP / 10 * np.minimum.outer(masses, masses))
    pairs = pairs[np.argsort(-(passes - 2 * errors)[*pairs.T])]
    for _ in range(2):
        for pair in pairs:
            first, second = labels[pair]
            if first == second or min(tops[first], tops[second]) - passes[*pair] > LEAST_VALLEY:
                continue
            # A group counts as its heaviest chart: a long ridge is no harder to join, a sliver no bridge.
            border = overlaps[labels == first][:, labels == second].sum()
            is_wide = border > LEAST_OVERLAP * min(masses[first], masses[second])
            # In many dimensions, charts of unlike shapes share few draws even with no valley between them.
            if is_wide or (min(tops[first], tops[second]) == -np.inf and is_bridged(*pair)):
                join(first, second)
    # A spike on the very top of a slab shares few draws with it, but there is one peak.
    for spike, slab in np.argwhere((squares < 1) & has_summit[:, None]):
        if tops[labels[slab]] == -np.inf or (has_summit[slab] and squares[slab, spike] < 1):
            join(labels[spike], labels[slab])
    squares = np.minimum(squares, squares.T)
    # A thin tail has too few draws to show a valley, and on a gentle ridge any fit passes for a summit. So a
    # light group joins its neighbour, unless the density itself parts them.
    for label in sorted(set(labels), key=lambda label: masses[label]):
        is_own = labels == label
        mass, outward = masses[is_own].sum(), np.where(is_own[:, None] & ~is_own, squares, np.inf)
        nearest = outward.min(axis=0).argmin()
        # Each chart's centre is among the draws, and a finely charted tail has many.
        num_draws = mass - is_own.sum()
        is_light, is_unclear = num_draws < NOTABLE_SHARE * masses.sum(), num_draws < FEW_DRAWS
        is_near = (is_light or is_unclear) and outward.min() < FAR_OFF**2
        valley = CLEAR_DIFFERENCE if is_unclear else LEAST_VALLEY
        if (is_light and tops[label] == -np.inf) or (
            is_near and fall_toward(np.flatnonzero(is_own), nearest) < valley
        ):
            labels[is_own] = labels[nearest]
    return labels


class _Profile(NamedTuple):
    """Draws `along` a line from 0 to 1, counted in bins. A bin's rim is the lower of the tops beside it."""

    along: np.ndarray
    edges: np.ndarray
    counts: np.ndarray
    rims: np.ndarray


def _profile(charts: Charts, pair: tuple[int, int], points: np.ndarray) -> _Profile:
    """In the direction that best tells two charts apart."""
    whiteners, gap = (
        charts.whiteners[list(pair)],
        charts.offsets(pair[0], charts.means[[pair[1]]].T.astype(float))[:, 0],
    )
    direction = (whiteners.mT @ (whiteners @ gap[:, None])).sum(axis=0)[:, 0]
    along = 0.5 + direction @ charts.wrap_columns(charts.offsets(pair[0], points) - gap[:, None] / 2) / (
        direction @ gap
    )
    counts, edges = np.histogram(along, _NUM_BINS + 2, (-1 / _NUM_BINS, 1 + 1 / _NUM_BINS))
    rims = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    return _Profile(along, edges, counts, rims)


def has_no_valley(charts: Charts, pair: tuple[int, int], points: np.ndarray) -> bool:
    """Whether the draws stay thick all the way between two charts, by two standard errors."""
    _, _, counts, rims = _profile(charts, pair, points)
    return bool(np.all(counts - 2 * np.sqrt(counts) > rims / VALLEY_FACTOR))


def _side_of_valley(peaks: Peaks, pair: tuple[int, int], points: np.ndarray) -> np.ndarray | None:
    """Which draws lie beyond the valley between two peaks, or None if the draws show no valley."""
    along, edges, counts, rims = _profile(peaks.charts._replace(means=peaks.locations), pair, points)
    # Two standard errors against chance. A thin ring seen edge on is three times sparser in its middle.
    depths = rims / (counts + 2 * np.sqrt(counts) + 4)
    return along > edges[depths.argmax() :][:2].mean() if depths.max() > VALLEY_FACTOR else None


def split_at_valleys(
    labels: np.ndarray,
    responsibilities: np.ndarray,
    points: np.ndarray,
    peaks: Peaks,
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
            if (is_beyond := _side_of_valley(peaks, pair, points[:, is_own])) is None:
                continue
            own = responsibilities[members][:, is_own]
            shares = own @ is_beyond / own.sum(axis=1)
            sides = members[shares < STRADDLING_SHARE], members[shares > 1 - STRADDLING_SHARE]
            if all(map(len, sides)):
                labels[members] = -1
                for side in sides:
                    labels[side] = side[0]
                    waiting.append(side[0])
                break
    return labels
