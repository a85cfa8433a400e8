"""A comparison as a picture."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxscout.plots._cost import error_against_cost
from jaxscout.plots._inputs import given_axes, label, new_axes


def _plot_accuracy(ax: Any, rows: Mapping[str, dict[str, Any]]) -> None:
    is_true = all("true_ess" in row for row in rows.values())
    sizes = {name: min(row["true_ess" if is_true else "ess"], 1e12) for name, row in rows.items()}
    remarks = {
        name: f", missed {row['missed_mass']:.0%}" * (row["missed_mass"] > 0) for name, row in rows.items()
    }
    error_against_cost(
        {name + remarks[name]: (row["seconds"], sizes[name] ** -0.5) for name, row in rows.items()}, ax=ax
    )
    ax.set_xlabel("seconds for one run, once compiled")
    ax.set_ylabel("true standardised error" if is_true else "error that its own ESS claims")
    ax.set_title(
        "Lower left is better" if is_true else "No reference: a missed mode does not show here",
        fontsize="medium",
    )


def _plot_regions(ax: Any, regions: Mapping[str, dict[str, np.ndarray]]) -> None:
    for place, by_sampler in enumerate(regions.values()):
        height = 0.8 / len(by_sampler)
        for number, shares in enumerate(by_sampler.values()):
            y = place - 0.4 + height * (number + 0.5)
            ax.barh(y, shares.mean(), 0.9 * height, color=f"C{number}", alpha=0.6)
            ax.plot(shares, np.full(len(shares), y), "o", color=f"C{number}", markersize=3.5, clip_on=False)
    ax.set_yticks(
        range(len(regions)), [textwrap.fill(label(region), 26) for region in regions], fontsize="small"
    )
    ax.set(xlim=(0, None), ylim=(len(regions) - 0.5, -0.5), xlabel="share of draws; a dot for each run")
    ax.set_title("Where the runs differ", fontsize="medium")


def plot_comparison(
    rows: Mapping[str, dict[str, Any]], regions: Mapping[str, dict[str, np.ndarray]], axes: Any
) -> np.ndarray:
    if not (ran := {name: row for name, row in rows.items() if not row["failure"]}):
        raise ValueError(
            "Every sampler failed, so there is nothing to plot. Print the comparison to see why."
        )
    left, right = axes = given_axes(new_axes(1, 2, (11, 4.2)) if axes is None else axes, (2,))
    _plot_accuracy(left, ran)
    if regions:
        _plot_regions(right, regions)
    else:
        right.text(0.5, 0.5, "No region tells the runs apart", ha="center", transform=right.transAxes)
        right.set_axis_off()
    return axes
