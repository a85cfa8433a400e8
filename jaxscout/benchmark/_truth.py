"""The user's reference, as one function from a run's draws to their errors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._density.layout import Layout
from jaxscout._report.result import Result
from jaxscout.benchmark._task import Task
from jaxscout.diagnostics._truth import Reference, exact_reference, reference_of_draws, standardized_errors
from jaxscout.targets import Target

_EXACT_DRAWS = 2**22
_FORMS = (
    "a Target with an exact sampler, a diagnostics.Reference, a Result, draws like the position with one or"
    " two leading axes, or a function ``errors(draws, weights)``"
)


class Truth(NamedTuple):
    """``errors(rows, weights)`` takes rows (n, m). `source` is in words."""

    errors: Callable[[np.ndarray, np.ndarray | None], Any]
    source: str
    log_evidence: float = np.nan


def _of_reference(task: Task, reference: Reference, source: str, log_evidence: float | None = None) -> Truth:
    if len(reference.thresholds) != len(task.names):
        raise ValueError(
            f"`reference` has {len(reference.thresholds)} parameters, and the density {len(task.names)}."
        )

    def errors(rows: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        return standardized_errors(rows, reference, weights)

    return Truth(errors, source, np.nan if log_evidence is None else log_evidence)


def _rows(task: Task, draws: Any) -> np.ndarray:
    shapes = Layout.of(task.variables).shapes
    try:
        draws = draws if task.report is None else {name: draws[name] for name in task.variables}
        leaves = (
            [np.asarray(draws, float)]
            if len(shapes) == 1 and isinstance(draws, list)
            else jax.tree.leaves(draws)
        )
        num_leading = np.ndim(leaves[0]) - len(shapes[0])
        is_fit = num_leading in (1, 2) and tuple(np.shape(leaf)[num_leading:] for leaf in leaves) == shapes
    except (IndexError, KeyError, TypeError, ValueError):
        is_fit = False
    if not is_fit:
        raise ValueError(f"`reference` must be {_FORMS}. The position has the shapes {shapes}.")
    rows = task.rows_of(jax.tree.unflatten(jax.tree.structure(task.variables), leaves), num_leading)
    if not np.isfinite(rows).all():
        raise ValueError("`reference` holds NaN or an infinity: give finite draws.")
    return rows.reshape(-1, len(task.names))


def truth_of(task: Task, reference: Any) -> Truth | None:
    if reference is None:
        return None
    if isinstance(reference, Target):
        exact = exact_reference(jax.random.key(0), reference, _EXACT_DRAWS // max(reference.dim // 4, 1))
        return _of_reference(task, exact, "the target's exact sampler", reference.log_evidence)
    if isinstance(reference, Reference):
        return _of_reference(task, reference, "the reference given")
    if callable(reference):
        return Truth(reference, "the function given")
    is_result = isinstance(reference, Result)
    rows = _rows(task, reference.draws if is_result else reference)
    source = f"{len(rows):,} reference draws, whose own noise is in them too"
    return _of_reference(
        task, reference_of_draws(rows), source, reference.log_evidence if is_result else None
    )
