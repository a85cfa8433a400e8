"""The atlas: a mixture of Student-t charts.

Arrays have room for more charts than are in use. The number of charts can therefore follow the target, with
no new compilation.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxscout._arrays import log_determinant, wrap
from jaxscout._backend import is_host, put, xp
from jaxscout._linalg import invert_lower
from jaxscout.base import Array, Numeric

_FIELDS_BY_CHART = ("weights", "means", "choleskys", "whiteners", "log_volumes")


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


class Charts(NamedTuple):
    """An atlas ready for use: the first `num_used` charts, with normalised weights and inverted factors.

    Along a coordinate with a period, a chart reaches half a turn each way from its mean, and is cut there.
    """

    weights: Numeric
    means: Numeric
    choleskys: Numeric
    degrees_of_freedom: Numeric
    whiteners: Numeric
    log_volumes: Numeric
    num_used: Numeric
    periods: Numeric | None = None

    def wrap_columns(self, offsets: Numeric) -> Numeric:
        return wrap(offsets, None if self.periods is None else self.periods[:, None])

    @property
    def atlas(self) -> Atlas:
        return Atlas(self.weights, self.means, self.choleskys, self.degrees_of_freedom)


def blank_charts(capacity: int, dim: int, dtype: Any, periods: Numeric | None = None) -> Charts:
    """Made with NumPy, which costs no compilation."""
    eyes = np.tile(np.eye(dim, dtype=dtype), (capacity, 1, 1))
    return Charts(
        weights=np.zeros(capacity, dtype),
        means=np.zeros((capacity, dim), dtype),
        choleskys=eyes,
        degrees_of_freedom=np.ones((), dtype),
        whiteners=eyes,
        log_volumes=np.zeros(capacity, dtype),
        num_used=np.zeros((), np.int32),
        periods=periods,
    )


def set_chart(charts: Charts, index: Any, mean: Numeric, cholesky: Numeric) -> Charts:
    """Replace one chart, or a slice of them."""
    return charts._replace(
        means=put(charts.means, index, mean),
        choleskys=put(charts.choleskys, index, cholesky),
        whiteners=put(charts.whiteners, index, invert_lower(cholesky)),
        log_volumes=put(charts.log_volumes, index, log_determinant(cholesky)),
    )


@functools.partial(jax.jit, static_argnames="dtype")
def prepare(atlas: Atlas, dtype: jnp.dtype, periods: Numeric | None = None) -> Charts:
    weights, means, choleskys, degrees_of_freedom = (jnp.asarray(field, dtype) for field in atlas)
    order = jnp.argsort(weights <= 0, stable=True)
    charts = blank_charts(len(weights), means.shape[1], dtype)._replace(
        weights=weights[order] / weights.sum(),
        degrees_of_freedom=degrees_of_freedom,
        periods=None if periods is None else jnp.asarray(periods, dtype),
        num_used=jnp.sum(weights > 0, dtype=jnp.int32),
    )
    return jax.lax.fori_loop(
        0,
        charts.num_used,
        lambda k, charts: set_chart(charts, k, means[order[k]], jnp.tril(choleskys[order[k]])),
        charts,
    )


def used(charts: Charts) -> Charts:
    """On the host, without the spare room. Traced, that stays, with weights of 0."""
    return take(charts, slice(int(charts.num_used))) if is_host() else charts


def take(charts: Charts, index: Any) -> Charts:
    return charts._replace(**{name: xp.asarray(getattr(charts, name))[index] for name in _FIELDS_BY_CHART})


def joined(first: Charts, second: Charts) -> Charts:
    return first._replace(
        **{name: xp.concatenate([getattr(first, name), getattr(second, name)]) for name in _FIELDS_BY_CHART}
    )


def log_heights(charts: Charts) -> Array:
    return xp.log(charts.weights) - charts.log_volumes


def log_decay(charts: Charts, squares: Array) -> Array:
    """A chart's log density at a squared distance, relative to its centre."""
    nu = charts.degrees_of_freedom
    return -(nu + charts.means.shape[1]) / 2 * xp.log(1 + squares * (1 / nu))


def log_t_constant(degrees_of_freedom: np.ndarray, dim: int) -> np.ndarray:
    """What `log_mixture` leaves out."""
    nu = np.asarray(degrees_of_freedom, float)
    return special.gammaln((nu + dim) / 2) - special.gammaln(nu / 2) - dim / 2 * np.log(np.pi * nu)
