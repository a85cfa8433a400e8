"""What every plot starts from: axes, and named columns of draws."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxscout._report.result import Result
from jaxscout._report.summary import scalar_columns
from jaxscout.base import PyTree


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


def pick_columns(
    source: Result | PyTree, coordinates: Iterable[int | str] | None, default_count: int
) -> list[tuple[str, np.ndarray]]:
    """Named (chain, draw) arrays, chosen by name or by flat index."""
    tree = jax.tree.map(np.asarray, source.draws if isinstance(source, Result) else source)
    if any(leaf.ndim < 2 for leaf in jax.tree.leaves(tree)):
        raise ValueError("Draws need leading axes (chain, draw). For one chain, pass x[None].")
    columns = list(scalar_columns(tree))
    if coordinates is None:
        return columns[:default_count]
    known: dict[int | str, tuple[str, np.ndarray]] = {column[0]: column for column in columns}
    known.update(enumerate(columns))
    try:
        return [known[coordinate] for coordinate in coordinates]
    except KeyError as error:
        names = ", ".join(name for name, _ in columns[:8])
        raise ValueError(
            f"`coordinates` has {error}, but the draws have {len(columns)}: {names}. "
            "Draws need leading axes (chain, draw); for one chain, pass x[None]."
        ) from None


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
