"""When warm-up learns a reparameterisation, and how the atlas moves into its coordinates."""

import numpy as np

from jaxscout._atlas.chains import Chains
from jaxscout._atlas.fitting.fisher import refit_to_scores
from jaxscout._atlas.fitting.state import first_tuning
from jaxscout._atlas.mixture import log_mixture
from jaxscout._atlas.reparameterisation.charts import linearised
from jaxscout._atlas.reparameterisation.layers import Reparameterisation
from jaxscout._atlas.reparameterisation.learning import learn_reparameterisation
from jaxscout._atlas.reparameterisation.probing import Draws, draws_at
from jaxscout._numerics.backend import like
from jaxscout._numerics.keys import Stream
from jaxscout._plan.charting import CONFIRMING_ROUNDS, FIT_ITERATIONS, VISIBLE_SAVING
from jaxscout._plan.reparameterisation import HOPELESS_JUMP_RATE, NUM_PROBED, USUAL_COST, VISIBLE_GAIN
from jaxscout._warmup.state import Context, Warmup, first_warmup
from jaxscout._warmup.survey import chart_the_start
from jaxscout.base import Numeric


def wants_reparameterisation(context: Context, warmup: Warmup) -> bool:
    """Where the atlas alone does poorly, and a visible saving would repay the attempt."""
    charting, density = warmup.atlas, context.density
    is_possible = (
        context.plan.charting.reparameterises
        and density.has_scores
        and warmup.ladder is None
        and charting.charts.symmetry is charting.charts.factored is None
    )
    is_due = warmup.num_sweeps >= warmup.next_reparameterisation and charting.jump_rate < HOPELESS_JUMP_RATE
    saving = VISIBLE_SAVING * context.budget.expected_ess * charting.cost
    return bool(is_possible and is_due and min(saving, density.meter.room / 2) > USUAL_COST)


def _moved(context: Context, warmup: Warmup, new: Reparameterisation, draws: Draws) -> Warmup:
    """In the new coordinates, with the charts refitted to the density's `draws`."""
    old, charting, peaks = warmup.reparameterisation.learnt, warmup.atlas, warmup.peaks
    whole = Reparameterisation(warmup.reparameterisation.base.layers + new.layers)

    def move(points: np.ndarray) -> np.ndarray:
        return new.inverse(old.forward(points)[0])

    def carry(points: np.ndarray, logdensity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, log_jacobian, _ = old.forward(points)
        return new.carried(points, logdensity - log_jacobian)

    points, scores = draws.through(new)
    if warmup.survey.num_waves == 0:
        # The only peak so far is a funnel's, and a new fit is better than any that could be carried over.
        fresh = first_warmup(context)._replace(reparameterisation=whole, has_tried_earlier=True)
        return chart_the_start(context._replace(reparameterisation=whole), fresh, np.median(points, axis=1))
    charts = linearised(charting.charts, move)
    for _ in range(FIT_ITERATIONS):
        charts = refit_to_scores(charts, points, scores, log_mixture(charts, points))
    ends, logdensity = carry(charting.chains.points, charting.chains.logdensity)
    # A chain that stood beyond the map's end joins another.
    kept = np.where(
        np.isfinite(logdensity), np.arange(len(logdensity)), np.nan_to_num(logdensity, nan=-np.inf).argmax()
    )
    ends, logdensity = ends[:, kept], logdensity[kept]
    moved = charting._replace(
        charts=charts,
        tuning=first_tuning(ends.dtype)._replace(num_local_moves=charting.tuning.num_local_moves),
        chains=Chains(ends, logdensity, log_mixture(charts, ends)),
        num_calm=0,
        num_futile=0,
        cost=np.inf,
    )
    locations, heights = carry(peaks.locations.T, peaks.heights)
    peaks = peaks._replace(charts=linearised(peaks.charts, move), locations=locations.T, heights=heights)
    is_child = np.isin(np.arange(len(ends)), new.children)
    return warmup._replace(
        peaks=peaks,
        survey=warmup.survey._replace(widths=np.where(is_child, 1, warmup.survey.widths)),
        charting=like(charting, moved),
        reparameterisation=whole,
    )


def reparameterise(context: Context, warmup: Warmup, points: Numeric) -> Warmup:
    """Learn afresh from draws (d, n), and keep the result if the chains that were held out prefer it."""
    old, density, num_rounds = (
        warmup.reparameterisation.learnt,
        context.unlearnt.density,
        warmup.num_sweeps + 1,
    )
    some = slice(None, None, max(points.shape[1] // (2 * NUM_PROBED), 1))
    draws = draws_at(density, old.forward(points[:, some])[0])
    draws = draws.take(np.isfinite(draws.scores).all(axis=0))
    # If nothing is found, only many more rounds could show anything new.
    unchanged = warmup._replace(next_reparameterisation=4 * num_rounds)
    if (count := draws.points.shape[1]) < NUM_PROBED / 4:
        return unchanged
    split = 3 * count // 4
    rng, held_out = (
        context.generator(Stream.REPARAMETERISATION, warmup.num_sweeps),
        draws.take(slice(split, None)),
    )
    try:
        new = learn_reparameterisation(rng, density, draws.take(slice(split)), held_out)
    except np.linalg.LinAlgError:
        # Draws that have yet to find the target can make a regression overflow.
        return unchanged
    scales = np.union1d(old.scales, new.scales)
    # A map that floating point cannot resolve at the draws would cut them off.
    if not len(scales) or not np.isfinite(new.carried(draws.points, 0)[1]).all():
        return unchanged
    before, after = (held_out.through(each).joint_stiffness(scales) for each in (old, new))
    if not before - after > VISIBLE_GAIN:
        return unchanged
    return _moved(context, warmup, new, draws)._replace(
        next_reparameterisation=num_rounds + CONFIRMING_ROUNDS
    )
