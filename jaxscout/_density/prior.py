"""Where the search may expect the mass: the user's prior, or else the box of `bounds`.

A prior is used through its draws alone. So one that is wrong, or not normalised, cannot bias a result.
"""

import contextlib
import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._density.bounds import Box, unconstrain
from jaxscout._density.layout import Layout, as_arrays
from jaxscout._numerics.arrays import flatten
from jaxscout._numerics.backend import on_host, xp
from jaxscout._plan.checks import TAME_SCALES, TAME_UNITS
from jaxscout._plan.search import NUM_PRIOR_DRAWS
from jaxscout.base import Array, Numeric, PyTree

# A coordinate with one bound is sampled as a logarithm, which has no units: allow a few decades each way.
_LOG_SCALE = 1.5
_FEW_VALUES = 8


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


def tame_box(prior: Prior | None, starts: np.ndarray) -> np.ndarray:
    """The range (2, d) of the prior. Where there is none, it is a few units around the starts (h, d)."""
    box = np.stack([starts.min(axis=0) - TAME_UNITS, starts.max(axis=0) + TAME_UNITS])
    if prior is None:
        return box
    return np.where(prior.is_known, prior.centre + np.outer([-TAME_SCALES, TAME_SCALES], prior.scale), box)


@dataclasses.dataclass(frozen=True)
class Drawn:
    """A prior that an adapter has drawn from already: a position with a leading axis of `NUM_PRIOR_DRAWS`."""

    draws: PyTree


def _is_distribution(node: Any) -> bool:
    return isinstance(node, Drawn) or any(
        callable(getattr(node, method, None)) for method in ("sample", "rvs")
    )


def check_prior(prior: Any) -> None:
    if not all(map(_is_distribution, jax.tree.leaves(prior, is_leaf=_is_distribution))):
        raise TypeError(
            "`prior` must have the methods that draw from it: `sample(key)`, as NumPyro's distributions have,"
            " or those of a distribution in scipy.stats. It may also be a list or a dictionary of such, like"
            f" the position. Got {type(prior).__name__}."
        )


def _draw_with_keys(prior: Any, keys: Any) -> PyTree:
    with contextlib.suppress(TypeError):
        draws = jax.device_get(jax.vmap(lambda key: prior.sample(key))(keys))
        # A sampler that ignores its key runs only once under `vmap`.
        if any((leaf != leaf[:1]).any() for leaf in jax.tree.leaves(draws)):
            return draws
    return jax.tree.map(
        lambda *leaves: np.stack(leaves), *(as_arrays("prior", prior.sample(key)) for key in keys)
    )


def draw_one_part(prior: Any, seed: int) -> PyTree:
    if isinstance(prior, Drawn):
        return prior.draws
    rng = np.random.default_rng(seed)
    if callable(getattr(prior, "rvs", None)):
        # Its `size` would have to repeat the shape of its parameters.
        return np.stack([prior.rvs(random_state=rng) for _ in range(NUM_PRIOR_DRAWS)])
    if type(prior).__module__.startswith("scipy."):
        return prior.sample((NUM_PRIOR_DRAWS,), rng=rng)
    return _draw_with_keys(prior, jax.random.split(jax.random.key(seed), NUM_PRIOR_DRAWS))


def _draw_positions(prior: Any) -> PyTree:
    parts, structure = jax.tree.flatten(prior, is_leaf=_is_distribution)
    try:
        return jax.tree.unflatten(structure, [draw_one_part(part, seed) for seed, part in enumerate(parts)])
    except Exception as error:
        raise TypeError(
            f"Drawing from `prior` failed, with {type(error).__name__}: {error}. It needs a method"
            " `sample(key)` that returns one position, or must be a frozen distribution of scipy.stats."
        ) from error


def draw_prior(prior: Any, layout: Layout) -> np.ndarray:
    """Flat draws (m, d) in the user's space."""
    draws = _draw_positions(prior)
    shapes = tuple(leaf.shape[1:] for leaf in jax.tree.leaves(draws))
    is_vector = isinstance(draws, list | tuple) and layout.shapes == ((len(shapes),),) and not any(shapes)
    if not is_vector and (jax.tree.structure(draws) != layout.treedef or shapes != layout.shapes):
        raise ValueError(
            "`prior` must return one position at a draw, with the structure and shapes of"
            f" `initial_position`, {layout.treedef.unflatten(layout.shapes)}; got"
            f" {jax.tree.map(lambda leaf: leaf.shape[1:], draws)}. To repeat a NumPyro distribution, use"
            " `expand`; for one of SciPy's, give its parameters as arrays."
        )
    return layout.flatten(draws, (NUM_PRIOR_DRAWS,))


def traced_draws(rng_key: Array, prior: Any, position: Array) -> Array:
    """Flat draws (d, m) like a flat `position`, for the pure adaptations. One of SciPy's is drawn at once."""
    parts = jax.tree.leaves(prior, is_leaf=_is_distribution)

    def draws_of(number: int, part: Any) -> Array:
        if type(part).__module__.startswith("scipy."):
            return draw_one_part(part, number).reshape(NUM_PRIOR_DRAWS, -1).T
        keys = jax.random.split(jax.random.fold_in(rng_key, number), NUM_PRIOR_DRAWS)
        return jax.vmap(lambda key: flatten(part.sample(key))[0], out_axes=1)(keys)

    draws = xp.concatenate([draws_of(*pair) for pair in enumerate(parts)])
    if len(draws) != position.size:
        raise ValueError(
            f"`prior.sample(key)` must return one position, of {position.size} numbers; got {len(draws)}."
        )
    return draws.astype(position.dtype)


def prior_within(box: Box | None, draws: np.ndarray, dtype: Any) -> Prior:
    """From flat draws (m, d), less those outside the box."""
    draws = draws.astype(dtype)
    if box is not None:
        offsets = (
            0 if box.is_integer is None else np.random.default_rng(0).random(draws.shape) * box.is_integer
        )
        draws = (draws + offsets).astype(dtype)
        is_line = True if box.periods is None else box.periods == 0
        draws = draws[~(((draws <= box.lower) | (draws >= box.upper)) & is_line).any(axis=1)]
        if len(draws) < 2:
            raise ValueError(
                "`prior` has almost no mass within `bounds`: give one that does, or leave it unset."
            )
        draws = np.where(np.isnan(draws), np.nan, unconstrain(box._replace(is_integer=None), draws))
    with on_host():
        prior = prior_of_draws(np.ascontiguousarray(draws.T))
    if box is None or box.is_integer is None:
        return prior
    # Over a few values, a uniform reference is near enough, and only that one is level within their cells.
    is_few = box.is_integer & (box.upper - box.lower <= _FEW_VALUES)
    return prior._replace(
        centre=prior.centre * ~is_few,
        scale=np.where(is_few, 1, prior.scale),
        is_known=prior.is_known | is_few,
    )
