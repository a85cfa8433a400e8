"""Judging a map: by how near to a normal it brings draws that no fit has seen, for what it costs in time."""

from typing import NamedTuple

import numpy as np

from jaxscout._density.host import HostDensity
from jaxscout._map.conditional import Conditional
from jaxscout._map.density import mapped
from jaxscout._map.layers import Layer, Reparameterisation
from jaxscout._map.probing import Draws
from jaxscout._mixture.charts import Charts, blank_charts, set_chart
from jaxscout._mixture.distribution import log_mixture, whiten
from jaxscout._mixture.fisher import refit_to_scores
from jaxscout._numerics.factors import diagonal_factor
from jaxscout._plan.budget import CHEAP_OPERATIONS
from jaxscout._plan.charting import FIT_ITERATIONS
from jaxscout._plan.reparameterisation import VISIBLE_GAIN
from jaxscout._plan.sizes import DENSE_DIM, LOW_RANK

# In operations: what a coordinate costs each evaluation anyway, and what an entry of a layer adds.
_COORDINATE_OPERATIONS, _ENTRY_OPERATIONS = 160, 10


def normal_fit(draws: Draws) -> Charts:
    """As warm-up would fit one chart."""
    dim, dtype = len(draws.points), draws.points.dtype
    rank = LOW_RANK if dim > DENSE_DIM else None
    widths = np.sqrt(draws.points.std(axis=1) / (draws.scores.std(axis=1) + 1e-30))
    charts = blank_charts(1, dim, dtype, rank=rank)._replace(weights=np.ones(1, dtype), num_used=np.int32(1))
    charts = set_chart(charts, 0, draws.points.mean(axis=1), diagonal_factor(widths, rank))
    for _ in range(1 if rank else FIT_ITERATIONS):
        charts = refit_to_scores(charts, *draws, log_mixture(charts, draws.points))
    return charts


def slowing(density: HostDensity, dim: int, num_entries: int) -> float:
    """The factor by which layers with so many entries lengthen an evaluation."""
    usual = density.evaluator.cost.operations + CHEAP_OPERATIONS + _COORDINATE_OPERATIONS * dim
    return 1 + _ENTRY_OPERATIONS * num_entries / usual


def misfit(density: HostDensity, draws: Draws, reparameterisation: Reparameterisation) -> float:
    """Roughly, half the log of the time that an effective draw would take in these coordinates.

    A normal is fitted to three quarters of the draws. At the others, ``r_j`` is coordinate j's term of the
    Fisher divergence from it. A trajectory's steps grow with the norm of ``r``, and so the misfit is
    ``log(1 + sum r_j^2) / 4``, plus half the log of the factor by which the map slows an evaluation.
    """
    draws, count = draws.through(reparameterisation), 3 * draws.points.shape[1] // 4
    if not all(np.isfinite(field).all() for field in draws):
        return np.inf
    charts, held_out = normal_fit(draws.take(slice(count))), draws.take(slice(count, None))
    squares = (whiten(charts, 0, held_out.points)[0] + charts.choleskys[0].mT @ held_out.scores) ** 2
    terms = np.minimum(squares, np.quantile(squares, 0.95, axis=1, keepdims=True)).mean(axis=1, dtype=float)
    sizes = (
        layer.coefficients[..., 0].size
        for layer in reparameterisation.layers
        if isinstance(layer, Conditional)
    )
    return float(np.log1p(np.sum(terms**2)) / 4 + np.log(slowing(density, len(terms), sum(sizes))) / 2)


class Attempt(NamedTuple):
    """A map so far.

    Attributes:
        misfit: that of the `reparameterisation`, at the `draws`, which are in the density's coordinates.
        hubs: those that were found, whether or not a layer came of them.
        has_moved: whether the knots found the mass far from the chains, so that the draws are all fresh.
        needed: the evaluations that the knots would take, if the attempt has been put off for want of them.
    """

    reparameterisation: Reparameterisation
    misfit: float
    draws: Draws
    hubs: np.ndarray
    has_moved: bool = False
    needed: float = 0

    def with_layers(self, density: HostDensity, layers: tuple[Layer, ...]) -> "Attempt":
        """With these in place of its own."""
        whole = Reparameterisation(layers)
        return self._replace(reparameterisation=whole, misfit=misfit(density, self.draws, whole))

    @property
    def may_gain(self) -> bool:
        """Whether any further layers could be better, since no misfit is below 0."""
        return self.misfit > VISIBLE_GAIN / 2

    def with_if_better(self, density: HostDensity, layers: tuple[Layer, ...]) -> "Attempt":
        """With these added to its own, if they gain visibly."""
        longer = self.with_layers(density, self.reparameterisation.layers + layers)
        return longer if longer.misfit < self.misfit - VISIBLE_GAIN / 2 else self

    def inside(self, density: HostDensity) -> tuple[HostDensity, Draws]:
        """The density and the draws, in the map's coordinates."""
        return mapped(density, self.reparameterisation), self.draws.through(self.reparameterisation)
