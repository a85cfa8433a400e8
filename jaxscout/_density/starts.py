"""The user's starts: made flat, put within the bounds, and tried."""

from typing import Any

import jax
import numpy as np

from jaxscout._density.boundary import WrongReturn
from jaxscout._density.bounds import NOT_PAIRS, Box, make_box, refuse_two_readings, with_integer_leaves
from jaxscout._density.layout import Layout, as_arrays, element_names
from jaxscout._density.meter import describe
from jaxscout._density.problem import Problem
from jaxscout._plan.checks import LEAST_ITERATIONS, STALL_FACTOR
from jaxscout.base import PyTree


class StartError(ValueError):
    """The density is not finite at the start."""


def _flat_starts(initial_position: PyTree, is_per_chain: bool) -> tuple[np.ndarray, PyTree]:
    """The starts as rows, and the first as a position."""
    position = as_arrays("initial_position", initial_position)
    leaves = jax.tree.leaves(position)
    if sum(leaf.size for leaf in leaves) == 0:
        raise ValueError("`initial_position` is empty: it must hold at least one number.")
    if not is_per_chain:
        return Layout.of(position).flatten(position)[None], position
    lengths = {leaf.shape[:1] for leaf in leaves}
    if len(lengths) != 1 or () in lengths:
        raise ValueError(
            "With `start_per_chain`, every leaf of `initial_position` needs the same leading chain axis."
        )
    first = jax.tree.map(lambda leaf: leaf[0], position)
    return Layout.of(first).flatten(position, lengths.pop()), first


def starts_and_box(
    initial_position: PyTree, is_per_chain: bool, bounds: Any, periodic: PyTree, integer: PyTree = None
) -> tuple[np.ndarray, PyTree, Box | None]:
    starts, position = _flat_starts(initial_position, is_per_chain)
    if not np.isfinite(starts).all():
        raise ValueError("The start `initial_position` holds NaN or an infinity: give finite numbers.")
    box = None
    if not bounds is periodic is integer is None:
        box = make_box((None, None) if bounds is None else bounds, position, periodic, integer)
        if bounds is not None:
            refuse_two_readings(bounds, position, starts)
        if box.periods is not None:
            with np.errstate(invalid="ignore"):
                turned = box.lower + (starts - box.lower) % box.periods
            starts = np.where(box.periods > 0, turned.clip(box.floor, box.ceiling), starts)
    if box is None:
        return starts, position, None
    is_integer = False if box.is_integer is None else box.is_integer
    if (is_broken := (is_integer & (starts % 1 != 0)).any(axis=0)).any():
        raise ValueError(
            f"{element_names(position)[is_broken.argmax()]} is `integer`, so its start in `initial_position`"
            " must be a whole number."
        )
    upper = box.upper - is_integer
    if (is_outside := ((starts < box.lower) | (starts > upper)).any(axis=0)).any():
        index = int(np.argmax(is_outside))
        raise ValueError(
            f"The start `initial_position` is outside `bounds`: {element_names(position)[index]} must lie "
            f"between {box.lower[index]} and {upper[index]}.{f' {NOT_PAIRS}' * (len(box.lower) == 2)}"
        )
    return starts, with_integer_leaves(box, position), box


def check_starts(problem: Problem, user_starts: np.ndarray) -> np.ndarray:
    """Returns the gradient at the first, which is empty if there is none."""
    evaluator, meter = problem.host.evaluator, problem.host.meter
    rows = np.full((1 + problem.layout.dim * evaluator.has_scores, len(problem.starts)), np.nan)
    evaluator(meter, problem.starts.T, rows)
    meter.update(
        max_iterations=np.clip(
            STALL_FACTOR * evaluator.last_iterations, LEAST_ITERATIONS, meter.max_iterations
        )
    )
    if np.isfinite(values := rows[0]).all():
        problem.host.note_heights(problem.starts.T, values.astype(problem.starts.dtype))
        return rows[1:, 0]
    if problem.errors:
        meter.error = problem.errors[0]
    if isinstance(meter.error, WrongReturn):
        raise meter.error
    index = int(np.argmin(np.isfinite(values)))
    shown = np.array2string(user_starts[index], threshold=12, precision=4)
    if meter.error is not None:
        raise StartError(
            f"The log density fails at the start `initial_position` ({shown}), with {describe(meter.error)}."
            " Mend it, or start where it works."
        ) from meter.error
    where = f"The log density is {values[index]:+} at the start `initial_position` ({shown})"
    if values[index] == np.inf:
        raise StartError(
            f"{where}. A density must be finite: start off that pole, or exclude it with `bounds`."
        )
    raise StartError(
        f"{where}. Start where the density is positive; if a parameter has limits, give them as `bounds`."
    )


def nan_gradient(problem: Problem, score: np.ndarray) -> str | None:
    """A parameter whose gradient is NaN at the start and all around, as `nansum` makes it."""
    if not np.isnan(score).any():
        return None
    start = problem.starts[0][:, None]
    steps = np.random.default_rng(0).normal(size=(len(start), 8)) * np.geomspace(1e-3, 30, 8)
    steps = np.concatenate([steps, -steps], axis=1)
    with problem.host.meter.off_the_record():
        values, scores = problem.host.values_and_scores(start + steps * np.maximum(np.abs(start) / 100, 1))
    is_broken = np.isnan(scores[:, np.isfinite(values)]).all(axis=1) & np.isfinite(values).any()
    return problem.names[is_broken.argmax()] if is_broken.any() else None
