"""When warm-up looks for a symmetry, and when it folds the copies of each mode into one chart."""

from typing import Any

import numpy as np

from jaxscout._atlas.charts import take
from jaxscout._atlas.reparameterisation.charts import linearised
from jaxscout._atlas.reparameterisation.layers import Reparameterisation
from jaxscout._atlas.symmetry.group import Simplexes
from jaxscout._numerics.factors import variances
from jaxscout._numerics.keys import Stream
from jaxscout._plan.symmetry import is_worth_folding
from jaxscout._search.peaks import Scouts, folded
from jaxscout._search.symmetries import Found, find_symmetry
from jaxscout._warmup.state import Context, Warmup, first_warmup


def simplexes_of(reparameterisation: Reparameterisation) -> tuple[Simplexes, ...]:
    return tuple(Simplexes(layer[0]) for layer in reparameterisation.base.layers)


def search_among(
    context: Context, density: Any, warmup: Warmup, ends: tuple[np.ndarray, np.ndarray], widths: np.ndarray
) -> Found | None:
    rng = context.generator(Stream.SYMMETRY, warmup.survey.num_waves)
    return find_symmetry(
        rng, density, simplexes_of(context.reparameterisation), ends, widths, warmup.survey.found
    )


def with_symmetry(context: Context, warmup: Warmup, scouts: Scouts) -> Warmup:
    """After a wave has climbed. A learnt map suits one copy alone, so to fold them, warm-up begins again."""
    peaks, learnt, based = warmup.peaks, context.reparameterisation.learnt, context.unlearnt
    points, log_jacobian, _ = learnt.forward(np.column_stack([scouts.points, peaks.locations.T]))
    ends = points, np.append(scouts.heights, peaks.heights) - log_jacobian
    heaviest = take(peaks.charts, np.array([peaks.heaviest]))._replace(num_used=1)
    if learnt.layers:
        heaviest = linearised(heaviest, lambda columns: learnt.forward(columns)[0])
    found = search_among(context, based.density, warmup, ends, np.sqrt(variances(heaviest.choleskys[0])))
    if found is None or found is warmup.survey.found:
        return warmup
    warmup = warmup._replace(survey=warmup.survey._replace(found=found))
    if not is_worth_folding(len(points), found.num_copies, found.unevenness):
        return warmup
    if learnt.layers:
        fresh = first_warmup(based)
        return fresh._replace(
            peaks=folded(fresh.peaks, found.symmetry),
            survey=fresh.survey._replace(found=found),
            has_tried_earlier=True,
        )
    return warmup._replace(peaks=folded(peaks, found.symmetry), charting=None)
