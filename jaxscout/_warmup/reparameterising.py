"""Learning a reparameterisation from a round's draws, and moving warm-up into its coordinates."""

import numpy as np

from jaxscout._density.host import HostDensity
from jaxscout._map.density import linearised, opens_a_neck
from jaxscout._map.judging import Attempt, misfit, normal_fit
from jaxscout._map.layers import Pieces, Reparameterisation
from jaxscout._map.learning import learn_reparameterisation
from jaxscout._map.probing import Draws, draws_at
from jaxscout._mixture.charts import set_chart, with_room
from jaxscout._mixture.distribution import log_mixture
from jaxscout._mixture.fisher import refit_to_scores
from jaxscout._moves.chains import Parameters, first_tuning
from jaxscout._plan.charting import FIT_ITERATIONS
from jaxscout._plan.reparameterisation import (
    LARGEST_MAP_COST,
    MAP_PAYBACK,
    NUM_PROBED,
    USUAL_COST,
    VISIBLE_GAIN,
)
from jaxscout._search.collecting import refitted
from jaxscout._warmup.rounds import Pool, charting_at
from jaxscout._warmup.state import NEVER, Context, Warmup


def _moved(context: Context, warmup: Warmup, new: Reparameterisation, draws: Draws) -> Warmup:
    """With one chart for each peak, fitted to the `draws`, which are in the coordinates of the map's base."""
    old, charting = context.coordinates.reparameterisation, warmup.atlas
    whole = Reparameterisation(old.base.layers + new.layers)
    context = context._replace(coordinates=context.coordinates._replace(reparameterisation=whole))

    def move(points: np.ndarray) -> np.ndarray:
        return new.inverse(old.learnt.forward(points)[0])

    peaks, (points, scores) = warmup.survey.peaks.kept(), draws.through(new)
    charts = linearised(
        peaks.as_charts()._replace(degrees_of_freedom=charting.charts.degrees_of_freedom), move
    )
    if charts.num_used == 1:
        fit = normal_fit(Draws(points, scores))
        charts = set_chart(charts, 0, fit.means[0], fit.choleskys[0])
    for _ in range(FIT_ITERATIONS * (charts.num_used > 1)):
        charts = refit_to_scores(charts, points, scores, log_mixture(charts, points))
    peaks = refitted(context.plan.survey, context.landscape, peaks._replace(charts=charts))
    parameters = Parameters(with_room(charts, len(charting.charts.weights)), context.coordinates)
    starts = points[
        :, np.linspace(points.shape[1] - 1, 0, len(charting.chains.logdensity), endpoint=False).astype(int)
    ]
    chains = parameters.chains_at(context.host, starts, charting.chains.frames)
    # A chain that stood beyond the map's end joins another.
    is_sound = np.isfinite(chains.logdensity)
    chains = chains.take(np.where(is_sound, np.arange(len(is_sound)), is_sound.argmax()))
    moved = charting_at(parameters, first_tuning(points.dtype), chains)._replace(
        num_evaluations=charting.num_evaluations
    )
    return warmup._replace(survey=warmup.survey._replace(peaks=peaks), charting=moved)


def _draws(context: Context, pool: Pool) -> Draws:
    """Some of the pool's, outside the map that was learnt."""
    old, some = (
        context.coordinates.reparameterisation.learnt,
        slice(None, None, max(len(pool.logdensity) // (2 * NUM_PROBED), 1)),
    )
    if not old.layers and pool.scores is not None:
        return Draws(pool.points, pool.scores).take(some)
    draws = draws_at(context.unlearnt.density, old.forward(pool.points[:, some])[0])
    return draws.take(np.isfinite(draws.scores).all(axis=0))


def _is_better(density: HostDensity, learnt: Attempt, old: Reparameterisation, draws: Draws | None) -> bool:
    """On the draws that it was judged by, which favour it; and on any `draws` of the `old`, which do not."""
    new = learnt.reparameterisation
    if learnt.misfit == np.inf:
        return False
    # A map that floating point cannot resolve at the draws would cut them off.
    if not np.isfinite(new.carried(learnt.draws.points, 0)[1]).all():
        return False
    if not misfit(density, learnt.draws, old) - learnt.misfit > VISIBLE_GAIN:
        return False
    return draws is None or misfit(density, draws, old) - misfit(density, draws, new) > VISIBLE_GAIN


def _allowance(context: Context, warmup: Warmup) -> float:
    """Until the search has been, the chains may be in a false mode, where a dear map would be wasted."""
    most = LARGEST_MAP_COST if warmup.survey.num_waves > 0 else 4 * USUAL_COST
    to_come = min(context.budget.expected_ess * warmup.atlas.cost, context.meter.room)
    return float(min(to_come / MAP_PAYBACK, most))


def _attempt(context: Context, warmup: Warmup, draws: Draws, needs_neck: bool) -> Attempt:
    old, density = context.coordinates.reparameterisation.learnt, context.unlearnt.density
    hubs = np.union1d(old.hubs, warmup.retries.hubs)
    unchanged = Attempt(old, np.inf, draws, hubs)
    if draws.points.shape[1] < NUM_PROBED / 4:
        return unchanged
    # Draws that have yet to find the target can make a regression overflow.
    try:
        allowance = _allowance(context, warmup)
        return learn_reparameterisation(context.rng, density, draws, hubs, allowance, needs_neck)
    except np.linalg.LinAlgError:
        return unchanged


def reparameterise(context: Context, warmup: Warmup, pool: Pool, hides_tail: bool = False) -> Warmup:
    """Learn afresh, and move into the new coordinates if they are better. If the old map `hides_tail`, its
    chains have no say in that. The result has the retries for a next attempt.
    """
    old, density = context.coordinates.reparameterisation.learnt, context.unlearnt.density
    if any(isinstance(layer, Pieces) for layer in old.layers):
        # One map would suit one of the modes, and could lose the rest.
        return warmup._replace(retries=warmup.retries._replace(reparameterisation=NEVER))
    before, is_searched, retries = context.meter.num_evaluations, warmup.survey.num_waves > 0, warmup.retries
    # A map of one mode distorts the rest of the space, so a search gets none that it can do without.
    needs_neck, draws = not is_searched or warmup.survey.num_modes > 1, _draws(context, pool)
    learnt = _attempt(context, warmup, draws, needs_neck)
    new = learnt.reparameterisation
    retries = retries._replace(reparameterisation=warmup.num_rounds + 1, hubs=learnt.hubs)
    if learnt.needed:
        return warmup._replace(retries=retries._replace(map_cost=learnt.needed))
    if needs_neck and new.layers and not opens_a_neck(new, new.inverse(learnt.draws.points)):
        if not is_searched:
            return warmup._replace(retries=retries)
        learnt = learnt.with_layers(density, ())

    has_say = old.layers and not (learnt.has_moved or hides_tail)
    is_better = _is_better(density, learnt, old, draws if has_say else None)
    # A second attempt gains less than the first, and so must be expected to repay more.
    retries = retries._replace(map_cost=retries.map_cost + 2 * (context.meter.num_evaluations - before))
    if is_better or is_searched:
        # Before the search, a failure is no reason to wait: draws that have mixed may do better.
        retries = retries._replace(
            reparameterisation=warmup.num_rounds + 2 if is_better else 4 * warmup.num_rounds
        )
    if is_better:
        warmup = _moved(context, warmup, learnt.reparameterisation, learnt.draws)
    return warmup._replace(retries=retries)
