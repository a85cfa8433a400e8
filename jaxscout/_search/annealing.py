"""The second opinion: tempered SMC that makes no use of the peaks, and how its outcome is judged.

Its particles show mass that the atlas does not reach, and its evidence is a stochastic lower bound of the
true one.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxscout._density.host import Density
from jaxscout._mixture.charts import Charts
from jaxscout._mixture.growth import Coverage
from jaxscout._numerics.arrays import logsumexp
from jaxscout._numerics.backend import like
from jaxscout._numerics.factors import variances
from jaxscout._numerics.noise import uniforms
from jaxscout._plan.search import CLEAR_DIFFERENCE
from jaxscout._plan.sizes import LANES
from jaxscout._plan.tempering import GAP_ERRORS, LARGEST_ANNEALING_ERROR, MAX_MISSING
from jaxscout._tempering.path import Logistic
from jaxscout._tempering.smc import Population
from jaxscout.base import Numeric


def _evidences(population: Population, error: float | None) -> tuple[np.ndarray, float]:
    """The islands' log evidences, and the `error` of each, or else their scatter."""
    evidences = np.where(population.beta >= 1, population.log_evidences, -np.inf)
    scatter = np.nan_to_num(evidences.std(ddof=1), nan=np.inf, posinf=np.inf) if error is None else error
    return evidences, scatter


def island_weights(population: Population, coverage: Coverage, error: float | None = None) -> np.ndarray:
    """An island counts in full unless its evidence is too low for chance, as when it is in a light mode."""
    evidences, scatter = _evidences(population, error)
    shortfalls = evidences + 2 * min(scatter, LARGEST_ANNEALING_ERROR) - coverage.log_evidence
    return np.exp(np.minimum(shortfalls, 0))


class CrossCheck(NamedTuple):
    """The latest annealing beside the atlas.

    Attributes:
        least_log_evidence: what the log evidence is sure to reach.
        missing: the share of the mass that is out of the atlas's reach.
        gap: how far `least_log_evidence` lies above the atlas's own, or 0.
        centre, spread: of its particles, for a ladder to start from.
        is_due: whether a further annealing could say anything new.
        is_narrowed: whether that would have a narrower reference, since one from afar never reached the mass.
        level: which of the plan's populations it would have.
    """

    log_evidence: Numeric = np.nan
    log_evidence_se: Numeric = np.inf
    least_log_evidence: Numeric = -np.inf
    missing: Numeric = 0.0
    gap: Numeric = 0.0
    centre: Numeric = 0.0
    spread: Numeric = 0.0
    is_due: Numeric = True
    is_narrowed: Numeric = False
    level: Numeric = 0
    num_runs: Numeric = 0

    @property
    def is_doubtful(self) -> bool:
        return bool(self.missing > MAX_MISSING or self.gap > 0)

    def has_reached(self, log_evidence: Numeric) -> bool:
        """Whether the annealing found a share of the known mass that it could have told from none."""
        allowance = np.fmin(2 * self.log_evidence_se, CLEAR_DIFFERENCE)
        return bool(self.log_evidence + allowance > log_evidence + math.log(MAX_MISSING))

    def judging(
        self, population: Population, coverage: Coverage, is_beyond: np.ndarray, error: float | None = None
    ) -> "CrossCheck":
        """With the outcome of one more annealing, of whose particles some lie beyond the atlas.

        The islands' scatter gives the `error` of the log evidence, unless that is given.
        """
        evidences, scatter = _evidences(population, error)
        error = scatter / len(evidences) ** 0.5
        # The log of an unbiased estimate errs low, so the islands' mean log is a cautious witness.
        least = evidences.mean() - GAP_ERRORS * np.hypot(
            error, np.nan_to_num(coverage.log_evidence_se, posinf=0)
        )
        weights = population.weights.reshape(len(evidences), -1)
        shares = np.sum(weights * is_beyond.reshape(weights.shape), axis=1) / weights.sum(axis=1)
        low, high = np.quantile(population.particles.points, [0.02, 0.98], axis=1)
        return self._replace(
            log_evidence=logsumexp(evidences) - np.log(len(evidences)),
            log_evidence_se=error,
            least_log_evidence=least,
            missing=np.mean(np.nan_to_num(island_weights(population, coverage, scatter) * shares)),
            gap=np.fmax(least - coverage.log_evidence, 0),
            centre=(low + high) / 2,
            spread=high - low,
            is_due=False,
            num_runs=self.num_runs + 1,
        )


def narrowed(reference: Logistic, charts: Charts) -> Logistic:
    """Around the charted mass, with a scale halfway, in its logarithm, from the reference's to the mass's."""
    centre = charts.weights @ charts.means
    spread = np.sqrt(charts.weights @ ((charts.means - centre) ** 2 + variances(charts.choleskys)))
    scale = np.sqrt(spread) * np.sqrt(np.maximum(reference.scale, spread))
    return like(reference, reference._replace(centre=centre, scale=scale))


def expected_stages(reference: Logistic, charts: Charts) -> float:
    """The thermodynamic length. While j coordinates narrow, a stage narrows each by ``1 / sqrt(4 j)``."""
    heaviest = charts.whiteners[charts.weights.argmax()]
    narrowings = np.log(np.fmax(2 * reference.scale * np.sqrt(variances(heaviest.mT)), 1))
    return float(2 * np.sort(narrowings)[::-1] @ np.diff(np.sqrt(np.arange(len(narrowings) + 1)))) + 1


def stages_by_heights(rng: Any, density: Density, reference: Logistic, top: float) -> float:
    """From how far below the `top` the reference's draws lie. Walls steeper than a Gaussian's take more."""
    dim = len(reference.centre)
    heights = density.values(reference.draw(uniforms(rng, (dim, LANES), reference.centre.dtype)))
    fall = top - np.quantile(np.nan_to_num(heights, nan=-np.inf), 0.75)
    return float(np.sqrt(dim) * np.log1p(np.clip(np.nan_to_num(2 * fall / dim), 1, 1e12)))
