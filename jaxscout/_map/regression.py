"""Fitting a `Rescaling`: its precisions to the curvature, and its means to the ends of Newton steps.

For a normal conditional both are free of noise at any point, so the draws need not have mixed.
"""

import numpy as np

from jaxscout._map.layers import Rescaling
from jaxscout._map.parents import Parents
from jaxscout._map.probing import Draws
from jaxscout._plan.reparameterisation import SIGNIFICANT

_ITERATIONS = 20
# No residual is trusted to be smaller, in units of the precision or of the width.
_LEAST_NOISE = 1e-3
# The children that are fitted at once, and the share of them that makes a parent common to all.
_BLOCK, _SHARED = 256, 1 / 8


def _columns(points: np.ndarray, origin: np.ndarray, parents: Parents) -> np.ndarray:
    """(c, 1 + p, n): ones, and then each parent's offsets."""
    offsets = (points - origin[:, None]).astype(float)[parents.indices] * (parents.slopes != 0)[..., None]
    return np.concatenate([np.ones((len(offsets), 1, points.shape[1])), offsets], axis=1)


def _solve(
    design: np.ndarray, targets: np.ndarray, noise: np.ndarray, penalties: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Ridge regression for each child. Returns its normal equations."""
    precisions = design @ design.mT / noise[..., None] + penalties[..., None] * np.eye(design.shape[1])
    return precisions, (design @ targets[..., None])[..., 0] / noise


def _fit_precisions(columns: np.ndarray, curvatures: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """``a`` and ``b`` as (c, 2, 1 + p), by Fisher scoring for a gamma regression.

    The prior is a log scale's: its slope in ``a`` is about 2, and it has none in ``b``.
    """
    is_seen, first = np.isfinite(curvatures), slopes[:, 0]
    power = np.copysign(np.maximum(np.abs(first), 2), first)
    share = np.clip(first / power, 0.01, 0.9)
    level = np.log(np.abs(curvatures)) - np.sum(slopes[..., None] * columns[:, 1:], axis=1)
    level = np.nan_to_num(np.ma.median(np.ma.masked_invalid(level), axis=1).filled(0))
    prior, widths = np.zeros((len(first), 2, columns.shape[1])), np.ones((len(first), 2, columns.shape[1]))
    prior[..., 0], widths[..., 0] = level[:, None] + np.log([share, 1 - share]).T, 10
    prior[:, 0, 1], widths[:, :, 1] = power, np.abs(power)[:, None] * [0.25, 0.05]
    fitted = prior.copy()
    fitted[..., 2:] = slopes[:, None, 1:]
    for _ in range(_ITERATIONS):
        forms = fitted @ columns
        log_precisions = np.logaddexp(forms[:, 0], forms[:, 1])
        residuals = np.where(
            is_seen, np.clip(curvatures * np.exp(-log_precisions) - 1, -SIGNIFICANT, SIGNIFICANT), 0
        )
        shares = np.exp(forms - log_precisions[:, None]) * is_seen[:, None]
        design = (shares[:, :, None] * columns[:, None]).reshape(len(first), -1, columns.shape[2])
        noise, penalties = (
            np.mean(residuals**2, axis=1, keepdims=True) + _LEAST_NOISE**2,
            widths.reshape(len(first), -1) ** -2,
        )
        precisions, pulls = _solve(design, residuals, noise, penalties)
        pulls -= penalties * (fitted - prior).reshape(pulls.shape)
        step = np.linalg.solve(precisions, pulls[..., None]).reshape(fitted.shape)
        fitted += step / np.maximum(np.abs(step @ columns).mean(axis=2).max(axis=1), 1)[:, None, None]
    return fitted


def _fit_means(columns: np.ndarray, forms: np.ndarray, offsets: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """``u``, ``v`` and ``t`` as (c, 3, 1 + p), by least squares with automatic relevance determination.

    A term that noise could explain shrinks to nothing, since in a neck any error is many widths.
    """
    log_precisions = np.logaddexp(forms[:, 0], forms[:, 1])
    first, second = np.exp(forms - log_precisions[:, None]).swapaxes(0, 1)
    roots = np.exp(log_precisions / 2)
    targets = offsets * roots + scores / roots
    weights = np.isfinite(targets) / np.sqrt(1 + np.nan_to_num(scores / roots / SIGNIFICANT) ** 2)
    terms = np.nan_to_num(
        np.stack([first, second, np.sqrt(first * second)], axis=1) * (roots * weights)[:, None]
    )
    design = (terms[:, :, None] * columns[:, None]).reshape(len(columns), -1, columns.shape[2])
    lengths = np.sqrt(np.mean(design**2, axis=2, keepdims=True)) + 1e-100
    design, targets = design / lengths, np.nan_to_num(targets * weights, posinf=0, neginf=0)
    gram, pulls = design @ design.mT, design @ targets[..., None]
    total, count, eye = np.sum(targets**2, axis=1), targets.shape[1], np.eye(design.shape[1])
    noise, penalties = np.full(len(design), 0.01), np.ones(design.shape[:2]) / (1 + total[:, None] / count)
    is_intercept = np.isin(np.arange(len(eye)), [0, columns.shape[1]])
    for _ in range(_ITERATIONS):
        covariances = np.linalg.inv(gram / noise[:, None, None] + penalties[..., None] * eye)
        fitted = covariances @ pulls / noise[:, None, None]
        determined = np.clip(1 - penalties * np.diagonal(covariances, axis1=1, axis2=2), 1e-6, 1)
        noise = np.mean((targets - (fitted.mT @ design)[:, 0]) ** 2, axis=1) + _LEAST_NOISE**2
        relevance = np.minimum(SIGNIFICANT * determined / (fitted[..., 0] ** 2 + 1e-30), 1e12)
        # The intercepts of u and v depend on the origin, so 0 is no likelier than any other value.
        penalties = np.where(is_intercept, penalties, relevance)
    return (fitted / lengths).reshape(len(columns), 3, -1)


def _packed(origin: np.ndarray, children: np.ndarray, indices: np.ndarray, forms: np.ndarray) -> Rescaling:
    """From each child's parents (c, p) and its forms (5, c, 1 + p). A parent of many is shared."""
    slopes, rows = forms[..., 1:], np.arange(len(children))[:, None]
    is_used = np.any(slopes != 0, axis=0)
    shared = np.flatnonzero(np.bincount(indices[is_used], minlength=len(origin)) >= _SHARED * len(children))
    shared_slopes = np.einsum("fcp,cpk->fck", slopes, indices[..., None] == shared)
    is_own = is_used & ~np.isin(indices, shared)
    order = np.argsort(~is_own, axis=1, kind="stable")[:, : is_own.sum(axis=1).max()]
    # An unused place must name a coordinate that the layer leaves alone.
    own = np.where(is_own, indices, indices[is_used][0])[rows, order].T
    own_slopes = (slopes * is_own)[:, rows, order].mT
    numbers = (
        np.ascontiguousarray(field, origin.dtype) for field in (forms[..., 0], shared_slopes, own_slopes)
    )
    intercepts, shared_slopes, own_slopes = numbers
    rescaled, common, single = (np.ascontiguousarray(field, np.int32) for field in (children, shared, own))
    return Rescaling(
        origin, rescaled, intercepts, common, shared_slopes, single, own_slopes, 0 * origin[children]
    )


def fit_rescaling(
    origin: np.ndarray,
    children: np.ndarray,
    scales: Parents,
    centres: Parents,
    probed: Draws,
    curvatures: np.ndarray,
    draws: Draws,
) -> Rescaling:
    """`curvatures` (c, n) are the children's at the `probed` draws. The means also use the other `draws`."""
    both = probed.joined(draws)
    # A mean may follow a scale too, but no parent may enter it twice.
    parents = scales.merged(centres)
    forms, size = np.zeros((len(children), 5, 1 + parents.indices.shape[1])), 1 + scales.indices.shape[1]
    for first in range(0, len(children), _BLOCK):
        part = slice(first, first + _BLOCK)
        columns, rows = _columns(both.points, origin, parents.take(part)), children[part]
        precisions = _fit_precisions(
            columns[:, :size, : curvatures.shape[1]], curvatures[part], scales.slopes[part]
        )
        offsets = both.points[rows] - origin[rows, None]
        forms[part, :2, :size] = precisions
        forms[part, 2:] = _fit_means(columns, precisions @ columns[:, :size], offsets, both.scores[rows])
    forms[..., 1:] *= (parents.slopes != 0)[:, None]
    return _packed(origin, children, parents.indices, forms.swapaxes(0, 1))
