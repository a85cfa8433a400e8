"""Histograms of ranks, which are flat when all is well: of chains among chains, and of truths among draws."""

import textwrap
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxscout._density.layout import as_vectors
from jaxscout._report.result import Result
from jaxscout.base import PyTree
from jaxscout.plots._columns import Selection, all_columns, labels_of, pick_columns
from jaxscout.plots._inputs import given_axes, label, new_axes, note, subsample

_MOST_CHAINS, _MOST_POOLED, _MOST_BINS, _DRAWS_PER_BIN = 8, 200_000, 20, 15
_NUM_RANKED = 99


def _panels(axes: Any, count: int, height: float, remark: str) -> np.ndarray:
    """A row of them. The remark goes above the figure, unless that is the user's."""
    if axes is not None:
        note((axes := given_axes(axes, (count,)))[0], remark, 36)
        return axes
    width = max(0.8 + 2.5 * count, 6)
    axes = given_axes(new_axes(1, count, (width, height), sharey=True), (count,))
    if remark:
        axes[0].figure.suptitle(textwrap.fill(label(remark), int(14 * width)), fontsize="small", color="0.35")
    return axes


def _fractional_ranks(chains: np.ndarray, pooled: np.ndarray) -> np.ndarray:
    """Among the sorted `pooled` draws. Ties are broken at random, for the sake of discrete parameters."""
    low, high = (np.searchsorted(pooled, chains, side) for side in ("left", "right"))
    return (low + (high - low) * np.random.default_rng(0).random(chains.shape)) / len(pooled)


def ranks(
    source: Result | PyTree,
    coordinates: Selection = None,
    *,
    var_names: Selection = None,
    chains: Sequence[int] | None = None,
    axes: Any = None,
) -> np.ndarray:
    """For each chain, a histogram of its draws' ranks among those of all chains (Vehtari and others, 2021).

    Chains that agree lie near the dashed line. There is one panel for each parameter, by default four that
    are chosen as for `pairs`. Of many chains it shows eight by default, among them the two most extreme.
    """
    columns, left_out = pick_columns(
        all_columns(source), coordinates, var_names, 4, labels_of(source), source
    )
    num_chains, num_draws = next(iter(columns.values())).shape
    if chains is not None and not (len(chains) and all(0 <= chain < num_chains for chain in chains)):
        raise ValueError(f"`chains` must be indices below {num_chains}; got {chains!r}.")
    pooled = {name: np.sort(subsample(values, _MOST_POOLED)) for name, values in columns.items()}
    if chains is None:
        stride = max(num_draws // 256, 1)
        shifts = [
            np.abs(_fractional_ranks(columns[name][:, ::stride], pooled[name]).mean(axis=1) - 0.5)
            for name in columns
        ]
        worst = np.argsort(-np.max(shifts, axis=0))[:2].tolist()
        chains = sorted(list(dict.fromkeys([*worst, *range(num_chains)]))[:_MOST_CHAINS])
        if num_chains > _MOST_CHAINS:
            left_out = (
                f"{left_out} {_MOST_CHAINS} of {num_chains:,} chains, with the two most extreme.".strip()
            )
    axes, num_bins = (
        _panels(axes, len(columns), 1.4 + 0.4 * len(chains), left_out),
        int(np.clip(num_draws // _DRAWS_PER_BIN, 4, _MOST_BINS)),
    )
    for ax, (name, values) in zip(axes, columns.items(), strict=True):
        own = _fractional_ranks(values[list(chains)], pooled[name])
        counts = np.array([np.histogram(row, num_bins, (0, 1))[0] for row in own]) * num_bins / num_draws
        unit = 0.9 / max(counts.max(), 2)
        for place, row in enumerate(counts):
            ax.stairs(
                place + unit * row,
                np.linspace(0, 1, num_bins + 1),
                baseline=place,
                fill=True,
                color=f"C{place}",
                alpha=0.7,
            )
            ax.axhline(place + unit, color="0.15", linewidth=0.7, linestyle="--")
        ax.set(xlim=(0, 1), ylim=(0, len(chains)), xticks=[0, 0.5, 1], xlabel=f"rank of {label(name)}")
        ax.set_yticks(np.arange(len(chains)) + 0.4, [*map(str, chains)])
    axes[0].set_ylabel("chain")
    return axes


def calibration(
    results: Sequence[Result],
    truths: PyTree,
    coordinates: Selection = None,
    *,
    var_names: Selection = None,
    axes: Any = None,
) -> np.ndarray:
    """Simulation-based calibration (Talts and others, 2018): each truth's rank among 99 of its set's draws.

    If the truths came from the prior and the draws are right, each bar has a 99% chance to end within the
    grey band. A cup means posteriors that are too narrow, and a slope a bias.

    Args:
        results: one for each simulated data set, as from `sample_many`.
        truths: like the position, with a leading axis over the sets.
    """
    from scipy.stats import binom

    true = all_columns(jax.tree.map(lambda leaf: np.asarray(leaf)[None], as_vectors(truths)))
    if not len(results) or any(values.shape[1] != len(results) for values in true.values()):
        raise ValueError(
            f"`truths` must have a leading axis with one entry for each of the {len(results)} results."
        )
    shown, left_out = pick_columns(true, coordinates, var_names, 4, None, truths)
    rng, found = np.random.default_rng(0), []
    for index, result in enumerate(results):
        own = all_columns(result)
        if absent := [name for name in shown if name not in own]:
            raise ValueError(f"`truths` has {absent[0]!r}, but the draws have: {', '.join(list(own)[:8])}.")
        # A set that could not be sampled has no draws.
        if size := own[next(iter(shown))].size:
            draws = np.array(
                [own[name].ravel()[np.linspace(0, size - 1, _NUM_RANKED).astype(int)] for name in shown]
            )
            truth = np.array([values[0, index] for values in shown.values()])[:, None]
            found.append(rng.integers((draws < truth).sum(axis=1), (draws <= truth).sum(axis=1) + 1))
    if len(found) < len(results):
        left_out = f"{left_out} {len(results) - len(found):,} sets have no draws.".strip()
    axes, num_bins = (
        _panels(axes, len(shown), 2.8, left_out),
        20 if len(found) >= 400 else 10 if len(found) >= 100 else 5,
    )
    band = binom.ppf([0.005, 0.995], len(found), 1 / num_bins)
    for ax, name, own_ranks in zip(axes, shown, np.reshape(found, (-1, len(shown))).T, strict=True):
        ax.axhspan(*band, color="0.88", zorder=0)
        ax.stairs(*np.histogram(own_ranks, num_bins, (0, _NUM_RANKED + 1)), fill=True, alpha=0.7)
        ax.set(xlim=(0, _NUM_RANKED + 1), xlabel=f"rank of the true {label(name)}")
    axes[0].set_ylabel("data sets")
    return axes
