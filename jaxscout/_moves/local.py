"""The local moves: Hamiltonian Monte Carlo, or with no gradient a random walk, in one nearby chart's metric.

Chart ``k`` is picked with probability ``r(k | x)``, its tempered responsibility for the position. The end is
accepted with probability ``min(1, exp(H(x) - H(y)) r(k | y) / r(k | x))``. A trajectory follows the chart's
own Gaussian exactly, so its steps err only by what the chart has missed.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxscout._density.host import Density
from jaxscout._mixture.charts import Charts, log_decay
from jaxscout._mixture.distribution import log_mixture, pick_chart, whiten, whiten_in_chosen
from jaxscout._moves.chains import Chains, Move, Noise, Parameters, Proposal, Tuning
from jaxscout._numerics.arrays import finite_or_zero, sum_rows
from jaxscout._numerics.backend import is_host, xp
from jaxscout._numerics.factors import chosen_product
from jaxscout._numerics.metropolis import decide
from jaxscout._numerics.trajectory import Phase, integrate
from jaxscout.base import Array

# A gain in kinetic energy after which the point is lost.
_DIVERGENT_ENERGY = 1000.0
# A rise in energy that only an unstable trajectory gives.
_UNSTABLE_ENERGY = 10.0
# In rejections. Instability shows a stiff region, which too long a step would seldom enter or leave. With a
# target acceptance of 0.8, this holds it under 0.2 / (1 + 8), about one move in fifty.
_INSTABILITY_PENALTY = 8
# The most steps from one local move to the next in a round of warm-up.
_RARE = 4
# The range of the factor by which a step shrinks. Each move draws its own, to suit any depth of neck.
_SHRINKAGES = (2.0, 16.0)


def _pick_power(charts: Charts) -> float:
    """Responsibilities sharpen with dimension, and untempered they would trap a chain within one chart."""
    # Low-rank charts are one to a mode, and another mode's metric would not do.
    return min(1.0, 3 / charts.means.shape[1] ** (0.5 if charts.is_low_rank else 1))


class Metric(NamedTuple):
    """Products with its factor ``L``, with ``L^T``, and with its inverse if the chains keep scores."""

    to_offsets: Callable[[Array], Array]
    to_force: Callable[[Array], Array]
    to_scores: Any


def trajectory(
    noise: Noise,
    density: Density,
    charts: Charts,
    metric: Metric,
    tuning: Tuning,
    chains: Chains,
    start: Array | None,
) -> Proposal:
    """From the chains' points, which are at `start` in a Gaussian's coordinates; with none, by leapfrog."""
    (to_offsets, to_force, to_scores), is_split = metric, start is not None
    start = xp.zeros_like(chains.points) if start is None else start

    def evaluate(whitened: Array) -> tuple[Array, Array]:
        logdensity, scores = density.values_and_scores(chains.points + to_offsets(whitened - start))
        return logdensity, to_force(finite_or_zero(scores))

    # Every chain takes as many steps, so lanes stay full. Steps that vary keep an orbit from closing.
    # A rare move is there to free a stuck chain, whose chart fits badly, and so more of its steps are short.
    share = xp.where(tuning.local_every > _RARE, noise.uniforms[1], xp.cbrt(noise.uniforms[1]))
    step_size = tuning.step_size * share
    shrinkage = _SHRINKAGES[0] * (_SHRINKAGES[1] / _SHRINKAGES[0]) ** noise.uniforms[2]
    force: Any = None if chains.scores is None else to_force(chains.scores)
    first, num_steps = Phase(start, noise.normals, chains.logdensity, force), tuning.num_leapfrog_steps
    end, level, _, is_reversible = integrate(evaluate, first, step_size, num_steps, is_split, shrinkage)

    points = chains.points + to_offsets(end.offsets - start)
    scores = None if force is None else to_scores(end.force)
    if is_split and charts.periods is not None:
        # Beyond half a turn from its centre, the reverse trajectory would be drawn to another centre.
        offsets = to_offsets(end.offsets)
        is_reversible &= xp.all(charts.wrap_columns(offsets) == offsets, axis=0)
    kinetic_gain = sum_rows(end.momentum**2 - noise.normals**2) / 2
    error, is_sane = kinetic_gain - (end.logdensity - chains.logdensity), kinetic_gain < _DIVERGENT_ENERGY
    # A wall or a cliff is no fault of the step, and leaves the momentum as it was.
    is_stable = is_sane & ~(xp.minimum(kinetic_gain, error) > _UNSTABLE_ENERGY)
    rate = decide(0, -error, end.logdensity).acceptance_rate * (level == 0)
    return Proposal.of(charts.wrap_columns(points), end.logdensity, scores)._replace(
        correction=xp.where(is_reversible, -kinetic_gain, -xp.inf),
        is_sane=is_sane,
        rate=xp.where(is_stable, rate, -_INSTABILITY_PENALTY),
        reach=to_offsets(end.momentum) * (step_size * (level == 0) * num_steps).astype(points.dtype),
    )


def _in_gaussians(
    noise: Noise,
    density: Density,
    charts: Charts,
    tuning: Tuning,
    chains: Chains,
    picked: Array,
    start: Array,
) -> Proposal:
    factors = (charts.choleskys, False), (charts.choleskys, True), (charts.whiteners, True)
    forward, back, inverse = (chosen_product(each, picked, charts.num_used, flag) for each, flag in factors)
    return trajectory(noise, density, charts, Metric(forward, back, inverse), tuning, chains, start)


def _across_copies(
    noise: Noise, density: Density, parameters: Parameters, tuning: Tuning, chains: Chains
) -> Proposal:
    """A trajectory in a chart may not end in another copy, where its reverse would have another metric.

    In a metric that the symmetry leaves unchanged it may, and so it can be as long as the target needs.
    """
    symmetry: Any = parameters.coordinates.symmetry
    scaled, unscaled = (
        functools.partial(xp.multiply, symmetry.scales[:, None] ** power) for power in (1, -1)
    )
    return trajectory(
        noise, density, parameters.charts, Metric(scaled, scaled, unscaled), tuning, chains, None
    )


def _walk(
    noise: Noise,
    density: Density,
    charts: Charts,
    tuning: Tuning,
    chains: Chains,
    picked: Array,
    start: Array,
) -> Proposal:
    steps = tuning.step_size * xp.sqrt(noise.uniforms[1]) * noise.normals
    points = chains.points + chosen_product(charts.choleskys, picked, charts.num_used)(steps)
    proposal = Proposal.at(density, chains, charts.wrap_columns(points))
    return proposal._replace(rate=decide(0, proposal.logdensity - chains.logdensity, proposal.logdensity)[0])


def _in_a_chart(
    move: Callable, noise: Noise, density: Density, parameters: Parameters, tuning: Tuning, chains: Chains
) -> Proposal:
    """Pick a chart, make the `move` in it, and correct for the chance of picking it at the end."""
    charts, points, power = parameters.charts, chains.points, _pick_power(parameters.charts)
    if is_host() and charts.num_used == 1:
        return move(
            noise,
            density,
            charts,
            tuning,
            chains,
            np.zeros(points.shape[1], int),
            whiten(charts, 0, points)[0],
        )
    log_total = chains.log_atlas if power == 1 else log_mixture(charts, points, power)
    picked = pick_chart(charts, points, power, log_total, noise.uniforms[0])
    start = whiten_in_chosen(charts, picked, points)
    proposal = move(noise, density, charts, tuning, chains, picked, start)
    end = whiten_in_chosen(charts, picked, proposal.points)
    correction = proposal.correction + power * (
        log_decay(charts, sum_rows(end**2)) - log_decay(charts, sum_rows(start**2))
    )
    if power == 1:
        return proposal._replace(correction=correction, atlas_power=proposal.atlas_power + 1)
    return proposal._replace(correction=correction + log_total - log_mixture(charts, proposal.points, power))


HAMILTONIAN = Move(
    functools.partial(_in_a_chart, _in_gaussians),
    cost=lambda tuning: tuning.num_leapfrog_steps,
    schedule=lambda tuning: (tuning.num_local_moves, tuning.local_every),
    shares=(*(1 / every for every in (12, 8, 6, 4, 3, 2)), 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64),
    with_share=lambda tuning, share: tuning._replace(
        num_local_moves=xp.ceil(share), local_every=xp.maximum(xp.round(1 / share), 1)
    ),
)
CROSSING = HAMILTONIAN._replace(propose=_across_copies, is_equivariant=True)
WALK = HAMILTONIAN._replace(propose=functools.partial(_in_a_chart, _walk), cost=lambda tuning: 1)
# It keeps the point, and so changes only the frame. Without it, a chain would change copies only by a jump.
RELABELLING = Move(
    lambda noise, density, parameters, tuning, chains: Proposal.at(density, chains, chains.points),
    cost=lambda tuning: 1,
    schedule=lambda tuning: (1 * (tuning.num_local_moves > 0), tuning.local_every),
    changes_frame=True,
)
