"""What a round's draws say of the survey's peaks: which are one mode, and which have lost their chart."""

import numpy as np

from jaxscout._atlas.charts import Charts, take, with_room
from jaxscout._atlas.fitting.coverage import is_uncharted
from jaxscout._atlas.fitting.regions import chart_regions
from jaxscout._atlas.fitting.state import Charting
from jaxscout._atlas.fitting.twins import without_twins
from jaxscout._atlas.mixture import log_mixture, log_terms
from jaxscout._numerics.backend import like
from jaxscout._plan.checks import FEW_DRAWS
from jaxscout._plan.sizes import LEAST_SCOUTS
from jaxscout._search.collecting import collect_peaks
from jaxscout._search.peaks import scouts_at
from jaxscout._warmup.state import Context, Warmup
from jaxscout.base import Numeric


def with_regions(warmup: Warmup, points: Numeric) -> Warmup:
    """Peaks that chains walk between are one mode. It was found when the first of them was."""
    peaks, charts = warmup.peaks, warmup.atlas.charts
    regions = chart_regions(charts, points)[log_terms(charts, peaks.charts.means.T).argmax(axis=0)]
    is_charted = ~is_uncharted(charts, warmup.atlas.coverage, peaks.locations.T, peaks.heights)
    is_with = ((regions[:, None] == regions) & is_charted & is_charted[:, None]) | np.eye(
        len(regions), dtype=bool
    )
    waves = np.where(is_with, peaks.found_in_wave, np.inf).min(axis=1).astype(peaks.found_in_wave.dtype)
    # The most of any, and one for each other peak, so that a second round adds nothing.
    finders = np.maximum(np.max(is_with * peaks.num_finders, axis=1), is_with.sum(axis=1)).astype(
        peaks.num_finders.dtype
    )
    last = min(warmup.survey.last_discovery, waves[peaks.is_notable].max())
    return warmup._replace(
        peaks=peaks._replace(found_in_wave=waves, num_finders=finders),
        survey=warmup.survey._replace(last_discovery=last),
    )


def _under(charting: Charting, charts: Charts) -> Charting:
    old = charting.charts
    charts = with_room(charts, len(old.weights))._replace(
        degrees_of_freedom=old.degrees_of_freedom, factored=old.factored
    )
    chains = charting.chains._replace(log_atlas=log_mixture(charts, charting.chains.points))
    return like(charting, charting._replace(charts=charts, chains=chains))


def with_charts_restored(warmup: Warmup, points: Numeric, logdensity: Numeric) -> Warmup:
    """Poor fits can make two modes look like twins. Their charts come back once the draws (d, n) part."""
    charting, peaks = warmup.atlas, warmup.peaks
    if peaks.is_mode.sum() <= charting.charts.num_used:
        return warmup
    apart = without_twins(peaks.as_charts(), points, logdensity)
    counts = np.bincount(log_terms(apart, points).argmax(axis=0))
    if len(slots := np.flatnonzero(counts >= FEW_DRAWS)) <= charting.charts.num_used:
        return warmup
    weights = counts[slots] / counts[slots].sum()
    charting = _under(charting, take(apart, slots)._replace(weights=weights, num_used=len(slots)))
    return warmup._replace(charting=like(charting, charting._replace(num_calm=0, cost=np.inf)))


def with_highest_charted(context: Context, warmup: Warmup, points: Numeric, logdensity: Numeric) -> Warmup:
    """Where modes are too many to chart, the atlas is the heaviest peaks, with those of the highest draws.

    Fitted to the draws of other modes, a chart would be no metric for any.
    """
    highest = np.argsort(-logdensity)[:LEAST_SCOUTS]
    scouts = scouts_at(points[:, highest], logdensity[highest])
    peaks = collect_peaks(context.plan.survey, context.density, warmup.peaks, scouts, wave=0).peaks
    return warmup._replace(peaks=peaks, charting=_under(warmup.atlas, peaks.as_charts()))
