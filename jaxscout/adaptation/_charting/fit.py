"""Fitting the atlas to pooled draws, by expectation-maximisation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._arrays import matmul
from jaxscout._plan import ChartingPlan
from jaxscout.base import Array
from jaxscout.kernels._atlas.charts import (
    Charts,
    log_decay,
    log_heights,
    log_mixture,
    log_t_constant,
    set_chart,
    whiten,
)

_ITERATIONS = 3
_FLOOR_SHARE = 0.04
_TAIL_SAMPLES = 2048
# In log p / q. No few draws may take over a fit.
_EMPHASIS_RANGE = (-1, 3)
# A larger chart would overflow float32 when squared.
_MAX_SIZE = 1e18


class Fit(NamedTuple):
    """`log_atlas` is at the draws, and `gain` is the rise of their mean normalised log density."""

    charts: Charts
    log_atlas: Array
    gain: Array


def with_floor(weights: Array, count: Array) -> Array:
    """Normalise the first `count` weights, and keep every chart within reach of a jump."""
    floored = (1 - _FLOOR_SHARE) * weights / weights.sum() + _FLOOR_SHARE / count.astype(weights.dtype)
    return jnp.where(jnp.arange(len(weights)) < count, floored, 0)


def _updated_chart(moments: Array) -> tuple[Array, Array]:
    """A shift and a scale matrix, from two halves' weighted moments of ``[z, 1]`` in the chart's coordinates.

    Each kind of change (centre, widths, correlations) is shrunk by how far the halves disagree on it.
    So a chart that the scores already fitted is not spoiled by the noise of a few thousand draws.
    """
    dim = moments.shape[1] - 1
    eye = np.eye(dim + 1, dtype=moments.dtype)
    masses = moments[:, -1:, -1:]
    # The present chart counts as a few draws, so one with none stays as it is.
    changes = (moments - masses * eye) / (masses.mean() + 2 + dim / 4)
    change = (changes[0] + changes[1]) / 2

    is_shift = np.logical_xor(eye[-1], eye[-1][:, None])
    kinds = np.stack([is_shift, eye > 0, ~is_shift & (eye == 0)]).reshape(3, -1).astype(moments.dtype)
    agreed, seen = matmul(jnp.stack([changes[0] * changes[1], change**2]).reshape(2, -1), kinds.T)
    trust = jnp.clip(agreed / (seen + 1e-12), 0, 1)
    # Trusting widths least of all could leave the matrix indefinite.
    trust = trust.at[1].set(trust.max())
    trusted = change * matmul(trust, kinds).reshape(eye.shape)
    shift = trusted[-1, :-1]
    return shift, eye[:-1, :-1] + trusted[:-1, :-1] - jnp.outer(shift, shift)


def _maximise(
    charts: Charts, points: Array, log_atlas: Array, emphasis: Array, count: Array
) -> tuple[Charts, Array]:
    """Refit the first `count` charts. Also returns each draw's mean squared distance from its charts."""
    dim, size = points.shape
    nu, heights = charts.degrees_of_freedom, log_heights(charts)

    def refit_chart(index: Array, carry: tuple[Charts, Array]) -> tuple[Charts, Array]:
        fitted, mean_squares = carry
        whitened, squares = whiten(charts, index, points)
        # The floor spares the processor denormal numbers.
        responsibility = jnp.exp(jnp.clip(heights[index] + log_decay(charts, squares) - log_atlas, -40, 0))
        rooted = jnp.concatenate([whitened, jnp.ones_like(squares)[None]]) * jnp.sqrt(
            emphasis * responsibility * (nu + dim) / (nu + squares)
        )
        moments = jnp.stack([matmul(half, half.T) for half in jnp.split(rooted, [size // 2], axis=1)])
        shift, scale = _updated_chart(moments)
        old = charts.choleskys[index]
        mean, cholesky = charts.means[index] + matmul(old, shift), matmul(old, jnp.linalg.cholesky(scale))
        slot = jnp.where(jnp.abs(cholesky).sum() + jnp.abs(mean).sum() < _MAX_SIZE, index, len(heights))
        fitted = set_chart(fitted, slot, mean, cholesky)
        fitted = fitted._replace(weights=fitted.weights.at[index].set(jnp.sum(emphasis * responsibility)))
        return fitted, mean_squares + (responsibility * squares)[:: max(1, size // _TAIL_SAMPLES)]

    return jax.lax.fori_loop(
        0, count, refit_chart, (charts, jnp.zeros_like(log_atlas[:: max(1, size // _TAIL_SAMPLES)]))
    )


def refit(plan: ChartingPlan, charts: Charts, points: Array, logdensity: Array, log_atlas: Array) -> Fit:
    """Improve the charts on draws (d, n), whose first and second halves must be independent.

    `log_atlas` is what the gain is measured from, with the same degrees of freedom as `charts`.
    """
    dim = len(points)
    choices = jnp.asarray(plan.tail_choices, points.dtype)
    constants = jnp.asarray(log_t_constant(np.array(plan.tail_choices), dim), points.dtype)

    # Chains stick where p / q is large, so those draws count for more.
    log_weights = logdensity - log_atlas
    emphasis = jnp.exp(plan.emphasis_power * jnp.clip(log_weights - log_weights.mean(), *_EMPHASIS_RANGE))
    emphasis /= emphasis.mean()

    def normalised_mean(charts: Charts, log_atlas: Array) -> Array:
        return log_atlas.mean() + constants[jnp.argmin(jnp.abs(choices - charts.degrees_of_freedom))]

    def iterate(iteration: Array, carry: tuple[Charts, Array]) -> tuple[Charts, Array]:
        current = carry[0]
        log_atlas = log_mixture(current, points)
        # The last pass only evaluates the final charts.
        is_last = iteration == _ITERATIONS
        fitted, squares = _maximise(
            current, points, log_atlas, emphasis, jnp.where(is_last, 0, current.num_used)
        )
        likelihoods = constants - (choices + dim) / 2 * jnp.log(1 + squares / choices[:, None]).mean(axis=1)
        return (
            fitted._replace(
                weights=jnp.where(is_last, current.weights, with_floor(fitted.weights, current.num_used)),
                degrees_of_freedom=jnp.where(
                    is_last, current.degrees_of_freedom, choices[jnp.argmax(likelihoods)]
                ),
            ),
            log_atlas,
        )

    fitted, new_log_atlas = jax.lax.fori_loop(0, _ITERATIONS + 1, iterate, (charts, log_atlas))
    return Fit(
        fitted, new_log_atlas, normalised_mean(fitted, new_log_atlas) - normalised_mean(charts, log_atlas)
    )
