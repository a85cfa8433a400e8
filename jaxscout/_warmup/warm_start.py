"""Beginning from an earlier result's charts. The search that follows is that of a cold run."""

import numpy as np

from jaxscout._mixture.charts import with_room
from jaxscout._mixture.distribution import squares_in_all
from jaxscout._numerics.arrays import wrap
from jaxscout._numerics.factors import rank_of
from jaxscout._plan.search import CLEAR_DIFFERENCE, CLEAR_SQUARED
from jaxscout._search.collecting import with_fits
from jaxscout._search.survey import Survey
from jaxscout._search.symmetries import Found
from jaxscout._warmup.folding import is_worth_folding
from jaxscout._warmup.rounds import charting_at
from jaxscout._warmup.searching import fit_the_start
from jaxscout._warmup.state import Context, Warmup, reopened


def start_warm(context: Context, warmup: Warmup) -> Warmup:
    """Fit each earlier peak again. If none has gone far, the earlier atlas, map and tuning stand."""
    earlier, plan = context.earlier, context.plan.survey
    assert earlier is not None
    parameters, periods = earlier.parameters, context.host.periods
    if rank_of(parameters.charts.choleskys) != plan.rank:
        return fit_the_start(context, warmup)
    warm = context._replace(coordinates=parameters.coordinates)
    chains, found = parameters.chains_at(context.host, earlier.points), None
    if (symmetry := parameters.coordinates.symmetry) is not None:
        # The edit may have broken it.
        frames = symmetry.random(context.rng.random((len(symmetry.levels), len(chains.logdensity))))
        copies = parameters.chains_at(context.host, earlier.points, frames)
        found = Found(symmetry, symmetry.order, np.std(copies.logdensity - chains.logdensity))
        if not (found.unevenness < CLEAR_DIFFERENCE and is_worth_folding(len(earlier.points), found)):
            return fit_the_start(context, warmup)
    fits = [
        warm.landscape.refit(plan, mean, earlier.peaks.choleskys[k])
        for k, mean in enumerate(earlier.peaks.means)
    ]
    if (
        not (fits := [fit for fit in fits if np.isfinite(fit.height + fit.log_mass)])
        or context.meter.is_exhausted
    ):
        return fit_the_start(context, warmup)
    peaks = with_fits(plan, warm.density, warmup.survey.peaks, fits)
    warmup = warmup._replace(survey=Survey(peaks, num_modes=max(peaks.is_mode.sum(), 1), found=found))

    # Far is further than a peak's own draws lie.
    means, is_inside = peaks.charts.means[peaks.is_notable], np.isfinite(chains.logdensity)
    squares = np.array([squares_in_all(earlier.peaks, mean).min() for mean in wrap(means, periods)])
    if not ((squares < CLEAR_SQUARED + means.shape[1]).all() and is_inside.mean() > 0.5):
        return reopened(warm, warmup)
    chosen = np.resize(context.rng.permutation(np.flatnonzero(is_inside)), context.plan.charting.num_chains)
    charts = with_room(parameters.charts, max(plan.capacity, len(parameters.charts.weights)))
    return warmup._replace(
        charting=charting_at(parameters._replace(charts=charts), earlier.tuning, chains.take(chosen))
    )
