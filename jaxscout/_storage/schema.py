"""The names in a checkpoint, and the field that each is read into.

A stored name is part of the format and never changes; a field may be renamed by editing its row. The
public states and `Bank` are stored whole, under their released field names.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxscout._problem.layout import named_leaves
from jaxscout._storage.migrations import Record
from jaxscout.base import PyTree

Table = dict[str, str]
"""From a stored name to the dotted path of a field. A closing `*` on both stands for all that is within."""


class Schema(NamedTuple):
    """The three trees that a method stores."""

    warmup: Table
    frozen: Table
    states: Table


def _within(stored: str, field: str, table: Table) -> Table:
    return {f"{stored}.{name}": f"{field}.{path}" for name, path in table.items()}


_CHARTS = {
    "weights": "weights",
    "means": "means",
    "choleskys": "choleskys",
    "degrees_of_freedom": "degrees_of_freedom",
    "whiteners": "whiteners",
    "log_volumes": "log_volumes",
    "num_used": "num_used",
    "periods": "periods",
}
_TUNING = {
    "step_size": "step_size",
    "num_leapfrog_steps": "num_leapfrog_steps",
    "num_jumps": "num_jumps",
    "num_local_moves": "num_local_moves",
    "local_every": "local_every",
}
_CHAINS = {"points": "points", "logdensity": "logdensity", "log_atlas": "log_atlas"}
_SURVEY = _within("charts", "charts", _CHARTS) | {
    "peaks": "peaks",
    "heights": "heights",
    "log_masses": "log_masses",
    "is_summit": "is_summit",
    "num_finders": "num_finders",
    "found_in_wave": "found_in_wave",
    "widths": "widths",
    "num_waves": "num_waves",
    "last_discovery": "last_discovery",
    "is_infinite": "is_infinite",
    "num_evaluations": "num_evaluations",
}
_CHARTING = {
    **_within("charts", "charts", _CHARTS),
    **_within("tuning", "tuning", _TUNING),
    **_within("chains", "chains", _CHAINS),
    "jump_rate": "jump_rate",
    "num_rounds": "num_rounds",
    "num_calm": "num_calm",
    "has_grown": "has_grown",
    "num_futile": "num_futile",
    "is_infinite": "is_infinite",
    "evaluations_per_chain": "evaluations_per_chain",
}

ATLAS = Schema(
    warmup=_within("survey", "survey", _SURVEY) | _within("warmup", "charting", _CHARTING),
    frozen={
        **_within("survey", "survey", _SURVEY),
        **_within("charts", "charts", _CHARTS),
        **_within("tuning", "tuning", _TUNING),
        "is_cut_short": "is_cut_short",
    },
    states=_CHAINS,
)
KERNEL = Schema(
    warmup={
        "states.*": "states.*",
        "banks.*": "banks.*",
        "num_steps": "num_steps",
        "num_infinite": "num_infinite",
    },
    frozen={"*": "*"},
    states={"*": "*"},
)


def _stored_name(table: Table, path: str) -> str:
    for name, field in table.items():
        if field == path:
            return name
        if field.endswith("*") and path.startswith(field[:-1]):
            return name[:-1] + path.removeprefix(field[:-1])
    raise KeyError(f"The field {path!r} has no stored name: add one to the schema, with a migration.")


def pack(schema: Schema, **trees: PyTree) -> Record:
    return {
        f"{part}/{_stored_name(getattr(schema, part), path)}": np.asarray(leaf)
        for part, tree in trees.items()
        for path, leaf in named_leaves(tree).items()
    }


def unpack(schema: Schema, record: Record, part: str, template: PyTree) -> PyTree:
    names = [_stored_name(getattr(schema, part), path) for path in named_leaves(template)]
    return jax.tree.unflatten(jax.tree.structure(template), [record[f"{part}/{name}"] for name in names])
