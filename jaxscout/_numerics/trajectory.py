"""Hamiltonian trajectories, in coordinates ``z`` that have a unit mass matrix (Neal, 2011).

A step of size ``h`` is a kick, a drift and a kick. Leapfrog kicks the momentum by ``h score / 2``, and drifts
in a line. The *split* integrator drifts by turning ``(z, momentum)`` through the angle ``h``, which is exact
for a standard normal, and kicks only by the rest of the score, ``h (score + z) / 2`` (Shahbaba and others,
2014). Both are reversible and keep volume for any force, so a broken gradient costs acceptance, and never
exactness.

A step may also *shrink* where the target is stiff. The trajectory then uses the coarsest of the steps
``h, h / f, h / f^2, ...`` at which its first step keeps the energy. As in delayed rejection, that is exact
only if the reverse trajectory would have chosen the same step. So from the end, each coarser step is tried
backward and must fail, and the last step must have kept the energy too. The tries and the checks are paid for
out of the trajectory's length, so every chain takes as many evaluations, and no lane waits for another.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxscout._numerics.arrays import quotient, select, sum_rows
from jaxscout._numerics.backend import fori_loop, is_host, xp
from jaxscout.base import Array, Numeric

# A step that changes the energy by more is too long. A tuned one's changes it by 1 at most, or so.
_ENERGY_TOLERANCE = 4.0


class Phase(NamedTuple):
    """A point of phase space for each chain, with the log density and its gradient in `offsets` there."""

    offsets: Array
    momentum: Array
    logdensity: Array
    force: Array

    @property
    def energy(self) -> Array:
        return sum_rows(self.momentum**2) / 2 - self.logdensity


class Trajectory(NamedTuple):
    """So far. Its step has shrunk `level` times, and the next one has the signed `size`."""

    end: Phase
    level: Array
    size: Array
    is_reversible: Array


def _stepped(evaluate: Callable, phase: Phase, size: Array, is_split: bool) -> Phase:
    offsets, momentum, _, force = phase
    if is_split:
        cosine, sine, momentum = xp.cos(size), xp.sin(size), momentum + size / 2 * (force + offsets)
        offsets, momentum = cosine * offsets + sine * momentum, cosine * momentum - sine * offsets
    else:
        momentum = momentum + size / 2 * force
        offsets = offsets + size * momentum
    logdensity, force = evaluate(offsets)
    return Phase(offsets, momentum + size / 2 * (force + offsets if is_split else force), logdensity, force)


def integrate(
    evaluate: Callable[[Array], tuple[Array, Array]],
    start: Phase,
    step_size: Array,
    num_steps: Numeric,
    is_split: bool = False,
    shrinkage: Numeric = None,
) -> Trajectory:
    """Take `num_steps` steps, where ``evaluate(offsets)`` gives the log density and the force.

    The step shrinks only if it has a `shrinkage`, which is ``f`` above. If the `start` has None for its
    force, one more evaluation finds that.
    """
    deepest, is_known = quotient(num_steps - 1, 2), start.force is not None

    def size_at(level: Array) -> Array:
        return step_size * shrinkage ** -level.astype(step_size.dtype)

    def step(index: Numeric, before: Trajectory) -> Trajectory:
        number, level = index + is_known, before.level
        after = _stepped(evaluate, before.end, before.size, is_split)
        is_first, left = number == level + 1, num_steps - number
        if shrinkage is None or (is_host() and not (number and (is_first | (left <= level)).any())):
            return before._replace(end=after, size=xp.where(number == 0, step_size, before.size))
        keeps_energy = xp.abs(after.energy - before.end.energy) < _ENERGY_TOLERANCE
        must_shrink, is_check = ~keeps_energy & (level < deepest), left < level
        is_retried = is_first & must_shrink
        is_refuted = xp.where(is_check, keeps_energy, (left == level) & must_shrink)
        if is_host() and not (is_retried.any() or level.any()):
            return Trajectory(after, level, step_size, ~is_refuted)
        deeper = level + is_retried
        return Trajectory(
            end=select(is_retried | is_check, before.end, after),
            level=deeper,
            size=xp.where(left <= deeper, -size_at(xp.zeros_like(level) + left - 1), size_at(deeper)),
            is_reversible=before.is_reversible & ~is_refuted,
        )

    # Step 0 has no length. It evaluates the start within the loop, so that the density is compiled once.
    start = start if is_known else start._replace(force=xp.zeros_like(start.momentum))
    level = xp.zeros(step_size.shape, xp.int32)
    return fori_loop(
        num_steps + (not is_known), step, Trajectory(start, level, step_size * is_known, level == 0)
    )
