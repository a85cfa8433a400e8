"""The user's density, start, data and bounds, as one function of flat, unbounded points."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxscout._density.batching import BatchDensity
from jaxscout._density.boundary import Caveats
from jaxscout._density.bounds import Box, constrain
from jaxscout._density.host import HostDensity
from jaxscout._density.layout import Layout
from jaxscout._density.prior import Prior
from jaxscout._density.staging.compilation import compiled
from jaxscout._density.staging.executable import NO_GRADIENT
from jaxscout._density.staging.programs import Constants
from jaxscout._numerics.backend import on_host
from jaxscout.base import Array

_CONSTRAINED_ENTRIES = 2**14


class Problem(NamedTuple):
    """`starts` (h, d) are flat and unbounded, in the precision that sampling uses.

    `data` are the numbers in `args`, and `constants` all that the density reads. One that `is_model` came
    from NumPyro or PyMC, which give its bounds. A black box in compiled code leaves its `errors` here.
    `simplexes` are the layers that take a model's simplexes to isometric log ratios. The density
    `has_callbacks` if the user's own JAX code calls back to Python. `variables` are the names of the
    position's leaves, in the order in which the user wrote them. One with integers `has_partial_scores` if it
    has a gradient in the rest.
    """

    host: HostDensity
    starts: np.ndarray
    layout: Layout
    box: Box | None
    names: list[str]
    data: list[Any]
    constants: Constants
    mesh: Mesh | None
    prior: Prior | None = None
    is_model: bool = False
    caveats: Caveats = Caveats()
    errors: list[Exception] | None = None
    simplexes: tuple[Any, ...] = ()
    has_callbacks: bool = False
    variables: tuple[str, ...] = ()
    has_partial_scores: bool = False

    @property
    def num_integers(self) -> int:
        return 0 if self.box is None else int(np.count_nonzero(self.box.is_integer))

    @property
    def density(self) -> BatchDensity:
        """For compiled stages. The default calls a black box directly, and has none."""
        assert self.host.evaluator.traced is not None
        return self.host.evaluator.traced

    @property
    def periods(self) -> np.ndarray | None:
        return None if self.box is None else self.box.periods

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """The log density at rows of unbounded points, on the host, for a check."""
        with np.errstate(all="ignore"), self.host.meter.off_the_record():
            return self.host.values(points.T)

    def score(self, point: np.ndarray) -> np.ndarray:
        """The gradient at one unbounded point, or zeros if there is none to take."""
        try:
            may_have_one = self.host.has_scores or self.host.evaluator.traced is not None
            return self.host.values_and_scores(point[:, None])[1] if may_have_one else np.zeros_like(point)
        except NO_GRADIENT:
            return np.zeros_like(point)

    def has_run_away(self, points: np.ndarray) -> np.ndarray:
        """For each coordinate of draws (n, d): whether they spread as no proper density's are likely to."""
        low, high = np.quantile(points.astype(float), [0.1, 0.9], axis=0)
        return high - low > 1e13 * np.maximum(np.abs(self.starts[0]), 1)

    def raise_any_error(self) -> None:
        if self.errors:
            raise self.errors[0]

    def describe(self, point: np.ndarray) -> str:
        """An unbounded point, in the user's terms."""
        point = point[None].copy()
        self.constrain_in_place(point, np.zeros(1))
        shown = [f"{name} = {value:.6g}" for name, value in zip(self.names[:20], point[0], strict=False)]
        return (
            ", ".join(shown)
            + ", ..." * (len(self.names) > 20)
            + " (on the unconstrained scale)" * self.is_model
        )

    def constrain_in_place(self, points: np.ndarray, logdensity: np.ndarray) -> None:
        """Take contiguous unbounded points (..., d) and their log densities to the user's space."""
        if self.box is None:
            return
        points, logdensity = points.reshape(-1, self.layout.dim), logdensity.reshape(-1)
        size = max(_CONSTRAINED_ENTRIES // self.layout.dim, 1)
        with on_host():
            for start in range(0, len(points), size):
                # NumPy is slow over a short last axis, unless that is the slowest in memory.
                bounded, log_jacobian = constrain(self.box, np.asfortranarray(points[start : start + size]))
                points[start : start + size] = bounded
                logdensity[start : start + size] -= log_jacobian


def _score(fn: jax.tree_util.Partial, point: Array) -> Array:
    return jax.grad(fn)(point)


def require_gradient(problem: Problem, method: str) -> None:
    try:
        compiled(_score).eval_shape(problem.density.fn, problem.starts[0])
    except NO_GRADIENT as error:
        raise ValueError(
            f"The method {method!r} needs the gradient of the log density, and JAX cannot take it. Use a"
            " method that needs none: the default, 'rwm', 'adaptive_rwm' or 'parallel_tempering'."
        ) from error
