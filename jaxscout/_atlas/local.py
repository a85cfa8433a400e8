"""A local move is Hamiltonian Monte Carlo in the metric of one nearby chart (Neal, 2011).

Chart ``k`` is picked with probability ``r(k | x)``, its tempered responsibility for the position. The end of
the trajectory is accepted with probability ``min(1, exp(H(x) - H(y)) r(k | y) / r(k | x))``. With no
gradient, the trajectory is one step of a random walk.
"""

from jaxscout._atlas import mixture
from jaxscout._atlas.chains import Chains, Proposal, Tuning
from jaxscout._atlas.charts import Charts, log_decay
from jaxscout._atlas.trajectory import integrate
from jaxscout._density.host import Density
from jaxscout._numerics.arrays import finite_or_zero, sum_rows
from jaxscout._numerics.backend import xp
from jaxscout._numerics.factors import chosen_metric
from jaxscout._numerics.metropolis import decide
from jaxscout._plan.charting import INSTABILITY_PENALTY, SHRINKAGES, UNSTABLE_ENERGY, pick_power
from jaxscout.base import Array, Numeric

# A gain in kinetic energy after which the point is lost.
DIVERGENT_ENERGY = 1000.0


def picks_by_atlas(charts: Charts) -> bool:
    """Whether the responsibilities are untempered, so that their total is the atlas's own density."""
    return _power(charts) == 1


def _power(charts: Charts) -> float:
    return pick_power(charts.means.shape[1], charts.is_low_rank)


def propose_local(
    density: Density, charts: Charts, tuning: Tuning, chains: Chains, normals: Numeric, uniforms: Array
) -> Proposal:
    start, power = chains.points, _power(charts)
    log_total = chains.log_atlas if power == 1 else mixture.log_mixture(charts, start, power)
    picked = mixture.pick_chart(charts, start, power, log_total, uniforms[0])
    metric = chosen_metric(charts.choleskys, charts.whiteners, picked, charts.num_used)
    # Every chain takes as many steps, so lanes stay full. Steps that vary let a chain into a neck.
    step_size, momentum = tuning.step_size * xp.sqrt(uniforms[1]), metric.from_normal(normals)

    def evaluate(points: Numeric) -> tuple[Array, Array]:
        logdensity, scores = density.values_and_scores(points)
        return logdensity, metric.force(finite_or_zero(scores))

    if density.has_scores:
        shrinkage = SHRINKAGES[0] * (SHRINKAGES[1] / SHRINKAGES[0]) ** uniforms[2]
        trajectory, duration = integrate(
            evaluate, metric, start, momentum, step_size, shrinkage, tuning.num_leapfrog_steps
        )
        (points, momentum, logdensity, _), is_shrunk = trajectory.end, trajectory.level > 0
        is_reversible = trajectory.is_reversible
        kinetic_gain = sum_rows(metric.to_normal(momentum) ** 2 - normals**2) / 2
    else:
        points = start + step_size * metric.velocity(momentum)
        logdensity, kinetic_gain = density.values(points), xp.zeros_like(step_size)
        duration, is_shrunk, is_reversible = kinetic_gain, step_size < 0, step_size >= 0
    points = charts.wrap_columns(points)

    before, after = (
        log_decay(charts, sum_rows(mixture.whiten_in_chosen(charts, picked, end) ** 2))
        for end in (start, points)
    )
    correction = xp.where(is_reversible, power * (after - before) - kinetic_gain, -xp.inf)
    if power != 1:
        correction += log_total - mixture.log_mixture(charts, points, power)
    reach = duration * metric.velocity(momentum)
    is_sane = kinetic_gain < DIVERGENT_ENERGY
    return Proposal(
        points, logdensity, kinetic_gain, correction, is_sane, xp.zeros_like(is_sane), is_shrunk, reach
    )


def energy_rate(logdensity: Array, proposal: Proposal) -> Array:
    """The acceptance by energy alone, which the step size is tuned on. Instability counts against it,
    and a step that had to shrink counts as rejected."""
    gain = proposal.logdensity - logdensity
    rate = decide(0, gain - proposal.kinetic_gain, proposal.logdensity).acceptance_rate
    # A wall or a cliff is no fault of the step, and leaves the momentum as it was.
    is_unstable = xp.minimum(proposal.kinetic_gain, proposal.kinetic_gain - gain) > UNSTABLE_ENERGY
    return xp.where(proposal.is_sane & ~is_unstable, rate * ~proposal.is_shrunk, -INSTABILITY_PENALTY)
