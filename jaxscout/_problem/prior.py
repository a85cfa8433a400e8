"""Where the search may expect the mass: the user's prior, or else the box of `bounds`.

A prior is used through its draws alone. So one that is wrong, or not normalised, cannot bias a result.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._backend import on_host, xp
from jaxscout._problem.bounds import Box, unconstrain
from jaxscout._problem.layout import Layout, as_arrays
from jaxscout.base import Numeric, PyTree

NUM_PRIOR_DRAWS = 2048

# A coordinate with one bound is sampled as a logarithm, which has no units: allow a few decades each way.
_LOG_SCALE = 1.5


class Prior(NamedTuple):
    """A logistic for each unbounded coordinate that `is_known`, and any `draws` (d, m) behind them."""

    centre: Numeric
    scale: Numeric
    is_known: Numeric
    draws: Numeric | None = None


def prior_of_draws(draws: Numeric) -> Prior:
    """By quantiles, which heavy tails do not move. NaN draws mark a coordinate with no proper prior."""
    low, centre, high = xp.quantile(draws, xp.array([0.1, 0.5, 0.9]), axis=1).astype(draws.dtype)
    scale = (high - low) / (2 * math.log(9))
    return Prior(centre, scale, xp.isfinite(scale) & (scale > 0), draws)


def prior_of_box(box: Box, start: np.ndarray) -> Prior | None:
    """A uniform between two bounds is a standard logistic on the unbounded scale."""
    has_lower, has_upper = np.isfinite(box.lower), np.isfinite(box.upper)
    if not (has_lower | has_upper).any():
        return None
    has_both = has_lower & has_upper
    centre, scale = np.where(has_both, 0, start), np.where(has_both, 1, _LOG_SCALE)
    return Prior(centre.astype(start.dtype), scale.astype(start.dtype), has_lower | has_upper)


def check_prior(prior: Any) -> None:
    if prior is not None and not callable(getattr(prior, "sample", None)):
        raise TypeError(
            "`prior` must have the methods `sample(key)` and `log_prob(position)`, as NumPyro's distributions"
            f" do; got {type(prior).__name__}."
        )


def _draw_positions(prior: Any) -> PyTree:
    keys = jax.random.split(jax.random.key(0), NUM_PRIOR_DRAWS)
    try:
        draws = jax.device_get(jax.vmap(lambda key: prior.sample(key))(keys))
        # A sampler that ignores its key runs only once under `vmap`.
        if any((leaf != leaf[:1]).any() for leaf in jax.tree.leaves(draws)):
            return draws
    except TypeError:
        pass
    return jax.tree.map(
        lambda *leaves: np.stack(leaves), *(as_arrays("prior", prior.sample(key)) for key in keys)
    )


def draw_prior(prior: Any, layout: Layout) -> np.ndarray:
    """Flat draws (m, d) in the user's space."""
    draws = _draw_positions(prior)
    shapes = tuple(leaf.shape[1:] for leaf in jax.tree.leaves(draws))
    is_vector = isinstance(draws, list | tuple) and layout.shapes == ((len(shapes),),) and not any(shapes)
    if not is_vector and (jax.tree.structure(draws) != layout.treedef or shapes != layout.shapes):
        raise ValueError(
            "`prior.sample(key)` must return one position, with the structure and shapes of"
            f" `initial_position`, {layout.treedef.unflatten(layout.shapes)}; got"
            f" {jax.tree.map(lambda leaf: leaf.shape[1:], draws)}. To repeat a NumPyro distribution, use"
            " `expand`."
        )
    return layout.flatten(draws, (NUM_PRIOR_DRAWS,))


def prior_within(box: Box | None, draws: np.ndarray, dtype: Any) -> Prior:
    """From flat draws (m, d), less those outside the box."""
    draws = draws.astype(dtype)
    if box is not None:
        is_line = True if box.periods is None else box.periods == 0
        draws = draws[~(((draws <= box.lower) | (draws >= box.upper)) & is_line).any(axis=1)]
        if len(draws) < 2:
            raise ValueError(
                "`prior` has almost no mass within `bounds`: give one that does, or leave it unset."
            )
        draws = np.where(np.isnan(draws), np.nan, unconstrain(box, draws))
    with on_host():
        return prior_of_draws(np.ascontiguousarray(draws.T))
