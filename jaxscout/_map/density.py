"""A density, a prior and charts, seen through a reparameterisation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxscout._density.host import Density
from jaxscout._density.prior import Prior, prior_of_draws
from jaxscout._map.layers import Reparameterisation
from jaxscout._mixture.charts import Charts, set_chart
from jaxscout._numerics.factors import diagonal_factor, log_determinant, rank_of
from jaxscout.base import Array, Numeric

# In a chart's widths: short enough for a derivative.
_STEP = 0.05
# Random directions that measure a low-rank chart's diagonal.
_NUM_DIRECTIONS = 64
# The standard deviation of a map's log Jacobian. The density's peak is about so many of the hubs' own away.
_NECK = 2.5


class _Mapped(NamedTuple):
    """``log p(x(y)) + log |det dx/dy|``. In all else it is the density itself."""

    density: Any
    reparameterisation: Reparameterisation

    def __getattr__(self, name: str) -> Any:
        return getattr(self.density, name)

    def values(self, points: Numeric) -> Array:
        points, log_jacobian, _ = self.reparameterisation.forward(points)
        return self.density.values(points) + log_jacobian

    def values_and_scores(self, points: Numeric, wanted: Any = None) -> tuple[Array, Array]:
        points, log_jacobian, pull_back = self.reparameterisation.forward(points)
        values, scores = self.density.values_and_scores(points, wanted)
        return values + log_jacobian, pull_back(scores)


def mapped(density: Density, reparameterisation: Reparameterisation) -> Any:
    return _Mapped(density, reparameterisation) if reparameterisation.layers else density


def opens_a_neck(reparameterisation: Reparameterisation, points: np.ndarray) -> bool:
    """Whether the volume that it takes out varies so much, over these mapped draws (d, n), that the density's
    own peak lies far from its mass. Only then does a search need the map.
    """
    return len(reparameterisation.hubs) > 0 and bool(reparameterisation.forward(points)[1].std() > _NECK)


def mapped_prior(
    prior: Prior | None, reparameterisation: Reparameterisation, start: np.ndarray, has_neck: bool
) -> Prior | None:
    """A coordinate that the map changes gets the centre and the scale of the prior's draws there.

    In a neck, the latent variables are about standard normal whatever the hubs do, so a search need only
    range over those.
    """
    if not reparameterisation.layers or (prior is None and not has_neck):
        return prior
    centre, scale, is_known, draws = prior or Prior(start, np.ones_like(start), np.zeros(len(start), bool))
    quantiles = np.random.default_rng(0).logistic(size=(len(start), _NUM_DIRECTIONS)).astype(start.dtype)
    outer = np.where(
        is_known[:, None],
        centre[:, None] + scale[:, None] * quantiles if draws is None else draws,
        start[:, None],
    )
    inner = np.nan_to_num(reparameterisation.inverse(outer), posinf=0, neginf=0)
    fitted, is_changed = prior_of_draws(inner), np.any(inner != outer, axis=1)
    centre, scale = (
        np.where(is_changed, fitted.centre, centre),
        np.where(is_changed & fitted.is_known, fitted.scale, scale),
    )
    is_latent = np.isin(np.arange(len(start)), reparameterisation.latents) & has_neck
    return Prior(
        np.where(is_latent, 0, centre),
        np.where(is_latent, 1, scale),
        is_known | is_latent,
        None if draws is None else inner,
    )


def linearised(charts: Charts, move: Callable[[np.ndarray], np.ndarray]) -> Charts:
    """Each chart through the map's tangent at its mean. A low-rank one keeps only its diagonal."""
    rank, dim, dtype = rank_of(charts.choleskys), charts.means.shape[1], charts.means.dtype
    if rank is None:
        directions = np.eye(dim, dtype=dtype)
    else:
        directions = np.random.default_rng(0).choice(np.array([-1, 1], dtype), (dim, _NUM_DIRECTIONS))
    for slot in range(int(charts.num_used)):
        mean, steps = charts.means[slot][:, None], _STEP * (charts.choleskys[slot] @ directions)
        centre = move(mean)
        root = (move(mean + steps) - centre) / _STEP
        if rank is None:
            upper = np.asarray(np.linalg.qr(root.T, mode="r"))
            factor = upper.T * np.sign(np.diag(upper))
        else:
            factor = diagonal_factor(np.sqrt(np.mean(root**2, axis=1)), rank)
        # Deep in a neck, rounding hides the tangent.
        is_sound = np.isfinite(root).all() and np.isfinite(log_determinant(factor))
        if np.isfinite(centre).all():
            charts = set_chart(charts, slot, centre[:, 0], factor if is_sound else charts.choleskys[slot])
    return charts
