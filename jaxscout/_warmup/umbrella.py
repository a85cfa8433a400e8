"""With no gradient, umbrella sampling finds the mass that adjoins the atlas (Torrie and Valleau, 1977).

Jumps take a chain back to the charts long before its random walk could leave them, so ordinary chains seldom
show the far end of a thin ridge. The *umbrella* ``p min(1, p / (c q))^2`` is what the atlas ``q`` leaves out:
the target wherever ``p / q`` is above the ceiling ``c``, and a slope up to there from everywhere else. Walks
climb that slope, and the annealing's own move then measures the umbrella and fits charts to it. As in
boosting, those join the atlas, and the next umbrella is what they leave out in turn.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxscout._density.host import HostDensity
from jaxscout._mixture.charts import joined, used, with_room
from jaxscout._moves.chains import Parameters
from jaxscout._moves.coordinates import Coordinates
from jaxscout._moves.sweep import sweep
from jaxscout._numerics.backend import Steps, like
from jaxscout._plan.charting import BLOCK, FLOOR_SHARE, STUCK_EXCESS
from jaxscout._plan.sizes import LANES
from jaxscout._plan.tempering import MAX_MISSING
from jaxscout._tempering.mixture_move import Annealing, first_mixture, mixture_move
from jaxscout._tempering.path import Logistic, Particles
from jaxscout._tempering.smc import Population, resampled
from jaxscout._warmup.rounds import Charting
from jaxscout._warmup.state import Context, Warmup
from jaxscout.base import Numeric

# The blocks of steps in which walks climb an umbrella, and the stages that then fit it.
_NUM_TURNS = 3
# Each takes most of what is missing, so with more the charts must be unfit for the shape.
_MOST_UMBRELLAS = 8


class _Umbrella(NamedTuple):
    """A density on the host. Its slope is level below the atlas's typical ``p / q``."""

    density: HostDensity
    charting: Charting

    def __getattr__(self, name: str) -> Any:
        return getattr(self.density, name)

    def overshoot(self, points: Numeric, logdensity: Numeric) -> Numeric:
        return np.nan_to_num(self.charting.overshoot(points, logdensity))

    def values(self, points: Numeric) -> Numeric:
        logdensity = self.density.values(points)
        return logdensity + 2 * np.clip(self.overshoot(points, logdensity), -STUCK_EXCESS, 0)


def _climbed(context: Context, charting: Charting, points: Numeric, is_suspect: bool) -> Annealing | None:
    """From walks that begin at the `points`; or None, if they find no place that sampling would never reach.

    An atlas `is_suspect` if the last umbrella held much mass, and the next is then measured in any case.
    """
    umbrella, symmetry = _Umbrella(context.density, charting), context.coordinates.symmetry
    parameters = Parameters(charting.charts, Coordinates(symmetry=symmetry))
    chains = parameters.chains_at(umbrella, points)
    tuning = charting.tuning._replace(num_jumps=1, num_local_moves=1, local_every=1)
    for _ in range(_NUM_TURNS):
        chains, tuning, trace, *_ = sweep(
            context.rng, umbrella, parameters, tuning, chains, Steps(0, BLOCK, 1, True)
        )
        # These are the umbrella's values, which fall three times as fast as the target's below the ceiling.
        furthest = umbrella.overshoot(chains.points, chains.logdensity).max()
        if not (furthest > -STUCK_EXCESS or is_suspect):
            break
        tuning = tuning._replace(num_jumps=0, num_local_moves=2)
    if not (furthest > STUCK_EXCESS or is_suspect):
        return None
    points, values = (
        np.hstack(trace.chains.points).astype(float),
        trace.chains.logdensity.ravel().astype(float),
    )
    # At the last temperature, any reference will do.
    reference = Logistic(points.mean(axis=1), np.ptp(points, axis=1), context.host.periods)
    population = Population(
        particles=Particles(points, values, reference.logdensity(points)),
        weights=np.ones(len(values)),
        worth=np.asarray(4 / BLOCK),
        beta=np.ones(()),
        log_evidences=np.full(1, -np.inf),
        variance=np.asarray(np.inf),
        history=np.ones(1),
        num_stages=0,
    )
    mixture = first_mixture(context.plan, context.problem, reference)._replace(symmetry=symmetry)
    return Annealing(reference, population, mixture)


def _with_charts(charting: Charting, annealing: Annealing, missing: float) -> Charting:
    """The umbrella's charts get more than their share of the weight, since they are the rougher."""
    old, new = used(charting.charts), used(annealing.tuning.refitted(annealing.population).charts)
    share = min(2 * missing + FLOOR_SHARE / 4, 0.5)
    both = joined(old._replace(weights=old.weights * (1 - share)), new._replace(weights=new.weights * share))
    charts = with_room(both, len(charting.charts.weights))._replace(num_used=old.num_used + new.num_used)
    gain, coverage = -np.log1p(-missing), charting.coverage
    coverage = coverage._replace(log_evidence=coverage.log_evidence + gain, ceiling=coverage.ceiling + gain)
    return like(charting, charting.with_charts(charts)._replace(coverage=coverage))


def check_the_tails(context: Context, warmup: Warmup) -> Warmup:
    """Climb the first umbrella, from where the chains stand."""
    chains = warmup.atlas.chains
    points = chains.take(np.arange(LANES) % len(chains.logdensity)).points
    annealing = _climbed(context, warmup.atlas, points, is_suspect=False)
    return warmup._replace(annealing=annealing, cross_check=warmup.cross_check._replace(is_due=False))


def chart_the_tails(context: Context, warmup: Warmup) -> Warmup:
    """Take one stage under the present umbrella. After its last, climb the next if it held much mass."""
    charting, check, annealing = warmup.atlas, warmup.cross_check, warmup.annealing
    assert annealing is not None
    umbrella = _Umbrella(context.density, charting)
    move = mixture_move(context.plan, context.problem, umbrella, annealing.reference)
    population, tuning = move(context.rng, annealing.population, annealing.tuning)
    annealing = annealing._replace(population=population, tuning=tuning, num_cold=annealing.num_cold + 1)
    is_beyond = charting.is_uncharted(*population.particles[:2])
    odds = np.exp(population.log_evidences[0] - charting.coverage.log_evidence)
    odds *= np.average(is_beyond, weights=population.weights)
    check = check._replace(missing=odds / (1 + odds))
    if charting.charts.num_used + tuning.charts.num_used > len(charting.charts.weights):
        return warmup._replace(annealing=None, cross_check=check)
    if annealing.num_cold < _NUM_TURNS and check.missing > MAX_MISSING / 2:
        return warmup._replace(annealing=annealing, cross_check=check)
    charting = _with_charts(charting, annealing, check.missing)
    check = check._replace(num_runs=check.num_runs + 1)
    if not check.is_doubtful or check.num_runs > _MOST_UMBRELLAS:
        return warmup._replace(charting=charting, annealing=None, cross_check=check)
    points = annealing.tuning.folded(population).particles.points
    slopes = np.minimum(charting.overshoot(points, population.particles.logdensity), 0)
    seeds = resampled(
        context.rng, population._replace(weights=population.weights * np.exp(2 * slopes)), LANES
    )
    annealing = _climbed(context, charting, seeds.particles.points.astype(context.starts.dtype), True)
    return warmup._replace(charting=charting, annealing=annealing, cross_check=check)
