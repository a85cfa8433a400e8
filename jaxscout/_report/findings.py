"""What a method hands over to be reported."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxscout._mixture.charts import Atlas
from jaxscout._report.checks.verdict import Verdicts

# Among the `stats` of a run that folds a symmetry: the draws in one frame. Relabelling alone decorrelates the
# draws themselves, and would hide a chain that is stuck.
ALIGNED = "aligned"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Search:
    """What the default did to find all of the mass.

    Attributes:
        num_waves, num_scouts, num_peaks: the survey's waves, the scouts in all, and the peaks kept.
        expected_discoveries: the modes that a further wave would be expected to find; NaN with no wave.
        annealed_log_evidence, annealed_log_evidence_se: the second opinion; NaN or -inf if there is none.
        uncharted_share: the share of the mass that annealing found out of the atlas's reach; NaN if
            the second opinion was inconclusive.
        num_rungs, num_round_trips: of the ladder while it drew; 0 if none was needed.
        unlisted_weight: the diffuse share of the mass, which is in a background or in unlisted peaks.
    """

    num_waves: int
    num_scouts: int
    num_peaks: int
    expected_discoveries: float
    annealed_log_evidence: float
    annealed_log_evidence_se: float
    uncharted_share: float
    num_rungs: int
    num_round_trips: int
    unlisted_weight: float

    def __str__(self) -> str:
        if not self.num_scouts and math.isfinite(self.annealed_log_evidence):
            return "search: by annealing alone"
        lines = [
            f"search: {self.num_scouts:,} optimisers found {self.num_peaks}"
            f" peak{'s' * (self.num_peaks != 1)}; more would be expected to add"
            f" {self.expected_discoveries:.2f} modes"
        ]
        if not math.isnan(self.uncharted_share):
            lines.append(f"annealing: {self.uncharted_share:.1%} of the mass is out of the chains' reach")
        if self.num_rungs:
            lines.append(
                f"parallel tempering: {self.num_rungs} temperatures, {self.num_round_trips:,} round trips"
            )
        return "\n".join(lines)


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

    `peaks` and `tempering` are as in `Learnt`. `symmetry` describes any in words, and the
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
    tempering: dict[str, Any] | None = None
    labelling: Any = None
    symmetry: str | None = None
    labels_switch: bool = False
