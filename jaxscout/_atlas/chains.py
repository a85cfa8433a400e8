"""A batch of chains, the tuning of their moves, and the Metropolis-Hastings step that every move ends in."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxscout._atlas import mixture
from jaxscout._atlas.charts import Charts
from jaxscout._numerics.arrays import remainder, select
from jaxscout._numerics.backend import xp
from jaxscout._numerics.metropolis import MetropolisInfo, decide
from jaxscout.base import Array, Numeric


class Chains(NamedTuple):
    """`points` (d, n), with the target's and the atlas's log density at each."""

    points: Numeric
    logdensity: Numeric
    log_atlas: Numeric


class Tuning(NamedTuple):
    """The options of `jaxscout.atlas`, as arrays."""

    step_size: Numeric
    num_leapfrog_steps: Numeric
    num_jumps: Numeric
    num_local_moves: Numeric
    local_every: Numeric
    block_evaluations: Numeric | None = None

    @property
    def as_keywords(self) -> dict[str, Numeric]:
        return {name: value for name, value in self._asdict().items() if value is not None}

    @classmethod
    def of(cls, parameters: Mapping[str, Any]) -> "Tuning":
        return cls(*map(parameters.get, cls._fields))

    def is_local_due(self, step: Numeric) -> Array:
        return remainder(step, self.local_every) == 0

    def num_moves(self, step: Numeric) -> Array:
        return self.num_jumps + xp.where(self.is_local_due(step), self.num_local_moves, 0)

    def evaluations(self, first_step: Numeric, num_steps: Numeric) -> Numeric:
        """For each chain. A random walk has no leapfrog step."""
        num_due = (first_step + num_steps - 1) // self.local_every - (first_step - 1) // self.local_every
        each = self.num_jumps if self.block_evaluations is None else self.num_jumps + self.block_evaluations
        return num_steps * each + num_due * self.num_local_moves * (self.num_leapfrog_steps + 1)


class Proposal(NamedTuple):
    """`correction` is the log ratio's remainder beyond the densities; `is_sane` is False for a lost move.

    `is_drawn` marks an independent draw, and `is_shrunk` a trajectory whose step shrank. `reach` is a
    trajectory's last velocity times its length. Under a symmetry, `offsets` are the move's in its chart's
    frame.
    """

    points: Array
    logdensity: Array
    kinetic_gain: Array
    correction: Array
    is_sane: Array
    is_drawn: Array
    is_shrunk: Array
    reach: Array
    offsets: Array | None = None


def accept(
    uniform: Numeric, charts: Charts, chains: Chains, proposal: Proposal, has_atlas_ratio: Numeric
) -> tuple[Chains, MetropolisInfo, Array]:
    """With probability ``min(1, p(y) / p(x) * exp(correction))``, times ``q(x) / q(y)`` if it
    `has_atlas_ratio`.

    Also returns ``log p - log q`` at the proposal, or NaN where that is no independent draw.
    """
    log_atlas = mixture.log_mixture(charts, proposal.points)
    log_ratio = proposal.logdensity - chains.logdensity + proposal.correction
    log_ratio += xp.where(has_atlas_ratio, chains.log_atlas - log_atlas, 0)
    # The atlas's density underflows only where coordinates are about to overflow.
    is_in_range = log_atlas > xp.finfo(log_atlas.dtype).min
    info = decide(uniform, xp.where(is_in_range, log_ratio, -xp.inf), proposal.logdensity)
    log_weight = xp.where(
        xp.isfinite(proposal.logdensity) & is_in_range, proposal.logdensity - log_atlas, -xp.inf
    )
    moved = select(info.is_accepted, Chains(proposal.points, proposal.logdensity, log_atlas), chains)
    return moved, info, xp.where(proposal.is_drawn, log_weight, xp.nan)
