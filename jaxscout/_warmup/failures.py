"""Where a solver raises or stalls: keeping the search away from there, and making sure that no mass is."""

from typing import Any, NamedTuple

import numpy as np

from jaxscout._density.host import HostDensity
from jaxscout._density.meter import Sightings, Stall, describe
from jaxscout._density.prior import Prior
from jaxscout._mixture.charts import Charts
from jaxscout._mixture.distribution import NUM_EXTRA_UNIFORMS, draw, log_terms, whiten_in_chosen
from jaxscout._numerics.arrays import finite_or_zero
from jaxscout._numerics.noise import noise
from jaxscout._plan.checks import STALL_FACTOR
from jaxscout._plan.search import CLEAR_DIFFERENCE
from jaxscout._tempering.path import Logistic
from jaxscout._warmup.rounds import Charting
from jaxscout._warmup.state import Context, Warmup, first_warmup
from jaxscout.base import Numeric

_DISTANCES = 2.0 ** np.arange(-3, 10)
# The search stays where loops take no more than this share of the iterations that a chain's proposal may.
_SEARCH_SHARE = 1 / 8
# Points that are tried to find failures, and bisections toward each.
_NUM_TRIED, _HALVINGS = 128, 8
AUDIT_EVALUATIONS = 20 * (_HALVINGS + 2) + _NUM_TRIED


def _fails(density: HostDensity, points: Numeric) -> tuple[bool, np.ndarray]:
    before = density.meter.num_failures
    values = density.values_and_scores(points)[0] if density.has_scores else density.values(points)
    return density.meter.num_failures > before, values


def probe_reach(density: HostDensity, homes: np.ndarray) -> np.ndarray:
    """A box (2, d): how far each axis leads from the start before the density fails for good.

    A mode may lie behind a place that fails, so an axis is still tried at every other step beyond one.
    """
    meter, home = density.meter, homes[:, 0]
    rays = np.concatenate([-np.eye(len(home)), np.eye(len(home))], axis=1).astype(home.dtype)
    reach, most = np.full(rays.shape[1], np.inf), meter.max_iterations
    meter.update(max_iterations=int(most * _SEARCH_SHARE))
    for number, distance in enumerate(_DISTANCES.astype(home.dtype)):
        if len(tried := np.flatnonzero((reach == np.inf) | (number % 2 == 0))):
            is_out, values = _failing(density, home[:, None] + distance * rays[:, tried])
            is_shut = is_out | ((reach[tried] < np.inf) & np.isnan(values))
            reach[tried] = np.where(is_shut, np.minimum(reach[tried], distance / 2), np.inf)
    meter.update(max_iterations=most)
    below, above = reach.reshape(2, -1)
    return np.stack([homes.min(axis=1) - below, homes.max(axis=1) + above])


class Edges(NamedTuple):
    """Where lines from the charts' centres enter the region that fails. `outside` (d, n) are just within it.

    `heights` are the log density just before, and `rises` its slope there, times the length of the line.
    """

    outside: np.ndarray
    heights: np.ndarray
    rises: Numeric
    centre_heights: np.ndarray


def _failing(density: HostDensity, points: Numeric) -> tuple[np.ndarray, np.ndarray]:
    """Which points fail, and the log density at the others."""
    has_failed, values = _fails(density, points)
    return has_failed & np.isnan(values), values


def trace_edges(density: HostDensity, charts: Charts, points: Numeric) -> Edges:
    """Bisect from the nearest chart toward each of the points (d, n) that does fail."""
    points = points[:, _failing(density, points)[0]]
    if not points.size:
        return Edges(points, *np.zeros((3, 0)))
    nearest = log_terms(charts, points).argmax(axis=0)
    centres = charts.means[nearest].T
    # A point may be millions of widths away, so it is the log of the distance that is halved.
    first = 0.1 / np.maximum(np.linalg.norm(whiten_in_chosen(charts, nearest, points), axis=0), 1)
    lines = charts.wrap_columns(points - centres)
    heights = centre_heights = _failing(density, centres)[1]
    near, far, slopes = np.zeros_like(heights), np.ones_like(heights), np.zeros_like(heights)
    for _ in range(_HALVINGS):
        middle = np.sqrt(np.maximum(near, first) * far)
        is_out, values = _failing(density, centres + middle * lines)
        slopes = np.where(is_out, slopes, (values - heights) / (middle - near))
        near, far = np.where(is_out, near, middle), np.where(is_out, middle, far)
        heights = np.where(is_out, heights, values)
    return Edges(centres + far * lines, heights, finite_or_zero(slopes * near), centre_heights)


def failing_share(density: HostDensity, prior: Prior | None) -> float:
    """Of the prior, or of the box of `bounds`. With neither, nothing says where mass should be expected."""
    if prior is None or not prior.is_known.any():
        return 0.0
    drawn: Numeric = np.random.default_rng(0).random((len(prior.centre), _NUM_TRIED))
    points: Numeric = Logistic(prior.centre, prior.scale, density.periods).draw(drawn)
    if prior.draws is not None:
        points = prior.draws[:, :_NUM_TRIED]
    points = np.where(prior.is_known[:, None], points, density.meter.seen.highest_point[:, None])
    return float(_failing(density, points)[0].mean())


def failure_near_mass(rng: Any, density: HostDensity, charting: Charting) -> Numeric | None:
    """A point that fails, beside one where the density is high enough to matter. The meter has its error."""
    charts, chains = charting.charts, charting.chains
    tried = draw(
        charts,
        *noise(rng, len(chains.points), NUM_EXTRA_UNIFORMS, (_NUM_TRIED,), chains.points.dtype),
    )[0]
    tried = tried[:, _failing(density, tried)[0]]
    if not tried.size:
        return None
    likeliest = log_terms(charts, tried).max(axis=0)
    edges = trace_edges(density, charts, tried[:, likeliest >= np.quantile(likeliest, 0.75)])
    # An edge this far below the lowest chain cuts off too little mass for a run to show.
    is_near = edges.heights > np.quantile(chains.logdensity, 0.01) - CLEAR_DIFFERENCE / 2
    return next((point for point in edges.outside.T[is_near] if _fails(density, point[:, None])[0]), None)


def begin(context: Context) -> Warmup:
    """A black box fails point by point, at no cost to the others, so only traced code is fenced in."""
    evaluator, meter = context.host.evaluator, context.meter
    if evaluator.cost.is_fragile and evaluator.traced is not None:
        with meter.within(context.budget.cap / 10):
            meter.update(reach=probe_reach(context.host, context.problem.starts.T))
    return first_warmup(context)


def audit_failures(context: Context, warmup: Warmup) -> Warmup:
    """Points that failed were rejected, which is right only if they hold no mass."""
    meter = context.meter
    point = failure_near_mass(context.rng, context.density, warmup.atlas)
    if point is None or (error := meter.error) is None:
        return warmup._replace(num_audited=meter.num_failures)
    if isinstance(error, Stall) and meter.max_iterations * STALL_FACTOR**2 < 2**31:
        # The solver is just slower there than at the start: begin again, with more patience.
        meter.update(
            max_iterations=meter.max_iterations * STALL_FACTOR, reach=None, seen=Sightings(*meter.seen[:2])
        )
        return first_warmup(context)
    point = context.coordinates.leave(point[:, None])[0][:, 0]
    raise RuntimeError(
        f"The log density fails at {context.problem.describe(point)}, with {describe(error)}. The posterior"
        " has mass there, so the draws would be wrong without it. Mend the density or give its solver"
        " more steps; or, to exclude that region, return -inf there or narrow `bounds`."
    ) from error
