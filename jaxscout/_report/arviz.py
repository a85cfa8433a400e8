"""A result as ArviZ data."""

import warnings
from typing import Any

from jaxscout._extras import import_extra
from jaxscout._problem.layout import named_leaves
from jaxscout.base import PyTree


def to_arviz(draws: PyTree, stats: dict[str, Any]) -> Any:
    arviz = import_extra("arviz")
    # A variable named after one of ArviZ's own axes would be dropped.
    posterior = {name + "_" * (name in ("chain", "draw")): leaf for name, leaf in named_leaves(draws).items()}
    stats = {"lp" if name == "logdensity" else name: column for name, column in stats.items()}
    groups = {"posterior": posterior, "sample_stats": stats}
    with warnings.catch_warnings():
        # ArviZ suspects swapped axes when chains outnumber draws, which is ordinary here.
        warnings.filterwarnings("ignore", message=".*(More chains|chain dimension to be longer).*")
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
