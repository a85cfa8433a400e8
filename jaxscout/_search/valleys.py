"""Whether two places lie on different hills, by a path between them.

Distance cannot tell this, least of all in many dimensions.
"""

from typing import Any

import numpy as np

from jaxscout._density.host import Density
from jaxscout._numerics.arrays import matmul, wrap
from jaxscout._numerics.backend import xp
from jaxscout._numerics.factors import leading_scales
from jaxscout._search.mean_field import antithetic_signs
from jaxscout.base import Array, Numeric

_NUM_STATIONS, _NUM_PAIRS = 7, 8
# Shares of the way. The first are short, so that they do not step over the valley around a narrow peak.
_ASCENT = np.array([0, 1 / 64, 1 / 16, *np.arange(1, 8) / 8])


def rises_toward(density: Density, points: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """Whether the density rises all along the line from each of the `points` (d, n) to the `peak`."""
    path = points[..., None] + wrap(peak - points.T, density.periods).T[..., None] * _ASCENT
    heights = density.values(path.reshape(len(peak), -1).astype(points.dtype)).reshape(path.shape[1:])
    return np.all(heights[:, 1:] > heights[:, :-1], axis=1)


def valley_depth(density: Density, means: tuple[Numeric, Numeric], choleskys: tuple[Any, Any]) -> Array:
    """Between two Gaussians, how far ``E_q[log p] + log det L`` falls below its value at the lower end.

    The path moves the mean in a line and each width geometrically, so it follows a funnel, along which the
    density itself changes by many nats.
    """
    (start, end), dim = means, len(means[0])
    signs, shares = antithetic_signs(dim, _NUM_PAIRS), np.linspace(0, 1, _NUM_STATIONS + 2, dtype=start.dtype)
    # Each factor is its conditional widths times a shear, which has no volume.
    widths = [leading_scales(cholesky)[:, None] for cholesky in choleskys]
    first, last = (matmul(cholesky, signs) / width for cholesky, width in zip(choleskys, widths, strict=True))
    scales = widths[0] ** (1 - shares) * widths[1] ** shares
    offsets = scales[..., None] * (first[:, None] + (last - first)[:, None] * shares[:, None])
    centres = start[:, None] + wrap(end - start, density.periods)[:, None] * shares
    values = density.values((centres[..., None] + offsets).reshape(dim, -1))
    bounds = values.reshape(len(shares), -1).mean(axis=1) + xp.log(scales).sum(axis=0)
    bounds = xp.where(xp.isfinite(bounds), bounds, -xp.inf)
    lowest = bounds[1:-1].min()
    return xp.where(xp.isfinite(lowest), xp.minimum(bounds[0], bounds[-1]) - lowest, xp.inf)
