"""A peak is only a candidate. It is a mode once chains that begin there stay apart from the known ones.

An optimiser also stalls on a ridge, a plateau or the wall of a funnel, and a Gaussian can be fitted there
too. Chains that begin at such a place soon arrive where the atlas is already.
"""

from typing import Any

import numpy as np
from scipy import sparse

from jaxscout._mixture.charts import Charts, joined, log_constant, used
from jaxscout._mixture.distribution import log_mixture, log_terms, place
from jaxscout._moves.chains import Parameters, first_tuning, placed
from jaxscout._moves.coordinates import Coordinates
from jaxscout._moves.sweep import sweep
from jaxscout._numerics.arrays import logsumexp
from jaxscout._numerics.backend import Steps, put
from jaxscout._plan.search import LEAST_SHARED, NOTABLE_LOG_MASS
from jaxscout._plan.sizes import SurveyPlan
from jaxscout._search.collecting import collect_peaks
from jaxscout._search.fitting import Landscape
from jaxscout._search.peaks import Peaks, Scouts
from jaxscout._search.survey import Survey
from jaxscout._symmetry.group import log_order
from jaxscout._tempering.bridging import works
from jaxscout.base import Numeric

# The mark of a peak that has yet to be tried.
_UNTRIED = -1
# The chains of a trial, at least, for each candidate and in all; and their steps.
_CHAINS_EACH, _LEAST_CHAINS, _NUM_STEPS = 2, 8, 12
# The particles that weigh a rough fit; and their stages, at first and if that leaves a doubt.
_NUM_WEIGHED, _STAGES = 16, (24, 72)


def _regions(rng: Any, density: Any, known: Parameters, ceiling: Numeric, candidates: Charts) -> np.ndarray:
    """A label for each of the `candidates`, which is 0 for those whose chains reach the `known` atlas."""
    count, num_known = int(candidates.num_used), int(known.charts.num_used)
    both = joined(used(known.charts), candidates)._replace(num_used=np.int32(num_known + count))
    origins = np.arange(max(_CHAINS_EACH * count, _LEAST_CHAINS)) % count
    parameters = Parameters(both, known.coordinates)
    chains = placed(rng, density, parameters, num_known + origins)
    tuning = first_tuning(chains.points.dtype)._replace(num_jumps=0, local_every=1)
    if both.is_low_rank:
        # A mean-field chart is far narrower than the ridge that it may lie on.
        tuning = tuning._replace(num_leapfrog_steps=4 * tuning.num_leapfrog_steps)
    draws = sweep(rng, density, parameters, tuning, chains, Steps(0, _NUM_STEPS, 1, True)).trace.chains
    points, logdensity = np.hstack(draws.points[:_NUM_STEPS]), draws.logdensity[:_NUM_STEPS].ravel()

    terms = log_terms(both, points)
    shares, log_known = np.nan_to_num(np.exp(terms - logsumexp(terms))), logsumexp(terms[:num_known])
    # Far from every chart, the likeliest may be a known one only for its tails.
    shares = np.vstack(
        [shares[:num_known].sum(axis=0) * (logdensity - log_known < ceiling), shares[num_known:]]
    )
    # Where chains find no density, as behind an overflow, there is no mode.
    shares[0, ~np.isfinite(logdensity)] = 1
    is_own = np.tile(origins, _NUM_STEPS) == np.arange(-1, count)[:, None]
    links = is_own @ shares.T > LEAST_SHARED * is_own.sum(axis=1, keepdims=True)
    return sparse.csgraph.connected_components(links, directed=False)[1][1:]


def _weighed(
    rng: Any, density: Any, coordinates: Coordinates, peaks: Peaks, slot: Any, num_stages: int
) -> Peaks:
    """With a mass by a short annealing, for a rough fit that is notable only by its slack."""
    charts = peaks.take(np.array([slot])).charts._replace(weights=np.ones(1))
    charts = charts._replace(degrees_of_freedom=np.asarray(1e4 * charts.means.size, charts.means.dtype))
    points = place(
        charts,
        np.zeros(_NUM_WEIGHED, int),
        rng.standard_normal((charts.means.size, _NUM_WEIGHED), charts.means.dtype),
    )[0]
    found = works(
        rng, density, Parameters(charts, coordinates), first_tuning(points.dtype), num_stages, points, True
    )
    if not np.isfinite(found).all():
        return peaks
    log_mass = found.mean() - log_constant(charts) + log_order(coordinates.symmetry)
    slack = min(found.var(), peaks.log_masses[slot] + peaks.slacks[slot] - log_mass)
    return peaks._replace(
        log_masses=put(peaks.log_masses, slot, log_mass), slacks=put(peaks.slacks, slot, max(slack, 0))
    )


def confirm(
    rng: Any,
    plan: SurveyPlan,
    density: Any,
    known: Parameters,
    ceiling: Numeric,
    survey: Survey,
    scouts: Scouts,
    wave: int,
) -> tuple[Survey, Peaks]:
    """Fit the `scouts`, and try each new peak that has mass against the `known` atlas, on the host.

    The atlas reaches a point if ``log p - log q`` there is below the `ceiling`. Returns the survey, and the
    peaks that stayed apart from the atlas.
    """
    coordinates, before = known.coordinates, survey.peaks
    points, heights = coordinates.folded(scouts.points, scouts.heights, density.periods)
    # A scout that stopped on its way is a candidate only where the density exceeds the atlas.
    heights = np.where(
        scouts.is_converged | (heights - log_mixture(known.charts, points) > ceiling), heights, -np.inf
    )
    landscape = Landscape(coordinates.density(density), coordinates)
    with density.meter.sparing(0.3):
        peaks = collect_peaks(
            plan, landscape, before, scouts._replace(points=points, heights=heights), _UNTRIED
        ).peaks
    for num_stages in _STAGES * (plan.rank is not None):
        is_doubtful = peaks.is_mode & (peaks.log_masses < peaks.log_masses.max() + NOTABLE_LOG_MASS)
        for slot in np.flatnonzero(is_doubtful & (peaks.found_in_wave == _UNTRIED)):
            peaks = _weighed(rng, density, coordinates, peaks, slot, num_stages)
    # A rough fit's slack must not make a mode of every slope.
    has_mass: Any = (
        np.where(peaks.is_summit, peaks.is_kept, peaks.is_notable) if plan.rank is None else peaks.is_mode
    )
    is_new = peaks.found_in_wave == _UNTRIED
    regions = np.zeros(len(is_new), int)
    if len(tried := np.flatnonzero(is_new & has_mass)):
        odds = peaks.log_masses[tried] - logsumexp(before.log_masses)
        weights = np.exp(odds.clip(NOTABLE_LOG_MASS, -NOTABLE_LOG_MASS))
        regions[tried] = _regions(
            rng, density, known, ceiling, peaks.take(tried).charts._replace(weights=weights)
        )

    # The heaviest summit of each new region stands for it, and has the finders of all.
    order = np.lexsort((-peaks.log_masses, ~peaks.is_summit))
    is_leader = np.isin(np.arange(len(regions)), order[np.unique(regions[order], return_index=True)[1]]) & (
        regions > 0
    )
    peaks = peaks._replace(
        found_in_wave=np.where(is_new, wave * is_leader, peaks.found_in_wave).astype(np.int32),
        num_finders=np.where(
            is_leader, np.bincount(regions, peaks.num_finders)[regions], peaks.num_finders
        ).astype(np.int32),
    )
    # A summit within a known mode may still show the report where that mode has a valley.
    is_refuted = is_new & has_mass & (regions == 0) & ~(peaks.is_summit & (plan.rank is None))
    is_listed = ~is_refuted & ~(is_new & ~has_mass & peaks.is_kept)
    survey = survey.with_modes(peaks.take(np.flatnonzero(is_listed)), np.sum(is_leader & peaks.is_mode))
    return survey, peaks.take(np.flatnonzero(regions > 0))
