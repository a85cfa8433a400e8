"""The map from the sampler's coordinates ``y`` to the density's ``x``, as a stack of invertible layers.

Sampling ``p(x(y)) |det dx/dy|`` is exact for any such map. Points are columns (d, n). A layer's `forward`
gives its output, its log Jacobian, and the function that takes scores back through it, Jacobian included.
That is written by hand, so that the host needs no compilation when the map changes.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxscout._map.conditional import Conditional
from jaxscout._map.simplexes import Forward, SimplexLayer
from jaxscout._numerics.arrays import stackable, wrap
from jaxscout._numerics.backend import put, xp
from jaxscout.base import Numeric


class Skew(NamedTuple):
    """``x = centre + width sinh(power asinh(y) + skewness)`` (Jones and Pewsey, 2009).

    It gives each of the `children` a skew and a tail of its own, which no Student-t chart could.
    """

    children: Numeric
    centre: Numeric
    width: Numeric
    power: Numeric
    skewness: Numeric

    def forward(self, points: Numeric) -> Forward:
        centre, width, power, skewness = (field[:, None] for field in self[1:])
        own = points[self.children]
        root, angle = xp.sqrt(1 + own**2), power * xp.arcsinh(own) + skewness
        slope = width * power * xp.cosh(angle) / root

        def pull_back(scores: Numeric) -> Numeric:
            of_jacobian = (power * xp.tanh(angle) - own / root) / root
            return put(scores, self.children, slope * scores[self.children] + of_jacobian)

        return (
            put(points, self.children, centre + width * xp.sinh(angle)),
            xp.log(slope).sum(axis=0),
            pull_back,
        )

    def inverse(self, points: Numeric) -> Numeric:
        centre, width, power, skewness = (field[:, None] for field in self[1:])
        angle = xp.arcsinh((points[self.children] - centre) / width)
        return put(points, self.children, xp.sinh((angle - skewness) / power))


class Pieces(NamedTuple):
    """One of the `maps` for each mode of the `hubs`, which none of them moves.

    Each applies wherever its normal over the hubs is the likeliest. Those have `centres` and `variances`
    (piece, h), and a hub that is no angle has 0 for its `periods`. For any value of the hubs the layer is
    one invertible map of the rest, so it is exact in spite of its seams, which lie in the valleys.
    """

    hubs: Numeric
    periods: Numeric
    centres: Numeric
    variances: Numeric
    maps: tuple["Reparameterisation", ...]

    @property
    def children(self) -> np.ndarray:
        return self.maps[0].children

    def chosen(self, values: Numeric) -> tuple[Numeric, Numeric]:
        """The piece for each of the hubs' `values` (h, n); and those within half a turn of each centre."""
        centres, variances = self.centres[..., None], self.variances[..., None]
        offsets = wrap(values - centres, self.periods[:, None])
        return xp.argmin(
            xp.sum(offsets**2 / variances + xp.log(variances), axis=1), axis=0
        ), centres + offsets

    def _of_each(self, points: Numeric, method: Callable) -> tuple[Numeric, list]:
        chosen, values = self.chosen(points[self.hubs])
        return chosen, [method(each, put(points, self.hubs, values[k])) for k, each in enumerate(self.maps)]

    def forward(self, points: Numeric) -> Forward:
        chosen, results = self._of_each(points, Reparameterisation.forward)
        moved, log_jacobians, pulls = zip(*results, strict=True)
        return (
            put(_picked(chosen, moved), self.hubs, points[self.hubs]),
            _picked(chosen, log_jacobians),
            lambda scores: _picked(chosen, [pull(scores) for pull in pulls]),
        )

    def inverse(self, points: Numeric) -> Numeric:
        return put(_picked(*self._of_each(points, Reparameterisation.inverse)), self.hubs, points[self.hubs])


def _picked(chosen: Numeric, options: Sequence[Numeric]) -> Numeric:
    return xp.select([chosen == k for k in range(len(options))], options)


Layer = Conditional | Skew | Pieces | SimplexLayer


@stackable
class Reparameterisation(NamedTuple):
    """A learnt change of variables over flat positions. The first of its `layers` is nearest the density."""

    layers: tuple[Layer, ...] = ()

    @property
    def base(self) -> "Reparameterisation":
        """The layers that the model's simplexes call for, which come first and are not learnt."""
        return Reparameterisation(tuple(layer for layer in self.layers if isinstance(layer, SimplexLayer)))

    @property
    def learnt(self) -> "Reparameterisation":
        return Reparameterisation(self.layers[len(self.base.layers) :])

    def _union(self, role: str) -> np.ndarray:
        each = [getattr(layer, role) for layer in self.layers if hasattr(layer, "hubs")]
        return np.unique(np.concatenate([np.zeros(0, int), *each]))

    @property
    def children(self) -> np.ndarray:
        """The coordinates that it maps given others."""
        return self._union("children")

    @property
    def latents(self) -> np.ndarray:
        """The children that are no hubs of an earlier layer."""
        return np.setdiff1d(self.children, self.hubs)

    @property
    def hubs(self) -> np.ndarray:
        return self._union("hubs")

    def forward(self, points: Numeric) -> Forward:
        log_jacobian = xp.zeros_like(points[0])
        pulls: list[Callable] = []
        for layer in reversed(self.layers):
            points, term, pull = layer.forward(points)
            log_jacobian, pulls = log_jacobian + term, [pull, *pulls]

        def pull_back(scores: Numeric) -> Numeric:
            for pull in pulls:
                scores = pull(scores)
            return scores

        return points, log_jacobian, pull_back

    def inverse(self, points: Numeric) -> Numeric:
        for layer in self.layers:
            points = layer.inverse(points)
        return points

    def carried(self, points: Numeric, logdensity: Numeric) -> tuple[Numeric, Numeric]:
        """Points of the density and their log densities, in the sampler's coordinates."""
        points = self.inverse(points)
        return points, logdensity + self.forward(points)[1]
