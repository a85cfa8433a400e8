"""Weighted expectation-maximisation for a Student-t mixture (Peel and McLachlan, 2000).

A draw at squared distance ``s`` from chart ``k`` enters its mean and scale matrix with the weight
``r(k | x) (nu + d) / (nu + s)``, times a small power of ``p / q``. The degrees of freedom are the likeliest
of a few choices.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxscout._mixture.charts import (
    Charts,
    log_constant,
    log_decay,
    log_heights,
    log_t_constant,
    set_chart,
    used,
)
from jaxscout._mixture.distribution import fold_charts, log_terms, whiten_in_each
from jaxscout._numerics import linalg
from jaxscout._numerics.arrays import finite_or_zero, logsumexp, matmul
from jaxscout._numerics.backend import fori_loop, put, xp
from jaxscout._plan.charting import FIT_ITERATIONS, FLOOR_SHARE
from jaxscout._plan.search import CLEAR_DIFFERENCE
from jaxscout._plan.sizes import ChartingPlan
from jaxscout.base import Array, Numeric

_TAIL_SAMPLES = 2048


class Fit(NamedTuple):
    """`log_atlas` is at the draws, and `gain` is the rise of their mean normalised log density."""

    charts: Charts
    log_atlas: Array
    gain: Array


def with_floor(weights: Numeric, count: Numeric) -> Array:
    """Normalise the first `count` weights, and keep every chart within reach of a jump."""
    floored = (1 - FLOOR_SHARE) * weights / weights.sum() + FLOOR_SHARE / xp.asarray(count, weights.dtype)
    return xp.where(xp.arange(len(weights)) < count, floored, 0)


def weighted_moments(offsets: Numeric, weights: Numeric) -> Array:
    """Sums of the outer products of ``[offset, 1]``, for `offsets` (..., d, n) and `weights` (..., n).

    They are all that the maximisation step needs, for the atlas and for every smaller mixture.
    """
    roots = xp.sqrt(weights)[..., None, :]
    rooted = xp.concatenate([offsets * roots, roots], axis=-2)
    return matmul(rooted, rooted.mT)


def maximised(moments: Numeric) -> tuple[Numeric, Numeric]:
    """The likeliest shifts of the means (..., d) and scale matrices, given `weighted_moments`."""
    moments = moments / moments[..., -1:, -1:]
    shifts = moments[..., :-1, -1:]
    return shifts[..., 0], moments[..., :-1, :-1] - shifts * shifts.mT


def student_pulls(squares: Numeric, degrees_of_freedom: Numeric, dim: Numeric) -> Numeric:
    """The expected precision of a Student-t draw, at these squared distances."""
    return (degrees_of_freedom + dim) / (degrees_of_freedom + squares)


def tail_likelihoods(squares: Numeric, choices: Numeric, dim: Numeric) -> Array:
    """For each choice of the degrees of freedom, the mean log likelihood of the `squares` (..., n)."""
    return log_t_constant(choices, dim) - (choices + dim) / 2 * xp.log1p(squares / choices[..., None]).mean(
        axis=-1
    )


def _changes(moments: Numeric) -> tuple[Array, Array]:
    """Shifts and scale matrices, from two halves' weighted moments of ``[z, 1]`` in each chart's coordinates.

    Each kind of change (centre, widths, correlations) is shrunk by how far the halves disagree on it.
    So a chart that the scores already fitted is not spoiled by the noise of a few thousand draws.
    """
    moments = xp.swapaxes(moments, 0, 1)
    _, count, size, _ = moments.shape
    eye, masses = np.eye(size, dtype=moments.dtype), moments[..., -1:, -1:]
    # The present chart counts as a few draws, so one with none stays as it is.
    first, second = (moments - masses * eye) / (masses.mean(axis=0) + 2 + (size - 1) / 4)
    change = (first + second) / 2

    is_shift = np.logical_xor(eye[-1], eye[-1][:, None])
    kinds = np.stack([is_shift, eye > 0, ~is_shift & (eye == 0)]).reshape(3, -1).astype(moments.dtype)
    agreed, seen = matmul(xp.stack([first * second, change**2]).reshape(2, count, -1), kinds.T)
    trust = xp.clip(agreed / (seen + 1e-12), 0, 1)
    # Trusting widths least of all could leave the matrix indefinite.
    trust = xp.stack([trust[:, 0], trust.max(axis=1), trust[:, 2]], axis=1)
    return maximised(eye + change * matmul(trust, kinds).reshape(change.shape))


def _maximise(charts: Charts, points: Numeric, log_atlas: Numeric, emphasis: Numeric) -> Charts:
    (dim, size), nu, live = points.shape, charts.degrees_of_freedom, used(charts)

    def add_part(index: Any, part: Charts, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        whitened, squares = whiten_in_each(part, points)
        # The floor spares the processor denormal numbers.
        responsibility = xp.exp(
            xp.clip(log_heights(part)[:, None] + log_decay(part, squares) - log_atlas, -40, 0)
        )
        pulls = emphasis * responsibility * student_pulls(squares, nu, dim)
        halves = (xp.split(rows, [size // 2], axis=-1) for rows in (whitened, pulls))
        moments = xp.stack([*map(weighted_moments, *halves)], axis=1)
        return (
            put(carry[0], index, moments),
            put(carry[1], index, matmul(responsibility, emphasis)),
        )

    blank = xp.zeros((len(live.weights), 2, dim + 1, dim + 1), points.dtype)
    moments, weights = fold_charts(charts, points, add_part, (blank, xp.zeros_like(charts.weights)))
    shifts, scales = _changes(moments)
    means, choleskys = (
        live.means + matmul(live.choleskys, shifts[..., None])[..., 0],
        matmul(live.choleskys, linalg.cholesky(scales)),
    )
    # A larger chart would overflow when squared.
    largest = float(np.finfo(points.dtype).max) ** 0.47
    is_sound = (xp.abs(choleskys).sum(axis=2) + xp.abs(means)).sum(axis=1, keepdims=True) < largest
    means, choleskys = (
        xp.where(is_sound, means, live.means),
        xp.where(is_sound[..., None], choleskys, live.choleskys),
    )
    fitted = set_chart(charts, slice(len(means)), means, choleskys)
    return fitted._replace(weights=with_floor(weights, charts.num_used))


def with_likeliest_tails(plan: ChartingPlan, charts: Charts, points: Numeric) -> Charts:
    """Of the plan's choices of the degrees of freedom, by some draws' distances from their charts."""
    dim, size = points.shape
    terms = log_terms(charts, points[:, :: max(1, size // _TAIL_SAMPLES)])
    nu, choices = charts.degrees_of_freedom, np.array(plan.tail_choices, points.dtype)
    decays = terms - log_heights(used(charts))[:, None]
    squares = finite_or_zero(xp.exp(terms - logsumexp(terms)) * nu * xp.expm1(-2 * decays / (nu + dim))).sum(
        axis=0
    )
    return charts._replace(
        degrees_of_freedom=xp.asarray(choices)[tail_likelihoods(squares, choices, dim).argmax()]
    )


def judged_fit(fitted: Charts, before: Charts, points: Numeric, log_atlas: Numeric) -> Fit:
    """Against the charts `before`, which have this `log_atlas` at the draws."""
    new_log_atlas = logsumexp(log_terms(fitted, points))
    return Fit(
        fitted,
        new_log_atlas,
        (new_log_atlas - log_atlas).mean() + log_constant(fitted) - log_constant(before),
    )


def refit(
    plan: ChartingPlan, charts: Charts, points: Numeric, logdensity: Numeric, log_atlas: Numeric
) -> Fit:
    """Improve the charts on draws (d, n), whose first and second halves must be independent.

    `log_atlas` is what the gain is measured from, with the same degrees of freedom as `charts`.
    """
    # Chains stick where p / q is large, so those draws count for more. No few may take over the fit.
    log_weights = logdensity - log_atlas
    emphasis = xp.exp(plan.emphasis_power * xp.clip(log_weights - log_weights.mean(), -1, CLEAR_DIFFERENCE))
    emphasis /= emphasis.mean()

    def iterate(_: Numeric, current: Charts) -> Charts:
        fitted = _maximise(current, points, logsumexp(log_terms(current, points)), emphasis)
        return with_likeliest_tails(plan, fitted, points)

    return judged_fit(fori_loop(FIT_ITERATIONS, iterate, charts), charts, points, log_atlas)
