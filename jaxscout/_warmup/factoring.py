"""Fitting block jumps to a round's draws. The next round shows whether they earn a share of the work."""

import numpy as np
from scipy import sparse, special

from jaxscout._mixture.block_mixtures import Gaussians
from jaxscout._mixture.charts import with_room
from jaxscout._mixture.distribution import log_terms
from jaxscout._mixture.factored import FactoredAtlas, evaluations_of
from jaxscout._mixture.factoring import fit_factored
from jaxscout._plan.charting import MOST_REGIONS
from jaxscout._plan.checks import LEAST_OVERLAP
from jaxscout._plan.sizes import LEAST_SCOUTS
from jaxscout._search.collecting import collect_peaks
from jaxscout._search.peaks import scouts_at
from jaxscout._warmup.rounds import Charting, Pool
from jaxscout._warmup.state import Context, Warmup

_MOST_FITTED = 4096


def _by_region(context: Context, warmup: Warmup, points: np.ndarray) -> tuple[list[Gaussians], np.ndarray]:
    """Each region's peaks, and each draw's region, or -1. Very many are one: the blocks' combinations.

    Two charts are in one region if they share many of the draws.
    """
    charts, kept = warmup.atlas.charts, warmup.survey.peaks.kept()
    factors = kept.charts.choleskys.astype(float)
    peaks = Gaussians(np.exp(kept.relative_masses), kept.charts.means, factors @ factors.mT)
    terms = log_terms(charts, points)
    # Responsibilities sharpen with dimension, even between two charts of one mode.
    shares = special.softmax(min(1, 3 / len(points) ** 0.5) * terms, axis=0)
    overlaps = shares @ shares.T
    masses = np.maximum(overlaps.sum(axis=1), 1)
    labels = sparse.csgraph.connected_components(overlaps > LEAST_OVERLAP * np.minimum.outer(masses, masses))[
        1
    ]
    own, drawn = labels[log_terms(charts, peaks.means.T).argmax(axis=0)], labels[terms.argmax(axis=0)]
    if warmup.survey.is_full(context.plan.survey) or len(names := np.unique(own)) > MOST_REGIONS:
        return [peaks], np.zeros_like(drawn)
    return [peaks.take(own == name) for name in names], np.where(
        np.isin(drawn, names), np.searchsorted(names, drawn), -1
    )


def with_blocks(charting: Charting, factored: FactoredAtlas | None, num_jumps: int = 0) -> Charting:
    """With so many block jumps in a step, or with none."""
    evaluations = factored and np.int32(evaluations_of(factored, num_jumps) + 1)
    return charting._replace(
        parameters=charting.parameters._replace(factored=factored),
        tuning=charting.tuning._replace(block_evaluations=evaluations),
    )


def _with_highest_charted(context: Context, warmup: Warmup, pool: Pool) -> Warmup:
    """Where modes are too many to chart, the atlas is the heaviest peaks, with those of the highest draws.

    Fitted to the draws of other modes, a chart would be no metric for any.
    """
    highest, charts = np.argsort(-pool.logdensity)[:LEAST_SCOUTS], warmup.atlas.charts
    scouts = scouts_at(pool.points[:, highest], pool.logdensity[highest])
    peaks = collect_peaks(context.plan.survey, context.landscape, warmup.survey.peaks, scouts, 0).peaks
    charts = with_room(peaks.as_charts(), len(charts.weights))._replace(
        degrees_of_freedom=charts.degrees_of_freedom
    )
    return warmup._replace(
        survey=warmup.survey._replace(peaks=peaks), charting=warmup.atlas.with_charts(charts)
    )


def factor(context: Context, warmup: Warmup, pool: Pool) -> Warmup | None:
    """Fit the proposal of the block jumps, for the first time or again."""
    peaks, regions = _by_region(context, warmup, pool.points)
    fitted = np.flatnonzero(regions >= 0)[:: -(-len(regions) // (_MOST_FITTED * len(peaks)))]
    if len(fitted) < len(pool.points):
        return None
    try:
        factored = fit_factored(peaks, pool.points[:, fitted], regions[fitted], context.host.periods)
    except np.linalg.LinAlgError:
        # Along an endless ridge, the draws lose a dimension to rounding.
        return None
    if (num_blocks := len(factored.indices)) == 1:
        return None
    if warmup.survey.is_full(context.plan.survey):
        warmup = _with_highest_charted(context, warmup, pool)
    charting = warmup.atlas
    if charting.parameters.factored is None:
        # So many that a step redraws each block a few times.
        return warmup._replace(charting=with_blocks(charting, factored, max(num_blocks // 2, 4)).unsettled())
    return warmup._replace(
        charting=with_blocks(charting, factored, max(int(charting.tuning.block_evaluations or 0) - 1, 2))
    )
