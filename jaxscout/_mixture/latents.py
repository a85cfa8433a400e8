"""Latent variables that are nearly independent given a few hyperparameters, and their fit at any of those.

Two Newton steps from a fixed anchor, with curvatures from differences of the gradient, give each latent
variable a mean and a scale. That is a Laplace approximation, as in INLA (Rue, Martino and Chopin, 2009). It
depends on the hyperparameters alone, so a move may use it and stay exact.
"""

import math
from typing import Any, NamedTuple

from jaxscout._numerics.arrays import finite_or_zero, stackable
from jaxscout._numerics.backend import fori_loop, put, xp
from jaxscout.base import Array, Numeric

_NEWTON_STEPS = 2
EVALUATIONS_PER_FIT = 2 * _NEWTON_STEPS


@stackable
class Latents(NamedTuple):
    """`hyperparameters` (h,) index the rest. `steps` (d,) are widths with random signs, and 0 at those."""

    hyperparameters: Numeric
    anchor: Numeric
    steps: Numeric


class LatentFit(NamedTuple):
    """`means` and signed `scales` (d, n). The hyperparameters are their own means, with scales of 0.

    `log_marginal` is the variational bound on their log density, and `scores` (h, n) its gradient.
    """

    means: Array
    scales: Array
    log_marginal: Array
    scores: Array

    @property
    def log_volume(self) -> Array:
        is_latent = self.scales != 0
        logs = xp.log(xp.where(is_latent, xp.abs(self.scales), 1))
        return xp.sum(logs + is_latent * (math.log(2 * math.pi) / 2), axis=0).astype(logs.dtype)


def _representable(means: Numeric, scales: Numeric) -> Array:
    """Scales that add to their means without rounding.

    Down a neck, one that rounded to nothing would count as volume at no cost in density: a false peak.
    """
    sizes = xp.abs(means)
    return xp.sign(scales) * (sizes + xp.maximum(xp.abs(scales), xp.finfo(means.dtype).eps * sizes) - sizes)


def conditional(density: Any, latents: Latents, values: Numeric) -> LatentFit:
    """At these `values` (h, n) of the hyperparameters."""
    zeros = xp.zeros_like(values[0])
    means = put(latents.anchor[:, None] + zeros, latents.hyperparameters, values)

    def newton_step(_: Numeric, fit: LatentFit) -> LatentFit:
        fit = fit._replace(scales=_representable(fit.means, fit.scales))
        means, scales = fit[:2]
        heights, scores = density.values_and_scores(xp.concatenate([means + scales, means - scales], axis=1))
        up, down = xp.split(scores, 2, axis=1)
        squares = scales * 2 / (down - up)
        is_concave = (squares > 0) & xp.isfinite(squares)
        squares = xp.where(is_concave, squares, scales**2)
        bound = sum(xp.split(heights, 2)) / 2 + fit.log_volume + (len(means) - len(values)) / 2
        return LatentFit(
            means + finite_or_zero(squares * (up + down) / 2),
            xp.sqrt(squares) * xp.sign(scales),
            bound.astype(means.dtype),
            (up + down)[latents.hyperparameters] / 2,
        )

    start = LatentFit(means, latents.steps[:, None] + zeros, zeros, xp.zeros_like(values))
    return fori_loop(_NEWTON_STEPS, newton_step, start)
