"""Each chain along the run."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxscout._report.result import Result
from jaxscout.base import PyTree
from jaxscout.plots._columns import Selection, labels_of, pick_columns, whole_columns
from jaxscout.plots._inputs import given_axes, label, new_axes, note

_MAX_STEPS = 4000
_MAX_SWAPS = 500


def traces(
    source: Result | PyTree,
    coordinates: Selection = None,
    *,
    var_names: Selection = None,
    chains: Sequence[int] = (0,),
    is_swapped: Any = None,
    axes: Any = None,
) -> np.ndarray:
    """One panel for each parameter, by default four that are chosen as for `pairs`, with swaps marked.

    Swaps come from a result's statistics, or from `is_swapped` (chain, draw). Long runs are thinned evenly.
    """
    columns, left_out = pick_columns(
        whole_columns(source), coordinates, var_names, 4, labels_of(source), source
    )
    if is_swapped is None and isinstance(source, Result):
        is_swapped = source.stats.get("is_swapped")
    count = len(columns)
    axes = given_axes(
        new_axes(count, 1, (8, 0.8 + 1.4 * count), sharex=True) if axes is None else axes, (count,)
    )
    num_draws = next(iter(columns.values())).shape[1]
    steps = np.arange(0, num_draws, -(-num_draws // _MAX_STEPS))
    for ax, (name, values) in zip(axes, columns.items(), strict=True):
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
    note(axes[0], left_out)
    return axes
