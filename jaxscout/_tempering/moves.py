"""Metropolis-Hastings moves on the tempered path, for several rungs at once.

Each accepts with probability ``min(1, p_b(y) / p_b(x))``, times the ratio of the momenta's densities if it
has any. The mass matrix is the scores' covariance, which is the Fisher information of a shift,
``E[-Hessian]``.
"""

from typing import Any

import numpy as np

from jaxscout._density.host import Density
from jaxscout._numerics import linalg
from jaxscout._numerics.arrays import finite_or_zero, matmul
from jaxscout._numerics.backend import xp
from jaxscout._numerics.metropolis import MetropolisInfo, decide
from jaxscout._numerics.noise import noise, uniforms
from jaxscout._numerics.trajectory import Phase, integrate
from jaxscout._plan.charting import LONGEST_SCORE, STEP_SIZE_RANGE
from jaxscout._plan.tempering import (
    ALL_COORDINATES_SHARE,
    ONE_COORDINATE_SHARE,
    SHORTEST_DIFFERENCE,
    TEMPERED_TARGET_RATE,
)
from jaxscout._tempering.path import Logistic, Particles, particles_at, tempered_scores
from jaxscout.base import Array, Numeric


def _accept(
    uniform: Numeric, betas: Numeric, particles: Particles, proposed: Particles, correction: Numeric = 0
) -> tuple[Particles, MetropolisInfo]:
    gain = betas[:, None] * (proposed.logdensity - particles.logdensity)
    gain += (1 - betas[:, None]) * (proposed.log_reference - particles.log_reference)
    info = decide(uniform, gain + correction, proposed.logdensity)
    return Particles(
        xp.where(info.is_accepted[:, None], proposed.points, particles.points),
        xp.where(info.is_accepted, proposed.logdensity, particles.logdensity),
        xp.where(info.is_accepted, proposed.log_reference, particles.log_reference),
    ), info


def hamiltonian_move(
    rng_key: Any,
    density: Density,
    reference: Logistic,
    betas: Numeric,
    particles: Particles,
    factors: Numeric,
    num_steps: Numeric,
    scores: Array | None = None,
) -> tuple[Particles, MetropolisInfo]:
    """Hamiltonian Monte Carlo in each rung's metric (Neal, 2011). `scores` are any known at the start."""
    num_rungs, dim, count = particles.points.shape
    momentum, (share, uniform) = noise(rng_key, dim, 2, (num_rungs, count), particles.points.dtype)
    # Modes differ in width, so each particle takes its own share of the rung's step.
    momentum, share = momentum.swapaxes(0, 1), share[:, None]

    def evaluate(offsets: Numeric) -> tuple[Array, Array]:
        scores, logdensity = tempered_scores(
            density, reference, betas, particles.points + matmul(factors, offsets)
        )
        return logdensity, matmul(factors.mT, scores)

    force: Any = None if scores is None else matmul(factors.mT, scores)
    start = Phase(xp.zeros_like(momentum), momentum, particles.logdensity, force)
    offsets, final, logdensity, _ = integrate(evaluate, start, share, num_steps).end
    points = particles.points + matmul(factors, offsets)
    proposed = Particles(reference.wrap_columns(points), logdensity, reference.logdensity(points))
    return _accept(uniform, betas, particles, proposed, xp.sum(momentum**2 - final**2, axis=1) / 2)


def difference_move(
    rng_key: Any, density: Density, reference: Logistic, betas: Numeric, particles: Particles, strides: Array
) -> tuple[Particles, MetropolisInfo]:
    """Differential evolution (ter Braak, 2006): ``y = x +- g (a - b)``, on all coordinates or a random
    subset.

    The differences ``a - b`` are a rung's `strides` (rung, d, m). With ``g = 1``, one may span two modes.
    """
    num_rungs, dim, count = particles.points.shape
    drawn = uniforms(rng_key, (num_rungs, dim + 6, count), particles.points.dtype)
    ranks, (pick, sign, kind, extent, length, uniform) = (
        drawn[:, :dim],
        drawn[:, dim:].swapaxes(0, 1)[:, :, None],
    )
    index = xp.minimum((pick * strides.shape[2]).astype(int), strides.shape[2] - 1)
    is_one, is_all = kind < ONE_COORDINATE_SHARE, kind > 1 - ALL_COORDINATES_SHARE
    is_moved = ranks <= xp.maximum(
        xp.where(is_one, 0, xp.where(is_all, 1, extent)), ranks.min(axis=1, keepdims=True)
    )
    shortened = (
        SHORTEST_DIFFERENCE**length * 1.7 / xp.sqrt(is_moved.sum(axis=1, keepdims=True, dtype=length.dtype))
    )
    step = (
        xp.take_along_axis(strides, index, axis=2)
        * is_moved
        * xp.copysign(xp.where(is_one | is_all, 1, shortened), sign - 0.5)
    )
    proposed = particles_at(density, reference, reference.wrap_columns(particles.points + step))
    return _accept(uniform[:, 0], betas, particles, proposed)


def differences(reference: Logistic, points: Numeric) -> Array:
    """Strides between points (rung, d, n) that lie far apart in their order, and so are unrelated."""
    return reference.wrap_columns(points - xp.roll(points, points.shape[2] // 2 - 1, axis=2))


def fisher_factors(scores: Numeric, reference: Logistic) -> Array:
    """Square roots of the inverse of the scores' covariance, for scores (rung, d, n).

    The points' own covariance spans the gaps between modes. The scores' is the mean curvature within them.
    """
    _, dim, count = scores.shape
    widest = (
        reference.scale
        if reference.periods is None
        else xp.where(reference.periods > 0, reference.periods / 8, reference.scale)
    )
    sizes = xp.abs(scores)
    units = xp.maximum(xp.sort(sizes, axis=2)[..., 3 * count // 4, None], 0.1 / widest[:, None])
    scaled = xp.clip(scores / units, -1e6, 1e6)
    lengths = xp.sqrt(xp.mean(scaled**2, axis=1, keepdims=True))
    scaled /= xp.maximum(lengths / LONGEST_SCORE, 1)
    covariance, eye = matmul(scaled, scaled.mT) / count, np.eye(dim, dtype=scores.dtype)
    # Few particles leave false flat directions, in proportion to the dimension.
    ridge = (dim / count) ** 2 + 1e-5
    roots = linalg.cholesky(
        covariance + eye * (ridge * covariance + xp.minimum((0.1 / widest[:, None] / units) ** 2, 1) + 1e-5)
    )
    return finite_or_zero(linalg.invert_lower(roots).mT / units)


def retuned_step_size(step_size: Numeric, acceptance_rate: Numeric) -> Array:
    return xp.clip(step_size * xp.exp(2 * (acceptance_rate - TEMPERED_TARGET_RATE)), *STEP_SIZE_RANGE)
