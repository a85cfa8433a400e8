"""A Hamiltonian trajectory whose step shrinks where the target is stiff, at a fixed cost.

It uses the coarsest of the steps ``e, e / f, e / f^2, ...`` at which its first leapfrog step keeps the
energy. As in delayed rejection, the move is exact only if the reverse trajectory would have chosen the same
step. So from the end, each coarser step is tried backward and must fail, and the last step must have kept the
energy too. The failed tries and these checks are paid for in leapfrog steps, so every chain takes as many
evaluations, and no lane waits for another.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxscout._numerics.arrays import quotient, select, sum_rows
from jaxscout._numerics.backend import cond, fori_loop, is_host, xp
from jaxscout._numerics.factors import Metric
from jaxscout._plan.charting import STEP_ENERGY_TOLERANCE
from jaxscout.base import Array, Numeric


class Phase(NamedTuple):
    """A point of phase space for each chain, with the log density and the force there."""

    points: Array
    momentum: Array
    logdensity: Array
    force: Array


class Trajectory(NamedTuple):
    """So far. Its step has shrunk `level` times, and the next leapfrog step has the signed `size`."""

    end: Phase
    level: Array
    size: Array
    is_reversible: Array
    first_logdensity: Array


def integrate(
    evaluate: Callable[[Array], tuple[Array, Array]],
    metric: Metric,
    points: Array,
    momentum: Array,
    step_size: Array,
    shrinkage: Array,
    num_steps: Numeric,
) -> tuple[Trajectory, Array]:
    """``evaluate(points)`` gives the log density and the force. Also returns the time that was integrated."""
    deepest = quotient(num_steps - 1, 2)

    def size_at(level: Array) -> Array:
        return step_size * shrinkage ** -level.astype(step_size.dtype)

    def energy(phase: Phase) -> Array:
        return sum_rows(metric.to_normal(phase.momentum) ** 2) / 2 - phase.logdensity

    def step(number: Numeric, before: Trajectory) -> Trajectory:
        (points, momentum, _, force), level, size, is_reversible, first = before
        momentum = momentum + size / 2 * force
        points = points + size * metric.velocity(momentum)
        logdensity, force = evaluate(points)
        after = Phase(points, momentum + size / 2 * force, logdensity, force)
        first = xp.where(number == 0, logdensity, first)
        is_first, left = number == level + 1, num_steps - number

        def judged() -> Trajectory:
            keeps_energy = xp.abs(energy(after) - energy(before.end)) < STEP_ENERGY_TOLERANCE
            must_shrink, is_check = ~keeps_energy & (level < deepest), left < level
            is_retried = is_first & must_shrink
            is_refuted = xp.where(is_check, keeps_energy, (left == level) & must_shrink)
            deeper = level + is_retried
            return Trajectory(
                end=select(is_retried | is_check, before.end, after),
                level=deeper,
                size=xp.where(left <= deeper, -size_at(xp.zeros_like(level) + left - 1), size_at(deeper)),
                is_reversible=is_reversible & ~is_refuted,
                first_logdensity=first,
            )

        if not is_host():
            return judged()
        is_judged = deepest > 0 and number > 0 and (is_first | (left <= level)).any()
        return cond(
            is_judged,
            judged,
            lambda: Trajectory(after, level, size if number else step_size, is_reversible, first),
        )

    # Step 0 has no length. It evaluates the start within the loop, so that the density is compiled once.
    zeros = xp.zeros_like(step_size)
    start = Trajectory(
        Phase(points, momentum, zeros, xp.zeros_like(points)),
        zeros.astype(xp.int32),
        zeros,
        zeros == 0,
        zeros,
    )
    trajectory = fori_loop(num_steps + 1, step, start)
    return trajectory, size_at(trajectory.level) * (num_steps - 2 * trajectory.level).astype(step_size.dtype)
