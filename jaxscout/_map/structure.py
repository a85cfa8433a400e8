"""How a scale's children depend on each other: some may be centres of the rest, or all may form a series."""

import numpy as np

from jaxscout._density.host import Density
from jaxscout._map.layers import Cosines, Rotation
from jaxscout._map.parents import Parents, find_parents
from jaxscout._map.probing import (
    Draws,
    curvatures,
    random_signs,
    score_changes,
    winsorised,
)
from jaxscout._plan.reparameterisation import (
    LEAST_COUPLING,
    LEAST_INFLUENCE,
    MAX_CENTRES,
    MAX_ROTATED,
    NUM_PROBED,
    PROBE_STEP,
)


def _couplings(
    rng: np.random.Generator, density: Density, draw: Draws, rows: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Each row's squared partial correlations with the others, summed. A first pass finds local widths."""
    repeated = draw.take(np.zeros(NUM_PROBED // 4, int))
    for _ in range(2):
        found = curvatures(density, repeated, rows, widths * random_signs(rng, repeated.points[rows]))
        means = np.fmax(found.mean(axis=1), found.std(axis=1) / found.shape[1] ** 0.5)
        widths = np.where(means[:, None] > 0, means[:, None] ** -0.5, widths)
    return np.nan_to_num(found.var(axis=1) / means**2)


def _precision_matrix(density: Density, draw: Draws, rows: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Among `rows`, in units of their `widths` (m, 1)."""
    changes = score_changes(
        density, draw.take(np.zeros(len(rows), int)), rows, np.diag(PROBE_STEP * widths[:, 0])
    )
    matrix = -widths * changes[rows].astype(float) / PROBE_STEP
    return (matrix + matrix.T) / 2


def _squared_correlations(precisions: np.ndarray) -> np.ndarray:
    diagonal = np.abs(np.diag(precisions))
    return precisions**2 / np.outer(diagonal, diagonal) * (1 - np.eye(len(diagonal)))


def _are_centres(couplings: np.ndarray) -> np.ndarray:
    """At a small scale, a centre of J children has a partial correlation of ``1 / sqrt(J)`` with each.

    So its squares sum to 1, and a child's to ``1 / J``.
    """
    return couplings > max(2 * np.median(couplings), LEAST_COUPLING)


def _rotation(
    wide: Draws, children: np.ndarray, widths: np.ndarray, loose: np.ndarray, tight: np.ndarray
) -> Rotation:
    """If the precision is ``A + f(scale) B``, the generalised eigenvectors of two make all diagonal."""
    # Where the density is not concave, the size of its curvature serves as well.
    values, axes = np.linalg.eigh(loose)
    whitener = axes / np.sqrt(np.maximum(np.abs(values), 1e-9 * np.abs(values).max() + 1e-30))
    basis = widths * (whitener @ np.linalg.eigh(whitener.T @ tight @ whitener)[1])
    fields = wide.points[children, 0], basis, np.linalg.inv(basis), np.linalg.slogdet(basis)[1]
    return Rotation(children.astype(np.int32), *(np.asarray(field, widths.dtype) for field in fields))


def decouple(
    rng: np.random.Generator,
    density: Density,
    wide: Draws,
    narrow: Draws,
    members: np.ndarray,
    widths: np.ndarray,
) -> tuple[np.ndarray, Rotation | Cosines | None]:
    """Which `members` are centres of the others, and a rotation of those others if they are still coupled.

    `wide` is one draw, and `narrow` the same with the scales moved, so that their own terms dominate.
    """
    couplings = _couplings(rng, density, narrow, members, widths)
    is_centre = _are_centres(couplings)
    if len(members) > MAX_ROTATED:
        if np.median(couplings) < LEAST_COUPLING:
            return is_centre, None
        linked = members[couplings > np.median(couplings) / 4]
        series = max(np.split(linked, np.flatnonzero(np.diff(linked) > 1) + 1), key=len)
        return ~np.isin(members, series), Cosines(series.astype(np.int32))
    # The data may couple them where the scale does not, as in a regression.
    if max(np.median(couplings), np.median(_couplings(rng, density, wide, members, widths))) < LEAST_COUPLING:
        return is_centre, None
    loose, tight = (_precision_matrix(density, draw, members, widths) for draw in (wide, narrow))
    if not np.isfinite(loose + tight).all():
        return is_centre, None
    squares = _squared_correlations(tight)
    # A second series among the members is coupled with itself, and is no centre of the first.
    is_centre = _are_centres(squares.sum(axis=1))
    is_centre &= _are_centres(squares @ ~is_centre)
    block = np.ix_(~is_centre, ~is_centre)
    if all(
        np.median(_squared_correlations(each[block]).sum(axis=1)) < LEAST_COUPLING for each in (loose, tight)
    ):
        # They were coupled only with their centres.
        return is_centre, None
    return is_centre, _rotation(wide, members[~is_centre], widths[~is_centre], loose[block], tight[block])


def find_centres(
    rng: np.random.Generator,
    density: Density,
    narrow: Draws,
    children: np.ndarray,
    scales: Parents,
    known: np.ndarray,
    spreads: np.ndarray,
    widths: np.ndarray,
) -> Parents:
    """The other coordinates that each child's conditional mean follows most, as they range over `spreads`.

    Common scales are held still. The fit tries them anyway, and their effect on a score, which differs from
    draw to draw, would drown a centre's. A centre that is `known` from `decouple` is kept however weak it
    looks here, since its influence grows without bound down the neck.
    """
    others = np.setdiff1d(np.flatnonzero(spreads > 0), np.append(children, scales.common))
    if not len(others):
        return Parents(scales.indices[:, :0], scales.slopes[:, :0])
    signs = random_signs(rng, narrow.points[others])
    # In proportion to the spreads, yet so short that the scores change linearly.
    steps = spreads[others] * PROBE_STEP / np.sqrt(np.mean((spreads[others] / widths[others, 0]) ** 2))
    changes = score_changes(density, narrow, others, signs * steps[:, None])[children]
    parents = find_parents(winsorised(changes * widths[children]), signs, others, steps)
    is_influential = parents.influences(spreads)[parents.indices] > LEAST_INFLUENCE
    parents = parents.where(is_influential | np.isin(parents.indices, known))
    return parents.offered().strongest(spreads, MAX_CENTRES)
