"""Keeping one chart to a mode, where charts are metrics. Two would part its draws, and trap the chains."""

from jaxscout._atlas.charts import Charts, take
from jaxscout._atlas.mixture import log_terms
from jaxscout._numerics.arrays import matmul
from jaxscout._numerics.backend import fori_loop, put, xp
from jaxscout.base import Array, Numeric

# In the sum of two groups' standard deviations. Local moves cross a smaller gap with ease.
_APART = 2.0


def without_twins(charts: Charts, points: Numeric, logdensity: Numeric) -> Charts:
    """Drop each chart whose draws mingle with an earlier one's, both along the gap and in height.

    The charts must be older than the draws: in many dimensions, any two groups part along their own gap.
    """
    labels, slots = log_terms(charts, points).argmax(axis=0), xp.arange(len(charts.weights))

    def drop(pair: Numeric, weights: Numeric) -> Array:
        first, second = divmod(pair, charts.num_used)
        whitener, gap = charts.whiteners[first], charts.offsets(first, charts.means[second][:, None])[:, 0]
        normal = matmul(whitener.T, matmul(whitener, gap[:, None]))[:, 0]
        along = matmul(normal, charts.wrap_columns(charts.offsets(first, points) - gap[:, None] / 2))
        views, centres, spreads = xp.stack([along, logdensity]), [], []
        for is_own in (labels == first, labels == second):
            centres.append(xp.sum(views * is_own, axis=1) / is_own.sum())
            spreads.append(
                xp.sqrt(xp.sum((views - centres[-1][:, None]) ** 2 * is_own, axis=1) / is_own.sum())
            )
        is_twin = xp.all(xp.abs(centres[0] - centres[1]) < _APART * (spreads[0] + spreads[1]))
        return put(weights, xp.where(is_twin & (first < second), second, len(weights)), 0)

    weights = fori_loop(charts.num_used**2, drop, charts.weights)
    is_kept = (weights > 0) & (slots < charts.num_used)
    charts = charts._replace(weights=weights / weights.sum(), num_used=is_kept.sum(dtype=xp.int32))
    return take(charts, xp.argsort(~is_kept, stable=True))
