"""What a result keeps of its run beyond `parameters`, and the frozen kernel that the two make."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxscout._density.bijections import Bijection, onto_box
from jaxscout._density.bounds import Box, constrain, with_integer_leaves
from jaxscout._map.layers import Reparameterisation
from jaxscout._mixture.charts import Atlas
from jaxscout._moves.coordinates import Coordinates
from jaxscout.base import Array, LogDensityFn, PyTree, SamplingAlgorithm
from jaxscout.kernels import (
    _adaptive_rwm,
    _atlas,
    _dm,
    _dm_finite,
    _ladder,
    _mala,
    _parallel_tempering,
    _rwm,
    _scout,
)
from jaxscout.kernels._transformed import transformed

_CONSTRUCTORS: dict[str, Callable[..., SamplingAlgorithm]] = {
    "atlas": _atlas.atlas,
    "dm": _dm.dm,
    "dm_finite": _dm_finite.dm_finite,
    "scout": _scout.scout,
    "scout_finite": _scout.scout_finite,
    "rwm": _rwm.rwm,
    "adaptive_rwm": _adaptive_rwm.adaptive_rwm,
    "mala": _mala.mala,
    "parallel_tempering": _parallel_tempering.parallel_tempering,
}


class Learnt(NamedTuple):
    """`points` (n, d) are a few of the draws, flat and unbounded, with their `logdensity`.

    `peaks` are the search's Gaussian fits, weighted by their masses, in the same coordinates as the atlas.
    `tempering` has the keywords of `jaxscout.ladder`, if the
    run drew by one.
    """

    box: Box | None
    points: np.ndarray
    logdensity: np.ndarray
    peaks: Atlas | None = None
    tempering: dict[str, Any] | None = None


def flat_box(box: Box | None) -> Bijection | None:
    if box is None:
        return None
    reals = onto_box((box.lower, box.upper), None if box.periods is None else box.periods > 0)
    if box.is_integer is None:
        return reals.on_flattened()
    cells = Bijection(
        lambda free: constrain(_atlas.like_floats(box, free), free),
        lambda point: reals.inverse(point + box.is_integer / 2).astype(point.dtype),
    ).on_flattened()

    def forward(free: PyTree) -> tuple[PyTree, Array]:
        position, log_jacobian = cells.forward(free)
        return with_integer_leaves(box, position), log_jacobian

    return Bijection(forward, cells.inverse)


def _as_bijection(reparameterisation: Reparameterisation) -> Bijection:
    def forward(free: Array) -> tuple[Array, Array]:
        points, log_jacobian, _ = _atlas.like_floats(reparameterisation, free).forward(free[:, None])
        return points[:, 0], log_jacobian[0]

    def inverse(point: Array) -> Array:
        return _atlas.like_floats(reparameterisation, point).inverse(point[:, None])[:, 0]

    return Bijection(forward, inverse).on_flattened()


def frozen_kernel(
    method: str,
    parameters: Mapping[str, Any],
    tempering: Mapping[str, Any] | None,
    bijection: Bijection | None,
    logdensity_fn: LogDensityFn,
) -> SamplingAlgorithm:
    construct: Callable = functools.partial(_CONSTRUCTORS[method], **parameters)
    if tempering is not None:
        inner, outer = Coordinates.of(parameters).split()
        construct = functools.partial(
            _ladder.ladder, periods=parameters.get("periods"), **outer._asdict(), **tempering
        )
        if inner.layers:
            construct = functools.partial(transformed, construct, bijection=_as_bijection(inner))
    return construct(logdensity_fn) if bijection is None else transformed(construct, logdensity_fn, bijection)
