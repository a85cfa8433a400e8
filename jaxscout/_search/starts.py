"""The starts of a multi-start optimisation: around the user's start, around and between peaks, and from a
prior.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._atlas.mixture import search
from jaxscout._density.host import Density
from jaxscout._density.prior import Prior
from jaxscout._numerics.arrays import matmul
from jaxscout._numerics.backend import put, xp
from jaxscout._numerics.factors import variances
from jaxscout._numerics.noise import noise, uniforms
from jaxscout._plan.search import SEARCH_RADIUS, SPREADS_AROUND_PEAK, SPREADS_AROUND_START, TRIES_PER_START
from jaxscout._plan.sizes import LEAST_SCOUTS, SurveyPlan
from jaxscout._search.lbfgs import Climb, climb
from jaxscout._search.peaks import Peaks, Scouts
from jaxscout._tempering.path import Logistic
from jaxscout.base import Array, Numeric

# Scouts take these kinds of start in turn, so that any share of a wave has them all.
_KINDS = np.array(["start", "start", "peak", "between", "between", "beyond", "prospect", "prospect"])


class Starts(NamedTuple):
    """Each scout's start, a point of the support to back off toward, and the peak there or -1."""

    points: Numeric
    fallbacks: Numeric
    origins: Numeric


def _kinds(count: int, peaks: Peaks) -> np.ndarray:
    """Where copies surround the start, no direction leads away from the known peaks."""
    kinds = _KINDS[np.arange(count) % len(_KINDS)]
    return kinds if peaks.charts.symmetry is None else np.where(kinds == "prospect", "peak", kinds)


def prospecting_lanes(count: int, peaks: Peaks) -> np.ndarray:
    return np.flatnonzero(_kinds(count, peaks) == "prospect")


def scatter(
    rng_key: Any,
    peaks: Peaks,
    widths: Numeric,
    starts: Numeric,
    radius: Numeric,
    count: int,
    is_first: Numeric,
) -> Starts:
    """`starts` (d, h) are the user's, and `widths` the target's there.

    The first wave keeps closer to them.
    """
    normals, (reach, along, first_pick, second_pick) = noise(rng_key, len(starts), 4, (count,), starts.dtype)
    kinds, lanes, means = _kinds(count, peaks), np.arange(count), peaks.charts.means
    home = starts[:, (lanes // len(_KINDS)) % starts.shape[1]]

    ranks = xp.cumsum(peaks.is_notable)
    first, second = search(ranks, peaks.charts.num_used, xp.stack([first_pick, second_pick]) * ranks[-1])
    peak, spreads = means[first].T, variances(peaks.charts.choleskys)
    extents = xp.where(peaks.is_notable[:, None], (means - starts[:, 0]) ** 2 + spreads, 0)
    extent = xp.sqrt(matmul(peaks.notable_shares, extents))[:, None]

    # Around the start, at many scales: in the target's own widths, and in the user's units.
    is_home = (kinds == "start") | (is_first & (kinds != "prospect"))
    home_spread = SPREADS_AROUND_START**reach * xp.where(
        lanes % 2 == 0, widths[:, None] * (radius / SEARCH_RADIUS), radius / SPREADS_AROUND_START
    )
    # Around a peak; along the line to another peak; or beyond the start, where known peaks are weakest.
    is_around, is_between = kinds == "peak", kinds == "between"
    others = means[second].T
    if (symmetry := peaks.charts.symmetry) is not None:
        others = symmetry.apply(
            symmetry.random(uniforms(rng_key, (len(symmetry.levels), count), starts.dtype)), others
        )
    far_end = xp.where(is_between, others, home)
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


def from_prior(rng_key: Any, density: Density, prior: Prior, scattered: Numeric) -> Array:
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
    heights = density.values(tries.reshape(dim, -1)).reshape(TRIES_PER_START, half)
    best = tries[:, xp.argmax(xp.where(xp.isfinite(heights), heights, -xp.inf), axis=0), np.arange(half)]
    plain = xp.where(prior.is_known[:, None], plain, scattered[:, : count - half])
    return xp.concatenate([plain, best], axis=1)


def _climbed_on(plan: SurveyPlan, density: Density, metric: Numeric, end: Climb) -> Climb:
    """Successive halving, on the host: the highest of those that ran out of iterations get twice as many."""
    for level in (1, 2):
        highest = np.argsort(-np.nan_to_num(end.heights, nan=-np.inf))[
            : max(len(end.heights) // 4**level, LEAST_SCOUTS // 2)
        ]
        if len(
            lanes := highest[
                ~(end.is_converged | end.has_stalled)[highest] & np.isfinite(end.heights[highest])
            ]
        ):
            points = end.points[:, lanes]
            further = climb(
                density, points, points, metric, plan.max_climb_iterations * 2**level, plan.least_climbing
            )[0]
            is_higher = further.heights >= end.heights[lanes]
            end = jax.tree.map(
                lambda old, new, i=is_higher, at=lanes: put(old, (..., at[i]), new[..., i]), end, further
            )
    return end


def climb_from(
    plan: SurveyPlan, density: Density, peaks: Peaks, starts: Starts, only_lands: Numeric = False
) -> tuple[Scouts, Numeric, Numeric]:
    """In the metric of the heaviest peak. Also returns the evaluations, and whether a start met +inf."""
    metric = peaks.charts.choleskys[peaks.heaviest]
    iterations = xp.where(only_lands, 1, plan.max_climb_iterations)
    end, count = climb(density, starts.fallbacks, starts.points, metric, iterations, plan.least_climbing)
    if plan.climbs_on:
        end, count = _climbed_on(plan, density, metric, end), 0
    # Far out, in the user's units or in the target's widths, +inf is more likely an overflow than a fault.
    units = xp.minimum(xp.sqrt(variances(metric))[:, None], 1)
    is_near = xp.max(xp.abs(starts.points - starts.fallbacks) / units, axis=0) < SEARCH_RADIUS / 10
    scouts = Scouts(peaks.charts.wrap_columns(end.points), end.heights, end.is_converged, starts.origins)
    return scouts, count, xp.any(end.is_infinite & is_near)
