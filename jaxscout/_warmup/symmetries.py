"""When warm-up looks for a symmetry, and when it folds the copies of each mode into one chart."""

import numpy as np

from jaxscout._atlas.charts import take
from jaxscout._atlas.reparameterisation.charts import linearised
from jaxscout._atlas.reparameterisation.layers import Reparameterisation
from jaxscout._atlas.symmetry.group import Simplexes
from jaxscout._numerics.factors import variances
from jaxscout._numerics.keys import Stream
from jaxscout._plan.checks import NEGLIGIBLE_DIFFERENCE
from jaxscout._plan.sizes import CHARTABLE_DIM
from jaxscout._plan.symmetry import FEW_COPIES, FEW_UNEVEN_COPIES
from jaxscout._search.peaks import Scouts, folded, unfolded
from jaxscout._search.symmetries import Found, find_symmetry
from jaxscout._search.widths import probe_widths
from jaxscout._warmup.state import Context, Warmup, first_warmup
from jaxscout.base import Numeric


def simplexes_of(reparameterisation: Reparameterisation) -> tuple[Simplexes, ...]:
    return tuple(Simplexes(layer[0]) for layer in reparameterisation.base.layers)


def is_worth_folding(dim: int, found: Found) -> bool:
    """Whether one chart should stand for all copies. In many dimensions a jump seldom joins even two."""
    if found.is_separable:
        # Block jumps serve these, and all their other modes.
        return False
    if found.unevenness > NEGLIGIBLE_DIFFERENCE:
        return bool(found.num_copies > FEW_UNEVEN_COPIES)
    return bool(found.num_copies > FEW_COPIES or dim > CHARTABLE_DIM)


def _search_among(
    context: Context, warmup: Warmup, number: Numeric, ends: tuple[np.ndarray, np.ndarray], widths: np.ndarray
) -> Found | None:
    rng, simplexes = context.generator(Stream.SYMMETRY, number), simplexes_of(context.reparameterisation)
    return find_symmetry(
        rng, context.plan.survey, context.unlearnt.density, simplexes, ends, widths, warmup.survey.found
    )


def with_symmetry_of_particles(context: Context, warmup: Warmup) -> Warmup:
    """While annealing with no gradient. Pairs of particles are compared only where the charts are many."""
    annealing = warmup.annealing
    assert annealing is not None
    (points, heights, _), tuning, dtype = (
        annealing.population.particles,
        annealing.tuning,
        context.starts.dtype,
    )
    some = np.argsort(-heights)[: None if tuning.charts.num_used > FEW_COPIES else 1]
    ends = points[:, some].astype(dtype), heights[some]
    widths = probe_widths(context.density, ends[0][:, 0])[0]
    found = _search_among(context, warmup, annealing.population.num_stages, ends, np.asarray(widths))
    warmup = warmup._replace(survey=warmup.survey._replace(found=found))
    symmetry = found.symmetry if found is not None and is_worth_folding(len(points), found) else None
    tuning = tuning._replace(charts=tuning.charts._replace(symmetry=symmetry))
    peaks = unfolded(warmup.peaks) if symmetry is None else folded(warmup.peaks, symmetry)
    return warmup._replace(peaks=peaks, annealing=annealing._replace(tuning=tuning))


def with_symmetry(context: Context, warmup: Warmup, scouts: Scouts) -> Warmup:
    """After a wave has climbed. A learnt map suits one copy alone, so to fold them, warm-up begins again."""
    peaks, learnt, based = warmup.peaks, context.reparameterisation.learnt, context.unlearnt
    points, log_jacobian, _ = learnt.forward(np.column_stack([scouts.points, peaks.locations.T]))
    ends = points, np.append(scouts.heights, peaks.heights) - log_jacobian
    heaviest = take(peaks.charts, np.array([peaks.heaviest]))._replace(num_used=1)
    if learnt.layers:
        heaviest = linearised(heaviest, lambda columns: learnt.forward(columns)[0])
    found = _search_among(
        context, warmup, warmup.survey.num_waves, ends, np.sqrt(variances(heaviest.choleskys[0]))
    )
    if found is warmup.survey.found:
        return warmup
    warmup = warmup._replace(survey=warmup.survey._replace(found=found))
    if found is None or not is_worth_folding(len(points), found):
        if peaks.charts.symmetry is None:
            return warmup
        return warmup._replace(peaks=unfolded(peaks), charting=None)
    if learnt.layers:
        fresh = first_warmup(based)
        return fresh._replace(
            peaks=folded(fresh.peaks, found.symmetry),
            survey=fresh.survey._replace(found=found),
            has_tried_earlier=True,
        )
    return warmup._replace(peaks=folded(peaks, found.symmetry), charting=None)
