"""The layers for one family: the coordinates that have a scale in common."""

from typing import NamedTuple

import numpy as np

from jaxscout._density.host import Density
from jaxscout._map.density import mapped
from jaxscout._map.layers import Layer, Reparameterisation, Rescaling
from jaxscout._map.parents import Parents
from jaxscout._map.probing import Draws, curvatures, draws_at, random_signs
from jaxscout._map.regression import fit_rescaling
from jaxscout._map.structure import decouple, find_centres
from jaxscout._plan.charting import FIT_ITERATIONS
from jaxscout._plan.checks import NOTABLE_SHARE
from jaxscout._plan.reparameterisation import FAR_SHIFT, NEAR_SHIFTS, NUM_PROBED, OUTSTANDING, VISIBLE_GAIN


class _Probed(NamedTuple):
    """A `layer`, with the `draws` and the children's `curvatures` (c, n) that it was fitted to.

    It `is_misplaced` if, in the last of those draws, the layer before it had put children many widths off.
    """

    layer: Rescaling | None
    draws: Draws
    curvatures: np.ndarray
    stiffness: float
    is_misplaced: bool = False


def _fit(
    rng: np.random.Generator,
    density: Density,
    draws: Draws,
    children: np.ndarray,
    scales: Parents,
    known_centres: np.ndarray,
    spreads: np.ndarray,
) -> Rescaling:
    """Each fit carries the children along as the scales move further out, and at last down their tails."""
    reaches, origin = scales.reaches(spreads), draws.points.mean(axis=1)
    narrow = draws_at(density, draws.spaced(NUM_PROBED // 2).points + reaches)
    centres = find_centres(rng, density, narrow, children, scales, known_centres, spreads, draws.widths)
    points = draws.spaced(NUM_PROBED // 4).points

    def extended(before: _Probed, least: np.ndarray, most: np.ndarray) -> _Probed:
        shifts = least + (most - least) * rng.uniform(size=points.shape).astype(points.dtype)
        if before.layer is None:
            new, widths = draws_at(density, points + shifts), draws.widths[children] + 0 * points[children]
        else:
            inner = before.layer.inverse(points) + shifts
            new, widths = draws_at(density, before.layer.forward(inner)[0]), before.layer.widths(inner)
        estimates = [curvatures(density, new, children, widths * random_signs(rng, widths)) for _ in range(2)]
        probed, found = (
            before.draws.joined(new),
            np.column_stack([before.curvatures, np.mean(estimates, axis=0)]),
        )
        layer = fit_rescaling(origin, children, scales, centres, probed, found, draws)
        stiffness = draws.through(Reparameterisation((layer,))).joint_stiffness(scales.used) / len(
            scales.used
        )
        # Far out the density may have another form, which must not spoil the fit where the mass is.
        is_sound = before.layer is None or stiffness < before.stiffness + VISIBLE_GAIN
        is_misplaced = bool(np.mean(np.abs(new.scores[children] * widths) > OUTSTANDING) > NOTABLE_SHARE)
        return (
            _Probed(layer, probed, found, min(stiffness, before.stiffness), is_misplaced)
            if is_sound
            else before
        )

    fit = _Probed(None, draws.take(slice(0)), np.zeros((len(children), 0)), np.inf)
    for shift in NEAR_SHIFTS:
        fit = extended(fit, -shift * reaches, shift * reaches)
    assert fit.layer is not None
    # The steep side of a skewed density outweighs its long tail in the mean score.
    pulls = np.nan_to_num(fit.draws.through(Reparameterisation((fit.layer,))).scores).mean(
        axis=1, keepdims=True
    )
    to_neck = FAR_SHIFT * scales.reaches(spreads, 1)
    to_tail = np.copysign(to_neck, pulls)
    if (to_tail != to_neck)[scales.influences(spreads).argmax()]:
        fit = extended(fit, 0 * reaches, to_tail)
    # A poor fit can itself make the neck look steep. And points that it misplaces there correct it only in
    # part.
    for _ in range(FIT_ITERATIONS):
        before, fit = fit, extended(fit, 0 * reaches, to_neck)
        if fit is before or not fit.is_misplaced:
            break
    assert fit.layer is not None
    return fit.layer


def fit_family(
    rng: np.random.Generator,
    density: Density,
    draws: Draws,
    members: np.ndarray,
    scales: Parents,
    spreads: np.ndarray,
) -> tuple[tuple[Layer, ...], np.ndarray]:
    """Also returns which of the `members` are centres of the others, and so are left for a later layer."""
    # The scales move by unlike amounts, so that no two of their terms can be confused.
    ranks = np.argsort(np.argsort(-scales.influences(spreads)))[:, None]
    reaches = scales.reaches(spreads)
    depths = draws.points[ranks.argmin()] * reaches[ranks.argmin()]
    wide = draws.take(depths.argsort()[[len(depths) * 3 // 4]])
    narrow = draws_at(density, wide.points + (2 * reaches / (1 + ranks)).astype(spreads.dtype))
    is_centre, rotation = decouple(rng, density, wide, narrow, members, draws.widths[members])
    if scales.are_local(spreads):
        # A rotation would part each child from its own scale.
        is_centre, rotation = np.zeros_like(is_centre), None
    children, centres, scales = members[~is_centre], members[is_centre], scales.take(~is_centre)
    if rotation is None:
        return (_fit(rng, density, draws, children, scales, centres, spreads),), is_centre
    # Each new coordinate mixes the old ones, and so follows all of their main scales.
    influences = scales.influences(spreads)
    leading = np.argsort(-influences)[: min(scales.slopes.shape[1], np.count_nonzero(influences))]
    slopes = np.sum(scales.slopes[..., None] * (scales.indices[..., None] == leading), axis=1).mean(axis=0)
    turned = Reparameterisation((rotation,))
    scales = Parents(*(np.tile(row, (len(children), 1)) for row in (leading, slopes)))
    inner = draws.through(turned)
    layer = _fit(rng, mapped(density, turned), inner, children, scales, centres, spreads)
    errors = rotation.inverse(draws.points * (1 + random_signs(rng, draws.points))) - inner.points
    return (rotation, layer._replace(magnitudes=errors[children].std(axis=1))), is_centre
