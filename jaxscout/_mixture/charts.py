"""The atlas: ``q(x) = sum_k w_k t(x; m_k, L_k L_k^T, nu)``, a mixture of Student-t charts.

Arrays have room for more charts than are in use. The number of charts can therefore follow the target, with
no new compilation.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxscout._numerics.arrays import stackable, wrap
from jaxscout._numerics.backend import (
    by_platform,
    chosen_form,
    fori_loop,
    get,
    is_accelerated,
    is_host,
    like,
    put,
    xp,
)
from jaxscout._numerics.factors import (
    as_dense,
    diagonal_factor,
    inverse,
    log_determinant,
    lower_triangle,
    rank_of,
)
from jaxscout.base import Array, Numeric

_FIELDS_BY_CHART = ("weights", "means", "choleskys", "whiteners", "log_volumes")


@stackable
class Atlas(NamedTuple):
    """A mixture of Student-t charts over flattened positions. A chart of weight 0 is unused.

    Attributes:
        weights: (k,), in any common unit.
        means: (k, d).
        choleskys: (k, d, d), lower triangular factors of the scale matrices.
        degrees_of_freedom: one positive number for all charts.
    """

    weights: Array
    means: Array
    choleskys: Array
    degrees_of_freedom: Numeric = 8.0


@stackable
class LowRankAtlas(NamedTuple):
    """An atlas in many dimensions, which goes wherever an `Atlas` does.

    Its `factors` hold `scales` (k, d), `directions` (k, r, d) and `stretches` (k, r): for each chart, a
    diagonal with corrections in a few directions.
    """

    weights: Array
    means: Array
    factors: Any
    degrees_of_freedom: Numeric = 8.0

    @property
    def choleskys(self) -> Array:
        """The dense factors of the same charts, computed on demand."""
        return as_dense(self.factors)


class Charts(NamedTuple):
    """An atlas ready for use: the first `num_used` charts, with normalised weights and inverted factors.

    The factors are triangular arrays, or `LowRank`. Along a coordinate with a period, a chart reaches half a
    turn each way from its mean, and is cut there.
    """

    weights: Numeric
    means: Numeric
    choleskys: Numeric
    degrees_of_freedom: Numeric
    whiteners: Numeric
    log_volumes: Numeric
    num_used: Numeric
    periods: Numeric | None = None

    def offsets(self, index: Any, points: Numeric) -> Numeric:
        """Of points (d, n) from one chart's mean, or from one for each, by the shortest way."""
        return self.wrap_columns(points - self.means[index].T.reshape(len(points), -1))

    def wrap_columns(self, offsets: Numeric) -> Numeric:
        return wrap(offsets, None if self.periods is None else self.periods[:, None])

    @property
    def is_low_rank(self) -> bool:
        return rank_of(self.choleskys) is not None

    @property
    def atlas(self) -> Any:
        kind = LowRankAtlas if self.is_low_rank else Atlas
        return kind(self.weights, self.means, self.choleskys, self.degrees_of_freedom)


def blank_charts(
    capacity: int, dim: int, dtype: Any, periods: Numeric | None = None, rank: int | None = None
) -> Charts:
    """Dense, unless they have a `rank`. Made with NumPy, which costs no compilation."""
    eyes = diagonal_factor(np.ones((capacity, dim), dtype), rank)
    return Charts(
        weights=np.zeros(capacity, dtype),
        means=np.zeros((capacity, dim), dtype),
        choleskys=eyes,
        degrees_of_freedom=np.ones((), dtype),
        whiteners=jax.tree.map(np.ascontiguousarray, eyes.mT),
        log_volumes=np.zeros(capacity, dtype),
        num_used=np.zeros((), np.int32),
        periods=periods,
    )


def set_chart(charts: Charts, index: Any, mean: Numeric, cholesky: Numeric) -> Charts:
    """Replace one chart, or a slice of them."""
    return charts._replace(
        means=put(charts.means, index, mean),
        choleskys=put(charts.choleskys, index, cholesky),
        whiteners=put(charts.whiteners, index, inverse(cholesky)),
        log_volumes=put(charts.log_volumes, index, log_determinant(cholesky)),
    )


@functools.partial(jax.jit, static_argnames=("dtype", "form"))
def _prepare(atlas: Atlas, dtype: jnp.dtype, periods: Numeric | None, form: Any) -> Charts:
    weights, means, factors, degrees_of_freedom = (
        jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), field, is_leaf=lambda node: type(node) is list)
        for field in atlas
    )
    order, (count, dim) = jnp.argsort(weights <= 0, stable=True), means.shape
    blank = blank_charts(count, dim, dtype, rank=rank_of(factors))._replace(
        weights=weights[order] / weights.sum(),
        degrees_of_freedom=degrees_of_freedom,
        periods=None if periods is None else jnp.asarray(periods, dtype),
        num_used=jnp.sum(weights > 0, dtype=jnp.int32),
    )
    factors = lower_triangle(factors)

    def fill() -> Charts:
        if not is_accelerated():
            return fori_loop(
                blank.num_used, lambda k, now: set_chart(now, k, means[order[k]], factors[order[k]]), blank
            )
        # An unused chart may hold anything, so it takes the place of the first.
        sources = jnp.where(blank.weights > 0, order, order[0])
        return like(blank, set_chart(blank, slice(None), means[sources], factors[sources]))

    return by_platform(fill)


def prepare(atlas: Atlas, dtype: jnp.dtype, periods: Numeric | None = None) -> Charts:
    return _prepare(atlas, dtype, periods, chosen_form())


def padded(charts: Charts, count: int) -> Charts:
    """With room for `count` charts, in one of a few sizes: a batched product pays for all the room."""
    size = 4 ** math.ceil(math.log(count, 4) - 1e-9)
    return take(charts, slice(size)) if size < len(charts.weights) else charts


def with_room(charts: Charts, capacity: int) -> Charts:
    """Followed by blank ones, up to `capacity` in all."""
    count, dim = charts.means.shape
    blank = blank_charts(max(capacity - count, 0), dim, charts.means.dtype, rank=rank_of(charts.choleskys))
    return take(joined(charts, blank), slice(capacity))


def used(charts: Charts) -> Charts:
    """On the host, without the spare room. Traced, that stays, with weights of 0."""
    return take(charts, slice(int(charts.num_used))) if is_host() else charts


def _by_chart(function: Callable, *all_charts: Charts) -> Charts:
    fields = {name: [getattr(charts, name) for charts in all_charts] for name in _FIELDS_BY_CHART}
    return all_charts[0]._replace(**{name: jax.tree.map(function, *trees) for name, trees in fields.items()})


def take(charts: Charts, index: Any) -> Charts:
    return _by_chart(lambda leaf: get(leaf, index), charts)


def joined(first: Charts, second: Charts) -> Charts:
    return _by_chart(lambda *leaves: xp.concatenate(leaves), first, second)


def mixed(first: Charts, second: Charts) -> Charts:
    """On the host, one mixture of two that have no spare room. Their weights are scaled to add up to 1."""
    both = joined(first, second)
    return both._replace(weights=both.weights / both.weights.sum(), num_used=np.int32(len(both.weights)))


def log_heights(charts: Charts) -> Array:
    return xp.log(charts.weights) - charts.log_volumes


def log_decay(charts: Charts, squares: Numeric) -> Array:
    """A chart's log density at a squared distance, relative to its centre."""
    nu = charts.degrees_of_freedom
    return -(nu + charts.means.shape[1]) / 2 * xp.log(1 + squares * (1 / nu))


def log_t_constant(degrees_of_freedom: Numeric, dim: Numeric) -> Numeric:
    is_traced = isinstance(degrees_of_freedom, jax.core.Tracer)
    nu, log = (degrees_of_freedom, jnp.log) if is_traced else (np.asarray(degrees_of_freedom, float), np.log)
    gammaln = jax.scipy.special.gammaln if is_traced else special.gammaln
    return gammaln((nu + dim) / 2) - gammaln(nu / 2) - dim / 2 * log(np.pi * nu)


def log_constant(charts: Charts) -> Numeric:
    """What `log_mixture` leaves out."""
    return log_t_constant(charts.degrees_of_freedom, charts.means.shape[1])
