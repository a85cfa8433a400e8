"""The proper distribution at the hot end of a tempered path, over points (..., d, n)."""

from typing import NamedTuple

from jaxscout._arrays import wrap
from jaxscout._backend import xp
from jaxscout.base import Array, Numeric


class Reference(NamedTuple):
    """Independent logistic coordinates, or uniform ones on circles. Its exponential tails reach far."""

    centre: Numeric
    scale: Numeric
    periods: Numeric | None = None

    def _by_kind(self, on_line: Numeric, on_circle: Numeric) -> Array:
        return on_line if self.periods is None else xp.where(self.periods[:, None] > 0, on_circle, on_line)

    def wrap_columns(self, points: Array) -> Array:
        return wrap(points, None if self.periods is None else self.periods[:, None])

    def draw(self, uniforms: Array) -> Array:
        on_line = self.centre[:, None] + self.scale[:, None] * xp.log(uniforms / (1 - uniforms))
        return self._by_kind(
            on_line, None if self.periods is None else self.periods[:, None] * (uniforms - 0.5)
        )

    def logdensity(self, points: Array) -> Array:
        distance = xp.abs(points - self.centre[:, None]) * (1 / self.scale[:, None])
        falls = self._by_kind(distance + 2 * xp.log(1 + xp.exp(-distance)), 0)
        widths = self._by_kind(self.scale[:, None], None if self.periods is None else self.periods[:, None])
        return -falls.sum(axis=-2) - xp.log(widths).sum()

    def scores(self, points: Array) -> Array:
        rate = 1 / self.scale[:, None]
        return self._by_kind(xp.tanh((self.centre[:, None] - points) * (rate / 2)) * rate, 0)
