"""One panel of a corner plot: a marginal histogram, or the credible regions of a pair."""

from typing import Any, NamedTuple

import numpy as np

from jaxscout.plots._inputs import label, span

_MOST_DOTS, _LEAST_FOR_CONTOURS = 1000, 100
_NUM_CELLS, _NUM_BINS = 128, 60
# In cells.
_BANDWIDTHS = (0.7, 1.0, 1.5, 2.2, 3.3, 5.0, 7.5)


class Layer(NamedTuple):
    """Draws (parameter, n) in one colour, and their `share` of their own result's."""

    name: str
    values: np.ndarray
    colour: str
    share: float = 1.0


def _density(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A kernel estimate on a grid, and its value at each draw.

    One half of the draws chooses the bandwidth by the likelihood of the other, so that narrow modes and
    thin ridges are not smeared.
    """
    from scipy.ndimage import gaussian_filter, map_coordinates

    edges = [np.linspace(*span(values), _NUM_CELLS + 1) for values in (x, y)]
    half = len(x) // 2
    first, second = (np.histogram2d(x[part], y[part], edges)[0] for part in (slice(half), slice(half, None)))

    def loss(bandwidth: float) -> float:
        # The floor keeps a few lone draws from deciding it.
        return float(-np.sum(second * np.log(gaussian_filter(first, bandwidth) + first.mean() / 100 + 1e-9)))

    # A little more than the best for the density gives steadier contours.
    density = gaussian_filter(first + second, 1.2 * min(_BANDWIDTHS, key=loss))
    cells = [(values - own[0]) / (own[1] - own[0]) - 0.5 for values, own in zip((x, y), edges, strict=True)]
    xs, ys = ((own[1:] + own[:-1]) / 2 for own in edges)
    return xs, ys, density.T, map_coordinates(density, cells, order=1)


def plot_pair(
    ax: Any, x: np.ndarray, y: np.ndarray, colour: str, levels: np.ndarray, is_filled: bool
) -> None:
    from matplotlib.colors import to_rgba

    is_outside = np.ones(len(x), bool)
    if len(x) >= _LEAST_FOR_CONTOURS and np.ptp(x) > 0 and np.ptp(y) > 0:
        xs, ys, density, at_draws = _density(x, y)
        # Each contour holds its share of the draws themselves, whatever the smoothing did.
        heights = np.unique(np.quantile(at_draws, 1 - levels))
        if len(heights := heights[(heights > 0) & (heights < density.max())]):
            if is_filled:
                shades = [to_rgba(colour, alpha) for alpha in np.linspace(0.6, 0.22, len(heights))[::-1]]
                ax.contourf(xs, ys, density, [*heights, density.max()], colors=shades)
            ax.contour(xs, ys, density, heights, colors=colour, linewidths=0.9 if is_filled else 1.2)
            is_outside = at_draws < heights[0]
    dots = np.flatnonzero(is_outside)
    dots = dots[:: max(-(-len(dots) // _MOST_DOTS), 1)]
    ax.scatter(x[dots], y[dots], s=1.5, color=colour, alpha=0.3, linewidths=0, rasterized=True)


def plot_marginal(
    ax: Any, values: np.ndarray, layer: Layer, limits: tuple[float, float], is_filled: bool
) -> None:
    # A mode far narrower than the axis still gets bins of its own, down to a width that can be seen.
    low, high = span(values) if layer.share < 1 else limits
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
