"""A local move is Hamiltonian Monte Carlo in the metric of one nearby chart (Neal, 2011).

Chart ``k`` is picked with probability ``r(k | x)``, its tempered responsibility for the position. The end of
the trajectory is accepted with probability ``min(1, exp(H(x) - H(y)) r(k | y) / r(k | x))``. With no
gradient, the trajectory is one step of a random walk.
"""

import functools
from collections.abc import Callable

from jaxscout._atlas import mixture
from jaxscout._atlas.chains import Chains, Proposal, Tuning
from jaxscout._atlas.charts import Charts, log_decay
from jaxscout._atlas.jumps import KIND_ROW, random_frames
from jaxscout._atlas.symmetry.group import inverted, is_identity
from jaxscout._atlas.trajectory import integrate
from jaxscout._density.host import Density
from jaxscout._numerics.arrays import finite_or_zero, sum_rows
from jaxscout._numerics.backend import xp
from jaxscout._numerics.factors import Metric, chosen_metric
from jaxscout._numerics.metropolis import decide
from jaxscout._plan.charting import INSTABILITY_PENALTY, SHRINKAGES, UNSTABLE_ENERGY, pick_power
from jaxscout.base import Array, Numeric

# A gain in kinetic energy after which the point is lost.
DIVERGENT_ENERGY = 1000.0
# Under a symmetry, of the local moves. The others stay in their copy, in case the rest are far lighter.
_RELABELLED_SHARE = 0.5


def picks_by_atlas(charts: Charts) -> bool:
    """Whether the responsibilities are untempered, so that their total is the atlas's own density."""
    return _power(charts) == 1


def _power(charts: Charts) -> float:
    return pick_power(charts.means.shape[1], charts.is_low_rank)


def _moved(
    density: Density, metric: Metric, tuning: Tuning, start: Array, normals: Numeric, uniforms: Array
) -> tuple[Proposal, Array]:
    """Also returns the log density at `start`. A random walk evaluates neither end."""
    # Every chain takes as many steps, so lanes stay full. Steps that vary let a chain into a neck.
    step_size, momentum = tuning.step_size * xp.sqrt(uniforms[1]), metric.from_normal(normals)
    zeros, no = xp.zeros_like(step_size), step_size < 0
    if not density.has_scores:
        end = start + step_size * metric.velocity(momentum)
        return Proposal(end, zeros, zeros, zeros, ~no, no, no, xp.zeros_like(end)), zeros

    def evaluate(points: Numeric) -> tuple[Array, Array]:
        logdensity, scores = density.values_and_scores(points)
        return logdensity, metric.force(finite_or_zero(scores))

    shrinkage = SHRINKAGES[0] * (SHRINKAGES[1] / SHRINKAGES[0]) ** uniforms[2]
    trajectory, duration = integrate(
        evaluate, metric, start, momentum, step_size, shrinkage, tuning.num_leapfrog_steps
    )
    end, momentum, logdensity, _ = trajectory.end
    kinetic_gain = sum_rows(metric.to_normal(momentum) ** 2 - normals**2) / 2
    proposal = Proposal(
        points=end,
        logdensity=logdensity,
        kinetic_gain=kinetic_gain,
        correction=xp.where(trajectory.is_reversible, -kinetic_gain, -xp.inf),
        is_sane=kinetic_gain < DIVERGENT_ENERGY,
        is_drawn=no,
        is_shrunk=trajectory.level > 0,
        reach=duration * metric.velocity(momentum),
    )
    return proposal, trajectory.first_logdensity


def _among_copies(
    density: Density, charts: Charts, picked: Array, chains: Chains, move: Callable, uniforms: Array
) -> Proposal:
    """Move the chain's copy in its chart's frame, and propose a copy of the end: the chain's own, or any.

    The density in that frame only guides the move, so the symmetry need not be exact.
    """
    symmetry, frames = charts.symmetry, charts.frames(picked, chains.points)
    assert symmetry is not None
    start = symmetry.apply(frames, chains.points)
    proposal, first = move(start)
    end = charts.wrap_columns(proposal.points)
    back = xp.where(
        uniforms[KIND_ROW] < _RELABELLED_SHARE, random_frames(symmetry, uniforms), inverted(frames)
    )
    points = symmetry.apply(back, end)
    logdensity = density.values(points)
    # The step size is not to blame for what a change of copy costs.
    by_relabelling = finite_or_zero((logdensity - proposal.logdensity) - (chains.logdensity - first))
    return proposal._replace(
        points=points,
        logdensity=logdensity,
        kinetic_gain=proposal.kinetic_gain + by_relabelling * density.has_scores,
        correction=xp.where(is_identity(charts.frames(picked, end)), proposal.correction, -xp.inf),
        offsets=end - start,
    )


def propose_local(
    density: Density, charts: Charts, tuning: Tuning, chains: Chains, normals: Numeric, uniforms: Array
) -> Proposal:
    start, power = chains.points, _power(charts)
    log_total = chains.log_atlas if power == 1 else mixture.log_mixture(charts, start, power)
    picked = mixture.pick_chart(charts, start, power, log_total, uniforms[0])
    metric = chosen_metric(charts.choleskys, charts.whiteners, picked, charts.num_used)
    if charts.symmetry is None:
        proposal = _moved(density, metric, tuning, start, normals, uniforms)[0]
        points = charts.wrap_columns(proposal.points)
        proposal = proposal._replace(
            points=points, logdensity=proposal.logdensity if density.has_scores else density.values(points)
        )
    else:
        # The proposed copy takes one of the evaluations.
        shorter = tuning._replace(num_leapfrog_steps=tuning.num_leapfrog_steps - 1)
        move = functools.partial(_moved, density, metric, shorter, normals=normals, uniforms=uniforms)
        proposal = _among_copies(density, charts, picked, chains, move, uniforms)

    before, after = (
        log_decay(charts, sum_rows(mixture.whiten_in_chosen(charts, picked, end) ** 2))
        for end in (start, proposal.points)
    )
    correction = proposal.correction + power * (after - before)
    if power != 1:
        correction += log_total - mixture.log_mixture(charts, proposal.points, power)
    return proposal._replace(correction=correction)


def energy_rate(logdensity: Array, proposal: Proposal) -> Array:
    """The acceptance by energy alone, which the step size is tuned on. Instability counts against it,
    and a step that had to shrink counts as rejected."""
    gain = proposal.logdensity - logdensity
    rate = decide(0, gain - proposal.kinetic_gain, proposal.logdensity).acceptance_rate
    # A wall or a cliff is no fault of the step, and leaves the momentum as it was.
    is_unstable = xp.minimum(proposal.kinetic_gain, proposal.kinetic_gain - gain) > UNSTABLE_ENERGY
    return xp.where(proposal.is_sane & ~is_unstable, rate * ~proposal.is_shrunk, -INSTABILITY_PENALTY)
