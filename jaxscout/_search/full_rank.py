"""Full-rank variational inference around one point: the paper's I-projection, free of units.

It maximises ``E_q[log p] + log det L`` over Gaussians ``q = N(m, L L^T)``. With ``g`` and ``C`` the mean
score and curvature in the Gaussian's own coordinates, a natural-gradient step of rate ``a`` moves the mean by
``a C^-1 g`` and the covariance to ``C^-a``, and so reaches a Gaussian mode in a few iterations. Unlike a
Hessian, the fit sees a mode's whole width, so cusps, walls and the necks of funnels do not mislead it.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxscout._density.host import Density
from jaxscout._numerics import linalg
from jaxscout._numerics.arrays import finite_or_zero, matmul, wrap
from jaxscout._numerics.backend import cond, while_loop, xp
from jaxscout._numerics.factors import log_determinant
from jaxscout._plan.sizes import SurveyPlan
from jaxscout._search.widths import log2_width_range, num_bisections, probe_widths
from jaxscout.base import Array, Numeric

_MAX_ITERATIONS = 40
_CURVATURE_RANGE = (1 / 16, 256)
_WALL_STIFFNESS = 3.0
_LEAST_RATE = 0.01
# Beside a wall, a fit begins this many widths inside, and this narrow, so that most of its points count.
_WALL_OFFSET, _WALL_WIDTH = 0.7, 0.4
# A larger score would overflow float32 when squared and summed.
_MAX_PULL = 1e15


class GaussianFit(NamedTuple):
    """`log_mass` estimates a lower bound of the log mass around. `height` is that of the first point.

    `top` is the height that a Gaussian of this mass would have, and `slack` is how short the bound may be.
    """

    mean: Array
    cholesky: Numeric
    log_mass: Array
    slack: Array
    top: Array
    is_stationary: Array
    height_at_mean: Array
    height: Array
    num_evaluations: Array


class _Fit(NamedTuple):
    """A Gaussian, and the target's mean score and curvature under it, in its own coordinates."""

    mean: Array
    cholesky: Array
    log_mass: Array
    height: Array
    score: Array
    curvature: Array


@functools.cache
def _design(dim: int, num_pairs: int) -> np.ndarray:
    """Fixed antithetic normal points with exactly unit covariance, as columns."""
    half = np.linalg.qr(np.random.default_rng(dim).normal(size=(num_pairs, dim)))[0].T
    return np.concatenate([half, -half], axis=1) * math.sqrt(half.shape[1])


def _measure(density: Density, design: np.ndarray, mean: Numeric, cholesky: Numeric) -> _Fit:
    noise = xp.asarray(design, mean.dtype)
    dim, count = noise.shape
    offsets = matmul(cholesky, xp.concatenate([noise, xp.zeros_like(noise[:, :1])], axis=1))
    values, scores = density.values_and_scores(mean[:, None] + offsets)
    if density.periods is not None:
        # Half a turn away stands a wall, or a flat circle would be fitted as endless.
        values = xp.where(xp.all(wrap(offsets.T, density.periods) == offsets.T, axis=1), values, -xp.inf)
    values, scores, height = values[:-1], scores[:, :-1], values[-1]
    is_inside = xp.isfinite(values)
    pulls = matmul(cholesky.T, scores)
    # A broken score says that the fit is right; a point outside the support pushes it back in.
    pulls = xp.where(is_inside, xp.where(xp.abs(pulls) < _MAX_PULL, pulls, -noise), -_WALL_STIFFNESS * noise)
    num_inside = is_inside.sum(dtype=mean.dtype)
    entropy = log_determinant(cholesky) + dim / 2 * math.log(2 * math.pi * math.e)
    log_mass = finite_or_zero(values).sum() / xp.maximum(num_inside, 1) + entropy + xp.log(num_inside / count)
    return _Fit(mean, cholesky, log_mass, height, pulls.mean(axis=1), -matmul(pulls, noise.T) / count)


def most_evaluations(plan: SurveyPlan, dim: int) -> int:
    return num_bisections(np.float64) * (2 * dim + 1) + _MAX_ITERATIONS * (2 * plan.num_fit_pairs + 1)


def fit_full_rank(plan: SurveyPlan, density: Density, point: Numeric, inflation: Numeric) -> GaussianFit:
    """Fit from `point`, beginning with `inflation` times the widths probed there."""
    widths, side, height = probe_widths(density, point)
    scales = inflation * xp.where(side == 0, widths, _WALL_WIDTH * widths)
    spent = num_bisections(point.dtype) * (2 * len(point) + 1)
    return refine(plan, density, point + side * widths * _WALL_OFFSET, xp.diag(scales), height, spent)


def refine(
    plan: SurveyPlan, density: Density, point: Numeric, cholesky: Numeric, height: Numeric, spent: Numeric
) -> GaussianFit:
    """From the Gaussian at `point`. Its scout has this `height`, and has `spent` some evaluations."""
    dim = len(point)
    design, negligible = _design(dim, plan.num_fit_pairs), plan.fit_tolerance

    def iterate(carry: tuple[_Fit, Array, Array]) -> tuple[_Fit, Array, Array]:
        best, rate, iteration = carry
        curvatures, axes = linalg.eigh(best.curvature)
        shift = matmul(axes, matmul(best.score, axes) / xp.maximum(xp.abs(curvatures), _CURVATURE_RANGE[0]))
        stretch = linalg.cholesky(matmul(axes * xp.clip(curvatures, *_CURVATURE_RANGE) ** -rate, axes.T))
        trial = _measure(
            density, design, best.mean + rate * matmul(best.cholesky, shift), matmul(best.cholesky, stretch)
        )
        gain = trial.log_mass - best.log_mass
        is_finite = xp.all(xp.abs(trial.cholesky).max(axis=1) < xp.exp2(log2_width_range(point)[1]))
        is_better = (gain > 0) & xp.isfinite(trial.log_mass) & is_finite
        rate = xp.where(
            xp.abs(gain) < negligible * rate, 0, xp.where(is_better, xp.minimum(2 * rate, 1), rate / 4)
        )
        return cond(is_better, lambda: trial, lambda: best), rate.astype(point.dtype), iteration + 1

    # Unit curvature and no score make the first iteration measure this Gaussian unchanged.
    unmeasured = _Fit(
        mean=point,
        cholesky=cholesky,
        log_mass=height - xp.inf,
        height=height - xp.inf,
        score=xp.zeros_like(point),
        curvature=xp.eye(dim, dtype=point.dtype),
    )
    best, _, num_iterations = while_loop(
        lambda carry: (carry[1] > _LEAST_RATE) & (carry[2] < _MAX_ITERATIONS),
        iterate,
        (unmeasured, xp.ones_like(height), xp.zeros((), xp.int32)),
    )
    # A support so thin that no fit could be measured still gets a chart, with a cautious mass.
    log_mass = xp.where(
        xp.isfinite(best.log_mass), best.log_mass, height + log_determinant(cholesky) - dim - 10
    )
    num_evaluations = spent + num_iterations * (design.shape[1] + 1)
    return GaussianFit(
        mean=wrap(best.mean, density.periods),
        cholesky=best.cholesky,
        log_mass=log_mass,
        slack=xp.zeros_like(log_mass),
        top=log_mass - log_determinant(best.cholesky) - dim / 2 * math.log(2 * math.pi),
        is_stationary=(xp.sum(best.score**2) < negligible) & xp.isfinite(best.log_mass),
        height_at_mean=best.height,
        height=height,
        num_evaluations=num_evaluations,
    )
