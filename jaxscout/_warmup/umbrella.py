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
from jaxscout._mixture.charts import mixed, take, used, with_room
from jaxscout._moves.chains import Parameters
from jaxscout._moves.coordinates import Coordinates
from jaxscout._moves.sweep import sweep
from jaxscout._numerics.backend import Steps, like
from jaxscout._plan.charting import BLOCK, FLOOR_SHARE, STUCK_EXCESS
from jaxscout._plan.sizes import LANES
from jaxscout._plan.tempering import MAX_MISSING
from jaxscout._tempering.mixture_move import Annealing, MixtureTuning, first_mixture, mixture_move
from jaxscout._tempering.path import Logistic, Particles
from jaxscout._tempering.smc import Population
from jaxscout._warmup.aliases import search_for_aliases
from jaxscout._warmup.rounds import Charting
from jaxscout._warmup.state import Context, Warmup
from jaxscout.base import Numeric

# The blocks of steps in which walks climb an umbrella, and the stages that then fit it.
_NUM_TURNS = 3
# The independent draws that the walks count for. That is generous, so that even one walk can have a chart.
_WALKS_WORTH = 256
# Each takes most of what is missing, so with more the charts must be unfit for the shape.
_MOST_UMBRELLAS = 12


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


def _climbed(context: Context, charting: Charting, leads: np.ndarray) -> Annealing | None:
    """From walks that begin at any `leads` (d, n), and where the chains stand.

    With no leads it is None, unless a walk ends above the ceiling.
    """
    umbrella: Any = _Umbrella(context.density, charting)
    symmetry = context.coordinates.symmetry
    parameters = Parameters(charting.charts, Coordinates(symmetry=symmetry))
    others = charting.chains.take(np.arange(LANES) % len(charting.chains.logdensity)).points
    chains = parameters.chains_at(umbrella, others)
    tuning = charting.tuning._replace(num_jumps=1, num_local_moves=1, local_every=1)
    for turn in range(_NUM_TURNS + bool(leads.size)):
        if turn == 1 and leads.size:
            # They join once the jumps are over, which would scatter them.
            chains = parameters.chains_at(umbrella, np.hstack([chains.points, leads], dtype=others.dtype))
        chains, tuning, trace, *_ = sweep(
            context.rng, umbrella, parameters, tuning, chains, Steps(0, BLOCK, 1, True)
        )
        # These are the umbrella's values, which fall three times as fast as the target's below the ceiling.
        furthest = umbrella.overshoot(chains.points, chains.logdensity).max()
        if not (furthest > -STUCK_EXCESS or leads.size):
            break
        tuning = tuning._replace(num_jumps=0, num_local_moves=2)
    if not (furthest > 0 or leads.size):
        return None
    points, values = (
        np.hstack(trace.chains.points).astype(float),
        trace.chains.logdensity.ravel().astype(float),
    )
    # Those that have climbed furthest must not be lost among the rest in a fit.
    overshoots = umbrella.overshoot(points, values)
    is_high = overshoots >= min(np.quantile(overshoots, 0.9), -STUCK_EXCESS)
    points, values = points[:, is_high], values[is_high]
    # At the last temperature, any reference will do.
    reference = Logistic(points.mean(axis=1), np.ptp(points, axis=1), context.host.periods)
    population = Population(
        particles=Particles(points, values, reference.logdensity(points)),
        weights=np.ones(len(values)),
        worth=np.minimum(_WALKS_WORTH / len(values), 1),
        beta=np.ones(()),
        log_evidences=np.full(1, -np.inf),
        variance=np.asarray(np.inf),
        history=np.ones(1),
        num_stages=0,
    )
    mixture = first_mixture(context.plan, context.problem, reference)._replace(symmetry=symmetry)
    return Annealing(reference, population, mixture)


def _with_charts(
    charting: Charting, population: Population, tuning: MixtureTuning, missing: float
) -> Charting:
    """With charts for a folded `population`, in half of the room that is left; or unchanged, if none fit.

    They get more than their share of the weight, since they are the rougher.
    """
    old = used(charting.charts)
    room = len(charting.charts.weights) - old.num_used
    cramped = tuning._replace(charts=take(tuning.charts, slice(max(room, 1))), symmetry=None)
    if (new := used(cramped.refitted(population).charts)).num_used > room:
        return charting
    share = min(2 * missing + FLOOR_SHARE / 4, 0.5)
    both = mixed(old._replace(weights=old.weights * (1 - share)), new._replace(weights=new.weights * share))
    charts = with_room(both, len(charting.charts.weights))
    gain, coverage = -np.log1p(-missing), charting.coverage
    coverage = coverage._replace(log_evidence=coverage.log_evidence + gain, ceiling=coverage.ceiling + gain)
    return like(charting, charting.with_charts(charts)._replace(coverage=coverage))


def check_the_tails(context: Context, warmup: Warmup) -> Warmup:
    """Climb the first umbrella, once a search for aliases has found no further mode."""
    if warmup.charting is not (warmup := search_for_aliases(context, warmup)).charting:
        return warmup
    # Mass that annealing left stranded may lie apart from the atlas, where no umbrella would lead.
    is_stranded = warmup.cross_check.is_doubtful
    annealing = None if is_stranded else _climbed(context, warmup.atlas, context.starts[:, :0])
    return warmup._replace(annealing=annealing, cross_check=warmup.cross_check._replace(is_due=False))


def chart_the_tails(context: Context, warmup: Warmup) -> Warmup:
    """Take one stage under the present umbrella. After its last, climb the next if it held much mass."""
    charting, check, annealing = warmup.atlas, warmup.cross_check, warmup.annealing
    assert annealing is not None
    umbrella: Any = _Umbrella(context.density, charting)
    move = mixture_move(context.plan, context.problem, umbrella, annealing.reference)
    population, tuning = move(context.rng, annealing.population, annealing.tuning)
    annealing = annealing._replace(population=population, tuning=tuning, num_cold=annealing.num_cold + 1)
    is_beyond = charting.is_uncharted(*population.particles[:2])
    odds = np.exp(population.log_evidences[0] - charting.coverage.log_evidence)
    odds *= np.average(is_beyond, weights=population.weights)
    check = check._replace(missing=odds / (1 + odds))
    # A first estimate errs low, and so is trusted only while no umbrella has held any mass.
    if annealing.num_cold < _NUM_TURNS and (check.missing > MAX_MISSING / 2 or check.num_runs > 1):
        return warmup._replace(annealing=annealing, cross_check=check)
    # The move has shifted any symmetry's pivot, but the atlas keeps its own.
    population = tuning._replace(symmetry=context.coordinates.symmetry).folded(population)
    charting = _with_charts(charting, population, tuning, check.missing)
    check = check._replace(num_runs=check.num_runs + 1)
    if not check.is_doubtful or check.num_runs > _MOST_UMBRELLAS or charting is warmup.charting:
        return warmup._replace(charting=charting, annealing=None, cross_check=check)
    # Half of the next walks go on from the edges of the new charts. Weighed by the umbrella's full slope,
    # they would all begin in any far tail, however light.
    points, logdensity, _ = population.particles
    weights = population.weights * np.exp(np.minimum(charting.overshoot(points, logdensity), 0))
    leads = points[:, context.rng.choice(len(weights), LANES, p=weights / weights.sum())]
    return warmup._replace(charting=charting, annealing=_climbed(context, charting, leads), cross_check=check)
