"""The corner plot: each parameter's marginal, and credible regions for each pair."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxscout._report.result import Result
from jaxscout.base import PyTree
from jaxscout.plots._columns import (
    Selection,
    all_columns,
    by_name,
    in_windows,
    labels_by_name,
    labels_of,
    pick_columns,
    windows_of,
)
from jaxscout.plots._inputs import given_axes, label, new_axes, span, subsample
from jaxscout.plots._panels import Layer, plot_marginal, plot_pair

_LEVELS = (0.68, 0.95)
_MOST_DRAWS, _MOST_COLOURS = 100_000, 8
_TRUTH_STYLE = {"color": "0.15", "linewidth": 0.8, "linestyle": "--"}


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


def _by_mode(values: np.ndarray, labels: np.ndarray) -> list[Layer]:
    labels = subsample(labels, _MOST_DRAWS)
    groups = [(f"mode {mode}", labels == mode, f"C{mode + (mode >= 7)}") for mode in range(_MOST_COLOURS)]
    groups.append(("others", (labels < 0) | (labels >= _MOST_COLOURS), "0.5"))
    return [
        Layer(f"{name}: {100 * is_in.mean():.3g}%", values[:, is_in], colour, is_in.mean())
        for name, is_in, colour in groups
        if is_in.any()
    ]


def _checked_levels(levels: Any) -> np.ndarray:
    shares = np.atleast_1d(np.asarray(_LEVELS if levels is None else levels, float))
    if shares.ndim != 1 or not shares.size or not ((shares > 0) & (shares < 1)).all():
        raise ValueError(
            f"`levels` must be shares of the mass, between 0 and 1, such as (0.68, 0.95); got {levels!r}."
        )
    return np.sort(shares)


def _axis_labels(labels: Any, names: list[str], known: list[str], usual: dict[str, str]) -> list[str]:
    if labels is None or isinstance(labels, Mapping):
        if unknown := [name for name in labels or {} if name not in known]:
            raise ValueError(f"`labels` has {unknown[0]!r}, but the draws have: {', '.join(known[:8])}.")
        return [(labels or {}).get(name, label(usual.get(name, name))) for name in names]
    if len(labels) not in (len(names), len(known)):
        raise ValueError(
            f"`labels` must have one for each of the {len(names)} parameters shown; got {len(labels)}."
        )
    return list(labels) if len(labels) == len(names) else [labels[known.index(name)] for name in names]


def _mode_labels(source: Any, aligned: bool) -> np.ndarray | None:
    """None too if the modes are copies, which aligning has laid on one another."""
    if aligned and isinstance(source, Result) and source._symmetry:
        return labels_of(source) if source._labels and source._labels.are_solutions else None
    return labels_of(source)


def _limits(layers: list[Layer], row: int, truth: float) -> tuple[float, float]:
    ends = np.array([*(span(layer.values[row]) for layer in layers), (truth, truth)])
    low, high = np.nanmin(ends), np.nanmax(ends)
    return low - 0.02 * (high - low), high + 0.02 * (high - low)


def _plot_grid(
    axes: np.ndarray,
    layers: list[Layer],
    num_filled: int,
    levels: np.ndarray,
    truths: np.ndarray,
    texts: list[str],
) -> None:
    """Layers after the first `num_filled` are outlines. A truth that was not given is NaN."""
    limits = [_limits(layers, row, truth) for row, truth in enumerate(truths)]
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_axis_off()
            continue
        for number, layer in enumerate(layers):
            is_filled = number < num_filled
            if row == column:
                plot_marginal(ax, layer.values[row], layer, limits[row], is_filled)
            else:
                plot_pair(ax, layer.values[column], layer.values[row], layer.colour, levels, is_filled)
        if np.isfinite(truths[column]):
            ax.axvline(truths[column], **_TRUTH_STYLE)
        if np.isfinite(truths[row]) and row != column:
            ax.axhline(truths[row], **_TRUTH_STYLE)
        ax.locator_params(nbins=4)
        if row == column:
            ax.set(yticks=[], ylim=(0, None))
        else:
            ax.set(ylim=limits[row], ylabel=texts[row] if column == 0 else "")
        ax.set(xlim=limits[column], xlabel=texts[column] if row == len(axes) - 1 else "")
        ax.tick_params(labelbottom=row == len(axes) - 1, labelleft=column == 0, labelsize="small")
        ax.tick_params(axis="x", labelrotation=45)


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
    windows, modes = windows_of(first, columns[0]), _mode_labels(first, aligned)
    columns = [in_windows(each, windows) for each in columns]
    if color_by_mode and (len(sources) > 1 or getattr(first, "mode_labels", None) is None):
        raise ValueError("`color_by_mode` needs one result of the default method, with its `mode_labels`.")
    shown, left_out = pick_columns(columns[0], coordinates, var_names, 5, modes, first)
    names, count = list(shown), len(shown)
    layers = [
        Layer(name, _values(own, names), f"C{k}")
        for k, (name, own) in enumerate(zip(sources, columns, strict=True))
    ]
    is_by_mode = (
        modes is not None
        and len(sources) == 1
        and (len(first.modes) <= _MOST_COLOURS if color_by_mode is None else color_by_mode)
    )
    if is_by_mode and modes is not None:
        layers = _by_mode(layers[0].values, modes)
    marks = {} if truths is None else in_windows(by_name(truths, "truths", list(columns[0]), names), windows)
    texts = _axis_labels(labels, names, list(columns[0]), labels_by_name(first))
    axes = given_axes(
        new_axes(count, count, (2.2 + 1.5 * count,) * 2) if axes is None else axes, (count, count)
    )
    marked = np.array([marks.get(name, np.nan) for name in names], float)
    _plot_grid(axes, layers, len(layers) if is_by_mode else 1, shares, marked, texts)
    percentages = " and ".join(f"{100 * share:g}%" for share in shares)
    held = f"Contours hold {percentages} of {'each mode' if is_by_mode else 'the draws'}."
    is_switching = isinstance(first, Result) and first._symmetry and not aligned
    _explain(
        axes,
        len(layers) > 1,
        [held * (count > 1), left_out, "The labels switch: see aligned=True." * bool(is_switching)],
    )
    return axes
