"""Samplers side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxscout.plots._inputs import label, new_axes


def error_against_cost(
    runs: Mapping[str, tuple[Any, Any]], *, cost_label: str = "seconds", ax: Any = None
) -> Any:
    """For each sampler's name, its ``(costs, errors)`` on log axes: lower left is better.

    A dotted line continues each at the Monte Carlo rate, so that unlike budgets can be compared.
    """
    from matplotlib import ticker

    ax = new_axes() if ax is None else ax
    points = {name: [np.atleast_1d(np.asarray(side, float)) for side in run] for name, run in runs.items()}
    for name, (costs, errors) in points.items():
        if costs.shape != errors.shape or not ((costs > 0) & (errors > 0)).all():
            raise ValueError(
                f"`runs[{name!r}]` must be a pair (costs, errors) of positive numbers, equally many."
            )
    longest = max((costs.max() for costs, _ in points.values()), default=1)
    for name, (costs, errors) in points.items():
        (line,) = ax.loglog(costs, errors, "o", markersize=5, label=label(name))
        reach = np.array([costs.min(), 2 * longest])
        ax.loglog(
            reach, np.sqrt(np.mean(errors**2 * costs) / reach), ":", color=line.get_color(), linewidth=1
        )
    for axis in (ax.xaxis, ax.yaxis):
        # Matplotlib's minor labels collide on a narrow range.
        axis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())
    ax.set(xlabel=cost_label, ylabel="standardised error")
    ax.legend(fontsize="small")
    return ax
