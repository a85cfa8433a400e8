"""A wave of multi-start optimisation: from around the user's start, around and between peaks, and a prior."""

from typing import Any, NamedTuple

import numpy as np

from jaxscout._density.host import Density
from jaxscout._density.prior import Prior
from jaxscout._mixture.distribution import search
from jaxscout._numerics.arrays import matmul
from jaxscout._numerics.backend import put, xp
from jaxscout._numerics.factors import variances
from jaxscout._numerics.lbfgs import climb
from jaxscout._numerics.noise import fold, noise, uniforms
from jaxscout._plan.search import (
    KEPT_LOG_MASS,
    SEARCH_RADIUS,
    SHARE_FROM_PRIOR,
    SPREADS_AROUND_PEAK,
    SPREADS_AROUND_START,
    TRIES_PER_START,
)
from jaxscout._plan.sizes import ROOMY_DIM, SurveyPlan
from jaxscout._search.peaks import Peaks, Scouts
from jaxscout._search.prospecting import prospect
from jaxscout._tempering.path import Logistic
from jaxscout.base import Array, Numeric

# Scouts take these kinds of start in turn, so that any share of a wave has them all.
_KINDS = np.array(["start", "start", "peak", "between", "between", "beyond", "prospect", "prospect"])


class SearchArea(NamedTuple):
    """Where scouts begin: the user's `starts` (d, h), how far from them, and any prior."""

    starts: Numeric
    radius: Numeric
    prior: Prior | None = None


class Starts(NamedTuple):
    """Each scout's start, a point of the support to back off toward, and the peak there or -1."""

    points: Numeric
    fallbacks: Numeric
    origins: Numeric


class Wave(NamedTuple):
    """It `is_infinite` if a start near the user's met +inf.

    At the `least_height`, even far more than the whole region searched would weigh nothing.
    """

    scouts: Scouts
    num_evaluations: Numeric
    is_infinite: Numeric
    least_height: Numeric

    @property
    def candidates(self) -> Scouts:
        heights = self.scouts.heights
        return self.scouts._replace(heights=xp.where(heights > self.least_height, heights, -xp.inf))


def _scattered(rng_key: Any, peaks: Peaks, area: SearchArea, count: int, is_first: Numeric) -> Starts:
    """The first wave keeps near the user's starts, but looks beyond them too, since it may be the last."""
    (starts, radius, _), widths = area, peaks.widths
    normals, (reach, along, first_pick, second_pick) = noise(rng_key, len(starts), 4, (count,), starts.dtype)
    kinds, lanes, means = np.resize(_KINDS, count), np.arange(count), peaks.charts.means
    home = starts[:, (lanes // len(_KINDS)) % starts.shape[1]]

    ranks = xp.cumsum(peaks.is_notable)
    first, second = search(ranks, peaks.charts.num_used, xp.stack([first_pick, second_pick]) * ranks[-1])
    peak, spreads = means[first].T, variances(peaks.charts.choleskys)
    extents = xp.where(peaks.is_notable[:, None], (means - starts[:, 0]) ** 2 + spreads, 0)
    extent = xp.sqrt(matmul(peaks.notable_shares, extents))[:, None]

    # Around the start, at many scales: in the target's own widths, and in the user's units.
    is_home = (kinds == "start") | (is_first & ~np.isin(kinds, ["beyond", "prospect"]))
    home_spread = SPREADS_AROUND_START**reach * xp.where(
        lanes % 2 == 0, widths[:, None] * (radius / SEARCH_RADIUS), radius / SPREADS_AROUND_START
    )
    # Around a peak; along the line to another peak; or beyond the start, where known peaks are weakest.
    is_around, is_between = kinds == "peak", kinds == "between"
    far_end = xp.where(is_between, means[second].T, home)
    # A line runs a whole gap past either peak, since modes often repeat, or up to 1.5 gaps past the start.
    centre = peak + xp.where(is_around, 0, xp.where(is_between, 3 * along - 1, 1 + 1.5 * along)) * (
        far_end - peak
    )
    # From two of a peak's widths, which just clears it; or from a small share of all the peaks' extent.
    peak_spread = SPREADS_AROUND_PEAK**reach * xp.where(
        is_around, 2 * xp.sqrt(spreads)[first].T, 0.1 * extent
    )

    # Modes often differ in a few coordinates, so around a peak anything from one to all of them move.
    sizes = xp.abs(normals)
    normals *= is_home | ~is_around | (sizes >= (2 * along - 1) * sizes.max(axis=0))

    points = xp.where(is_home, home, centre) + xp.where(is_home, home_spread, peak_spread) * normals
    # The start's own fit may have left a narrow peak for a wide one, so one scout climbs from the very point.
    return Starts(
        xp.where(is_first & (lanes == 0), home, points).astype(starts.dtype),
        xp.where(is_home, home, peaks.locations[first].T),
        xp.where(~is_home & (is_around | is_between), first, -1),
    )


def highest_of(density: Density, tries: Numeric) -> Array:
    """The best of each lane's `tries` (d, try, n). A try costs one evaluation, and a climb dozens."""
    heights = density.values(tries.reshape(len(tries), -1)).reshape(tries.shape[1:])
    return tries[
        :, xp.argmax(xp.where(xp.isfinite(heights), heights, -xp.inf), axis=0), np.arange(tries.shape[2])
    ]


def _on_spheres(rng_key: Any, density: Density, peaks: Peaks, count: int) -> Array:
    """Each is the best of some places that are equally far from the heaviest peak, in its own widths."""
    charts, dim = peaks.charts, peaks.locations.shape[1]
    normals, (reach,) = noise(rng_key, dim, 1, (TRIES_PER_START, count), charts.means.dtype)
    whitened = SPREADS_AROUND_PEAK ** reach[0] * normals / xp.linalg.norm(normals, axis=0)
    offsets = matmul(charts.choleskys[peaks.heaviest], whitened.reshape(dim, -1)).reshape(normals.shape)
    return highest_of(density, charts.means[peaks.heaviest][:, None, None] + offsets)


def _from_prior(rng_key: Any, density: Density, prior: Prior, scattered: Numeric) -> Array:
    """Draws, and as many that are each the best of several. `scattered` fills in any open coordinate."""
    (dim, count), half = scattered.shape, scattered.shape[1] // 2
    drawn = uniforms(rng_key, (dim + 1, count + half * (TRIES_PER_START - 1)), scattered.dtype)
    points = Logistic(prior.centre, prior.scale, density.periods).draw(drawn[:dim])
    if prior.draws is not None:
        # The prior's own draws keep its shape; the fitted logistic gives the tries their variety.
        picks = xp.minimum((drawn[dim, :count] * prior.draws.shape[1]).astype(int), prior.draws.shape[1] - 1)
        points = put(points, (slice(None), slice(count)), prior.draws[:, picks])
    plain, tries = points[:, : count - half], points[:, count - half :].reshape(dim, TRIES_PER_START, half)
    tries = xp.where(prior.is_known[:, None, None], tries, scattered[:, None, count - half :])
    plain = xp.where(prior.is_known[:, None], plain, scattered[:, : count - half])
    return xp.concatenate([plain, highest_of(density, tries)], axis=1)


def climb_from(plan: SurveyPlan, density: Density, peaks: Peaks, starts: Starts) -> Wave:
    """In the metric of the heaviest peak. That may be a false one, so some keep to the user's units."""
    metric = peaks.charts.choleskys[peaks.heaviest]
    end, count = climb(
        density,
        starts.fallbacks,
        starts.points,
        metric,
        plan.max_climb_iterations,
        plan.least_climbing,
        is_plain=(np.arange(len(starts.origins)) % 2 == 1) & (starts.origins < 0),
    )
    # Far out, in the user's units or in the target's widths, +inf is more likely an overflow than a fault.
    units = xp.minimum(xp.sqrt(variances(metric))[:, None], 1)
    is_near = xp.max(xp.abs(starts.points - starts.fallbacks) / units, axis=0) < SEARCH_RADIUS / 10
    scouts = Scouts(peaks.charts.wrap_columns(end.points), end.heights, end.is_converged, starts.origins)
    log_volume = xp.log(100 * (xp.ptp(starts.points, axis=1) + peaks.widths)).sum()
    least_height = peaks.log_masses.max() + KEPT_LOG_MASS - xp.nan_to_num(log_volume, nan=xp.inf)
    return Wave(scouts, count, xp.any(end.is_infinite & is_near), least_height)


def send_wave(
    rng_key: Any, plan: SurveyPlan, density: Density, peaks: Peaks, area: SearchArea, is_first: Numeric
) -> Wave:
    """Place the plan's scouts, and let each climb."""
    count, num_tries = plan.num_scouts, 0
    points, fallbacks, origins = _scattered(fold(rng_key, 0), peaks, area, count, is_first)
    num_own = count if area.prior is None else count - int(SHARE_FROM_PRIOR * count)
    if area.prior is not None:
        drawn = _from_prior(fold(rng_key, 1), density, area.prior, points[:, num_own:])
        points, origins = put(points, np.s_[:, num_own:], drawn), put(origins, np.s_[num_own:], -1)
        num_tries = (count - num_own) // 2 * TRIES_PER_START
    lanes = np.flatnonzero(np.resize(_KINDS, num_own) == "prospect")
    if len(lanes) and len(points) <= ROOMY_DIM:
        points = put(points, np.s_[:, lanes], _on_spheres(fold(rng_key, 2), density, peaks, len(lanes)))
        num_tries += TRIES_PER_START * len(lanes)
    elif len(lanes) and plan.seeks_small_basins:
        places, is_found, tries = prospect(
            fold(rng_key, 2), plan, density, peaks, area.starts[:, :1], len(lanes)
        )
        points, num_tries = (
            put(points, np.s_[:, lanes], xp.where(is_found, places, points[:, lanes])),
            num_tries + tries,
        )
    wave = climb_from(plan, density, peaks, Starts(points, fallbacks, origins))
    return wave._replace(num_evaluations=wave.num_evaluations + num_tries)
