"""A result as ArviZ data."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxscout._density.layout import named_leaves
from jaxscout._numerics.validate import import_extra
from jaxscout.base import PyTree


class Annotations(NamedTuple):
    """What a NumPyro or PyMC model says about its variables. `log_likelihood` is never stored."""

    dims: dict[str, list[str | None]]
    coords: dict[str, np.ndarray]
    observed_data: dict[str, np.ndarray]
    constant_data: dict[str, np.ndarray]
    log_likelihood: Callable[[], dict[str, np.ndarray]] | None = None

    def __reduce__(self) -> tuple:
        return Annotations, tuple(self[:-1])


def _log_likelihood(annotations: Annotations | None, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    if annotations is None:
        raise ValueError(
            "Only a NumPyro, PyMC or Stan model knows its pointwise log likelihood. For a plain density,"
            " compute it from `draws`, and add it to what `to_arviz()` returns."
        )
    if annotations.log_likelihood is None:
        raise ValueError(
            "The log likelihood needs the model, which a stored result does not hold. Call"
            " `to_arviz(log_likelihood=True)` before saving, or repeat the call with its `checkpoint`."
        )
    terms = annotations.log_likelihood()
    if any(term.shape[:2] != shape for term in terms.values()):
        raise ValueError(
            "This result's draws were changed after sampling: convert it first, and then select."
        )
    return terms


def to_arviz(
    draws: PyTree, stats: dict[str, Any], annotations: Annotations | None, has_log_likelihood: bool
) -> Any:
    arviz = import_extra("arviz")
    dims, coords, observed, constant, _ = annotations or Annotations({}, {}, {}, {})
    groups = {
        "posterior": named_leaves(draws),
        "sample_stats": {"lp" if name == "logdensity" else name: column for name, column in stats.items()},
        "observed_data": observed,
        "constant_data": constant,
    }
    if has_log_likelihood:
        groups["log_likelihood"] = _log_likelihood(annotations, stats["logdensity"].shape)

    def dataset(group: str, variables: dict[str, np.ndarray]) -> Any:
        is_data = group.endswith("_data")
        # A variable named after one of ArviZ's own axes would be dropped.
        renamed = {name + "_" * (name in ("chain", "draw")): name for name in variables}
        own_dims = {
            # The log likelihood of a multivariate observation lacks its last axes.
            new: [dim or f"{new}_dim_{i}" for i, dim in enumerate(dims[name])][
                : np.ndim(variables[name]) - 2 * (not is_data)
            ]
            for new, name in renamed.items()
            if name in dims and group != "sample_stats"
        }
        leading = {"default_dims" if is_old else "sample_dims": [] if is_data else ["chain", "draw"]}
        arrays = {new: variables[name] for new, name in renamed.items()}
        return arviz.dict_to_dataset(arrays, coords=coords, dims=own_dims, **leading)

    is_old = arviz.__version__.startswith("0.")
    with warnings.catch_warnings():
        # ArviZ suspects swapped axes when chains outnumber draws, which is ordinary here.
        warnings.filterwarnings("ignore", message=".*(More chains|chain dimension to be longer).*")
        datasets = {group: dataset(group, variables) for group, variables in groups.items() if variables}
    return _container(datasets)


def _container(datasets: dict[str, Any]) -> Any:
    if (arviz := import_extra("arviz")).__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return import_extra("xarray", "arviz").DataTree.from_dict(datasets)


def joined_arviz(parts: dict[int, Any], count: int) -> Any:
    """Some of `count` data sets' own ArviZ data, by their numbers, along a dimension "data_set"."""
    xarray, first = import_extra("xarray", "arviz"), next(iter(parts.values()))
    num_chains, num_draws = (
        min(part["posterior"].sizes[dim] for part in parts.values()) for dim in ("chain", "draw")
    )

    def thinned(group: Any) -> Any:
        dataset = getattr(group, "dataset", group)
        if "draw" not in dataset.dims:
            return dataset.copy()
        kept = np.linspace(0, dataset.sizes["draw"] - 1, num_draws).round().astype(int)
        return dataset.isel(chain=slice(num_chains), draw=kept).assign_coords(draw=np.arange(num_draws))

    def joined(name: str) -> Any:
        numbered = [thinned(part[name]).expand_dims(data_set=[index]) for index, part in parts.items()]
        whole = xarray.concat(numbered, "data_set", join="outer").reindex(data_set=np.arange(count))
        return whole.transpose("chain", "draw", "data_set", ..., missing_dims="ignore")

    return _container({name: joined(name) for name in first})
