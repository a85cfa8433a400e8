"""What every plot starts from: axes, labels, and a sample of the draws that is light enough to show."""

import textwrap
from typing import Any

import numpy as np


def new_axes(rows: int = 1, columns: int = 1, size: tuple[float, float] = (6, 4.5), **options: Any) -> Any:
    import matplotlib.pyplot as plt

    return plt.subplots(rows, columns, figsize=size, layout="constrained", **options)[1]


def given_axes(axes: Any, shape: tuple[int, ...]) -> np.ndarray:
    grid = np.asarray(axes, dtype=object)
    if grid.size != np.prod(shape):
        raise ValueError(f"`axes` must have shape {shape}, to match the coordinates; got {grid.shape}.")
    return grid.reshape(shape)


def label(name: str) -> str:
    """Keep Matplotlib from reading a name as mathematics."""
    return name.replace("$", r"\$")


def note(ax: Any, text: str, width: int = 76) -> None:
    """Small print above the axes, in lines of so many characters."""
    if text:
        ax.set_title(textwrap.fill(label(text), width), loc="left", fontsize="small", color="0.35")


def subsample(chains: np.ndarray, limit: int) -> np.ndarray:
    """At most `limit` draws. Arrays of one shape are all sampled at the same places."""
    if chains.size <= limit:
        return chains.ravel()
    return chains[
        np.divmod(np.random.default_rng(0).choice(chains.size, limit, replace=False), chains.shape[1])
    ]


def span(values: np.ndarray) -> tuple[float, float]:
    """Limits that a few far draws cannot stretch."""
    low, inner_low, inner_high, high = np.nanquantile(values, [0.001, 0.05, 0.95, 0.999])
    reach = 2 * (inner_high - inner_low) or np.inf
    low, high = max(low, inner_low - reach), min(high, inner_high + reach)
    margin = 0.08 * (high - low) or 1.0
    return float(low - margin), float(high + margin)
