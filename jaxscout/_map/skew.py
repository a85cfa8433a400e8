"""Fitting a `Skew` to each coordinate that needs one, by score matching.

Once the rest of the map is in place, a coordinate is nearly independent of the others, and its score shows
its marginal shape.
"""

import numpy as np

from jaxscout._density.host import Density
from jaxscout._map.layers import Skew
from jaxscout._map.probing import Draws, draws_at
from jaxscout._plan.reparameterisation import NUM_PROBED, SIGNIFICANT

_NUM_DESIGNS, _ITERATIONS, _DIFFERENCE = 4, 4, 1e-4
# Of the prior on the centre in widths, the log width, the log power and the skewness.
_PRIOR_WIDTHS = np.array([100, 100, 0.2, 0.5])


def _layer(children: np.ndarray, parameters: np.ndarray) -> Skew:
    """The parameters (4, k) are the median, and the log slope there, the log power and the skewness."""
    median, (slope, power), skewness = parameters[0], np.exp(parameters[1:3]), parameters[3]
    width = slope / (power * np.cosh(skewness))
    return Skew(children, median - width * np.sinh(skewness), width, power, skewness)


def _misfits(parameters: np.ndarray, own: Draws) -> np.ndarray:
    """``y + score(y)``, which is 0 for a standard normal."""
    layer = _layer(np.arange(len(own.points)), parameters)
    points = layer.inverse(own.points)
    return np.nan_to_num(points + layer.forward(points)[2](own.scores), posinf=0, neginf=0)


def _improved(parameters: np.ndarray, own: Draws) -> tuple[np.ndarray, np.ndarray]:
    """By a Gauss-Newton step on the Fisher divergence. Also returns the shape's squared z-score."""
    units = np.ones_like(parameters)
    units[0] = np.exp(parameters[1])
    misfits = _misfits(parameters, own)
    slopes = (
        np.stack(
            [_misfits(parameters + _DIFFERENCE * units * axis[:, None], own) - misfits for axis in np.eye(4)],
            axis=1,
        )
        / _DIFFERENCE
    )
    noise = np.mean(misfits**2, axis=1, keepdims=True) + _DIFFERENCE
    # Cauchy's weights, since a draw in a steep tail has a huge score.
    weighted = slopes / (noise + misfits**2 / SIGNIFICANT)[:, None]
    shape = parameters.T * (np.arange(4) > 1)
    covariances = np.linalg.inv(weighted @ slopes.mT + np.diag(_PRIOR_WIDTHS**-2))
    step = -(covariances @ (weighted @ misfits[..., None] + (shape / _PRIOR_WIDTHS**2)[..., None]))[..., 0]
    step /= np.maximum(2 * np.abs(step).max(axis=1, keepdims=True), 1)
    return parameters + units * step.T, np.sum(shape**2 / np.diagonal(covariances, axis1=1, axis2=2), axis=1)


def fit_skew(rng: np.random.Generator, density: Density, draws: Draws, rows: np.ndarray) -> Skew | None:
    """The `rows` are drawn from the fit so far, so that it sees tails which the chains have not reached."""
    parameters = np.zeros((4, len(rows)))
    parameters[:2] = np.median(draws.points[rows], axis=1), np.log(draws.widths[rows, 0])
    for _ in range(_NUM_DESIGNS):
        points = draws.spaced(NUM_PROBED // 2).points
        points[rows] = rng.standard_normal(points[rows].shape)
        probed = draws_at(density, _layer(rows, parameters).forward(points)[0])
        for _ in range(_ITERATIONS):
            parameters, squares = _improved(
                parameters, Draws(*(field[rows].astype(float) for field in probed))
            )
    is_kept = (squares > SIGNIFICANT**2) & np.isfinite(parameters).all(axis=0)
    children, *fields = _layer(rows[is_kept].astype(np.int32), parameters[:, is_kept])
    return Skew(children, *(field.astype(points.dtype) for field in fields)) if is_kept.any() else None
