"""The survey's record of the peaks found."""

from typing import Any, NamedTuple

import numpy as np

from jaxscout._plan import SurveyPlan
from jaxscout.base import Numeric
from jaxscout.kernels._atlas.charts import Charts, blank_charts

# Log masses, relative to the heaviest peak's. The first is generous, as a fit may understate a mass.
KEPT_LOG_MASS = -15.0
NOTABLE_LOG_MASS = -6.0


class Scouts(NamedTuple):
    """Where a wave ended. `origins` is the peak that each left from, or -1."""

    points: Numeric
    heights: Numeric
    is_converged: Numeric
    origins: Numeric


class Survey(NamedTuple):
    """One Gaussian chart for each peak found, with the peak's place, mass, finders and wave of discovery.

    A chart that is no summit lies on a slope, where its scout and its fit stalled.
    A mass is a lower bound, and a rough fit's may be short by its `slacks`.
    `num_waves` counts the waves charted, after the start itself, and `num_scouts` their scouts.
    `widths` are those probed at the start.
    `num_alone` counts the last wave's climbers that ended on a peak at a height which no other reached.
    """

    charts: Charts
    peaks: Numeric
    heights: Numeric
    log_masses: Numeric
    slacks: Numeric
    is_summit: Numeric
    num_finders: Numeric
    found_in_wave: Numeric
    widths: Numeric
    num_waves: Numeric
    num_scouts: Numeric
    last_discovery: Numeric
    num_alone: Numeric
    is_infinite: Numeric
    num_evaluations: Numeric

    @property
    def has_begun(self) -> Numeric:
        return self.num_evaluations > 0

    @property
    def relative_masses(self) -> Numeric:
        """The log of the most that each peak may weigh beside the heaviest."""
        return (self.log_masses + self.slacks - self.log_masses.max()).clip(max=0)

    @property
    def is_kept(self) -> Numeric:
        return self.relative_masses > KEPT_LOG_MASS

    @property
    def is_notable(self) -> Numeric:
        return self.relative_masses > NOTABLE_LOG_MASS

    @property
    def is_full(self) -> Numeric:
        """Whether notable peaks fill the survey's half of the room for charts."""
        return self.is_notable.sum() >= len(self.heights) // 2

    @property
    def notable_shares(self) -> Numeric:
        """Weights that average over the notable peaks."""
        return self.is_notable / self.is_notable.sum(dtype=self.peaks.dtype)


def blank_survey(plan: SurveyPlan, dim: int, dtype: Any, periods: Numeric | None) -> Survey:
    capacity = plan.capacity
    return Survey(
        charts=blank_charts(capacity, dim, dtype, periods, plan.rank),
        peaks=np.zeros((capacity, dim), dtype),
        heights=np.full(capacity, -np.inf, dtype),
        log_masses=np.full(capacity, -np.inf, dtype),
        slacks=np.zeros(capacity, dtype),
        is_summit=np.zeros(capacity, bool),
        num_finders=np.zeros(capacity, np.int32),
        found_in_wave=np.zeros(capacity, np.int32),
        widths=np.ones(dim, dtype),
        num_waves=np.zeros((), np.int32),
        num_scouts=np.zeros((), np.int32),
        last_discovery=np.zeros((), np.int32),
        num_alone=np.zeros((), np.int32),
        is_infinite=np.False_,
        num_evaluations=np.zeros((), int),
    )
