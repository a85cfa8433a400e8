"""Proposals as ellipses, as in the paper's figures."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxscout._density.layout import element_names
from jaxscout._mixture.charts import Atlas, LowRankAtlas
from jaxscout._report.result import Result
from jaxscout.kernels._bank import Bank
from jaxscout.kernels._dm import DMState
from jaxscout.kernels._with_scout import ScoutState
from jaxscout.plots._columns import FIRST_TWO
from jaxscout.plots._inputs import label, new_axes, note
from jaxscout.plots._space import contours


def _centres_and_factors(source: Any) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(source, Result):
        source = source.parameters.get("atlas", source.parameters.get("bank"))
    if isinstance(source, ScoutState):
        source = source.main
    if isinstance(source, Atlas | LowRankAtlas):
        is_used = np.asarray(source.weights) > 0
        return np.asarray(source.means)[is_used], np.asarray(source.choleskys)[is_used]
    if isinstance(source, Bank):
        return np.asarray(source.anchors), np.asarray(source.choleskys)
    if isinstance(source, DMState):
        count, dim = np.size(source.logdensity), source.cholesky.shape[-1]
        centres = np.concatenate(
            [np.reshape(leaf, (count, -1)) for leaf in jax.tree.leaves(source.position)], axis=1
        )
        return centres, np.reshape(source.cholesky, (count, dim, dim))
    raise TypeError(
        "`source` must be an Atlas, a Bank, states of `dm` or `scout`, or the result of the atlas or a finite"
        " method."
    )


def _names(source: Any, dim: int) -> list[str]:
    """The parameters' own, where those are the proposals' coordinates."""
    if isinstance(source, Result) and source._annotations is None:
        is_mapped = "reparameterisation" in source.parameters or (
            source._learnt and source._learnt.box is not None
        )
        return [name + ", transformed" * bool(is_mapped) for name in element_names(source.draws, 2)]
    return [f"x[{index}]" for index in range(dim)]


def _spread_out(centres: np.ndarray, count: int) -> np.ndarray:
    """Indices of points far from each other, so that a bank's ellipses do not pile up at the mode."""
    chosen, gaps = [], np.full(len(centres), np.inf)
    for _ in range(count):
        chosen.append(int(np.argmax(gaps)))
        gaps = np.minimum(gaps, np.sum((centres - centres[chosen[-1]]) ** 2, axis=1))
    return np.array(chosen)


def ellipses(
    source: Any,
    logdensity_fn: Callable | None = None,
    *,
    coordinates: tuple[int, ...] = FIRST_TWO,
    max_ellipses: int = 40,
    ax: Any = None,
) -> Any:
    """Proposals at two standard deviations, over the contours of a density on vectors of length 2.

    `source` is an `Atlas`, a `Bank`, a result that holds one, or states of `dm` or `scout` with any leading
    axes. Coordinates are flat and unbounded: unless you choose them, the two in which the proposals lie
    furthest apart.
    """
    from matplotlib.collections import PolyCollection

    centres, factors = _centres_and_factors(source)
    dim = centres.shape[1]
    names, left_out = _names(source, dim), ""
    if coordinates is FIRST_TWO:
        spreads = centres.var(axis=0) / np.mean(np.sum(factors**2, axis=2), axis=0)
        first, second = sorted(np.argsort(-spreads, kind="stable")[:2].tolist()) if dim > 2 else (0, 1)
        coordinates, left_out = (first, second), f"2 of {dim:,} coordinates." * (dim > 2)
    if len(coordinates) != 2 or max(coordinates) >= dim:
        raise ValueError(f"`coordinates` must be two indices below {dim}; got {coordinates}.")
    if logdensity_fn is not None and dim != 2:
        raise ValueError("Contours need a target in two dimensions: leave out `logdensity_fn`.")
    ax = new_axes() if ax is None else ax
    shown = _spread_out(centres[:, coordinates], min(max_ellipses, len(centres)))
    centres, rows = centres[shown][:, coordinates], factors[shown][:, coordinates].astype(float)
    variances, directions = np.linalg.eigh(rows @ rows.mT)
    angles = np.linspace(0, 2 * np.pi, 60)
    circle = 2 * np.stack([np.cos(angles), np.sin(angles)])
    outlines = centres[:, None] + ((directions * np.sqrt(variances.clip(0))[:, None]) @ circle).mT

    ax.add_collection(
        PolyCollection(
            list(outlines), facecolors=[(1, 0.5, 0.05, 0.15)], edgecolors="C1", linewidths=1, zorder=3
        )
    )
    ax.scatter(*centres.T, s=5, color="C3", zorder=4)
    ax.autoscale_view()
    if logdensity_fn is not None:
        contours(
            lambda point: logdensity_fn(point[np.argsort(coordinates)]), ax.get_xlim(), ax.get_ylim(), ax=ax
        )
    ax.set(xlabel=label(names[coordinates[0]]), ylabel=label(names[coordinates[1]]))
    note(ax, left_out)
    return ax
