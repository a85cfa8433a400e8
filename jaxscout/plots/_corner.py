"""The corner plot: each parameter's marginal, and credible regions for each pair."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxscout._report.result import Result
from jaxscout.base import PyTree
from jaxscout.plots._columns import Selection, all_columns, by_name, labels_of, pick_columns
from jaxscout.plots._inputs import given_axes, label, new_axes, span, subsample

_LEVELS = (0.68, 0.95)
_MOST_DRAWS, _MOST_DOTS, _LEAST_FOR_CONTOURS = 100_000, 1000, 100
_MOST_COLOURS = 8
_NUM_CELLS, _NUM_BINS = 128, 60
# In cells.
_BANDWIDTHS = (0.7, 1.0, 1.5, 2.2, 3.3, 5.0, 7.5)


class _Layer(NamedTuple):
    """Draws (parameter, n) in one colour, and their `share` of their own result's."""

    name: str
    values: np.ndarray
    colour: str
    share: float = 1.0


def _sources(source: Any, overlay: Mapping[str, Any] | None) -> dict[str, Any]:
    if overlay is not None and not isinstance(overlay, Mapping):
        raise TypeError(f"`overlay` must map names to results or to draws; got {type(overlay).__name__}.")
    several = dict(enumerate(source, 1)) if isinstance(source, list | tuple) else source
    if not (
        isinstance(several, dict) and several and all(isinstance(each, Result) for each in several.values())
    ):
        several = (
            {}
            if source is None and overlay
            else {source.method if isinstance(source, Result) else "draws": source}
        )
    own = {
        f"{name}: {each.method}" if isinstance(name, int) else name: each for name, each in several.items()
    }
    return own | {f"{name} " if name in own else name: each for name, each in (overlay or {}).items()}


def _values(columns: Mapping[str, np.ndarray], names: list[str]) -> np.ndarray:
    if absent := [name for name in names if name not in columns]:
        raise ValueError(f"Not all the results have {absent[0]!r}: give `var_names` that they share.")
    return np.array([subsample(columns[name], _MOST_DRAWS) for name in names], float)


def _by_mode(values: np.ndarray, labels: np.ndarray) -> list[_Layer]:
    labels = subsample(labels, _MOST_DRAWS)
    groups = [(f"mode {mode}", labels == mode, f"C{mode + (mode >= 7)}") for mode in range(_MOST_COLOURS)]
    groups.append(("others", (labels < 0) | (labels >= _MOST_COLOURS), "0.5"))
    return [
        _Layer(f"{name}: {100 * is_in.mean():.3g}%", values[:, is_in], colour, is_in.mean())
        for name, is_in, colour in groups
        if is_in.any()
    ]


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


def _plot_pair(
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


def _plot_marginal(
    ax: Any, values: np.ndarray, layer: _Layer, limits: tuple[float, float], is_filled: bool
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


def _checked_levels(levels: Any) -> np.ndarray:
    shares = np.atleast_1d(np.asarray(_LEVELS if levels is None else levels, float))
    if shares.ndim != 1 or not shares.size or not ((shares > 0) & (shares < 1)).all():
        raise ValueError(
            f"`levels` must be shares of the mass, between 0 and 1, such as (0.68, 0.95); got {levels!r}."
        )
    return np.sort(shares)


def _axis_labels(labels: Any, names: list[str], known: list[str]) -> list[str]:
    if labels is None or isinstance(labels, Mapping):
        if unknown := [name for name in labels or {} if name not in known]:
            raise ValueError(f"`labels` has {unknown[0]!r}, but the draws have: {', '.join(known[:8])}.")
        return [(labels or {}).get(name, label(name)) for name in names]
    if len(labels) not in (len(names), len(known)):
        raise ValueError(
            f"`labels` must have one for each of the {len(names)} parameters shown; got {len(labels)}."
        )
    return list(labels) if len(labels) == len(names) else [labels[known.index(name)] for name in names]


def _explain(axes: np.ndarray, has_legend: bool, sentences: list[str]) -> None:
    """In the empty corner."""
    ax, text = axes[0, -1], textwrap.fill(" ".join(filter(None, sentences)), 28 if len(axes) < 4 else 48)
    if len(axes) == 1:
        ax.set_title(label(text), fontsize="x-small", color="0.35")
    else:
        below = axes[int(len(axes) > 2), -1]
        below.text(
            1,
            0,
            label(text),
            ha="right",
            va="bottom",
            fontsize="x-small",
            color="0.35",
            transform=below.transAxes,
        ).set_in_layout(False)
    if has_legend:
        handles = axes[0, 0].get_legend_handles_labels()
        ax.legend(
            *handles, loc="upper right", frameon=False, fontsize="small", borderaxespad=0
        ).set_in_layout(False)


def pairs(
    source: Any = None,
    coordinates: Selection = None,
    *,
    var_names: Selection = None,
    truths: PyTree = None,
    levels: Sequence[float] | None = None,
    labels: Mapping[str, str] | Sequence[str] | None = None,
    color_by_mode: bool | None = None,
    aligned: bool = False,
    overlay: Mapping[str, Any] | None = None,
    axes: Any = None,
) -> np.ndarray:
    """A corner plot. By default it shows five parameters that separate the modes, and names the rest.

    Args:
        source: a result, draws with leading axes (chain, draw), or a list or dictionary of results to
            overlay.
        coordinates, var_names: either one chooses parameters, by flat index, as "mu[0]", or as all of "mu".
        truths: values to mark: like the position, a dictionary by name, or one for each parameter shown.
        levels: the shares of the draws that the contours hold; by default 68% and 95%.
        labels: for the axes, in order or by name. They may hold mathematics, as in ``r"$\\mu$"``.
        color_by_mode: whether each mode has a colour and contours of its own. None is yes, for one result
            with up to eight modes.
        aligned: whether to show a result's `aligned_draws`.
        overlay: more results or draws, by name.
        axes: a square grid.
    """
    shares, sources = _checked_levels(levels), _sources(source, overlay)
    columns = [
        all_columns(each.aligned_draws if aligned and isinstance(each, Result) else each)
        for each in sources.values()
    ]
    first = next(iter(sources.values()))
    modes = labels_of(first)
    if (
        aligned
        and isinstance(first, Result)
        and first._symmetry
        and not (first._labels and first._labels.are_solutions)
    ):
        # These modes are copies, which aligning has laid on one another.
        modes = None
    if color_by_mode and (len(sources) > 1 or getattr(first, "mode_labels", None) is None):
        raise ValueError("`color_by_mode` needs one result of the default method, with its `mode_labels`.")
    shown, left_out = pick_columns(columns[0], coordinates, var_names, 5, modes)
    names, count = list(shown), len(shown)
    layers = [
        _Layer(name, _values(own, names), f"C{k}")
        for k, (name, own) in enumerate(zip(sources, columns, strict=True))
    ]
    is_by_mode = (
        modes is not None
        and len(sources) == 1
        and (len(first.modes) <= _MOST_COLOURS if color_by_mode is None else color_by_mode)
    )
    if is_by_mode and modes is not None:
        layers = _by_mode(layers[0].values, modes)
    marks = {} if truths is None else by_name(truths, "truths", list(columns[0]), names)
    texts = _axis_labels(labels, names, list(columns[0]))
    axes = given_axes(
        new_axes(count, count, (2.2 + 1.5 * count,) * 2) if axes is None else axes, (count, count)
    )

    limits = []
    for row, name in enumerate(names):
        ends = np.array(
            [*(span(layer.values[row]) for layer in layers), [marks.get(name, np.nan)] * 2], float
        )
        margin = 0.02 * (np.nanmax(ends) - np.nanmin(ends))
        limits.append((np.nanmin(ends) - margin, np.nanmax(ends) + margin))
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_axis_off()
            continue
        for number, layer in enumerate(layers):
            is_filled = is_by_mode or number == 0
            if row == column:
                _plot_marginal(ax, layer.values[row], layer, limits[row], is_filled)
            else:
                _plot_pair(ax, layer.values[column], layer.values[row], layer.colour, shares, is_filled)
        for draw, name in [(ax.axvline, names[column]), (ax.axhline, names[row])][: 1 + (row != column)]:
            if np.isfinite(marks.get(name, np.nan)):
                draw(marks[name], color="0.15", linewidth=0.8, linestyle="--")
        ax.locator_params(nbins=4)
        if row == column:
            ax.set(yticks=[], ylim=(0, None))
        else:
            ax.set(ylim=limits[row], ylabel=texts[row] if column == 0 else "")
        ax.set(xlim=limits[column], xlabel=texts[column] if row == count - 1 else "")
        ax.tick_params(labelbottom=row == count - 1, labelleft=column == 0, labelsize="small")
        ax.tick_params(axis="x", labelrotation=45)
    percentages = " and ".join(f"{100 * share:g}%" for share in shares)
    held = f"Contours hold {percentages} of {'each mode' if is_by_mode else 'the draws'}."
    is_switching = isinstance(first, Result) and first._symmetry and not aligned
    _explain(
        axes,
        len(layers) > 1,
        [held * (count > 1), left_out, "The labels switch: see aligned=True." * bool(is_switching)],
    )
    return axes
