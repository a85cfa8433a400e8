"""The Gaussian nearest the target around one point: the paper's I-projection, free of units.

Natural-gradient steps on the scores reach a Gaussian mode exactly, in a few iterations. Unlike a
Hessian, the fit sees a mode's whole width, so cusps, walls and the necks of funnels do not mislead it.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._arrays import finite_or_zero, log_determinant, matmul, select, wrap
from jaxscout._plan import SurveyPlan
from jaxscout._problem.batching import BatchDensity
from jaxscout.base import Array

MAX_LOG2_WIDTH = 48
_BISECTIONS = 9
_MAX_ITERATIONS = 40
_CURVATURE_RANGE = (1 / 16, 256)
_WALL_STIFFNESS = 3.0
# In log mass, or as a squared score: a change this small is no change.
_NEGLIGIBLE = 0.01
_LEAST_RATE = 0.01
# Beside a wall, a fit begins this many widths inside, and this narrow, so that most of its points count.
_WALL_OFFSET, _WALL_WIDTH = 0.7, 0.4
# As a share of a period: the probe must not come round to where it began.
_WIDEST_TURN = 1 / 8
# A larger score would overflow float32 when squared and summed.
_MAX_PULL = 1e15


class Projection(NamedTuple):
    """`log_mass` estimates a lower bound of the log mass around. `height` and `widths` are at the point."""

    mean: Array
    cholesky: Array
    log_mass: Array
    is_stationary: Array
    height_at_mean: Array
    height: Array
    widths: Array
    num_evaluations: Array


class _Fit(NamedTuple):
    """A Gaussian, and the target's mean score and curvature under it, in its own coordinates."""

    mean: Array
    cholesky: Array
    log_mass: Array
    height: Array
    score: Array
    curvature: Array


def probe_widths(density: BatchDensity, point: Array) -> tuple[Array, Array, Array]:
    """Along each axis, the distance over which the log density bends by 1, and which side is open.

    The side is 0, or the sign that leads away from a wall. Also returns the log density at `point`.
    """
    dim = len(point)
    signs = jnp.asarray(np.concatenate([np.eye(dim), -np.eye(dim), np.zeros((dim, 1))], axis=1), point.dtype)

    def bisect(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        log_widths = carry[0]
        values = density.values(point[:, None] + jnp.exp2(log_widths)[:, None] * signs)
        height = values[-1]
        up, down = values[:dim] - height, values[dim:-1] - height
        up_is_open, down_is_open = jnp.isfinite(up), jnp.isfinite(down)
        bend = jnp.abs(finite_or_zero(up) + finite_or_zero(down))
        # A density sums many rounded terms.
        rounding = 16 * jnp.finfo(point.dtype).eps * jnp.abs(height)
        is_too_wide = (bend > 1 + rounding) | ~(up_is_open | down_is_open)
        if density.periods is not None:
            is_too_wide |= (density.periods > 0) & (jnp.exp2(log_widths) > _WIDEST_TURN * density.periods)
        stride = MAX_LOG2_WIDTH * jnp.exp2(-1 - index.astype(point.dtype))
        side = jnp.where(is_too_wide, carry[1], up_is_open.astype(point.dtype) - down_is_open)
        return log_widths + jnp.where(is_too_wide, -stride, stride), side, height

    zeros = jnp.zeros_like(point)
    log_widths, side, height = jax.lax.fori_loop(jnp.int32(0), _BISECTIONS, bisect, (zeros, zeros, zeros[0]))
    return jnp.exp2(log_widths), side, height


@functools.cache
def _design(dim: int, num_pairs: int) -> np.ndarray:
    """Fixed antithetic normal points with exactly unit covariance, as columns."""
    half = np.linalg.qr(np.random.default_rng(dim).normal(size=(num_pairs, dim)))[0].T
    return np.concatenate([half, -half], axis=1) * math.sqrt(half.shape[1])


def _measure(density: BatchDensity, design: np.ndarray, mean: Array, cholesky: Array) -> _Fit:
    noise = jnp.asarray(design, mean.dtype)
    dim, count = noise.shape
    offsets = matmul(cholesky, jnp.pad(noise, ((0, 0), (0, 1))))
    values, scores = density.values_and_scores(mean[:, None] + offsets)
    if density.periods is not None:
        # Half a turn away stands a wall, or a flat circle would be fitted as endless.
        values = jnp.where(jnp.all(wrap(offsets.T, density.periods) == offsets.T, axis=1), values, -jnp.inf)
    values, scores, height = values[:-1], scores[:, :-1], values[-1]
    is_inside = jnp.isfinite(values)
    pulls = matmul(cholesky.T, scores)
    # A broken score says that the fit is right; a point outside the support pushes it back in.
    pulls = jnp.where(
        is_inside, jnp.where(jnp.abs(pulls) < _MAX_PULL, pulls, -noise), -_WALL_STIFFNESS * noise
    )
    num_inside = is_inside.sum(dtype=mean.dtype)
    entropy = log_determinant(cholesky) + dim / 2 * math.log(2 * math.pi * math.e)
    log_mass = (
        finite_or_zero(values).sum() / jnp.maximum(num_inside, 1) + entropy + jnp.log(num_inside / count)
    )
    return _Fit(mean, cholesky, log_mass, height, pulls.mean(axis=1), -matmul(pulls, noise.T) / count)


def project(plan: SurveyPlan, density: BatchDensity, point: Array, inflation: Array) -> Projection:
    """Fit from `point`, beginning with `inflation` times the widths probed there."""
    widths, side, height = probe_widths(density, point)
    dim = len(point)
    design = _design(dim, plan.num_fit_pairs)

    def iterate(carry: tuple[_Fit, Array, Array]) -> tuple[_Fit, Array, Array]:
        best, rate, iteration = carry
        curvatures, axes = jnp.linalg.eigh(best.curvature)
        shift = matmul(axes, matmul(best.score, axes) / jnp.maximum(jnp.abs(curvatures), _CURVATURE_RANGE[0]))
        stretch = jnp.linalg.cholesky(matmul(axes * jnp.clip(curvatures, *_CURVATURE_RANGE) ** -rate, axes.T))
        trial = _measure(
            density, design, best.mean + rate * matmul(best.cholesky, shift), matmul(best.cholesky, stretch)
        )
        gain = trial.log_mass - best.log_mass
        is_better = (
            (gain > 0) & jnp.isfinite(trial.log_mass) & (jnp.abs(trial.cholesky).max() < 2.0**MAX_LOG2_WIDTH)
        )
        rate = jnp.where(
            jnp.abs(gain) < _NEGLIGIBLE * rate, 0, jnp.where(is_better, jnp.minimum(2 * rate, 1), rate / 4)
        )
        return select(is_better, trial, best), rate, iteration + 1

    # Unit curvature and no score make the first iteration measure this Gaussian unchanged.
    cholesky = jnp.diag(inflation * widths * jnp.where(side == 0, 1, _WALL_WIDTH))
    unmeasured = _Fit(
        mean=point + side * widths * _WALL_OFFSET,
        cholesky=cholesky,
        log_mass=height - jnp.inf,
        height=height - jnp.inf,
        score=jnp.zeros_like(point),
        curvature=jnp.eye(dim, dtype=point.dtype),
    )
    best, _, num_iterations = jax.lax.while_loop(
        lambda carry: (carry[1] > _LEAST_RATE) & (carry[2] < _MAX_ITERATIONS),
        iterate,
        (unmeasured, jnp.ones_like(height), jnp.zeros((), jnp.int32)),
    )
    # A support so thin that no fit could be measured still gets a chart, with a cautious mass.
    log_mass = jnp.where(
        jnp.isfinite(best.log_mass), best.log_mass, height + jnp.log(widths).sum() - dim - 10
    )
    num_evaluations = _BISECTIONS * (2 * dim + 1) + num_iterations * (design.shape[1] + 1)
    return Projection(
        mean=wrap(best.mean, density.periods),
        cholesky=best.cholesky,
        log_mass=log_mass,
        is_stationary=jnp.sum(best.score**2) < _NEGLIGIBLE,
        height_at_mean=best.height,
        height=height,
        widths=widths,
        num_evaluations=num_evaluations,
    )
