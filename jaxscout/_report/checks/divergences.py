"""Whether divergent moves may hide mass.

A divergent move is rejected, and so biases nothing by itself. But an exact trajectory ends in a region as
often as that region has mass. So the share of moves that diverge bounds the mass which only they would reach.
Jumps reach most of that too, as far as they are accepted.
"""

import numpy as np

from jaxscout._density.problem import Problem
from jaxscout._plan.checks import NOTABLE_SHARE
from jaxscout._plan.reparameterisation import SIGNIFICANT
from jaxscout._report.checks.verdict import Doubt, Verdict, failed, inconclusive, passed
from jaxscout._report.findings import Block

_MOST_DRAWS = 2**14


def jump_rate(draws: Block) -> float:
    """About the jumps' acceptance, from ``log p - log q`` at the draws and at the proposals."""
    rates = np.exp(np.minimum(draws.log_weights[1] - draws.log_weights[0], 0))
    return float(np.nansum(rates) / max(np.isfinite(rates).sum(), 1))


def diverges_often(is_divergent: np.ndarray, moves_per_draw: int, weight: float = 1.0) -> bool:
    """Whether the share of moves that diverge, times a `weight`, is significantly more than a notable one."""
    allowed = NOTABLE_SHARE * is_divergent.size * moves_per_draw
    return bool(weight * is_divergent.sum() > allowed + SIGNIFICANT * allowed**0.5)


def check_divergences(problem: Problem, draws: Block, moves_per_draw: int) -> Verdict:
    """A failure names the coordinate whose rank best tells the moves that diverged from the rest."""
    is_divergent = draws.stats["diverging"]
    count, num_moves = is_divergent.sum(), is_divergent.size * moves_per_draw
    if not diverges_often(is_divergent, moves_per_draw, 1 - jump_rate(draws)):
        return passed() if NOTABLE_SHARE * num_moves >= 1 else inconclusive("too few draws")
    chains = np.argsort(-is_divergent.sum(axis=1))[: max(_MOST_DRAWS // is_divergent.shape[1], 1)]
    points = draws.points[chains].reshape(-1, problem.layout.dim)
    shifts = is_divergent[chains].ravel() @ (points.argsort(axis=0).argsort(axis=0) - (len(points) - 1) / 2)
    index = np.abs(shifts).argmax()
    end = "high" if shifts[index] > 0 else "low"
    return failed(Doubt.DIVERGENCES(share=count / num_moves, name=problem.names[index], end=end))
