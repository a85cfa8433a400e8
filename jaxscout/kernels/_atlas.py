"""The frozen atlas sampler, as a kernel for one chain."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout._density.batching import BatchDensity, ValueDensity, batch_density
from jaxscout._map.layers import Reparameterisation
from jaxscout._mixture.charts import Atlas, LowRankAtlas, padded, prepare
from jaxscout._mixture.distribution import log_mixture
from jaxscout._mixture.factored import FactoredAtlas, with_a_whole_jump
from jaxscout._moves.chains import Chains, Integers, Parameters, Tuning
from jaxscout._moves.coordinates import Coordinates
from jaxscout._moves.integers import scattered
from jaxscout._moves.step import Tally, advance, moves_of, num_made
from jaxscout._numerics import validate
from jaxscout._numerics.arrays import as_position, evaluate, select
from jaxscout._numerics.backend import by_platform, static
from jaxscout._numerics.low_rank import LowRank
from jaxscout._numerics.metropolis import MetropolisInfo
from jaxscout._symmetry.group import Symmetry
from jaxscout.base import Array, Kernel, LogDensityFn, Numeric, PyTree, SamplingAlgorithm, _bind, _sampler


class AtlasState(NamedTuple):
    """Nothing here depends on the atlas, so a state can continue under another."""

    position: PyTree
    logdensity: Array
    num_steps: Array


def init(position: PyTree, logdensity_fn: LogDensityFn) -> AtlasState:
    position = as_position(position)
    return AtlasState(position, evaluate(logdensity_fn, position), jnp.zeros((), jnp.int32))


def _require_learnt(**parts: tuple[Any, type]) -> None:
    for name, (part, kind) in parts.items():
        if not (part is None or isinstance(part, kind)):
            raise TypeError(
                f"`{name}` must be the one in a result's `parameters`; got {type(part).__name__}."
            )


@np.errstate(over="ignore")
def like_floats(tree: PyTree, example: Array) -> PyTree:
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, example.dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else None),
        tree,
    )


def prepared(
    atlas: Atlas,
    periods: Numeric | None,
    symmetry: Symmetry | None = None,
    reparameterisation: Reparameterisation | None = None,
    factored: FactoredAtlas | None = None,
    integers: Integers | None = None,
) -> Parameters:
    if not isinstance(atlas, Atlas | LowRankAtlas):
        raise TypeError(
            f"`atlas` must be a jaxscout.Atlas, as `atlas_adaptation` returns; got {type(atlas)}."
        )
    shapes = [field.shape if isinstance(field, LowRank) else jnp.shape(field) for field in atlas]
    count, dim = shapes[1] if len(shapes[1]) == 2 else (None, None)
    if shapes != [(count,), (count, dim), (count, dim, dim), ()]:
        raise ValueError(
            f"The fields of `atlas` must have shapes (k,), (k, d), (k, d, d) and (); got {shapes}."
        )
    if periods is not None:
        validate.require("periods", periods, lambda p: (p >= 0) & np.isfinite(p), "finite, and at least 0")
        if (periods := jnp.asarray(periods)).shape != (dim,):
            raise ValueError(f"`periods` must have shape ({dim},), like a mean; got {periods.shape}.")
    _require_learnt(
        symmetry=(symmetry, Symmetry),
        reparameterisation=(reparameterisation, Reparameterisation),
        factored=(factored, FactoredAtlas),
        integers=(integers, Integers),
    )
    charts = prepare(atlas, jnp.result_type(jnp.asarray(atlas.means), 0.0), periods)
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(atlas.weights)):
        charts = padded(charts, max(int(np.sum(np.asarray(atlas.weights) > 0)), 1))
    return Parameters(
        charts, Coordinates(reparameterisation or Reparameterisation(), symmetry), factored, integers
    )


def in_precision(parameters: Parameters, flat: Array) -> Parameters:
    """In that of a flat position, which they must suit."""
    charts = parameters.charts
    if charts.means.shape[1] != flat.size:
        raise ValueError(
            f"For this position, the fields of `atlas` must have shapes (k,), (k, {flat.size}),"
            f" (k, {flat.size}, {flat.size}) and (); its means have shape {charts.means.shape}."
        )
    if charts.means.dtype != flat.dtype:
        charts = prepare(charts.atlas, flat.dtype, charts.periods)
    return Parameters(charts, *like_floats(parameters[1:], flat))


def step_with_divergence(
    rng_key: Array,
    state: AtlasState,
    logdensity_fn: LogDensityFn,
    parameters: Parameters,
    tuning: Tuning,
    uses_gradient: bool,
) -> tuple[AtlasState, MetropolisInfo, Array]:
    density, flat, unflatten = batch_density(logdensity_fn, state.position)
    if isinstance(uses_gradient, jax.core.Tracer):
        raise TypeError("`uses_gradient` cannot be traced: bind it to the kernel with `functools.partial`.")
    charts, coordinates, _, integers = parameters = in_precision(parameters, flat)
    density = (BatchDensity if uses_gradient else ValueDensity)(density.fn, periods=charts.periods)

    def advanced() -> tuple[Chains, Tally]:
        fixed = Tuning(jnp.asarray(tuning.step_size, flat.dtype), *jax.tree.map(static, tuning[1:]))
        point, height, frames = coordinates.enter(
            flat[:, None], state.logdensity[None].astype(flat.dtype), charts.periods
        )
        key = rng_key
        if integers is not None:
            # A position of integers says nothing of where in their cells the chain is.
            key, cell_key = jax.random.split(rng_key)
            point, height = scattered(cell_key, integers, point, height)
        chain = Chains(point, height, None, frames, log_mixture(charts, point))
        return advance(key, density, parameters, fixed, chain, state.num_steps)[:2]

    chain, tally = by_platform(advanced)
    num_moves = sum(
        num_made(move, tuning, state.num_steps, 1) for move in moves_of(parameters, uses_gradient)[:2]
    )
    is_accepted, is_nan, is_infinite, has_diverged = tally.flags[:, 0] > 0
    rate = tally.rates[:2, 0].sum() / jnp.maximum(num_moves, 1).astype(flat.dtype)
    point, log_jacobian = coordinates.leave(chain.points, chain.frames)
    moved = unflatten(point[:, 0]), (chain.logdensity - log_jacobian)[0].astype(state.logdensity.dtype)
    position, logdensity = select(is_accepted, moved, state[:2])
    info = MetropolisInfo(rate, is_accepted, is_nan, is_infinite)
    return AtlasState(position, logdensity, state.num_steps + 1), info, has_diverged


def _step(*arguments: Any) -> tuple[AtlasState, MetropolisInfo]:
    return step_with_divergence(*arguments)[:2]


def build_kernel() -> Kernel:
    """``kernel(rng_key, state, logdensity_fn, atlas, step_size=1.0, ...)``, with the options of `atlas`."""

    def kernel(
        rng_key: Array,
        state: AtlasState,
        logdensity_fn: LogDensityFn,
        atlas: Atlas,
        step_size: Numeric = 1.0,
        num_leapfrog_steps: Numeric = 3,
        num_jumps: Numeric = 1,
        num_local_moves: Numeric = 1,
        local_every: Numeric = 1,
        periods: Numeric | None = None,
        uses_gradient: bool = True,
        reparameterisation: Reparameterisation | None = None,
        symmetry: Symmetry | None = None,
        factored: FactoredAtlas | None = None,
        block_evaluations: Numeric = 1,
        integers: Integers | None = None,
        num_strides: Numeric = 1,
    ) -> tuple[AtlasState, MetropolisInfo]:
        tuning = Tuning(
            step_size,
            num_leapfrog_steps,
            num_jumps,
            num_local_moves,
            local_every,
            factored and with_a_whole_jump(factored, block_evaluations),
            integers and num_strides,
        )
        return _step(
            rng_key,
            state,
            logdensity_fn,
            prepared(atlas, periods, symmetry, reparameterisation, factored, integers),
            tuning,
            uses_gradient,
        )

    return kernel


@_sampler(init, build_kernel)
def atlas(
    logdensity_fn: LogDensityFn,
    atlas: Atlas,
    *,
    step_size: Numeric = 1.0,
    num_leapfrog_steps: Numeric = 3,
    num_jumps: Numeric = 1,
    num_local_moves: Numeric = 1,
    local_every: Numeric = 1,
    periods: Numeric | None = None,
    uses_gradient: bool = True,
    reparameterisation: Reparameterisation | None = None,
    symmetry: Symmetry | None = None,
    factored: FactoredAtlas | None = None,
    block_evaluations: Numeric = 1,
    integers: Integers | None = None,
    num_strides: Numeric = 1,
) -> SamplingAlgorithm:
    """Exact Metropolis-Hastings with a frozen `Atlas`. `atlas_adaptation` supplies every argument.

    A step is `num_jumps` independent proposals from the atlas; every `local_every` steps it goes on to
    `num_local_moves` Hamiltonian moves, each in the metric of one nearby chart, with `num_leapfrog_steps`
    steps of a size drawn between 0 and `step_size`. Either count may be 0, to use one move alone. The
    info's `acceptance_rate` is the mean over the step's moves, and `is_accepted` tells whether any was.
    `periods` has one for each flattened coordinate along which the density repeats, and 0 for the others;
    such a coordinate is kept within half a period of 0. Unless it `uses_gradient`, a local move is one
    step of a random walk. With a `reparameterisation`, as `sample` may learn one, the atlas and the moves are
    in its coordinates; positions stay in the density's own. With a `symmetry`, as `sample` may find one,
    each chart stands for all of its copies, and a move may end in any of them. With a `factored` proposal, a
    step goes on to as many of its jumps as `block_evaluations` buy, which the `acceptance_rate` leaves out.
    With `integers`, as `sample` learns them, it goes on to `num_strides` moves of those; `Result.kernel`
    takes such a kernel to the integers themselves.

    >>> rough = jaxscout.Atlas(weights=jnp.ones(1), means=jnp.zeros((1, 2)), choleskys=jnp.eye(2)[None])
    >>> algorithm = jaxscout.atlas(lambda x: -x @ x / 2, rough)
    >>> state, info = jax.jit(algorithm.step)(jax.random.key(0), algorithm.init(jnp.zeros(2)))
    >>> int(state.num_steps)
    1
    """
    # Inverting the factors here keeps that work out of the caller's loop.
    parameters = prepared(atlas, periods, symmetry, reparameterisation, factored, integers)
    validate.require(
        "atlas.weights", atlas.weights, lambda w: (w >= 0).all() and w.sum() > 0, "at least 0, and not all 0"
    )
    validate.positive(step_size=step_size, degrees_of_freedom=atlas.degrees_of_freedom)
    validate.whole(
        0, num_jumps=num_jumps, num_local_moves=num_local_moves, block_evaluations=block_evaluations
    )
    validate.whole(1, num_leapfrog_steps=num_leapfrog_steps, local_every=local_every, num_strides=num_strides)
    tuning = Tuning(
        step_size,
        num_leapfrog_steps,
        num_jumps,
        num_local_moves,
        local_every,
        factored and with_a_whole_jump(factored, block_evaluations),
        integers and num_strides,
    )
    return _bind(
        lambda position: init(position, logdensity_fn),
        _step,
        logdensity_fn,
        parameters,
        tuning,
        uses_gradient,
    )
