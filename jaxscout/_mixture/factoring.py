"""Fitting a `FactoredAtlas` on the host: blocks from the draws' correlations, and then each one's mixture."""

import numpy as np
from scipy import stats

from jaxscout._mixture.block_mixtures import Gaussians, defensive, fit_mixtures, marginals, stacked
from jaxscout._mixture.em import with_floor
from jaxscout._mixture.factored import FactoredAtlas
from jaxscout._plan.charting import LARGEST_BLOCK, LEAST_LINK, PRIOR_DRAWS
from jaxscout.base import Numeric


def _ranks(points: np.ndarray, regions: np.ndarray) -> np.ndarray:
    """Within regions, and centred."""
    ranks = np.empty(points.shape)
    for region in np.unique(regions):
        is_own = regions == region
        ranks[:, is_own] = stats.rankdata(points[:, is_own], axis=1) / (is_own.sum() + 1) - 0.5
    return ranks


def _blocks(ranks: np.ndarray) -> list[np.ndarray]:
    """Join coordinates by their rank correlation, strongest first, while blocks stay small."""
    links, labels = np.triu(np.abs(np.nan_to_num(np.corrcoef(ranks))), 1), np.arange(len(ranks))
    pairs = np.argwhere(links > LEAST_LINK)
    for first, second in pairs[np.argsort(-links[*pairs.T])]:
        if (is_joined := np.isin(labels, labels[[first, second]])).sum() <= LARGEST_BLOCK:
            labels[is_joined] = labels[first]
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def fit_factored(
    peaks: list[Gaussians],
    points: np.ndarray,
    regions: np.ndarray,
    periods: Numeric | None,
    is_whole: bool = False,
) -> FactoredAtlas:
    """From each region's `peaks`, and draws (d, n), chain after chain. One that `is_whole` has one block."""
    ranks, dtype = _ranks(points, regions), points.dtype
    blocks = [np.arange(len(points))] if is_whole else _blocks(ranks)
    correlation = np.clip(np.sum(ranks[:, 1:] * ranks[:, :-1]) / (np.sum(ranks**2) + 1e-30), 0, 0.9)
    worth = (1 - correlation) / (1 + correlation)
    sizes, turns = (
        np.array([*map(len, blocks)]),
        np.zeros(len(points)) if periods is None else np.asarray(periods),
    )
    size = sizes.max()
    indices, places = np.zeros((len(blocks), size), np.int32), np.zeros(len(points), np.int32)
    for number, block in enumerate(blocks):
        indices[number, : len(block)], places[block] = block, number * size + np.arange(len(block))
    is_real = np.arange(size) < sizes[:, None]
    fits = [
        fit_mixtures(
            stacked([marginals(own, block, turns) for block in blocks], size),
            sizes,
            points[:, regions == region][indices].astype(float) * is_real[..., None],
            turns[indices],
            worth,
        )
        for region, own in enumerate(peaks)
    ]
    fits = [*map(defensive, fits)]
    room = max(fit.components.weights.shape[1] for fit in fits)
    fits = [
        fit._replace(components=stacked([*map(fit.components.take, range(len(blocks)))], size, room))
        for fit in fits
    ]
    weights, means, covariances = map(np.stack, zip(*(fit.components for fit in fits), strict=True))
    choleskys, masses = np.linalg.cholesky(covariances), np.array([own.weights.sum() for own in peaks])
    # The peaks' masses keep a region that the chains have left within reach.
    counts = (
        np.bincount(regions, minlength=len(peaks)) + (PRIOR_DRAWS + len(regions) / 4) * masses / masses.sum()
    )
    return FactoredAtlas(
        weights=with_floor(counts, len(peaks)).astype(dtype),
        indices=indices,
        sizes=sizes.astype(dtype),
        places=places,
        component_weights=weights.astype(dtype),
        log_heights=np.stack([fit.log_heights for fit in fits]).astype(dtype),
        means=means.astype(dtype),
        choleskys=(choleskys * is_real[:, None, :, None]).astype(dtype),
        whiteners=(np.linalg.inv(choleskys) * is_real[:, None, :, None]).astype(dtype),
        degrees_of_freedom=np.stack([fit.tails for fit in fits]).astype(dtype),
        share=np.asarray(0.5 / len(blocks), dtype),
    )
