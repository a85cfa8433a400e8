"""The atlas: a mixture of Student-t charts, with its density and its sampler.

Arrays have room for more charts than are in use, and loops run over the used ones only. The number of
charts can therefore follow the target, at no cost for the spare room and with no new compilation.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxscout._arrays import MAX_GATHERED, MAX_UNROLLED, add_up, apply, log_determinant, matmul, wrap
from jaxscout.base import Array, Numeric
from jaxscout.kernels._noise import to_normal

NUM_EXTRA_UNIFORMS = 4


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


def invert(cholesky: Array) -> Array:
    return jax.scipy.linalg.solve_triangular(
        cholesky, jnp.eye(len(cholesky), dtype=cholesky.dtype), lower=True
    )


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


def set_chart(charts: Charts, index: Array, mean: Array, cholesky: Array) -> Charts:
    return charts._replace(
        means=charts.means.at[index].set(mean),
        choleskys=charts.choleskys.at[index].set(cholesky),
        whiteners=charts.whiteners.at[index].set(invert(cholesky)),
        log_volumes=charts.log_volumes.at[index].set(log_determinant(cholesky)),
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


def whiten(charts: Charts, index: Array, points: Array) -> tuple[Array, Array]:
    """Points (d, n) in one chart's coordinates, and their squared lengths."""
    whitener, mean = charts.whiteners[index], charts.means[index]
    dim = len(points)
    if dim > MAX_UNROLLED or charts.periods is not None:
        whitened = apply(whitener, charts.wrap_columns(points - mean[:, None]))
        return whitened, jnp.sum(whitened**2, axis=0)
    offsets = [points[j] - mean[j] for j in range(dim)]
    rows = [add_up(whitener[i, j] * offsets[j] for j in range(i + 1)) for i in range(dim)]
    return jnp.stack(rows), add_up(row**2 for row in rows)


def squares_in_all(charts: Charts, point: Array) -> Array:
    """One point's squared distance from every chart; infinite for the unused."""
    squares = jnp.sum(
        matmul(charts.whiteners, wrap(point - charts.means, charts.periods)[..., None]) ** 2, axis=(1, 2)
    )
    return jnp.where(jnp.arange(len(squares)) < charts.num_used, squares, jnp.inf)


def log_heights(charts: Charts) -> Array:
    return jnp.log(charts.weights) - charts.log_volumes


def log_decay(charts: Charts, squares: Array) -> Array:
    """A chart's log density at a squared distance, relative to its centre."""
    nu = charts.degrees_of_freedom
    return -(nu + charts.means.shape[1]) / 2 * jnp.log(1 + squares * (1 / nu))


def log_mixture(charts: Charts, points: Array, power: Numeric = 1) -> Array:
    """``log sum_k (w_k q_k) ** power`` at points (d, n), without the Student-t constant that all share."""
    heights = log_heights(charts)

    def add_chart(index: Array, carry: Array) -> Array:
        total = carry[0]
        term = power * (heights[index] + log_decay(charts, whiten(charts, index, points)[1]))
        return (jnp.maximum(total, term) + jnp.log(1 + jnp.exp(-jnp.abs(total - term))))[None]

    # The extra axis stops XLA from updating in place, which its older emitters cannot vectorise.
    lowest = jnp.full_like(points[:1], jnp.finfo(points.dtype).min)
    return jax.lax.fori_loop(0, charts.num_used, add_chart, lowest)[0]


def log_t_constant(degrees_of_freedom: np.ndarray, dim: int) -> np.ndarray:
    """What `log_mixture` leaves out."""
    nu = np.asarray(degrees_of_freedom, float)
    return special.gammaln((nu + dim) / 2) - special.gammaln(nu / 2) - dim / 2 * np.log(np.pi * nu)


def chosen_product(matrices: Array, indices: Array, count: Array) -> Callable[[Array], Array]:
    """A function that multiplies column i of its argument by ``matrices[indices[i]]``."""
    dim = matrices.shape[1]
    if dim <= MAX_GATHERED:
        chosen = jnp.moveaxis(matrices[indices], 0, -1)
        return lambda columns: add_up(chosen[:, j] * columns[j] for j in range(dim))

    # One dense product per chart beats a matrix per column, which is bound by memory.
    def product(columns: Array) -> Array:
        return jax.lax.fori_loop(
            0, count, lambda k, result: jnp.where(indices == k, matmul(matrices[k], columns), result), columns
        )

    return product


def search(totals: Array, count: Array, values: Array) -> Array:
    """The first of `count` running totals to reach each value. At these sizes a scan beats bisection."""
    return jax.lax.fori_loop(
        0, count - 1, lambda k, passed: passed + (totals[k] < values), jnp.zeros_like(values, jnp.int32)
    )


def draw(charts: Charts, normals: Array, uniforms: Array) -> tuple[Array, Array, Array]:
    """Mixture points from normals (d, n) and `NUM_EXTRA_UNIFORMS` rows, which count, and which are cut.

    The chi-square behind a Student-t comes from one try of Marsaglia and Tsang's rejection sampler, so
    that no lane waits for another. The few failures do not depend on the chart: the rest are exact.
    """
    half = charts.degrees_of_freedom / 2
    shape = half + 2 / 3
    normal = to_normal(uniforms[0])
    step = normal * jax.lax.rsqrt(9 * shape)
    cube = (1 + step) ** 3
    log_accept = normal**2 / 2 + shape * (3 * jnp.log1p(step) - step * (3 + step * (3 + step)))
    is_exact = jnp.log(uniforms[1]) < log_accept
    gamma = jnp.where(is_exact, shape * cube * jnp.exp(jnp.log(uniforms[2]) / half), half)

    indices = search(jnp.cumsum(charts.weights), charts.num_used, uniforms[3])
    offsets = jnp.sqrt(half / gamma) * chosen_product(charts.choleskys, indices, charts.num_used)(normals)
    is_cut = (
        jnp.zeros_like(is_exact)
        if charts.periods is None
        else jnp.any(charts.wrap_columns(offsets) != offsets, axis=0)
    )
    return charts.wrap_columns(charts.means[indices].T + offsets), is_exact, is_cut
