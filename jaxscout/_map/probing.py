"""A density's curvature, from differences of its gradient. No Hessian is needed."""

from typing import NamedTuple

import numpy as np

from jaxscout._density.host import Density
from jaxscout._map.layers import Reparameterisation
from jaxscout.base import Numeric


class Draws(NamedTuple):
    """`points` (d, n), with the `scores` there."""

    points: np.ndarray
    scores: np.ndarray

    def take(self, index: np.ndarray | slice) -> "Draws":
        return Draws(self.points[:, index], self.scores[:, index])

    def joined(self, other: "Draws") -> "Draws":
        return Draws(*map(np.column_stack, zip(self, other, strict=True)))

    def through(self, reparameterisation: Reparameterisation) -> "Draws":
        """The same draws in the sampler's coordinates, at no evaluation."""
        points = reparameterisation.inverse(self.points)
        return Draws(points, reparameterisation.forward(points)[2](self.scores))

    def spaced(self, count: int) -> "Draws":
        """That many, evenly spaced, and repeated if there are too few."""
        return self.take(np.arange(count) * self.points.shape[1] // count)

    @property
    def widths(self) -> np.ndarray:
        """Each coordinate's typical conditional width (d, 1), since ``E[score^2] = E[curvature]``."""
        spread = self.points.std(axis=1, keepdims=True)
        return np.fmin(2 / 3 / np.median(np.abs(self.scores), axis=1, keepdims=True), 2 * spread)


def draws_at(density: Density, points: Numeric) -> Draws:
    """Scores are NaN outside the support."""
    values, scores = density.values_and_scores(points)
    return Draws(points, np.where(np.isfinite(values), scores, np.nan))


def random_signs(rng: np.random.Generator, like: np.ndarray) -> np.ndarray:
    return rng.choice(np.array([-1, 1], like.dtype), like.shape)


def score_changes(density: Density, draws: Draws, steps: np.ndarray) -> np.ndarray:
    """(d, n), when each draw takes its column of `steps`."""
    return draws_at(density, (draws.points + steps).astype(draws.points.dtype)).scores - draws.scores
