"""Draws in a plane, over a density's contours."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._density.layout import Layout
from jaxscout._density.staging.precision import precision
from jaxscout._report.result import Result
from jaxscout.base import PyTree
from jaxscout.plots._columns import FIRST_TWO, Selection, labels_of, pick_columns, whole_columns
from jaxscout.plots._inputs import label, new_axes, note, span, subsample

_GRID = 300
_DROPS = np.array([16, 9, 4.5, 2, 0.5])
_MAX_POINTS = 5000


def contours(
    logdensity_fn: Callable, xlim: tuple[float, float], ylim: tuple[float, float], *, ax: Any = None
) -> Any:
    """Contours of a log density on vectors of length 2, at fixed drops below its top within the limits."""
    ax = new_axes() if ax is None else ax
    x, y = np.meshgrid(np.linspace(*xlim, _GRID), np.linspace(*ylim, _GRID))
    grid = jnp.stack([x.ravel(), y.ravel()], axis=1)
    values = np.ma.masked_invalid(
        np.reshape(jax.lax.map(logdensity_fn, grid, batch_size=10 * _GRID), x.shape)
    )
    if values.count():
        ax.contour(
            x, y, values, values.max() - _DROPS, colors="0.5", linewidths=0.6, linestyles="solid", zorder=1
        )
    ax.set(xlim=xlim, ylim=ylim)
    return ax


def draws(
    source: Result | PyTree,
    logdensity_fn: Callable | None = None,
    *,
    coordinates: Selection = FIRST_TWO,
    var_names: Selection = None,
    ax: Any = None,
) -> Any:
    """Up to 5,000 draws of two parameters, over the contours of `logdensity_fn` if there are only two.

    `source` is a result, or draws with leading axes (chain, draw). Unless you choose them, as for `pairs`,
    the two are those that best separate the modes, or the first two if none do.
    """
    everything = whole_columns(source)
    shown, left_out = pick_columns(everything, coordinates, var_names, 2, labels_of(source), source)
    if len(names := list(shown)) != 2:
        raise ValueError(f"`coordinates` must name two coordinates; got {len(names)}. For more, use `pairs`.")
    if logdensity_fn is not None and len(everything) != 2:
        raise ValueError(
            "Contours need a target in two dimensions: leave out `logdensity_fn`, or use `pairs`."
        )
    ax = new_axes() if ax is None else ax
    x, y = (subsample(chains, _MAX_POINTS) for chains in shown.values())
    if logdensity_fn is not None:
        tree = source.draws if isinstance(source, Result) else source
        layout = Layout.of(jax.tree.map(lambda leaf: leaf[0, 0], tree))
        order = 1 if names == list(everything) else -1
        with precision(np.float64 in layout.dtypes):
            contours(lambda point: logdensity_fn(layout.unflatten(point[::order])), span(x), span(y), ax=ax)
    ax.scatter(x, y, s=4, alpha=0.35, linewidths=0, zorder=2, rasterized=True)
    ax.set(xlim=span(x), ylim=span(y), xlabel=label(names[0]), ylabel=label(names[1]))
    note(ax, left_out)
    return ax
