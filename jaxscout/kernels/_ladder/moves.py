"""Local moves on ``p ** b * reference ** (1 - b)``, for several rungs at once. Annealing uses them too.

Points are (rung, d, n), and powers (rung,).
"""

from typing import Any, NamedTuple

from jaxscout._arrays import finite_or_zero, matmul
from jaxscout._backend import fori_loop, xp
from jaxscout._problem.host import Density
from jaxscout.base import Array, Numeric
from jaxscout.kernels._ladder.reference import Reference
from jaxscout.kernels._metropolis import MetropolisInfo, decide
from jaxscout.kernels._noise import noise, uniforms

# Shares of the difference moves: one coordinate, all of them, and the rest a shortened random subset.
_ONE_COORDINATE, _ALL_COORDINATES = 0.35, 0.45
# The shortest of those, against the best step for one Gaussian mode.
_SHORTEST_DIFFERENCE = 0.03


class Walkers(NamedTuple):
    points: Numeric
    logdensity: Numeric
    log_reference: Numeric

    @property
    def log_ratio(self) -> Array:
        return self.logdensity - self.log_reference


def _columns(points: Array) -> Array:
    return points.swapaxes(0, 1).reshape(points.shape[1], -1)


def walkers_at(density: Density, reference: Reference, points: Array) -> Walkers:
    return Walkers(
        points, density.values(_columns(points)).reshape(len(points), -1), reference.logdensity(points)
    )


def tempered_scores(
    density: Density, reference: Reference, powers: Array, points: Array
) -> tuple[Array, Array]:
    """Also returns the untempered log density."""
    values, scores = density.values_and_scores(_columns(points))
    scores = finite_or_zero(scores).reshape(points.shape[1], len(points), -1).swapaxes(0, 1)
    powers = powers[:, None, None]
    return powers * scores + (1 - powers) * reference.scores(points), values.reshape(len(points), -1)


def _accept(
    uniform: Array, powers: Array, walkers: Walkers, proposed: Walkers, correction: Numeric = 0
) -> tuple[Walkers, MetropolisInfo]:
    gain = powers[:, None] * (proposed.logdensity - walkers.logdensity)
    gain += (1 - powers[:, None]) * (proposed.log_reference - walkers.log_reference)
    info = decide(uniform, gain + correction, proposed.logdensity)
    return Walkers(
        xp.where(info.is_accepted[:, None], proposed.points, walkers.points),
        xp.where(info.is_accepted, proposed.logdensity, walkers.logdensity),
        xp.where(info.is_accepted, proposed.log_reference, walkers.log_reference),
    ), info


def glide(
    rng_key: Any,
    density: Density,
    reference: Reference,
    powers: Array,
    walkers: Walkers,
    scores: Array,
    factors: Array,
    num_steps: Numeric,
) -> tuple[Walkers, MetropolisInfo]:
    """A Hamiltonian move in the metric of each rung's factor, from the `tempered_scores` at the start."""
    num_rungs, dim, count = walkers.points.shape
    momentum, (share, uniform) = noise(rng_key, dim, 2, (num_rungs, count), walkers.points.dtype)
    # Modes differ in width, so each walker takes its own share of the rung's step.
    momentum, share = momentum.swapaxes(0, 1), share[:, None]

    def kick(scores: Array, weight: Numeric) -> Array:
        return matmul(factors.mT, scores) * (weight * share)

    def leapfrog(index: Numeric, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        points, _, momentum = carry
        points = points + matmul(factors, share * momentum)
        scores, logdensity = tempered_scores(density, reference, powers, points)
        return (
            points,
            logdensity,
            momentum + kick(scores, xp.where(index == num_steps - 1, 0.5, 1).astype(share.dtype)),
        )

    points, logdensity, final = fori_loop(
        num_steps, leapfrog, (walkers.points, walkers.logdensity, momentum + kick(scores, 0.5))
    )
    proposed = Walkers(reference.wrap_columns(points), logdensity, reference.logdensity(points))
    return _accept(uniform, powers, walkers, proposed, xp.sum(momentum**2 - final**2, axis=1) / 2)


def hop(
    rng_key: Any, density: Density, reference: Reference, powers: Array, walkers: Walkers, strides: Array
) -> tuple[Walkers, MetropolisInfo]:
    """Add or subtract one of a rung's `strides` (rung, d, m), or part of one. A stride may span two modes."""
    num_rungs, dim, count = walkers.points.shape
    drawn = uniforms(rng_key, (num_rungs, dim + 6, count), walkers.points.dtype)
    ranks, (pick, sign, kind, extent, length, uniform) = (
        drawn[:, :dim],
        drawn[:, dim:].swapaxes(0, 1)[:, :, None],
    )
    index = xp.minimum((pick * strides.shape[2]).astype(int), strides.shape[2] - 1)
    is_one, is_all = kind < _ONE_COORDINATE, kind > 1 - _ALL_COORDINATES
    is_moved = ranks <= xp.maximum(
        xp.where(is_one, 0, xp.where(is_all, 1, extent)), ranks.min(axis=1, keepdims=True)
    )
    shortened = (
        _SHORTEST_DIFFERENCE**length * 1.7 / xp.sqrt(is_moved.sum(axis=1, keepdims=True, dtype=length.dtype))
    )
    step = (
        xp.take_along_axis(strides, index, axis=2)
        * is_moved
        * xp.copysign(xp.where(is_one | is_all, 1, shortened), sign - 0.5)
    )
    proposed = walkers_at(density, reference, reference.wrap_columns(walkers.points + step))
    return _accept(uniform[:, 0], powers, walkers, proposed)


def differences(reference: Reference, points: Array) -> Array:
    """Strides between points (rung, d, n) that lie far apart in their order, and so are unrelated."""
    return reference.wrap_columns(points - xp.roll(points, points.shape[2] // 2 - 1, axis=2))
