"""The modes of a run: their members, places and weights."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxscout._mixture.charts import Charts, used
from jaxscout._mixture.distribution import log_terms, squares_in_all
from jaxscout._moves.coordinates import Coordinates
from jaxscout._numerics.arrays import logsumexp
from jaxscout._plan.checks import LEAST_VALLEY, NEGLIGIBLE_DIFFERENCE, NOTABLE_SHARE
from jaxscout._plan.search import CLEAR_DIFFERENCE
from jaxscout._report.findings import Block
from jaxscout._report.modes.basins import Core
from jaxscout._report.modes.grouping import group_charts, has_no_valley, split_at_valleys
from jaxscout._search.peaks import Peaks

_GROUPED_DRAWS, WEIGHED_DRAWS = 2**13, 2**16
_MOST_ENTRIES = 2**23


class Group(NamedTuple):
    """One mode. `slots` are those of its peaks, and `members` those of its charts.

    If it has a `core`, only the draws of its charts that lie within that are its own.
    """

    location: np.ndarray
    weight: float
    slots: np.ndarray
    members: np.ndarray
    core: Core | None = None


def some_draws(draws: Block, count: int) -> tuple[np.ndarray, np.ndarray]:
    """About `count` draws as columns, with their log densities."""
    num_chains, num_draws, dim = draws.points.shape
    count = max(min(count, _MOST_ENTRIES // dim), 1024)
    chosen = (
        slice(None, None, max(num_chains // count, 1)),
        slice(None, None, max(num_chains * num_draws // count, 1)),
    )
    return np.ascontiguousarray(draws.points[chosen].reshape(-1, dim).T), draws.stats["logdensity"][
        chosen
    ].ravel()


def _weights(charts: Charts, labels: np.ndarray, some: Callable, ceiling: float) -> np.ndarray:
    if ceiling == np.inf and len(set(labels)) == 1:
        return np.bincount(labels[:1], minlength=len(labels)).astype(float)
    points, logdensity = some(WEIGHED_DRAWS)
    counts = np.zeros(len(labels))
    for start in range(0, len(logdensity), 2048):
        part = slice(start, start + 2048)
        terms = log_terms(charts, points[:, part])
        highest = terms.max(axis=0)
        is_likeliest = (terms == highest) & (logdensity[part] - highest < ceiling)
        counts += np.count_nonzero(is_likeliest, axis=1)
    # Twin charts could both claim a draw.
    return np.bincount(labels, counts, len(labels)) / max(len(logdensity), counts.sum())


def list_modes(
    evaluate: Callable[[np.ndarray], np.ndarray],
    peaks: Peaks,
    charts: Charts,
    coordinates: Coordinates,
    draws: Block,
    ceiling: float = np.inf,
) -> list[Group]:
    """Heaviest first, by share of the draws. A draw with ``log p - log q`` above `ceiling` is in none.

    The modes are told apart in the sampler's `coordinates`, as the peaks and charts are.
    """

    def some(count: int) -> tuple[np.ndarray, np.ndarray]:
        return coordinates.enter(*some_draws(draws, count), charts.periods)[:2]

    points, logdensity = some(_GROUPED_DRAWS)
    terms = log_terms(charts, points)
    log_atlas = logsumexp(terms)
    responsibilities = np.nan_to_num(np.exp((terms - log_atlas).clip(-40))) * (
        logdensity - log_atlas < ceiling
    )
    # Each chart's own centre counts as a draw, so that a light mode is not joined for want of any.
    own = log_terms(charts, charts.means[: charts.num_used].T)
    at_centres = np.exp((own - logsumexp(own)).clip(-40))
    kept = np.argsort(-peaks.log_masses)
    kept = kept[peaks.is_kept[kept]]
    at_peaks = log_terms(charts, peaks.locations[kept].T) if len(kept) else own[:, :0]
    homes = at_peaks.argmax(axis=0)
    # A fit can come to rest on a gentle ridge, but then the draws around it stand higher.
    highest = np.where(responsibilities[homes] > 0.5, logdensity, -np.inf).max(axis=1)
    is_light = peaks.relative_masses[kept] < np.log(NOTABLE_SHARE)
    slack = np.where(is_light, NEGLIGIBLE_DIFFERENCE, LEAST_VALLEY / 2)
    is_summit = peaks.is_summit[kept] & (peaks.heights[kept] > highest - slack)
    summits = dict(zip(kept[is_summit], homes[is_summit], strict=True))
    squares = np.stack([squares_in_all(used(charts), mean) for mean in used(charts).means])

    def heights_at(places: np.ndarray) -> np.ndarray:
        places, log_jacobian = coordinates.leave(places)
        return np.nan_to_num(evaluate(places.T) + log_jacobian, nan=-np.inf)

    def fall_toward(members: np.ndarray, other: int) -> float:
        top = members[heights_at(charts.means[members].T).argmax()]
        gap = charts.offsets(top, charts.means[other][:, None])
        heights = heights_at(charts.means[top][:, None] + np.linspace(0, 1, 7) * gap)
        return heights[0] - heights.min()

    def is_bridged(first: int, second: int) -> bool:
        is_own = responsibilities[first] + responsibilities[second] > 0.5
        return has_no_valley(charts, (first, second), points[:, is_own])

    labels = group_charts(
        np.concatenate([responsibilities, at_centres], axis=1),
        np.concatenate([logdensity, np.full(len(own), np.median(logdensity))]),
        np.isin(np.arange(len(own)), list(summits.values())),
        squares,
        fall_toward,
        is_bridged,
    )
    labels = split_at_valleys(labels, responsibilities, points, peaks, summits)
    is_labelled = labels >= 0
    weights = _weights(
        charts._replace(weights=charts.weights[: len(labels)] * is_labelled), labels.clip(0), some, ceiling
    )
    peak_labels = labels[np.where(is_labelled[:, None], at_peaks, -np.inf).argmax(axis=0)]
    groups = []
    for top in sorted(set(labels[is_labelled]), key=lambda label: -weights[label]):
        slots = kept[peak_labels == top]
        # The very highest of a mode's peaks may be in a neck.
        heavy = slots[
            peaks.log_masses[slots] >= peaks.log_masses[slots].max(initial=-np.inf) - CLEAR_DIFFERENCE / 2
        ]
        if len(heavy):
            location = peaks.locations[heavy[np.argmax(peaks.heights[heavy])]]
        else:
            is_own = responsibilities[labels == top].sum(axis=0) > 0.5
            location = (
                points[:, np.argmax(np.where(is_own, logdensity, -np.inf))]
                if is_own.any()
                else charts.means[top]
            )
        location = coordinates.leave(location[:, None])[0][:, 0]
        groups.append(Group(location, float(weights[top]), slots, np.flatnonzero(labels == top)))
    return groups
