"""The survey and the fit on their own, for those who assemble a warm-up themselves."""

import jax.numpy as jnp

from jaxscout._density.batching import batch_density
from jaxscout._mixture.charts import Atlas, prepare
from jaxscout._mixture.distribution import log_mixture
from jaxscout._mixture.em import refit
from jaxscout._numerics import validate
from jaxscout._plan.search import SEARCH_RADIUS
from jaxscout._plan.sizes import plan_atlas
from jaxscout._search.waves import SearchArea
from jaxscout._warmup.lockstep import traced_survey
from jaxscout.base import Array, LogDensityFn, Numeric, PyTree, standard_rules


@standard_rules()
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
    validate.positive(search_radius=search_radius)
    density, flat, _ = batch_density(logdensity_fn, position)
    plan = plan_atlas(flat.size, effort)
    survey = traced_survey(
        rng_key, plan, density, SearchArea(flat[:, None], jnp.asarray(search_radius, flat.dtype))
    )
    tails = jnp.asarray(plan.charting.tail_choices[-1], flat.dtype)
    return survey.peaks.as_charts()._replace(degrees_of_freedom=tails).atlas


@standard_rules()
def fit_atlas(atlas: Atlas, points: Array, logdensity: Array) -> Atlas:
    """Improve an atlas by a few steps of expectation-maximisation. Pure; call it again to go further.

    `points` (n, d) are flattened draws from the target, chain after chain, and `logdensity` (n,) is the
    target's at each. The number of charts stays as it is. The result is dense even for a `LowRankAtlas`,
    since it takes scores to fit one.
    """
    points, logdensity = jnp.asarray(points), jnp.asarray(logdensity)
    dim = jnp.shape(atlas.means)[-1]
    if logdensity.ndim != 1 or points.shape != (len(logdensity), dim):
        raise ValueError(
            f"`points` must have shape (n, {dim}) and `logdensity` shape (n,); "
            f"got {points.shape} and {logdensity.shape}."
        )
    columns = points.T.astype(jnp.result_type(points, 0.0))
    charts = prepare(
        Atlas(atlas.weights, atlas.means, atlas.choleskys, atlas.degrees_of_freedom), columns.dtype
    )
    fit = refit(
        plan_atlas(dim).charting,
        charts,
        columns,
        logdensity.astype(columns.dtype),
        log_mixture(charts, columns),
    )
    return fit.charts.atlas
