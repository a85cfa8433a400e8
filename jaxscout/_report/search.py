"""How thorough the search for modes was."""

import dataclasses
import math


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
            f"search: {self.num_scouts:,} scouts, {self.num_peaks} peak{'s' * (self.num_peaks != 1)};"
            f" {self.expected_discoveries:.2f} modes expected from a further wave"
        ]
        if not math.isnan(self.uncharted_share):
            lines.append(f"second opinion: {self.uncharted_share:.1%} of the mass uncharted")
        if self.num_rungs:
            lines.append(f"ladder: {self.num_rungs} rungs, {self.num_round_trips:,} round trips")
        return "\n".join(lines)
