"""What every move shares: the chains, the kernel's parameters, and the form of a move and of its proposal."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._density.bounds import Box
from jaxscout._density.host import Density
from jaxscout._mixture.charts import Charts
from jaxscout._mixture.distribution import place
from jaxscout._mixture.factored import FactoredAtlas
from jaxscout._moves.coordinates import Coordinates
from jaxscout._numerics.arrays import finite_or_zero
from jaxscout._numerics.backend import xp
from jaxscout._numerics.noise import noise
from jaxscout._plan.charting import LEAST_LEAPFROG_STEPS
from jaxscout._symmetry.group import identity
from jaxscout.base import Array, Numeric


class Chains(NamedTuple):
    """`points` (d, n) in the sampler's coordinates, with the log density at each.

    Chains that keep their `scores` spare a trajectory its first evaluation. They have `frames` under a
    symmetry, and the atlas's density `log_atlas` while they are within a sweep.
    """

    points: Numeric
    logdensity: Numeric
    scores: Numeric | None = None
    frames: Numeric | None = None
    log_atlas: Numeric = None

    def take(self, index: Numeric) -> "Chains":
        return jax.tree.map(lambda leaf: leaf[..., index], self)


class Integers(NamedTuple):
    """How to move a position whose coordinates `indices` (m,) are integers, within their own `box`.

    Each of the `strides` (d, s) is in their own units. It is picked by its `weights`, and multiplied by up to
    its `reaches`. With a gradient in the other coordinates, `metric` (d, d) is a factor of their covariance.
    """

    indices: Numeric
    box: Box
    strides: Numeric
    reaches: Numeric
    weights: Numeric
    metric: Numeric = None


class Parameters(NamedTuple):
    """What the moves propose from. The `charts` and any `factored` proposal are in the `coordinates`."""

    charts: Charts
    coordinates: Coordinates = Coordinates()
    factored: FactoredAtlas | None = None
    integers: Integers | None = None

    def chains_at(self, density: Density, points: Numeric, frames: Numeric | None = None) -> Chains:
        """Evaluate the density at points of the sampler's coordinates. By default they are in one frame."""
        if frames is None and (symmetry := self.coordinates.symmetry) is not None:
            frames = np.tile(identity(symmetry.size)[:, None], points.shape[1])
        target = self.coordinates.density(density, frames)
        if not density.has_scores:
            return Chains(points, target.values(points), None, frames)
        logdensity, scores = target.values_and_scores(points)
        return Chains(points, logdensity, finite_or_zero(scores), frames)


class Tuning(NamedTuple):
    """The length of the local move, and how often each move is made, as in `jaxscout.atlas`."""

    step_size: Numeric
    num_leapfrog_steps: Numeric
    num_jumps: Numeric
    num_local_moves: Numeric
    local_every: Numeric
    block_evaluations: Numeric = None
    num_strides: Numeric = None

    @property
    def as_keywords(self) -> dict[str, Numeric]:
        return {name: value for name, value in self._asdict().items() if value is not None}

    @classmethod
    def of(cls, parameters: Mapping[str, Any]) -> "Tuning":
        return cls(*map(parameters.get, cls._fields))


class Noise(NamedTuple):
    """A move's random numbers: `normals` (d, n), and five rows of `uniforms`, of which the fourth is
    stratified across the chains. A move that needs more draws them with the `key`.
    """

    key: Any
    normals: Array
    uniforms: Array


class Proposal(NamedTuple):
    """It is accepted with probability ``min(1, p(y) / p(x) exp(correction) (q(x) / q(y))^atlas_power)``.

    `is_sane` is False for a move that was lost, as by a divergence. `is_drawn` marks an independent draw of
    the atlas. A step size is tuned on the `rate`, and a trajectory's length on its `reach`, which is the
    end's derivative in the log of that length.
    """

    points: Array
    logdensity: Array
    scores: Array | None
    correction: Array
    atlas_power: Array
    is_sane: Array
    is_drawn: Array
    rate: Array
    reach: Array

    @classmethod
    def at(cls, density: Density, chains: Chains, points: Array) -> "Proposal":
        """Evaluate a symmetric proposal. It has scores if the chains keep them."""
        if chains.scores is None:
            return cls.of(points, density.values(points), None)
        logdensity, scores = density.values_and_scores(points)
        return cls.of(points, logdensity, finite_or_zero(scores))

    @classmethod
    def of(cls, points: Array, logdensity: Array, scores: Array | None) -> "Proposal":
        zeros, no = xp.zeros_like(logdensity), xp.zeros(logdensity.shape, bool)
        return cls(points, logdensity, scores, zeros, zeros, ~no, no, zeros, xp.zeros_like(points))


class Move(NamedTuple):
    """One kind of Metropolis-Hastings move.

    Attributes:
        propose: gives a `Proposal` from the noise, the density, the `Parameters`, the `Tuning` and the
            chains.
        cost: the evaluations of one proposal, under a tuning.
        schedule: how many proposals are made together, and the steps from one such time to the next.
        shares: the proposals in a step that warm-up may choose among; none, for a move that it leaves alone.
        with_share: the tuning that gives it one of those.
        changes_frame: whether, under a symmetry, it proposes a fresh frame too.
        is_equivariant: whether it treats all copies of a point alike, so that its end may be folded.
    """

    propose: Callable[[Noise, Any, Parameters, Tuning, Chains], Proposal]
    cost: Callable[[Tuning], Numeric]
    schedule: Callable[[Tuning], tuple[Numeric, Numeric]]
    shares: tuple[float, ...] = ()
    with_share: Callable[[Tuning, Numeric], Tuning] = lambda tuning, share: tuning
    changes_frame: bool = False
    is_equivariant: bool = False


def first_tuning(dtype: Any) -> Tuning:
    """It suits a chart that fits its mode, and the next round retunes it."""
    return Tuning(np.asarray(0.7, dtype), *np.array([LEAST_LEAPFROG_STEPS, 1, 1, 2], np.int32))


def placed(rng_key: Any, density: Density, parameters: Parameters, indices: Numeric) -> Chains:
    """Each chain at a draw of the Gaussian of its chart in `indices`; or where that has no density, at the
    chart's centre, or else with the highest chain.
    """
    charts, coordinates, count = parameters.charts, parameters.coordinates, len(indices)
    normals = noise(rng_key, charts.means.shape[1], 0, (count,), charts.means.dtype)[0]
    points = xp.concatenate([place(charts, indices, normals)[0], charts.means[indices].T], axis=1)
    points = coordinates.folded(points, xp.zeros_like(points[0]), charts.periods)[0]
    both, lanes = parameters.chains_at(density, points), np.arange(count)
    heights = xp.where(xp.isfinite(both.logdensity), both.logdensity, -xp.inf)
    chosen = xp.where(heights[:count] > -xp.inf, lanes, lanes + count)
    return both.take(xp.where(heights[chosen] > -xp.inf, chosen, heights.argmax()))
