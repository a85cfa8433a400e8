"""The survey and the fit on their own, for those who assemble a warm-up themselves."""

import jax.numpy as jnp

from jaxscout import _checks
from jaxscout.adaptation import _fit
from jaxscout.adaptation._atlas import SEARCH_RADIUS, budget, survey_peaks
from jaxscout.adaptation._rounds import peak_charts
from jaxscout.base import Array, LogDensityFn, Numeric, PyTree
from jaxscout.kernels._batch_density import batch_density
from jaxscout.kernels._charts import Atlas, log_mixture, prepare


def survey_atlas(
    rng_key: Array,
    logdensity_fn: LogDensityFn,
    position: PyTree,
    *,
    search_radius: Numeric = SEARCH_RADIUS,
    effort: float = 1.0,
) -> Atlas:
    """Search for peaks, and give each one chart, weighted by a rough estimate of its mass. Pure.

    The options are those of `atlas_adaptation`. Charts come heaviest first; the spare ones have weight 0.
    """
    _checks.positive(search_radius=search_radius)
    density, flat, _ = batch_density(logdensity_fn, position)
    radius = jnp.asarray(search_radius, flat.dtype)
    return peak_charts(survey_peaks(rng_key, density, flat[:, None], radius, budget(flat.size, effort))).atlas


def fit_atlas(atlas: Atlas, points: Array, logdensity: Array) -> Atlas:
    """Improve an atlas by a few steps of expectation-maximisation. Pure; call it again to go further.

    `points` (n, d) are flattened draws from the target, chain after chain, and `logdensity` (n,) is the
    target's at each. The number of charts stays as it is.
    """
    points, logdensity = jnp.asarray(points), jnp.asarray(logdensity)
    dim = jnp.shape(atlas.means)[-1]
    if logdensity.ndim != 1 or points.shape != (len(logdensity), dim):
        raise ValueError(
            f"`points` must have shape (n, {dim}) and `logdensity` shape (n,); "
            f"got {points.shape} and {logdensity.shape}."
        )
    columns = points.T.astype(jnp.result_type(points, 0.0))
    charts = prepare(atlas, columns.dtype)
    fit = _fit.refit(charts, columns, logdensity.astype(columns.dtype), log_mixture(charts, columns))
    return fit.charts.atlas
