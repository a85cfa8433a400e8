"""What the chains say about themselves.

R-hat and ESS follow Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021), as ArviZ does. Each takes
an array or a pytree of arrays, and returns one value per parameter: NaN where it is undefined.
"""

from collections.abc import Callable

import jax
import numpy as np
from scipy import fft, special

from jaxscout.base import PyTree

_MIN_DRAWS = 4


def _as_chains(leaf: PyTree) -> np.ndarray:
    array = np.asarray(leaf)
    if array.ndim < 2:
        raise ValueError(
            f"Draws need leading axes (chain, draw); got shape {array.shape}. For one chain, pass x[None]."
        )
    return array


def _per_parameter(statistic: Callable[[np.ndarray], float], draws: PyTree) -> PyTree:
    def of_leaf(leaf: PyTree) -> np.ndarray:
        array = _as_chains(leaf)
        result = np.full(array.shape[2:], np.nan)
        for index in np.ndindex(result.shape):
            chains = array[:, :, *index].astype(float)
            if chains.shape[1] >= _MIN_DRAWS and np.isfinite(chains).all():
                with np.errstate(divide="ignore", invalid="ignore"):
                    result[index] = statistic(chains)
        return result[()]

    return jax.tree.map(of_leaf, draws)


def _split(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, -half:]])


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    _, inverse, counts = np.unique(chains, return_inverse=True, return_counts=True)
    mean_ranks = np.cumsum(counts) - (counts - 1) / 2
    return special.ndtri((mean_ranks - 3 / 8) / (chains.size + 1 / 4))[inverse].reshape(chains.shape)


def _variances(chains: np.ndarray) -> tuple[float, float]:
    """The variance within chains, and the estimate of the target's that adds the spread between them."""
    within = chains.var(axis=1, ddof=1).mean()
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(axis=1).var(ddof=1)


def _rhat(chains: np.ndarray) -> float:
    halves = _split(chains)
    views = (halves, np.abs(halves - np.median(halves)))
    bulk, tail = (total / within for within, total in (_variances(_normal_scores(view)) for view in views))
    return np.sqrt(np.fmax(bulk, tail))


def _ess(chains: np.ndarray) -> float:
    """Of split chains, by Geyer's initial monotone sequence."""
    length = chains.shape[1]
    within, total = _variances(chains)
    if total == 0:
        return np.nan
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(chains - chains.mean(axis=1, keepdims=True), padded)
    autocovariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=0), padded)[:length] / length
    correlation = 1 - (within - autocovariance) / total
    correlation[0] = 1

    pairs = correlation[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2).sum(axis=1)
    stop = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else len(pairs) - 1
    remainder = correlation[2 * stop] if pairs[stop] >= 0 else max(correlation[2 * stop], 0)
    time = 2 * np.minimum.accumulate(pairs[:stop]).sum() - 1 + remainder
    return chains.size / max(time, 1 / np.log10(chains.size))


def _ess_tail(chains: np.ndarray) -> float:
    low, high = (_ess(_split((chains <= edge).astype(float))) for edge in np.quantile(chains, [0.05, 0.95]))
    return np.fmin(low, high)


def rhat(draws: PyTree) -> PyTree:
    """Rank-normalised split R-hat: the larger of the bulk's and the folded draws'."""
    return _per_parameter(_rhat, draws)


def ess_bulk(draws: PyTree) -> PyTree:
    """The effective sample size of the rank-normalised draws."""
    return _per_parameter(lambda chains: _ess(_normal_scores(_split(chains))), draws)


def ess_tail(draws: PyTree) -> PyTree:
    """The smaller effective sample size of the 5% and the 95% quantile. ArviZ 1.x defaults to others."""
    return _per_parameter(_ess_tail, draws)


def mcse_mean(draws: PyTree) -> PyTree:
    """The Monte Carlo standard error of the mean."""
    return _per_parameter(lambda chains: chains.std(ddof=1) / np.sqrt(_ess(_split(chains))), draws)


def esjd(draws: PyTree) -> np.ndarray:
    """Each chain's mean squared distance between successive draws, over all parameters.

    >>> jaxscout.diagnostics.esjd(jnp.array([[0.0, 3.0, 3.0]]))
    array([4.5])
    """
    squares = (np.diff(_as_chains(leaf).astype(float), axis=1) ** 2 for leaf in jax.tree.leaves(draws))
    return np.sum(
        [square.reshape(*square.shape[:2], -1).sum(axis=2).mean(axis=1) for square in squares], axis=0
    )
