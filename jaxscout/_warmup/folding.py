"""When warm-up looks for a symmetry, and when it folds the copies of each mode into one."""

import jax
import numpy as np

from jaxscout._map.density import linearised
from jaxscout._mixture.charts import Charts
from jaxscout._mixture.distribution import whiten
from jaxscout._moves.coordinates import Coordinates
from jaxscout._numerics.backend import like
from jaxscout._numerics.factors import variances
from jaxscout._plan.checks import NEGLIGIBLE_DIFFERENCE
from jaxscout._plan.search import FEW_COPIES, FEW_UNEVEN_COPIES, TOP_SQUARED
from jaxscout._plan.sizes import CHARTABLE_DIM
from jaxscout._search.collecting import refitted
from jaxscout._search.mean_field import probe_widths_by_scores
from jaxscout._search.peaks import Peaks, Scouts, explains
from jaxscout._search.symmetries import Found, find_symmetry
from jaxscout._symmetry.group import Pivots, Simplexes, orbit_means
from jaxscout._warmup.rounds import Pool
from jaxscout._warmup.state import Context, Warmup, reopened
from jaxscout.base import Numeric

# Each costs every proposal an alignment. Lighter modes are folded toward the nearest of these.
_MOST_PIVOTS = 32


def is_worth_folding(dim: int, found: Found | None) -> bool:
    """Whether one chart should stand for all copies. In many dimensions a jump seldom joins even two."""
    if found is None or found.is_separable:
        # Block jumps serve the separable ones, and all their other modes.
        return False
    if found.unevenness > NEGLIGIBLE_DIFFERENCE:
        return bool(found.num_copies > FEW_UNEVEN_COPIES)
    return bool(found.num_copies > FEW_COPIES or dim > CHARTABLE_DIM)


def unmapped(coordinates: Coordinates, charts: Charts) -> Charts:
    """Roughly the same charts, outside the map that was learnt."""
    learnt = coordinates.reparameterisation.learnt
    return linearised(charts, lambda columns: learnt.forward(columns)[0]) if learnt.layers else charts


def with_pivots(coordinates: Coordinates, peaks: Peaks) -> Coordinates:
    """With a pivot at each notable peak, so that no wall of the fold cuts a mode in two."""
    if coordinates.symmetry is None:
        return coordinates
    charts = unmapped(
        coordinates,
        peaks.take(np.argsort(-peaks.log_masses)[: min(peaks.is_notable.sum(), _MOST_PIVOTS)]).charts,
    )
    pivots = Pivots(charts.means.T, variances(charts.choleskys).T)
    return coordinates._replace(symmetry=coordinates.symmetry._replace(pivots=pivots))


def are_copies(coordinates: Coordinates, peaks: Peaks) -> np.ndarray:
    """Which peaks are copies of heavier ones, as where a wall of the fold has cut a new mode in two."""
    is_copy, symmetry = np.zeros(len(peaks.heights), bool), coordinates.symmetry
    if symmetry is None:
        return is_copy
    charts, order = unmapped(coordinates, peaks.charts), np.argsort(-peaks.log_masses)
    for rank, slot in enumerate(order[:_MOST_PIVOTS]):
        pivot = charts.means[slot][:, None], variances(charts.choleskys[slot])[:, None]
        aligned = symmetry.apply(symmetry.aligning(charts.means.T, *pivot, charts.periods), charts.means.T)
        is_near = whiten(charts, slot, aligned)[1] < TOP_SQUARED + len(aligned) / 4
        is_moved, is_lighter = (aligned != charts.means.T).any(axis=0), order.argsort() > rank
        is_copy |= is_near & is_moved & is_lighter & ~is_copy[slot]
    return is_copy


def symmetry_among(
    context: Context, ends: tuple[Numeric, Numeric], widths: Numeric, found: Found | None
) -> Found | None:
    """As `find_symmetry`, for points in the coordinates that a run begins with."""
    based = context.unlearnt
    simplexes = tuple(Simplexes(layer[0]) for layer in based.coordinates.reparameterisation.layers)
    return find_symmetry(context.rng, context.plan.survey, based.density, simplexes, ends, widths, found)


def with_symmetry(context: Context, warmup: Warmup, scouts: Scouts) -> tuple[Context, Warmup, Scouts]:
    """After a wave. If the fold changes, only the heaviest peak stays, and the others join the scouts."""
    survey, coordinates = warmup.survey, context.coordinates
    peaks, learnt = survey.peaks, coordinates.reparameterisation.learnt
    known = Scouts(peaks.locations.T, peaks.heights, peaks.is_summit, np.full(len(peaks.heights), -1))
    both = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), scouts, known)
    points, log_jacobian, _ = learnt.forward(both.points)
    heaviest = peaks.take(np.array([peaks.heaviest]))
    widths = np.sqrt(variances(unmapped(coordinates, heaviest.charts).choleskys[0]))
    if not explains(peaks, peaks.heaviest, both)[top := np.nanargmax(both.heights)]:
        widths = np.asarray(probe_widths_by_scores(context.unlearnt.density, points[:, top])[0])
    found = symmetry_among(context, (points, both.heights - log_jacobian), widths, survey.found)
    is_folded = is_worth_folding(len(points), found)
    if found is survey.found or not (is_folded or coordinates.symmetry):
        return context, warmup._replace(survey=survey._replace(found=found)), scouts
    symmetry = found.symmetry if found and is_folded else None
    context = context._replace(coordinates=with_pivots(coordinates._replace(symmetry=symmetry), heaviest))
    # Its copies are modes too, so the search goes on as after a discovery.
    survey = survey.with_modes(refitted(context.plan.survey, context.landscape, heaviest), 1)._replace(
        found=found
    )
    return context, reopened(context, warmup._replace(survey=survey)), both


def with_crossing(context: Context, warmup: Warmup, pool: Pool) -> Warmup:
    """With trajectories that pass between copies, in the diagonal metric that best fits the `pool`'s scores.

    Chains then travel among the charts too, and a few serve them all.
    """
    charting, symmetry = warmup.atlas, context.coordinates.symmetry
    assert symmetry is not None and pool.scores is not None
    spread, stiffness = (orbit_means(symmetry, rows.var(axis=1)) for rows in (pool.points, pool.scores))
    scales = (spread / stiffness) ** 0.25
    coordinates = context.coordinates._replace(symmetry=symmetry._replace(scales=scales))
    step_size = np.sqrt(np.mean(scales**2 * stiffness)) ** -1 * len(scales) ** -0.25
    crossing = charting._replace(
        parameters=charting.parameters._replace(coordinates=coordinates),
        tuning=like(charting.tuning, charting.tuning._replace(step_size=step_size)),
        chains=charting.chains.take(np.arange(context.plan.charting.num_chains)),
    )
    return warmup._replace(charting=crossing.unsettled())
