"""What the chains say about themselves.

R-hat and ESS follow Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021), as ArviZ does. Each takes
an array or a pytree of arrays, and returns one value per parameter: NaN where it is undefined.
"""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from scipy import fft, special

from jaxscout.base import PyTree

_MIN_DRAWS = 4
# Parameters go through together, in parts that stay in cache.
_PART_ENTRIES = 2**16


def _as_chains(leaf: PyTree) -> np.ndarray:
    array = np.asarray(leaf)
    if array.ndim < 2:
        raise ValueError(
            f"Draws need leading axes (chain, draw); got shape {array.shape}. For one chain, pass x[None]."
        )
    return array


def _per_parameter(statistic: Callable[[np.ndarray], np.ndarray], draws: PyTree) -> PyTree:
    """`statistic` takes (parameter, chain, draw), as do the functions below."""

    def of_leaf(leaf: PyTree) -> np.ndarray:
        array = _as_chains(leaf)
        result = np.full(math.prod(array.shape[2:]), np.nan)
        columns = array.reshape(*array.shape[:2], len(result))
        size = 1 + _PART_ENTRIES // max(math.prod(array.shape[:2]), 1)
        for start in range(0, len(result) * (array.shape[1] >= _MIN_DRAWS), size):
            part = np.moveaxis(columns[..., start : start + size], 2, 0).astype(float, order="C")
            with np.errstate(all="ignore"):
                result[start : start + size] = np.where(
                    np.isfinite(part).all((1, 2)), statistic(part), np.nan
                )
        return result.reshape(array.shape[2:])[()]

    return jax.tree.map(of_leaf, draws)


def _split(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[2] // 2
    return np.concatenate([chains[..., :half], chains[..., -half:]], axis=1)


@functools.lru_cache(maxsize=1)
def _scores_by_half_rank(count: int) -> np.ndarray:
    return special.ndtri((np.arange(2 * count) / 2 + 5 / 8) / (count + 1 / 4))


def _sorted(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row of float64 in order, and where its entries were in the flattened array.

    Sorting is several times as fast as `argsort`, so each number carries its index in its last bits.
    """
    count, bits = rows.shape[1], rows.view(np.int64)
    mask = 2 ** count.bit_length() - 1
    # Read as integers, negative floats run backwards.
    keys = (bits ^ (bits >> 63 & 2**63 - 1)) & ~mask | np.arange(count)
    keys.sort(axis=1)
    order = (keys & mask) + count * np.arange(len(rows))[:, None]
    ordered = rows.ravel()[order]
    if (ordered[:, 1:] < ordered[:, :-1]).any():
        # Some differ in those bits alone. A stable sort is quick on what is nearly in order.
        order = np.take_along_axis(order, ordered.argsort(axis=1, kind="stable"), axis=1)
        ordered = rows.ravel()[order]
    return ordered.ravel(), order.ravel()


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    """Ties share their mean rank."""
    rows = chains.reshape(len(chains), -1)
    count = rows.shape[1]
    ordered, order = _sorted(rows)
    is_first = np.append(True, ordered[1:] != ordered[:-1])
    is_first[::count] = True
    firsts = np.flatnonzero(is_first)
    lengths = np.diff(firsts, append=rows.size)
    scores = np.empty(rows.size)
    scores[order] = _scores_by_half_rank(count)[2 * (firsts % count) + lengths - 1].repeat(lengths)
    return scores.reshape(chains.shape)


def _variances(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance within chains, and the estimate of the target's that adds the spread between them."""
    within = chains.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / chains.shape[2]) + chains.mean(axis=2).var(axis=1, ddof=1)


def _rhat(chains: np.ndarray) -> np.ndarray:
    halves = _split(chains)
    views = (halves, np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    bulk, tail = (total / within for within, total in (_variances(_normal_scores(view)) for view in views))
    return np.sqrt(np.fmax(bulk, tail))


def _ess(chains: np.ndarray) -> np.ndarray:
    """Of split chains, by Geyer's initial monotone sequence."""
    count, length, size = len(chains), chains.shape[2], chains[0].size
    within, total = _variances(chains)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(chains - chains.mean(axis=2, keepdims=True), padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    correlation = 1 - (within[:, None] - fft.irfft(power, padded)[:, :length] / length) / total[:, None]
    correlation[:, 0] = 1

    pairs = correlation[:, : 2 * max((length - 1) // 2, 1)].reshape(count, -1, 2).sum(axis=2)
    rows, lags = np.arange(count), np.arange(pairs.shape[1])
    stop = np.argmax((pairs <= 0) | (lags == lags[-1]), axis=1)
    remainder = correlation[rows, 2 * stop]
    remainder = np.where(pairs[rows, stop] >= 0, remainder, np.maximum(remainder, 0))
    time = (
        2 * np.sum(np.minimum.accumulate(pairs, axis=1), axis=1, where=lags < stop[:, None]) - 1 + remainder
    )
    return np.where(total > 0, size / np.maximum(time, 1 / np.log10(size)), np.nan)


def _ess_tail(chains: np.ndarray) -> np.ndarray:
    edges = np.quantile(chains, [0.05, 0.95], axis=(1, 2), keepdims=True)
    return np.fmin(*(_ess(_split((chains <= edge).astype(float))) for edge in edges))


def rhat(draws: PyTree) -> PyTree:
    """Rank-normalised split R-hat: the larger of the bulk's and the folded draws'."""
    return _per_parameter(_rhat, draws)


def ess_bulk(draws: PyTree) -> PyTree:
    """The effective sample size of the rank-normalised draws."""
    return _per_parameter(lambda chains: _ess(_normal_scores(_split(chains))), draws)


def ess_tail(draws: PyTree) -> PyTree:
    """The smaller effective sample size of the 5% and the 95% quantile. ArviZ 1.x defaults to others."""
    return _per_parameter(_ess_tail, draws)


def effective_sizes(draws: PyTree) -> PyTree:
    """The lesser of each parameter's bulk and tail ESS."""
    return jax.tree.map(np.fmin, ess_bulk(draws), ess_tail(draws))


def mcse_mean(draws: PyTree) -> PyTree:
    """The Monte Carlo standard error of the mean."""
    return _per_parameter(
        lambda chains: chains.std(axis=(1, 2), ddof=1) / np.sqrt(_ess(_split(chains))), draws
    )


def esjd(draws: PyTree) -> np.ndarray:
    """Each chain's mean squared distance between successive draws, over all parameters.

    >>> jaxscout.diagnostics.esjd(jnp.array([[0.0, 3.0, 3.0]]))
    array([4.5])
    """
    squares = (np.diff(_as_chains(leaf).astype(float), axis=1) ** 2 for leaf in jax.tree.leaves(draws))
    return np.sum(
        [square.reshape(*square.shape[:2], -1).sum(axis=2).mean(axis=1) for square in squares], axis=0
    )
