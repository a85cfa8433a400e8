"""Which few coordinates the rest depend on, and their density with the rest integrated out."""

from typing import Any, NamedTuple

import numpy as np

from jaxscout._mixture.latents import Latents, conditional
from jaxscout._plan.search import MOST_HYPERPARAMETERS
from jaxscout.base import Numeric

_NUM_PLACES, _NUM_PROBES = 4, 8
# In widths.
_PROBE_STEP = 0.1
# The sum of squared partial correlations, or about four times the divergence from independent normals.
_LEAST_COUPLING, _MOST_COUPLING = 0.02, 3.0
# In log density.
_MOST_ROUNDING = 0.1


class RoughMarginal(NamedTuple):
    """A density over the hyperparameters alone, on the host.

    It ends where the latent variables are too narrow for the floating-point type to tell their widths.
    """

    density: Any
    latents: Latents

    def __getattr__(self, name: str) -> Any:
        return getattr(self.density, name)

    @property
    def periods(self) -> Numeric | None:
        return None if self.density.periods is None else self.density.periods[self.latents.hyperparameters]

    def values_and_scores(self, points: Numeric, wanted: Numeric | None = None) -> tuple[Numeric, Numeric]:
        values, scores = np.full_like(points[0], np.nan), np.full_like(points, np.nan)
        if (wanted := np.ones(len(values), bool) if wanted is None else wanted).any():
            fit = conditional(self.density, self.latents, points[:, wanted])
            is_latent = self.latents.steps != 0
            errors = np.finfo(points.dtype).eps * fit.means[is_latent] / fit.scales[is_latent]
            values[wanted] = np.where(np.sum(errors**2, axis=0) > _MOST_ROUNDING, -np.inf, fit.log_marginal)
            scores[:, wanted] = fit.scores
        return values, scores

    def values(self, points: Numeric) -> Numeric:
        return self.values_and_scores(points)[0]


def _couplings(
    rng: np.random.Generator, density: Any, places: np.ndarray, scores: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each coordinate's squared partial correlations with the others that have `widths` (d, place), summed.

    They are the variance of Hutchinson's estimate of its curvature, over the square of the mean. Also returns
    the widths that those means give.
    """
    steps = _PROBE_STEP * widths[..., None] * rng.choice([-1, 1], (*places.shape, _NUM_PROBES))
    moved = (places[..., None] + steps).reshape(len(places), -1).astype(places.dtype)
    estimates = (scores[..., None] - density.values_and_scores(moved)[1].reshape(steps.shape)) / steps
    curvatures = estimates.mean(axis=2)
    ratios = np.nan_to_num(np.median(estimates.var(axis=2, ddof=1) / curvatures**2, axis=1))
    return ratios.clip(max=_MOST_COUPLING), np.where(curvatures > 0, curvatures**-0.5, widths).clip(
        max=10 * widths
    )


def find_latents(
    rng: np.random.Generator, density: Any, mean: np.ndarray, widths: np.ndarray
) -> Latents | None:
    """Around a peak, the most coupled coordinate is set aside in turn. None unless that frees the rest."""
    places = (mean[:, None] + widths[:, None] * rng.normal(size=(len(mean), _NUM_PLACES))).astype(mean.dtype)
    scores = density.values_and_scores(places)[1]
    local = _couplings(rng, density, places, scores, np.tile(widths[:, None], _NUM_PLACES))[1]
    is_latent, tried = np.ones(len(mean), bool) if density.periods is None else density.periods == 0, []
    while (room := MOST_HYPERPARAMETERS - np.sum(~is_latent)) >= 0:
        couplings = _couplings(rng, density, places, scores, local * is_latent[:, None])[0] * is_latent
        tried.append((couplings.sum(), is_latent.copy()))
        # One that is set aside takes at most twice its own coupling with it.
        if not _LEAST_COUPLING < couplings.sum() < _MOST_COUPLING * (1 + 2 * room):
            break
        is_latent[couplings.argmax()] = False
    least = min((total for total, _ in tried), default=np.inf)
    if least > _MOST_COUPLING:
        return None
    # The fewest that do about as well as any.
    is_latent = next(each for total, each in tried if total <= 2 * least + _LEAST_COUPLING)
    steps = (widths * is_latent * rng.choice([-1, 1], len(widths))).astype(mean.dtype)
    return None if is_latent.all() else Latents(np.flatnonzero(~is_latent).astype(np.int32), mean, steps)
