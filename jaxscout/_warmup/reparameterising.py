"""Learning a reparameterisation from a round's draws, and moving warm-up into its coordinates."""

import numpy as np

from jaxscout._map.density import linearised
from jaxscout._map.layers import Reparameterisation
from jaxscout._map.learning import learn_reparameterisation
from jaxscout._map.probing import Draws, draws_at
from jaxscout._mixture.charts import with_room
from jaxscout._mixture.distribution import log_mixture
from jaxscout._mixture.fisher import refit_to_scores
from jaxscout._moves.chains import Parameters, first_tuning
from jaxscout._plan.charting import FIT_ITERATIONS
from jaxscout._plan.reparameterisation import NUM_PROBED, VISIBLE_GAIN
from jaxscout._search.collecting import refitted
from jaxscout._warmup.rounds import Pool, charting_at
from jaxscout._warmup.state import Context, Warmup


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
    for _ in range(FIT_ITERATIONS):
        charts = refit_to_scores(charts, points, scores, log_mixture(charts, points))
    peaks = refitted(context.plan.survey, context.landscape, peaks._replace(charts=charts))
    parameters = Parameters(with_room(charts, len(charting.charts.weights)), context.coordinates)
    chains = parameters.chains_at(context.host, move(charting.chains.points), charting.chains.frames)
    # A chain that stood beyond the map's end joins another.
    is_sound = np.isfinite(chains.logdensity)
    chains = chains.take(np.where(is_sound, np.arange(len(is_sound)), is_sound.argmax()))
    moved = charting_at(parameters, first_tuning(points.dtype), chains)._replace(
        num_evaluations=charting.num_evaluations
    )
    return warmup._replace(survey=warmup.survey._replace(peaks=peaks), charting=moved)


def reparameterise(context: Context, warmup: Warmup, pool: Pool) -> Warmup | None:
    """Learn afresh, and keep the result if the chains that were held out prefer it."""
    old, density = context.coordinates.reparameterisation.learnt, context.unlearnt.density
    some = slice(None, None, max(len(pool.logdensity) // (2 * NUM_PROBED), 1))
    if old.layers or pool.scores is None:
        draws = draws_at(density, old.forward(pool.points[:, some])[0])
        draws = draws.take(np.isfinite(draws.scores).all(axis=0))
    else:
        draws = Draws(pool.points, pool.scores).take(some)
    if (count := draws.points.shape[1]) < NUM_PROBED / 4:
        return None
    shown, held_out = draws.take(slice(3 * count // 4)), draws.take(slice(3 * count // 4, None))
    try:
        new = learn_reparameterisation(context.rng, density, shown, held_out)
    except np.linalg.LinAlgError:
        # Draws that have yet to find the target can make a regression overflow.
        return None
    # A map that floating point cannot resolve at the draws would cut them off.
    if (
        not len(scales := np.union1d(old.scales, new.scales))
        or not np.isfinite(new.carried(draws.points, 0)[1]).all()
    ):
        return None
    before, after = (held_out.through(each).joint_stiffness(scales) for each in (old, new))
    return _moved(context, warmup, new, draws) if before - after > VISIBLE_GAIN else None
