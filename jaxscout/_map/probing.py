"""A density's curvature, from differences of its gradient. No Hessian is needed."""

from typing import NamedTuple

import numpy as np

from jaxscout._density.host import Density
from jaxscout._map.layers import Reparameterisation
from jaxscout._plan.reparameterisation import MAX_TRIED_SCALES, PROBE_STEP, SIGNIFICANT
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

    @property
    def stiffness(self) -> np.ndarray:
        """Each coordinate's ``log(sd(x) sd(score))``: the log of its spread, in its conditional widths.

        It is 0 for an independent normal, and grows with the Fisher divergence from the best such fit.
        """
        return np.log(self.points.std(axis=1, dtype=float) * self.scores.std(axis=1, dtype=float))

    def joint_stiffness(self, rows: np.ndarray) -> float:
        """The sum of their stiffnesses, less what a dense metric among the first few would take away.

        Only draws that have yet to spread can show one below 0, and that is no gain.
        """
        few, rest = rows[:MAX_TRIED_SCALES], rows[MAX_TRIED_SCALES:]
        product = np.matmul(*(np.atleast_2d(np.cov(field[few], bias=True)) for field in self))
        if not np.isfinite(product).all():
            return np.inf
        along_axes = np.log(np.abs(np.linalg.eigvals(product))) / 2
        return float(np.maximum(np.append(along_axes, self.stiffness[rest]), 0).sum())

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


def score_changes(density: Density, draws: Draws, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """(d, n), when the coordinates `rows` take those `steps`."""
    moved = draws.points.copy()
    moved[rows] += steps
    return draws_at(density, moved).scores - draws.scores


def curvatures(density: Density, draws: Draws, rows: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Hutchinson's estimate ``-(H v) / v`` of the Hessian's diagonal, for `widths` with random signs.

    Its variance, over the squared curvature, is the sum of squared partial correlations with the other
    `rows`.
    """
    steps = PROBE_STEP * widths
    return -score_changes(density, draws, rows, steps)[rows] / steps


def winsorised(rows: np.ndarray) -> np.ndarray:
    rows = np.nan_to_num(rows, posinf=0, neginf=0)
    limit = SIGNIFICANT * np.quantile(np.abs(rows), 2 / 3, axis=1, keepdims=True)
    return np.clip(rows, -limit, limit)
