"""The moves of a position that holds integers: strides over those, and trajectories that hold them still.

An integer ``k`` is the floor of a real coordinate, and the density is constant across that unit *cell*. So
the atlas and its jumps serve as they are, and the integral over the cells is the sum over ``k``.

A *stride* adds ``+-j v`` to the position, for a column ``v`` of a learnt table and a whole multiple ``j``.
An integer with two bounds wraps around between them, so that a stride of 1 flips an indicator. The proposal
is symmetric, and is accepted with probability ``min(1, p(y) / p(x))``.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxscout._density.bounds import Box, constrain, freed
from jaxscout._density.host import Density
from jaxscout._density.problem import Problem
from jaxscout._mixture.charts import Charts
from jaxscout._mixture.low_rank import balanced
from jaxscout._moves.chains import Chains, Integers, Move, Noise, Parameters, Proposal, Tuning
from jaxscout._moves.local import HAMILTONIAN, Metric, trajectory
from jaxscout._numerics.arrays import finite_or_zero, matmul, select
from jaxscout._numerics.backend import fori_loop, put, xp
from jaxscout._numerics.metropolis import decide
from jaxscout._numerics.noise import fold, uniforms
from jaxscout.base import Array, Numeric

# The share of proposals that add two strides at random, which keeps any total that the density fixes.
_PAIRED_SHARE = 0.1
# So many of the heaviest charts are joined by strides, which get this share of the proposals.
_JOINED_CHARTS, _JOINING_SHARE = 6, 0.1
# In standard deviations: the longest multiple of a stride along one integer, or along the ridge, which is
# cut into so many.
_REACH, _RIDGE_STEPS = 3, 32
# The scores that the metric is fitted to. Each costs an evaluation.
_SCORES_PER_DIMENSION = 32


def _values(integers: Integers, points: Numeric) -> tuple[Array, Array]:
    """The integers (m, n) at some points, and the log Jacobian of their bounds."""
    values, log_jacobian = constrain(integers.box, points[integers.indices].T)
    return values.T, log_jacobian


def _at_values(integers: Integers, points: Numeric, values: Numeric, offsets: Numeric) -> tuple[Array, Array]:
    """The points with these integers, at `offsets` within their cells, and the log Jacobian there."""
    free, log_jacobian = freed(integers.box, values.T, offsets.T)
    return put(points, integers.indices, free.T), log_jacobian


def scattered(rng_key: Any, integers: Integers, points: Numeric, logdensity: Numeric) -> tuple[Array, Array]:
    """With each integer at a fresh, uniform place in its cell: a Gibbs step that evaluates nothing."""
    values, before = _values(integers, points)
    points, after = _at_values(integers, points, values, uniforms(rng_key, values.shape, points.dtype))
    return points, logdensity - before + after


def _strides(
    noise: Noise, density: Density, parameters: Parameters, tuning: Tuning, chains: Chains
) -> Proposal:
    """Each stride leaves the target invariant, so their end is offered as a proposal that is always taken.

    The first only proposes fresh places within the cells. That is always accepted, except under annealing,
    whose reference may slope across a cell; so it is at times proposed for a few of them alone.
    """
    integers, dtype = parameters.integers, chains.points.dtype
    assert integers is not None
    (values, log_jacobian), box = _values(integers, chains.points), integers.box
    offsets = constrain(box._replace(is_integer=None), chains.points[integers.indices].T)[0].T - values
    fresh, ranks = uniforms(fold(noise.key, 0), (2, *values.shape), dtype)
    fresh = xp.where(ranks < (2 * noise.uniforms[0]) ** 3, fresh, offsets)
    is_ring = xp.isfinite(box.upper - box.lower)[:, None]
    first, size = (
        xp.where(is_ring, box.lower[:, None], 0),
        xp.where(is_ring, (box.upper - box.lower)[:, None], 1),
    )
    table, reaches, totals = map(
        xp.asarray, (integers.strides, integers.reaches, xp.cumsum(integers.weights))
    )

    def one_stride(index: Numeric, now: tuple[Array, ...]) -> tuple[Array, ...]:
        rows = uniforms(fold(noise.key, index + 1), (4, 2, len(chains.logdensity)), dtype)
        picks, lengths, signs, (pairing, verdict) = rows
        chosen = xp.sum(picks * totals[-1] > totals[:-1, None, None], axis=0)
        multiples = xp.copysign(xp.floor((reaches[chosen] + 1) ** lengths), signs - 0.5)
        steps = table[:, chosen] * multiples
        step = (index > 0) * (steps[:, 0] + (pairing < _PAIRED_SHARE) * steps[:, 1])
        points, values, offsets, height, _ = now
        whole = xp.floor(step[integers.indices])
        offsets = xp.where(index > 0, offsets, fresh) + (step[integers.indices] - whole)
        moved, offsets = values + whole + (offsets > 1), offsets - (offsets > 1)
        moved = xp.where(is_ring, moved - size * xp.floor((moved - first + 0.5) / size), moved)
        is_inside = xp.all((moved >= box.lower[:, None]) & (moved < box.upper[:, None]), axis=0)
        moved = xp.where(is_inside, moved, values)
        points, log_jacobian = _at_values(
            integers, parameters.charts.wrap_columns(points + step), moved, offsets
        )
        logdensity = xp.where(is_inside, density.values(points), -xp.inf)
        is_accepted = decide(verdict, logdensity - log_jacobian - height, logdensity).is_accepted
        return select(is_accepted, (points, moved, offsets, logdensity - log_jacobian, logdensity), now)

    start = chains.points, values, offsets, chains.logdensity - log_jacobian, chains.logdensity
    points, *_, logdensity = fori_loop(tuning.num_strides + 1, one_stride, start)
    proposal = Proposal.of(points, logdensity, None)
    return proposal._replace(correction=chains.logdensity - proposal.logdensity)


def _holding_integers(
    noise: Noise, density: Density, parameters: Parameters, tuning: Tuning, chains: Chains
) -> Proposal:
    """The metric's rows for the integers are 0. The chains keep no scores, which strides would change."""
    integers: Any = parameters.integers
    metric = Metric(lambda z: matmul(integers.metric, z), lambda g: matmul(integers.metric.T, g), None)
    return trajectory(noise, density, parameters.charts, metric, tuning, chains, None)


STRIDES = Move(_strides, lambda tuning: tuning.num_strides + 1, lambda tuning: (1, 1), shares=(1,))
# A second trajectory gains little until the integers have moved again.
HOLDING = HAMILTONIAN._replace(
    propose=_holding_integers,
    cost=lambda tuning: tuning.num_leapfrog_steps + 1,
    shares=tuple(share for share in HAMILTONIAN.shares if share <= 1),
)


def _precision(columns: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Of centred columns, with `least` added to each variance. Few draws leave false flat directions."""
    covariance = columns @ columns.T / columns.shape[1]
    ridge = (len(columns) / columns.shape[1]) ** 2 + 1e-6
    return np.linalg.inv(covariance + np.diag(ridge * np.diag(covariance) + least))


def _metric(residuals: np.ndarray, scores: Numeric) -> np.ndarray:
    """The Fisher fit (see `_mixture/fisher.py`) to what the integers leave unexplained of the other rows."""
    scores = finite_or_zero(scores)
    sizes = np.quantile(np.abs(scores), 0.99, axis=1, keepdims=True)
    scores, spread = scores.clip(-sizes, sizes), residuals.std(axis=1, keepdims=True) + 1e-300
    units = np.sqrt(spread / np.fmax(np.sqrt(np.mean(scores**2, axis=1, keepdims=True)), 1 / spread))
    inertia = len(scores) / scores.shape[1] * np.eye(len(scores))
    moments = (each @ each.T / each.shape[1] + inertia for each in (residuals / units, scores * units))
    return units * np.linalg.cholesky(balanced(*moments))


class _Strides(NamedTuple):
    """Some columns of the table, as in `Integers`."""

    columns: np.ndarray
    reaches: np.ndarray
    weights: np.ndarray


def _local_strides(
    centred: np.ndarray, is_integer: np.ndarray, widths: np.ndarray
) -> tuple[_Strides, np.ndarray]:
    """Three for each integer. Also returns what their regression leaves unexplained of the other rows.

    One moves it alone. One carries the other coordinates along their regression on it, as a binomial's size
    carries its chance. One also moves the integer that it is most tied to, which exchanges two collinear
    predictors.
    """
    values, reals, count = centred[is_integer], centred[~is_integer], centred.shape[1]
    among, lanes = _precision(values, np.full(len(values), 1 / count)), np.arange(len(values))
    slopes = reals @ values.T / count @ among
    residuals = reals - slopes @ values
    tie = np.sum(slopes * (_precision(residuals, np.full(len(reals), 1e-300)) @ slopes), axis=0)
    partials = -among / np.sqrt(np.outer(np.diag(among), np.diag(among))) * (lanes[:, None] != lanes)
    partners = np.abs(partials).argmax(axis=1)
    coupling, carried, spreads = partials[lanes, partners], tie / (tie + np.diag(among)), values.std(axis=1)
    single = np.eye(len(centred))[:, is_integer]
    columns = (
        single,
        put(single, np.flatnonzero(~is_integer), slopes),
        single + np.sign(coupling) * single[:, partners],
    )
    reaches = np.clip(np.ceil(_REACH * spreads), 1, np.maximum(widths - 1, 1))
    # An integer that the draws never changed is still tried.
    weights = np.ravel(
        (np.minimum(spreads, 0.5) + 0.1) * np.array([1 - carried / 2, carried / 2, np.abs(coupling)])
    )
    reaches = np.hstack([reaches, reaches, np.minimum(reaches, reaches[partners])])
    return _Strides(np.hstack(columns), reaches, weights / weights.sum()), residuals


def _along_the_ridge(centred: np.ndarray) -> _Strides:
    """The first principal axis, on which many counts may rise together. It gets its share of the variance."""
    spreads = centred.std(axis=1, keepdims=True)
    standard = centred / (spreads + 1e-300)
    variances, axes = np.linalg.eigh(standard @ standard.T / centred.shape[1])
    longest = _REACH * variances[-1] ** 0.5 * spreads * axes[:, -1:]
    return _Strides(
        longest / _RIDGE_STEPS, np.array([_RIDGE_STEPS]), (variances[-1:] - 1).clip(0) / len(centred)
    )


def _joining(charts: Charts, centres: np.ndarray, is_integer: np.ndarray) -> _Strides:
    """From one chart's centre to another's, which turns over a whole phase."""
    heaviest = np.resize(np.argsort(-charts.weights), _JOINED_CHARTS)
    first, second = np.array([*itertools.combinations(heaviest, 2)]).T
    columns = charts.wrap_columns(centres[:, first] - centres[:, second])
    weights = np.sqrt(charts.weights[first] * charts.weights[second]) * columns[is_integer].any(axis=0)
    return _Strides(columns, np.ones(len(first)), _JOINING_SHARE * weights / max(weights.sum(), 1e-300))


def fit_integers(problem: Problem, density: Density, charts: Charts, points: np.ndarray) -> Integers:
    """On the host, from draws (d, n) of the `density`."""
    box: Any = problem.box
    indices, reals = np.flatnonzero(box.is_integer), np.flatnonzero(~box.is_integer)
    own = Box(*(None if side is None else side[indices] for side in box._replace(periods=None)))

    def with_values(columns: np.ndarray) -> np.ndarray:
        return put(columns.astype(float), indices, constrain(own, columns[indices].T)[0].T)

    centred = with_values(points[:, :1] + charts.wrap_columns(points - points[:, :1]))
    centred -= centred.mean(axis=1, keepdims=True)
    local, residuals = _local_strides(centred, box.is_integer, own.upper - own.lower)
    kinds = local, _along_the_ridge(centred), _joining(charts, with_values(charts.means.T), box.is_integer)
    integers = Integers(
        indices.astype(np.int32),
        own,
        *(np.hstack(each).astype(points.dtype) for each in zip(*kinds, strict=True)),
    )
    if not problem.has_partial_scores:
        return integers
    some: Numeric = points[:, :: max(points.shape[1] // max(_SCORES_PER_DIMENSION * len(reals), 128), 1)]
    metric = _metric(residuals, density.values_and_scores(some)[1][reals])
    return integers._replace(
        metric=put(np.zeros(points.shape[:1] * 2, points.dtype), np.ix_(reals, reals), metric)
    )
