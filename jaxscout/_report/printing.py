"""What a printed result shows: a few parameters, the worst diagnostics, a row for each mode, and notes."""

import html
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxscout._density.layout import element_names, named_leaves
from jaxscout._plan.checks import NOTABLE_SHARE
from jaxscout._report.checks.verdict import OUTCOMES
from jaxscout._report.summary import (
    Summary,
    html_table,
    printable,
    scalar_columns,
    summary_row,
    text_table,
    whole_angle,
)
from jaxscout.diagnostics import rhat
from jaxscout.diagnostics._convergence import effective_sizes

if TYPE_CHECKING:
    from jaxscout._report.result import Result

# The table is longer only to hold every free scalar.
_SHOWN_ROWS, _MOST_ROWS = 10, 40
_PLACING_COLUMNS = 4
# Checks whose names in `Result.checks` are not the field's own.
_TITLES = {"second opinion": "annealing", "ladder": "parallel tempering"}

Part = str | list[list[str]]


def _labelled_name(result: "Result", variable: str, index: tuple[int, ...]) -> str:
    """With the labels of the model's coords in place of the indices."""
    if result._annotations is None:
        dims, coords = [], {}
    else:
        dims, coords = result._annotations.dims.get(variable, []), result._annotations.coords
    labels = [
        coords[dim][i] if dim in coords else i for i, dim in itertools.zip_longest(index, dims[: len(index)])
    ]
    return f"{variable}[{', '.join(map(str, labels))}]" if index else variable


def leading_elements(result: "Result") -> Iterator[tuple[str, str]]:
    """The name and the label of each element that varies, with those that say most about the model first.

    Free scalars lead, in the model's order. Then come short arrays and derived scalars, and long arrays last.
    """
    leaves, free = named_leaves(result.draws), result._leading

    def rank(variable: str) -> tuple:
        size, is_free = leaves[variable][0, 0].size, variable in free or not free
        return size > _SHOWN_ROWS, not is_free, size > 1, free.index(variable) if variable in free else 0

    for variable in sorted(leaves, key=rank):
        leaf = leaves[variable]
        names = element_names({variable: leaf}, num_leading=2)
        for name, index in zip(names, np.ndindex(leaf.shape[2:]), strict=True):
            if (leaf[:, :, *index] != leaf[0, 0, *index]).any():
                yield name, _labelled_name(result, variable, index)


def _shown(result: "Result") -> dict[str, str]:
    leaves = named_leaves(result.draws)
    num_scalars = sum(leaves[name][0, 0].size == 1 for name in result._leading if name in leaves)
    shown = dict(itertools.islice(leading_elements(result), np.clip(num_scalars, _SHOWN_ROWS, _MOST_ROWS)))
    return shown or {name: name for name in element_names(result.draws, num_leading=2)[:_SHOWN_ROWS]}


def _worst(draws: Any) -> str:
    names = element_names(draws, num_leading=2)
    sizes, rhats = (
        np.concatenate([*map(np.ravel, jax.tree.leaves(statistic(draws)))])
        for statistic in (effective_sizes, rhat)
    )
    if np.isnan(sizes).all() or np.isnan(rhats).all():
        return "worst ESS and R-hat: undefined"
    slowest, furthest = np.nanargmin(sizes), np.nanargmax(rhats)
    return (
        f"worst ESS: {sizes[slowest]:,.0f}, for {names[slowest]}; worst R-hat: {rhats[furthest]:.3f}, for"
        f" {names[furthest]}"
    )


def _modes(result: "Result", shown: dict[str, str]) -> Iterator[Part]:
    """Each is placed by the shown parameters that differ most among them."""
    modes, errors = result.modes or [], result.mode_weight_se
    diffuse = result.search.unlisted_weight if result.search else 0.0
    if not (modes or diffuse):
        return
    yield f"modes: {len(modes)}" + "; summary(mode=0) has the first alone" * (len(modes) > 1)
    places = [
        dict(scalar_columns(jax.tree.map(lambda leaf: np.asarray(leaf, float)[None, None], mode.location)))
        for mode in modes[:_SHOWN_ROWS]
    ]
    columns = dict(scalar_columns(result.draws))
    names = [name for name in shown if all(name in place for place in places)]
    with np.errstate(all="ignore"):
        gaps = [np.std([place[name] for place in places] or 0) / columns[name].std() for name in names]
    names = [names[k] for k in sorted(np.argsort(np.negative(gaps), kind="stable")[:_PLACING_COLUMNS])]
    cells = [["mode", "weight", "mcse", *(printable(shown[name]) for name in names)]]
    for number, place in enumerate(places):
        error = "" if errors is None else f"{errors[number]:.3f}"
        location = (f"{place[name].item():.{_digits(columns[name])}g}" for name in names)
        cells.append([str(number), f"{modes[number].weight:.3f}", error, *location])
    others = sum(mode.weight for mode in modes[_SHOWN_ROWS:])
    for title, weight in (
        (f"{len(modes) - _SHOWN_ROWS} more", others),
        ("diffuse", diffuse * (diffuse > NOTABLE_SHARE)),
    ):
        cells += [[title, f"{weight:.3f}", *[""] * (1 + len(names))]] * bool(weight)
    yield cells
    if diffuse > NOTABLE_SHARE:
        yield "the diffuse mass is in a background, or in peaks that are too many to list"


def _digits(chains: np.ndarray) -> int:
    """Enough to show two of the standard deviation's."""
    with np.errstate(all="ignore"):
        return int(np.clip(np.nan_to_num(np.ceil(np.log10(np.abs(chains.mean()) / chains.std()))) + 2, 4, 17))


def _notes(result: "Result") -> Iterator[str]:
    if result._no_evidence:
        yield f"log evidence: none, since {result._no_evidence}"
    elif result.log_evidence is not None:
        yield f"log evidence: {result.log_evidence:.4f} +- {result.log_evidence_se:.2g}"
    yield from (result._symmetry or "").splitlines()
    if result.search is not None:
        yield from str(result.search).splitlines()
    if result._reparameterised:
        yield f"reparameterised: {result._reparameterised}"
    if result.num_divergences:
        yield f"rejected for a divergence: {result.num_divergences:,} trajectories"
    if result.num_nan_proposals:
        yield f"rejected for a NaN density: {result.num_nan_proposals:,} proposals"
    if result.num_failures:
        yield f"rejected for a failure: {result.num_failures:,} points, first {result.first_failure}"
    reasons = result._reasons or {}
    for outcome in OUTCOMES:
        names = [name for name, its in (result.checks or {}).items() if its == outcome]
        if listed := [
            _TITLES.get(name, name) + f" ({reasons.get(name)})" * (name in reasons) for name in names
        ]:
            yield f"checks {outcome}: {', '.join(listed)}"
    yield from (f"Warning: {sentence}" for sentence in result.warnings)


def printed_parts(result: "Result") -> Iterator[Part]:
    """Lines of text, and the cells of tables."""
    is_accepted, shown = result.stats["is_accepted"], _shown(result)
    yield (
        f"{result.method}: "
        * (result.method != "atlas")
        + f"{len(is_accepted):,} chains of {is_accepted.shape[1]:,} draws,"
        f" {is_accepted.mean():.0%} accepted, {result.num_evaluations:,} evaluations"
    )
    draws = result.aligned_draws if result._labels_switch else result.draws
    columns = dict(scalar_columns(draws))
    yield Summary(
        {
            label: summary_row(whole_angle(columns[name], result._angles.get(name)))
            for name, label in shown.items()
        }
    )._cells()
    if (hidden := len(columns) - len(shown)) > 0:
        yield f"... and {hidden} more in summary()"
    if result._labels_switch:
        yield "the labels switch, so the table is of `aligned_draws`"
    yield _worst(draws)
    yield from _modes(result, shown)
    yield from _notes(result)


def as_text(parts: list[Part]) -> str:
    return "\n".join(printable(part) if isinstance(part, str) else text_table(part) for part in parts)


def as_html(parts: list[Part]) -> str:
    pieces = (
        f"<p>{html.escape(printable(part))}</p>" if isinstance(part, str) else html_table(part)
        for part in parts
    )
    return f"<div>{''.join(pieces)}</div>"
