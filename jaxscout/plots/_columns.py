"""Which parameters a plot shows: those that the user names, or else those that separate the modes."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._density.layout import as_vectors, element_names, named_leaves
from jaxscout._report.printing import leading_elements
from jaxscout._report.result import Result
from jaxscout._report.summary import scalar_columns, turned, window_of
from jaxscout.base import PyTree
from jaxscout.plots._inputs import subsample

_JUDGED_DRAWS, _JUDGED_MODES = 4000, 12
# In standard deviations: modes this far apart look distinct.
_APART = 3.0
# The share of the variance that one cut explains is 0.64 for a normal, and 0.75 for a uniform.
_TWO_CLUSTERS = 0.78
_LISTED = 6

Selection = Iterable[int | str] | str | None


class _Default(tuple):
    """Equal to the pair that a user may give, and yet told from it."""


# Unless others separate the modes better.
FIRST_TWO = _Default((0, 1))


class Columns(NamedTuple):
    """Named (chain, draw) arrays. `left_out` is a sentence, if the choice was not the user's."""

    shown: dict[str, np.ndarray]
    left_out: str = ""


def all_columns(source: Result | PyTree) -> dict[str, np.ndarray]:
    tree = jax.tree.map(np.asarray, source.draws if isinstance(source, Result) else source)
    if any(leaf.ndim < 2 for leaf in jax.tree.leaves(tree)):
        raise ValueError("Draws need leading axes (chain, draw). For one chain, pass x[None].")
    return dict(scalar_columns(tree))


def windows_of(source: Result | PyTree, columns: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """For each of a result's angles, one period that cuts no mode in two."""
    angles = source._angles if isinstance(source, Result) else {}
    return {name: window_of(columns[name], bounds) for name, bounds in angles.items() if name in columns}


def in_windows(values: Mapping[str, Any], windows: Mapping[str, Any]) -> dict[str, Any]:
    return {name: turned(each, windows.get(name)) for name, each in values.items()}


def whole_columns(source: Result | PyTree) -> dict[str, np.ndarray]:
    return in_windows(columns := all_columns(source), windows_of(source, columns))


def labels_by_name(source: Result | PyTree) -> dict[str, str]:
    """For a result: each element that varies, with the labels of the model's coords in its name."""
    return dict(leading_elements(source)) if isinstance(source, Result) else {}


def labels_of(source: Result | PyTree) -> np.ndarray | None:
    """Each draw's mode, if there are several."""
    return source.mode_labels if isinstance(source, Result) and len(source.modes or ()) > 1 else None


def _by_labels(values: np.ndarray, labels: np.ndarray, count: int) -> list[int]:
    """For `values` (column, n). Each pick best parts the pairs of modes that earlier picks left together."""
    groups = [values[:, labels == mode] for mode in range(_JUDGED_MODES) if np.sum(labels == mode) > 4]
    if len(groups) < 2:
        return []
    means, spreads = (np.stack([f(group, axis=1) for group in groups], axis=1) for f in (np.mean, np.std))
    first, second = np.triu_indices(len(groups), 1)
    with np.errstate(all="ignore"):
        gaps = np.abs(means[:, first] - means[:, second]) / np.hypot(spreads[:, first], spreads[:, second])
        # A spike may sit on a slab, with the same mean.
        gaps = np.nan_to_num(np.hypot(gaps, np.log(spreads[:, first] / spreads[:, second])), posinf=_APART)
    sizes = np.sqrt([group.shape[1] for group in groups])
    picks: list[int] = []
    for _ in range(count):
        parted = np.linalg.norm(gaps[picks], axis=0)
        # The small second term ranks columns once every pair is apart.
        gains = np.minimum(np.hypot(parted, gaps), _APART) - np.minimum(parted, _APART) + np.log1p(gaps) / 100
        scores = np.where(gaps.max(axis=1) > 1, gains @ (sizes[first] * sizes[second]), 0)
        scores[picks] = 0
        if scores.max() <= 0:
            break
        picks.append(int(scores.argmax()))
    return picks


def _by_clusters(values: np.ndarray, count: int) -> list[int]:
    """Those that one cut parts best into two clusters (Otsu, 1979)."""
    ordered, size = np.sort(values - values.mean(axis=1, keepdims=True), axis=1), values.shape[1]
    below = np.arange(1, size)
    with np.errstate(all="ignore"):
        between = ordered.cumsum(axis=1)[:, :-1] ** 2 / (below * (size - below))
        shares = np.nan_to_num(between.max(axis=1, initial=0) / ordered.var(axis=1))
    return [int(index) for index in np.argsort(-shares)[:count] if shares[index] > _TWO_CLUSTERS]


def separating(columns: Mapping[str, np.ndarray], labels: np.ndarray | None, count: int) -> list[str]:
    """At most `count`, best first."""
    names = list(columns)
    values = np.array([subsample(chains, _JUDGED_DRAWS) for chains in columns.values()], float)
    if labels is None:
        return [names[index] for index in _by_clusters(values, count)]
    return [names[index] for index in _by_labels(values, subsample(labels, _JUDGED_DRAWS), count)]


def _variable(name: str) -> str:
    return name.partition("[")[0]


def _in_brief(names: list[str]) -> str:
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(_variable(name), []).append(name)
    parts = [
        ", ".join(own) if len(own) < 4 else f"{len(own):,} of {variable}" for variable, own in groups.items()
    ]
    return ", ".join(parts[:_LISTED]) + ", ..." * (len(parts) > _LISTED)


def named(columns: Mapping[str, np.ndarray], selection: Selection, argument: str) -> list[str]:
    """Each of the selection is a flat index, an element's name, or that of a whole variable."""
    names, chosen = list(columns), []
    for each in [selection] if isinstance(selection, str) else selection if selection is not None else ():
        if isinstance(each, int | np.integer):
            found = names[each : each + 1] if each >= 0 else []
        else:
            wanted = str(each).replace(" ", "")
            found = [
                name for name in names if wanted in (name.replace(" ", ""), _variable(name).replace(" ", ""))
            ]
        if not found:
            raise ValueError(
                f"`{argument}` has {each!r}, but the draws have {len(names)}: {', '.join(names[:8])}. Draws"
                " need leading axes (chain, draw); for one chain, pass x[None]."
            )
        chosen += found
    if not chosen:
        raise ValueError(f"`{argument}` is empty: name a parameter, or leave it unset.")
    return chosen


def pick_columns(
    columns: Mapping[str, np.ndarray],
    coordinates: Selection,
    var_names: Selection,
    count: int,
    labels: np.ndarray | None,
    source: Result | PyTree,
) -> Columns:
    """With no selection, `count` of them. Those of a result come in the order in which it prints them."""
    coordinates = None if coordinates is FIRST_TWO else coordinates
    if coordinates is not None and var_names is not None:
        raise ValueError("`coordinates` and `var_names` both choose the parameters: give one of them.")
    if coordinates is not None or var_names is not None:
        pair = (coordinates, "coordinates") if var_names is None else (var_names, "var_names")
        return Columns({name: columns[name] for name in named(columns, *pair)})
    order = [name for name in labels_by_name(source) if name in columns] or list(columns)
    if len(order) <= count:
        return Columns({name: columns[name] for name in order})
    best = separating(columns, labels, count)
    chosen = list(dict.fromkeys([*best, *order]))[:count]
    reason = ", chosen to separate the modes" * bool(best)
    rest = _in_brief([name for name in columns if name not in chosen])
    return Columns(
        {name: columns[name] for name in order if name in chosen},
        f"{count} of {len(columns):,} parameters{reason}. Not shown: {rest}.",
    )


def by_name(values: Any, argument: str, names: list[str], shown: list[str]) -> dict[str, Any]:
    """Numbers like the position, or by the names of elements or variables, or one for each that is shown."""
    values = as_vectors(
        [np.nan if each is None else each for each in values] if type(values) in (list, tuple) else values
    )
    flat = [each for leaf in named_leaves(values).values() for each in np.ravel(leaf)]
    own = dict(zip(element_names(values), flat, strict=True))
    if isinstance(values, Mapping) or set(own) == set(names):
        if unknown := [name for name in own if name not in names]:
            raise ValueError(f"`{argument}` has {unknown[0]!r}, but the draws have: {', '.join(names[:8])}.")
        return own
    if len(flat) not in (len(names), len(shown)):
        raise ValueError(
            f"`{argument}` must be like the position, a dictionary by name, or one value for each of the"
            f" {len(shown)} parameters shown; got {len(flat)}."
        )
    return dict(zip(names if len(flat) == len(names) else shown, flat, strict=True))
