"""What a method hands over to be reported."""

from typing import Any, NamedTuple

import numpy as np

from jaxscout._atlas.charts import Atlas
from jaxscout._report.checks.verdict import Verdicts
from jaxscout._report.search import Search

# Among the `stats` of a run that folds a symmetry: the draws in one frame. Relabelling alone decorrelates the
# draws themselves, and would hide a chain that is stuck.
ALIGNED = "aligned"


class Counts(NamedTuple):
    nan_proposals: int = 0
    infinite_proposals: int = 0

    def plus(self, other: "Counts") -> "Counts":
        return Counts(*(int(mine) + int(theirs) for mine, theirs in zip(self, other, strict=True)))


class Block(NamedTuple):
    """Successive draws of all chains, flat and unbounded.

    `points` is (chain, draw, d) and each of `stats` (chain, draw). `log_weights` (2, chain, m) serve the
    evidence, and are mostly empty.
    """

    points: np.ndarray
    stats: dict[str, np.ndarray]
    log_weights: np.ndarray
    counts: Counts

    @property
    def views(self) -> list[np.ndarray]:
        """All in which the chains must mix. The last is the most telling."""
        return [self.points, self.stats[ALIGNED]] if ALIGNED in self.stats else [self.points]


class Findings(NamedTuple):
    """What a method adds to the draws. `modes` pairs flat unbounded locations with weights.

    `peaks`, `cost` and `tempering` are as in `Learnt`. `symmetry` describes any in words, and the
    `labels_switch` if it relabels separate modes exactly.
    """

    warnings: list[str]
    verdicts: Verdicts
    parameters: dict[str, Any]
    log_evidence: float | None = None
    log_evidence_se: float | None = None
    modes: list[tuple[np.ndarray, float]] | None = None
    search: Search | None = None
    reparameterised: str | None = None
    peaks: Atlas | None = None
    cost: float = np.inf
    tempering: dict[str, Any] | None = None
    labelling: Any = None
    symmetry: str | None = None
    labels_switch: bool = False
