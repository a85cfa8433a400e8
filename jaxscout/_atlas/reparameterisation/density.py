"""A density seen through a reparameterisation."""

from typing import Any, NamedTuple

import numpy as np

from jaxscout._atlas.reparameterisation.layers import Reparameterisation
from jaxscout._density.host import Density
from jaxscout._density.prior import Prior, prior_of_draws
from jaxscout.base import Array, Numeric


class _Mapped(NamedTuple):
    """``log p(x(y)) + log |det dx/dy|``. In all else it is the density itself."""

    density: Any
    reparameterisation: Reparameterisation

    def __getattr__(self, name: str) -> Any:
        return getattr(self.density, name)

    @property
    def traced(self) -> "_Mapped":
        return self._replace(density=self.density.traced)

    def for_many_values(self) -> "_Mapped":
        return self._replace(density=self.density.for_many_values())

    def values(self, points: Numeric) -> Array:
        points, log_jacobian, _ = self.reparameterisation.forward(points)
        return self.density.values(points) + log_jacobian

    def values_and_scores(self, points: Numeric, wanted: Any = None) -> tuple[Array, Array]:
        points, log_jacobian, pull_back = self.reparameterisation.forward(points)
        values, scores = self.density.values_and_scores(points, wanted)
        return values + log_jacobian, pull_back(scores)


def mapped(density: Density, reparameterisation: Reparameterisation) -> Any:
    return _Mapped(density, reparameterisation) if reparameterisation.layers else density


def mapped_prior(
    prior: Prior | None, reparameterisation: Reparameterisation, start: np.ndarray
) -> Prior | None:
    """Each child is about standard normal whatever its parents do, so a search need only range over those."""
    if not reparameterisation.layers:
        return prior
    is_child = np.isin(np.arange(len(start)), reparameterisation.children)
    centre, scale, is_known, draws = prior or Prior(start, np.ones_like(start), False)
    if draws is not None:
        draws = reparameterisation.inverse(np.where(is_known[:, None], draws, start[:, None]))
        draws = np.nan_to_num(draws, posinf=0, neginf=0)
        for layer in reparameterisation.base.layers:
            fitted, is_own = prior_of_draws(draws), np.isin(np.arange(len(start)), layer[0])
            centre, scale = (
                np.where(is_own, fitted.centre, centre),
                np.where(is_own & fitted.is_known, fitted.scale, scale),
            )
    return Prior(np.where(is_child, 0, centre), np.where(is_child, 1, scale), is_known | is_child, draws)
