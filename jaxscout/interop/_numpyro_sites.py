"""Reading a NumPyro trace: the kinds of site, and their plates and data for ArviZ."""

import contextlib
import functools
import inspect
import operator
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np

from jaxscout._report.arviz import Annotations
from jaxscout.interop._model import Sites


def is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_observed(site: dict[str, Any]) -> bool:
    """A factor is observed too, but has no data."""
    return site["type"] == "sample" and site["is_observed"] and site["fn"].event_shape != (0,)


def refuse_unfit_sites(trace: Sites) -> None:
    latent = {name: site for name, site in trace.items() if is_latent(site)}
    for name, site in latent.items():
        if any(type(each).__name__ == "Delta" for each in _wrappings(site["fn"])):
            raise ValueError(
                f"The latent site {name!r} is a Delta, which no chain can move on. Use"
                " `numpyro.deterministic`."
            )
    if not latent:
        raise ValueError("The model has no latent site to sample: check that not every site is observed.")
    if any(
        site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]) for site in trace.values()
    ):
        raise ValueError(
            "The model subsamples a plate, which makes its density random: remove `subsample_size`."
        )


class CannotSumOut(ValueError):
    """NumPyro's sum over some discrete sites would fail, or would not be the model as written."""


def discrete_sites(trace: Sites) -> list[str]:
    """Those that are summed out."""
    return [
        name
        for name, site in trace.items()
        if is_latent(site) and site["fn"].support.is_discrete and not site.get("is_moved")
    ]


def _wrappings(distribution: Any) -> Iterator[Any]:
    while distribution is not None:
        yield distribution
        distribution = getattr(distribution, "base_dist", None)


def mask_of(site: dict[str, Any]) -> Any:
    """Which of a site's elements count in the density."""
    masks = [each._mask for each in _wrappings(site["fn"]) if type(each).__name__ == "MaskedDistribution"]
    return functools.reduce(operator.and_, masks, True)


def imputed_sites(trace: Sites) -> list[str]:
    """The continuous sites that `obs_mask` makes for missing observations."""
    return [
        name
        for name, site in trace.items()
        if is_latent(site) and not site["fn"].support.is_discrete
        if name.endswith("_unobserved") and name.replace("_unobserved", "_observed") in trace
    ]


def why_unnormalised(trace: Sites, exempt: Collection[str]) -> str | None:
    """Any reason why the prior does not integrate to 1, among the sites that are not `exempt`."""
    for name, site in trace.items():
        if is_latent(site) and name not in exempt:
            kinds = [type(each).__name__ for each in _wrappings(site["fn"])]
            if "ImproperUniform" in kinds or not np.all(mask_of(site)):
                return f"the prior of {name!r} is improper"
            if site.get("scale") is not None and np.any(np.asarray(site["scale"]) != 1):
                return f"the prior of {name!r} is scaled, and so not normalised"
    return None


def _dims(site: dict[str, Any]) -> list[str | None]:
    shape, plates = np.shape(site["value"]), site.get("cond_indep_stack", [])
    # A deterministic site does not say how many of its axes are an event's, so take the fewest that fit.
    for event_dim in [site["fn"].event_dim] if site["type"] == "sample" else range(len(shape) + 1):
        axes = {len(shape) - event_dim + plate.dim: plate for plate in plates if plate.dim is not None}
        if all(axis >= 0 and shape[axis] == plate.size for axis, plate in axes.items()):
            return [axes[axis].name if axis in axes else None for axis in range(len(shape))]
    return [None] * len(shape)


def constant_data(model: Callable, args: tuple, kwargs: dict, observed: list[Any]) -> dict[str, np.ndarray]:
    named = dict(kwargs)
    with contextlib.suppress(TypeError, ValueError):  # not every callable has a signature
        named |= inspect.signature(model).bind_partial(*args).arguments
    arrays = {
        name: np.array(value)
        for name, value in named.items()
        if (hasattr(value, "__array__") or isinstance(value, int | float))
        and not any(value is data for data in observed)
        if not str(getattr(value, "dtype", "")).startswith("key")
    }
    return {name: array for name, array in arrays.items() if array.dtype.kind in "fiubUM"}


def annotate(model: Callable, args: tuple, kwargs: dict, trace: Sites) -> Annotations:
    valued = {name: site for name, site in trace.items() if site["type"] in ("sample", "deterministic")}
    observed = {name: site["value"] for name, site in trace.items() if is_observed(site)}
    return Annotations(
        dims={name: _dims(site) for name, site in valued.items() if hasattr(site["value"], "shape")},
        coords={},
        observed_data={name: np.array(value) for name, value in observed.items()},
        constant_data=constant_data(model, args, kwargs, list(observed.values())),
    )
