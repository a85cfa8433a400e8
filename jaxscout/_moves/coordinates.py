"""The coordinates in which the chains move: a density wrapped in any map, and folded by any symmetry.

A chain stands at ``y`` in the *frame* ``g``, which is the density's point ``x = B(g(T(y)))``. Here ``B`` is
the part of the map that a model's simplexes call for, ``g`` is an element of the symmetry, and ``T`` is the
part of the map that was learnt. Of each point's copies, only the one that the symmetry folds them to is
allowed for ``T(y)``. So each ``x`` has just one ``(y, g)``, and ``p(x) |det dx/dy|`` is an exact target for
the pair, even if the density does not have that symmetry at all.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxscout._density.host import Density
from jaxscout._map.density import mapped
from jaxscout._map.layers import Reparameterisation
from jaxscout._map.simplexes import Forward
from jaxscout._numerics.backend import xp
from jaxscout._symmetry.group import Symmetry, inverted, is_identity
from jaxscout.base import Numeric


class _Frames(NamedTuple):
    """A layer that takes each column to a frame of its own. Its transpose is its inverse."""

    symmetry: Symmetry
    frames: Numeric

    def forward(self, points: Numeric) -> Forward:
        def pull_back(scores: Numeric) -> Numeric:
            return self.symmetry.apply(inverted(self.frames), scores)

        return self.symmetry.apply(self.frames, points), 0, pull_back


class Coordinates(NamedTuple):
    """Points are columns (d, n), and `frames` (D, n). With no frames, a point is its own folded copy."""

    reparameterisation: Reparameterisation = Reparameterisation()
    symmetry: Symmetry | None = None

    @classmethod
    def of(cls, parameters: Mapping[str, Any]) -> "Coordinates":
        return cls(parameters.get("reparameterisation") or Reparameterisation(), parameters.get("symmetry"))

    @property
    def is_crossed(self) -> bool:
        """Whether trajectories pass between the copies of a point."""
        return self.symmetry is not None and self.symmetry.scales is not None

    def _map(self, frames: Numeric | None) -> Reparameterisation:
        if frames is None or self.symmetry is None:
            return self.reparameterisation
        base, learnt = self.reparameterisation.base, self.reparameterisation.learnt
        layer: Any = _Frames(self.symmetry, frames)
        return Reparameterisation((*base.layers, layer, *learnt.layers))

    def density(self, density: Density, frames: Numeric | None = None) -> Any:
        """The density of ``y``. It knows nothing of the fold's walls: see `allows`."""
        return mapped(density, self._map(frames))

    def allows(self, points: Numeric, periods: Numeric | None) -> Numeric:
        """Which points are the copies that the others are folded to."""
        if self.symmetry is None:
            return xp.ones(points.shape[1], bool)
        return is_identity(self.symmetry.folding(self.reparameterisation.learnt.forward(points)[0], periods))

    def leave(self, points: Numeric, frames: Numeric | None = None) -> tuple[Numeric, Numeric]:
        """The density's points ``x``, and the log Jacobian."""
        return self._map(frames).forward(points)[:2]

    def enter(
        self, points: Numeric, logdensity: Numeric, periods: Numeric | None
    ) -> tuple[Numeric, Numeric, Numeric | None]:
        """From the density's points and values: ``y``, the log density of ``y``, and the frames."""
        points, frames = self.reparameterisation.base.inverse(points), None
        if self.symmetry is not None:
            folding = self.symmetry.folding(points, periods)
            points, frames = self.symmetry.apply(folding, points), inverted(folding)
        points = self.reparameterisation.learnt.inverse(points)
        return points, logdensity + self.leave(points)[1], frames

    def folded(
        self, points: Numeric, logdensity: Numeric, periods: Numeric | None
    ) -> tuple[Numeric, Numeric]:
        """The allowed copies of any points ``y``, and their log densities if the symmetry is exact."""
        if self.symmetry is None:
            return points, logdensity
        outside, log_jacobian = self.leave(points)
        return self.enter(outside, logdensity - log_jacobian, periods)[:2]

    def split(self) -> tuple[Reparameterisation, "Coordinates"]:
        """As much of the map as leaves the density unfolded, and the coordinates that remain beyond that."""
        if self.symmetry is None:
            return self.reparameterisation, Coordinates()
        return self.reparameterisation.base, self._replace(reparameterisation=self.reparameterisation.learnt)
