"""The geometric path ``p_b = p^b r^(1 - b)``, from a proper reference ``r`` at ``b = 0`` to the target at 1.

Points are (rung, d, n), with one inverse temperature in `betas` for each rung.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxscout._density.host import Density, HostDensity
from jaxscout._density.prior import Prior
from jaxscout._numerics.arrays import finite_or_zero, wrap
from jaxscout._numerics.backend import while_loop, xp
from jaxscout._numerics.noise import uniforms
from jaxscout._plan.search import SEARCH_RADIUS
from jaxscout._plan.sizes import LANES
from jaxscout._plan.tempering import LARGEST_UNIT, LEAST_INSIDE, OPEN_SCALE
from jaxscout.base import Array, Numeric


class Logistic(NamedTuple):
    """Independent logistic coordinates, or uniform ones on circles. Its exponential tails reach far."""

    centre: Numeric
    scale: Numeric
    periods: Numeric | None = None

    def _by_kind(self, on_line: Numeric, on_circle: Numeric) -> Array:
        return on_line if self.periods is None else xp.where(self.periods[:, None] > 0, on_circle, on_line)

    def wrap_columns(self, points: Numeric) -> Array:
        return wrap(points, None if self.periods is None else self.periods[:, None])

    def draw(self, uniforms: Numeric) -> Array:
        on_line = self.centre[:, None] + self.scale[:, None] * xp.log(uniforms / (1 - uniforms))
        return self._by_kind(
            on_line, None if self.periods is None else self.periods[:, None] * (uniforms - 0.5)
        )

    def logdensity(self, points: Numeric) -> Array:
        distance = xp.abs(points - self.centre[:, None]) * (1 / self.scale[:, None])
        falls = self._by_kind(distance + 2 * xp.log(1 + xp.exp(-distance)), 0)
        widths = self._by_kind(self.scale[:, None], None if self.periods is None else self.periods[:, None])
        return -falls.sum(axis=-2) - xp.log(widths).sum()

    def scores(self, points: Numeric) -> Array:
        rate = 1 / self.scale[:, None]
        return self._by_kind(xp.tanh((self.centre[:, None] - points) * (rate / 2)) * rate, 0)


class Particles(NamedTuple):
    points: Numeric
    logdensity: Numeric
    log_reference: Numeric

    @property
    def log_ratio(self) -> Array:
        return self.logdensity - self.log_reference


def _columns(points: Numeric) -> Array:
    return points.swapaxes(0, 1).reshape(points.shape[1], -1)


def particles_at(density: Density, reference: Logistic, points: Numeric) -> Particles:
    return Particles(
        points, density.values(_columns(points)).reshape(len(points), -1), reference.logdensity(points)
    )


def tempered_scores(
    density: Density, reference: Logistic, betas: Numeric, points: Array
) -> tuple[Array, Array]:
    """Also returns the untempered log density."""
    values, scores = density.values_and_scores(_columns(points))
    scores = finite_or_zero(scores).reshape(points.shape[1], len(points), -1).swapaxes(0, 1)
    betas = betas[:, None, None]
    return betas * scores + (1 - betas) * reference.scores(points), values.reshape(len(points), -1)


class TemperedDensity(NamedTuple):
    """``p_b`` at one inverse temperature, as a density on the host."""

    density: HostDensity
    reference: Logistic
    beta: Numeric

    def __getattr__(self, name: str) -> Any:
        return getattr(self.density, name)

    def values(self, points: Numeric) -> Numeric:
        log_reference = self.reference.logdensity(points)
        return log_reference + self.beta * (self.density.values(points) - log_reference)

    def values_and_scores(self, points: Numeric, wanted: Numeric | None = None) -> tuple[Numeric, Numeric]:
        scores, values = tempered_scores(self.density, self.reference, np.reshape(self.beta, 1), points[None])
        return self.at(Particles(points, values[0], self.reference.logdensity(points))), scores[0]

    def at(self, particles: Particles) -> Numeric:
        return particles.log_reference + self.beta * particles.log_ratio

    def particles(self, points: Numeric, values: Numeric) -> Particles:
        """The inverse of `at`."""
        log_reference = self.reference.logdensity(points)
        return Particles(points, log_reference + (values - log_reference) / self.beta, log_reference)


def open_reference(
    rng_key: Any, density: Density, prior: Prior | None, start: Numeric, widths: Numeric, radius: Numeric
) -> tuple[Logistic, Numeric]:
    """The prior's logistic, and wherever there is none, a wide one around the start. Also counts evaluations.

    That one is halved until enough of it lies in the support. If no width will do, it stays wide.
    """
    is_known, max_halvings = False if prior is None else prior.is_known, np.finfo(np.float32).nmant + 1
    centre = start if prior is None else xp.where(is_known, prior.centre, start)
    widest = OPEN_SCALE * radius / SEARCH_RADIUS * xp.clip(1, widths, LARGEST_UNIT * widths)
    drawn = uniforms(rng_key, (len(start), LANES), start.dtype)

    def reference(halvings: Numeric) -> Logistic:
        scale = (widest * 0.5**halvings).astype(start.dtype)
        return Logistic(
            centre, scale if prior is None else xp.where(is_known, prior.scale, scale), density.periods
        )

    def is_too_wide(halvings: Numeric) -> Numeric:
        is_inside = xp.isfinite(density.values(reference(halvings).draw(drawn)))
        return (is_inside.mean() < LEAST_INSIDE) & (halvings < max_halvings) & ~xp.all(is_known)

    halvings = while_loop(is_too_wide, lambda halvings: halvings + 1, xp.zeros((), int))
    return reference(halvings % max_halvings), (halvings + 1) * LANES
