"""The modes' weights, with their errors and their places."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxscout._report.result import Result
from jaxscout.plots._columns import all_columns, labels_of, separating
from jaxscout.plots._inputs import label, new_axes, note

_MOST_PLACED = 10


def _places(result: Result, labels: np.ndarray | None) -> tuple[list[str], list[str]]:
    """Up to three parameters, and each mode's location in them."""
    columns = all_columns(result)
    best = list(columns) if len(columns) <= 3 else separating(columns, labels, 3) or list(columns)[:3]
    names = [name for name in columns if name in best]
    rows = (
        all_columns(jax.tree.map(lambda leaf: np.asarray(leaf)[None, None], mode.location))
        for mode in result.modes or ()
    )
    gap = ", " if len(result.modes or ()) <= 4 else ",\n"
    # Enough digits to tell the modes apart, and none that only show rounding.
    digits = {name: 1 - int(np.floor(np.log10(columns[name][:, -64:].std() or 1))) for name in names}
    return names, [
        gap.join(f"{round(float(row[name].item()), digits[name]) + 0.0:.10g}" for name in names)
        for row in rows
    ]


def mode_weights(result: Result, true_weights: Sequence[float] | None = None, *, ax: Any = None) -> Any:
    """The weight of each mode, heaviest first, and any true weights in the same order.

    Error bars span two Monte Carlo errors each way. Up to ten modes are labelled with their locations, in
    the parameters that best separate them.
    """
    if result.modes is None:
        raise ValueError(f"Only the default method reports modes, and this result is from {result.method!r}.")
    weights, labels = np.array([mode.weight for mode in result.modes]), labels_of(result)
    ax = new_axes(size=(6.5, 3.4)) if ax is None else ax
    ax.bar(np.arange(len(weights)), weights, color="C0", alpha=0.7, label="sampled")
    if (errors := result.mode_weight_se) is not None and len(weights) > 1:
        ax.errorbar(np.arange(len(weights)), weights, 2 * errors, fmt="none", color="C0", capsize=3)
        note(ax, "Error bars: two Monte Carlo errors.")
    if true_weights is not None:
        ax.plot(np.sort(true_weights)[::-1], "o", color="black", markersize=4, label="true")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    ax.set(xlabel="mode", ylabel="weight")
    if 0 < len(weights) <= _MOST_PLACED:
        names, places = _places(result, labels)
        ax.set_xticks(
            range(len(weights)), [f"{mode}\n({place})" for mode, place in enumerate(places)], fontsize="small"
        )
        ax.set_xlabel(f"mode, and its ({label(', '.join(names))})")
    else:
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return ax
