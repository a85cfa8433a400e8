"""One panel of a corner plot: a marginal histogram, or the credible regions of a pair."""

from typing import Any, NamedTuple

import numpy as np
from scipy import spatial

from jaxscout.plots._inputs import label, span
from jaxscout.plots._smoothing import estimate, walls_of

_MOST_DOTS, _MOST_RANKED, _LEAST_FOR_CONTOURS = 1000, 40_000, 100
_NUM_NODES, _NUM_BINS = 160, 60


class Layer(NamedTuple):
    """Draws (parameter, n) in one colour, and their `share` of their own result's."""

    name: str
    values: np.ndarray
    colour: str
    share: float = 1.0


def _spread_over_cells(values: np.ndarray, seed: int) -> np.ndarray:
    """Whole numbers each fill their unit cell, as in a histogram."""
    is_whole = np.ptp(values) > 0 and np.all(values == np.round(values))
    return values + is_whole * np.random.default_rng(seed).uniform(-0.5, 0.5, len(values))


def _hull(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The corners of the draws' convex hull, which no wall of a box, an ordering or a simplex cuts."""
    points = np.column_stack([x, y])
    return points[
        spatial.ConvexHull((points - points.mean(axis=0)) / points.std(axis=0), qhull_options="QJ").vertices
    ]


def plot_pair(
    ax: Any, x: np.ndarray, y: np.ndarray, colour: str, levels: np.ndarray, is_filled: bool
) -> None:
    from matplotlib.colors import to_rgba
    from matplotlib.path import Path

    x, y = _spread_over_cells(x, 0), _spread_over_cells(y, 1)
    some = np.column_stack([x, y])[:: -(-len(x) // _MOST_RANKED)]
    if len(x) >= _LEAST_FOR_CONTOURS and np.ptp(x) > 0 and np.ptp(y) > 0:
        density = estimate(x, y)
        ends = [np.clip(span(values), values.min(), values.max()) for values in (x, y)]
        xs, ys = np.meshgrid(*(np.linspace(low, high, _NUM_NODES) for low, high in ends))
        on_grid, at_draws = (
            density(np.column_stack([xs.ravel(), ys.ravel()])).reshape(xs.shape),
            density(some),
        )
        # Each contour holds its share of the draws themselves, whatever the smoothing did.
        heights = np.unique(np.quantile(at_draws, 1 - levels))
        if len(heights := heights[(heights > 0) & (heights < on_grid.max())]):
            shades = [to_rgba(colour, alpha) for alpha in np.linspace(0.6, 0.22, len(heights))[::-1]]
            drawn = (
                [ax.contourf(xs, ys, on_grid, [*heights, on_grid.max()], colors=shades)] if is_filled else []
            )
            drawn.append(
                ax.contour(xs, ys, on_grid, heights, colors=colour, linewidths=0.9 if is_filled else 1.2)
            )
            for each in drawn:
                each.set_clip_path(Path(_hull(x, y)), ax.transData)
            some = some[at_draws < heights[0]]
    dots = some[:: max(-(-len(some) // _MOST_DOTS), 1)]
    ax.scatter(*dots.T, s=1.5, color=colour, alpha=0.3, linewidths=0, rasterized=True)


def plot_marginal(
    ax: Any, values: np.ndarray, layer: Layer, limits: tuple[float, float], is_filled: bool
) -> None:
    # A mode far narrower than the axis still gets bins of its own, down to a width that can be seen.
    low, high = span(values) if layer.share < 1 else limits
    for wall in walls_of(values):
        # A bin that reached over a wall would look half empty.
        low, high = (max(low, wall), high) if wall < values.mean() else (low, min(high, wall))
    most = min(
        _NUM_BINS, max(2.5 * len(values) ** (1 / 3), 10), 4 * _NUM_BINS * (high - low) / np.ptp(limits)
    )
    edges = np.linspace(low, high, max(int(most), 1) + 1)
    if np.all(values == np.round(values)) and high - low < _NUM_BINS:
        edges = np.arange(np.floor(low), high + 2) - 0.5
    heights = layer.share * np.histogram(values, edges)[0] / len(values) / np.diff(edges)
    if is_filled:
        ax.stairs(heights, edges, color=layer.colour, fill=True, alpha=0.25)
    ax.stairs(heights, edges, color=layer.colour, linewidth=1.2, label=label(layer.name))
