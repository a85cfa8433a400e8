"""How the chains spend their time: along the run, and among the modes."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxscout._report.result import Result
from jaxscout.base import PyTree
from jaxscout.plots._inputs import given_axes, label, new_axes, pick_columns

_MAX_STEPS = 4000
_MAX_SWAPS = 500


def traces(
    source: Result | PyTree,
    coordinates: Iterable[int | str] | None = None,
    *,
    chains: Sequence[int] = (0,),
    is_swapped: Any = None,
    axes: Any = None,
) -> np.ndarray:
    """One panel for each coordinate, by default the first four, with swaps marked.

    Swaps come from a result's statistics, or from `is_swapped` (chain, draw). Long runs are thinned evenly.
    """
    columns = pick_columns(source, coordinates, 4)
    if is_swapped is None and isinstance(source, Result):
        is_swapped = source.stats.get("is_swapped")
    count = len(columns)
    axes = given_axes(
        new_axes(count, 1, (8, 0.8 + 1.4 * count), sharex=True) if axes is None else axes, (count,)
    )
    num_draws = columns[0][1].shape[1]
    steps = np.arange(0, num_draws, -(-num_draws // _MAX_STEPS))
    for ax, (name, values) in zip(axes, columns, strict=True):
        for chain in chains:
            ax.plot(steps, values[chain, steps], linewidth=0.6)
            if is_swapped is not None:
                swaps = np.flatnonzero(np.asarray(is_swapped)[chain])
                swaps = swaps[:: max(-(-len(swaps) // _MAX_SWAPS), 1)]
                ax.scatter(
                    swaps,
                    values[chain, swaps],
                    s=8,
                    color="C3",
                    zorder=3,
                    label="swap" if chain == chains[0] else None,
                )
        ax.set_ylabel(label(name))
    if is_swapped is not None:
        axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    axes[-1].set_xlabel("draw")
    return axes


def mode_weights(result: Result, true_weights: Sequence[float] | None = None, *, ax: Any = None) -> Any:
    """The weight of each mode, heaviest first, and any true weights in the same order."""
    if result.modes is None:
        raise ValueError(f"Only the atlas reports modes, and this result is from {result.method!r}.")
    ax = new_axes(size=(6, 3)) if ax is None else ax
    ax.bar(np.arange(len(result.modes)), [mode.weight for mode in result.modes], label="sampled")
    if true_weights is not None:
        ax.plot(np.sort(true_weights)[::-1], "o", color="black", markersize=4, label="true")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(xlabel="mode", ylabel="weight")
    return ax
