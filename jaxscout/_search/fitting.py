"""The variational Gaussian around a point, the peak that it shows, and whether a valley parts two.

Distance cannot tell this, least of all in many dimensions.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxscout._density.host import Density
from jaxscout._mixture.charts import Charts
from jaxscout._mixture.distribution import squares_in_all
from jaxscout._moves.coordinates import Coordinates
from jaxscout._numerics.arrays import matmul, select, wrap
from jaxscout._numerics.backend import xp
from jaxscout._numerics.factors import inverse, leading_scales, log_determinant
from jaxscout._plan.search import CLEAR_DIFFERENCE, TOP_SQUARED
from jaxscout._plan.sizes import LANES, SurveyPlan
from jaxscout._search.full_rank import GaussianFit, fit_full_rank, refine
from jaxscout._search.mean_field import antithetic_signs, fit_mean_field
from jaxscout._symmetry.group import log_order
from jaxscout.base import Array, Numeric

_NUM_STATIONS, _NUM_PAIRS = 7, 8
# Shares of the way. The first are short, so that they do not step over the valley around a narrow peak.
_ASCENT = np.array([0, 1 / 64, 1 / 16, *np.arange(1, 8) / 8])


class Summit(NamedTuple):
    """Where a fit's peak is. One that is no summit lies on a slope, where its scout and its fit stalled."""

    location: Array
    height: Array
    is_summit: Array


def summit_of(fit: GaussianFit, point: Numeric, is_converged: Numeric, periods: Numeric | None) -> Summit:
    """For a fit that began at a scout's `point`."""
    square = xp.sum(matmul(inverse(fit.cholesky), wrap(point - fit.mean, periods)[:, None]) ** 2)
    # A scout that the fit has left behind, or that towers over it, was not on this peak.
    is_on_peak = (
        is_converged & (square < TOP_SQUARED + len(point)) & (fit.height < fit.top + CLEAR_DIFFERENCE)
    )
    location, height = select(
        is_on_peak | ~xp.isfinite(fit.height_at_mean), (point, fit.height), (fit.mean, fit.height_at_mean)
    )
    return Summit(location, xp.minimum(height, fit.top + CLEAR_DIFFERENCE), fit.is_stationary | is_on_peak)


def fit_gaussian(plan: SurveyPlan, density: Density, point: Numeric, inflation: Numeric = 1.0) -> GaussianFit:
    """A full-rank iteration costs in proportion to the dimension, so a mean-field fit may go first."""
    inflation = xp.asarray(inflation, point.dtype)
    if not plan.begins_mean_field:
        return fit_full_rank(plan, density, point, inflation)
    rough = fit_mean_field(plan, density, point, inflation)
    if plan.rank is not None:
        return rough
    return refine(
        plan, density, rough.mean, xp.diag(rough.cholesky.scales), rough.height, rough.num_evaluations
    )


class Landscape(NamedTuple):
    """What a search sees: the `density` in the sampler's `coordinates`.

    Under a symmetry, which only the host finds, a fit is to the copy that stands for all, and has their mass.
    """

    density: Any
    coordinates: Coordinates = Coordinates()

    def with_copies(self, fit: GaussianFit) -> GaussianFit:
        """Copies that overlap count in part."""
        if (symmetry := self.coordinates.symmetry) is None:
            return fit
        normals = np.random.default_rng(0).standard_normal((len(fit.mean), LANES)).astype(fit.mean.dtype)
        is_own = self.coordinates.allows(fit.mean[:, None] + fit.cholesky @ normals, self.density.periods)
        return fit._replace(
            log_mass=fit.log_mass + log_order(symmetry) + math.log((is_own.sum() + 0.5) / (LANES + 0.5))
        )

    def fit(self, plan: SurveyPlan, point: Numeric, inflation: Numeric = 1.0) -> GaussianFit:
        fit, periods = fit_gaussian(plan, self.density, point, inflation), self.density.periods
        if (
            self.coordinates.symmetry is not None
            and not self.coordinates.allows(fit.mean[:, None], periods)[0]
        ):
            copy = self.coordinates.folded(fit.mean[:, None], fit.height[None], periods)[0]
            fit = fit_gaussian(plan, self.density, copy[:, 0], inflation)
        return self.with_copies(fit)

    def refit(self, plan: SurveyPlan, mean: Numeric, cholesky: Numeric) -> GaussianFit:
        """From a Gaussian that is nearly right already."""
        if plan.rank is not None:
            return self.with_copies(fit_mean_field(plan, self.density, mean, 1.0))
        fit = refine(plan, self.density, mean, cholesky, xp.zeros((), mean.dtype), 0)
        return self.with_copies(fit._replace(height=fit.height_at_mean))


def twin_of(plan: SurveyPlan, density: Density, charts: Charts, fit: GaussianFit) -> tuple[Array, Array]:
    """The chart that is likeliest to describe the same peak as a fit, and whether it does."""
    squares, dim = squares_in_all(charts, fit.mean), len(fit.mean)
    if plan.rank is not None:
        twin = xp.argmin(squares)
        depth = valley_depth(density, (fit.mean, charts.means[twin]), (fit.cholesky, charts.choleskys[twin]))
        return twin, xp.isfinite(squares[twin]) & (depth < CLEAR_DIFFERENCE)
    # Two fits of one peak differ a little along every axis, so the allowance grows with the dimension.
    is_alike = xp.abs(charts.log_volumes - log_determinant(fit.cholesky)) < 0.5 + dim / 4
    twin = xp.argmin(xp.where(is_alike, squares, xp.inf))
    return twin, is_alike[twin] & (squares[twin] < 1 + dim / 4)


def rises_toward(density: Density, points: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """Whether the density rises all along the line from each of the `points` (d, n) to the `peak`."""
    path = points[..., None] + wrap(peak - points.T, density.periods).T[..., None] * _ASCENT
    heights = density.values(path.reshape(len(peak), -1).astype(points.dtype)).reshape(path.shape[1:])
    return np.all(heights[:, 1:] > heights[:, :-1], axis=1)


def valley_depth(density: Density, means: tuple[Numeric, Numeric], choleskys: tuple[Any, Any]) -> Array:
    """Between two Gaussians, how far ``E_q[log p] + log det L`` falls below its value at the lower end.

    The path moves the mean in a line and each width geometrically, so it follows a funnel, along which the
    density itself changes by many nats.
    """
    (start, end), dim = means, len(means[0])
    signs, shares = antithetic_signs(dim, _NUM_PAIRS), np.linspace(0, 1, _NUM_STATIONS + 2, dtype=start.dtype)
    # Each factor is its conditional widths times a shear, which has no volume.
    widths = [leading_scales(cholesky)[:, None] for cholesky in choleskys]
    first, last = (matmul(cholesky, signs) / width for cholesky, width in zip(choleskys, widths, strict=True))
    scales = widths[0] ** (1 - shares) * widths[1] ** shares
    offsets = scales[..., None] * (first[:, None] + (last - first)[:, None] * shares[:, None])
    centres = start[:, None] + wrap(end - start, density.periods)[:, None] * shares
    values = density.values((centres[..., None] + offsets).reshape(dim, -1))
    bounds = values.reshape(len(shares), -1).mean(axis=1) + xp.log(scales).sum(axis=0)
    bounds = xp.where(xp.isfinite(bounds), bounds, -xp.inf)
    lowest = bounds[1:-1].min()
    return xp.where(xp.isfinite(lowest), xp.minimum(bounds[0], bounds[-1]) - lowest, xp.inf)
