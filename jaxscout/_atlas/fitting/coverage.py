"""How much mass an atlas reaches, and where it does not."""

from typing import NamedTuple

import numpy as np

from jaxscout._atlas.charts import Charts, log_t_constant
from jaxscout._atlas.mixture import log_mixture
from jaxscout._atlas.symmetry.group import log_order
from jaxscout._numerics.backend import xp
from jaxscout._numerics.bridge import solve_bridge
from jaxscout._plan.charting import STUCK_EXCESS
from jaxscout._plan.sizes import ChartingPlan
from jaxscout.base import Array, Numeric


class Coverage(NamedTuple):
    """The mass that the atlas reaches. Jumps fail from a point whose ``log p - log q`` is above `ceiling`."""

    log_evidence: Numeric
    log_evidence_se: Numeric
    ceiling: Numeric


def jump_ceiling(log_weights: Numeric) -> Array:
    """From ``log p - log q`` at draws: where a chain would stick, or for a poor atlas, five upper quartiles
    out.
    """
    median, upper = xp.quantile(log_weights, xp.array([0.5, 0.75]))
    return median + xp.maximum(STUCK_EXCESS, 5 * (upper - median))


def measure_coverage(
    plan: ChartingPlan,
    charts: Charts,
    at_draws: Numeric,
    at_proposals: Numeric,
    refitted: Numeric,
    num_chains: int,
) -> Coverage:
    """From ``log p - log q`` under the atlas that was swept, and at the draws under the refitted one."""
    log_ratio, overlap = solve_bridge(at_draws, at_proposals)
    choices = np.array(plan.tail_choices)
    constants = xp.asarray(log_t_constant(choices, charts.means.shape[1]), at_draws.dtype)
    return Coverage(
        log_evidence=log_ratio
        + log_order(charts.symmetry)
        - constants[xp.argmin(xp.abs(choices - charts.degrees_of_freedom))],
        # As if each chain gave one independent draw.
        log_evidence_se=xp.sqrt(xp.maximum(1 / overlap - 2, 0.1) / num_chains),
        ceiling=jump_ceiling(refitted),
    )


def is_uncharted(charts: Charts, coverage: Coverage, points: Numeric, logdensity: Numeric) -> Array:
    """Whether the target so exceeds the atlas at points (d, n) that jumps neither reach nor leave them."""
    return logdensity - log_mixture(charts, points) > coverage.ceiling
