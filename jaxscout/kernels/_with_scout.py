"""A combinator: any main kernel, a tempered random walk, and swaps between the two."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscout._numerics import validate
from jaxscout._numerics.arrays import as_position, in_any_chain, select
from jaxscout._numerics.metropolis import decide
from jaxscout._numerics.noise import open_uniform
from jaxscout.base import Array, Kernel, LogDensityFn, Numeric, PyTree, SamplingAlgorithm, _sampler
from jaxscout.kernels import _rwm
from jaxscout.kernels._ladder import LadderState
from jaxscout.kernels._parallel_tempering import TemperingState


class ScoutState(NamedTuple):
    """`position` and `logdensity` repeat those of `main`, the main kernel's own state."""

    position: PyTree
    logdensity: Array
    main: Any
    scout: _rwm.RWMState
    num_steps: Array


class ScoutInfo(NamedTuple):
    """The first four fields describe the main kernel's move, swaps aside; `main` is its own info."""

    acceptance_rate: Array
    is_accepted: Array
    is_nan: Array
    is_infinite: Array
    is_swapped: Array
    scout_is_accepted: Array
    main: Any


def attach_scout(main: Any) -> ScoutState:
    """Start a scout where the main state stands."""
    if isinstance(main, ScoutState | TemperingState | LadderState):
        raise TypeError(
            "The main kernel already has tempered chains, which a swap would reset. "
            "Give `with_scout` an untempered kernel, or add a rung to `parallel_tempering`."
        )
    scout = _rwm.RWMState(main.position, main.logdensity)
    return ScoutState(main.position, main.logdensity, main, scout, jnp.zeros((), jnp.int32))


def init(
    position: PyTree,
    logdensity_fn: LogDensityFn,
    main_init: Callable[[PyTree, LogDensityFn], Any],
) -> ScoutState:
    return attach_scout(main_init(as_position(position), logdensity_fn))


def _relocate(main: Any, position: PyTree, init_at: Callable[[PyTree], Any]) -> Any:
    """Move any kernel's state to `position`.

    What `init` makes differently at the old and the new position is a cache, and is refreshed.
    Everything else is learned, or a cache that is still right, and is kept.
    """

    def merge(current: Array, at_old: Array, at_new: Array) -> Array:
        return jnp.where(jnp.all(at_old == at_new), current, at_new)

    return jax.tree.map(merge, main, init_at(main.position), init_at(position))


def has_moved(before: PyTree, after: PyTree) -> Array:
    return jax.tree.reduce(jnp.logical_or, jax.tree.map(lambda a, b: jnp.any(a != b), before, after))


def step(
    rng_key: Array,
    state: ScoutState,
    logdensity_fn: LogDensityFn,
    algorithm: SamplingAlgorithm,
    inverse_temperature: Numeric = 0.1,
    scout_scale: Numeric = 3.0,
    swap_every: Numeric = 20,
) -> tuple[ScoutState, ScoutInfo]:
    main_key, scout_key, swap_key = jax.random.split(rng_key, 3)
    main, main_info = algorithm.step(
        main_key, state.main._replace(position=state.position, logdensity=state.logdensity)
    )
    moved = (
        main_info.is_accepted
        if hasattr(main_info, "is_accepted")
        else has_moved(state.position, main.position)
    )
    scout, scout_info = _rwm.walk(scout_key, state.scout, logdensity_fn, scout_scale, inverse_temperature)
    num_steps = state.num_steps + 1
    is_due = num_steps % swap_every == 0

    def offer_swap() -> tuple[Any, _rwm.RWMState, Array]:
        accept_key, init_key = jax.random.split(swap_key)
        log_ratio = (1 - inverse_temperature) * (scout.logdensity - main.logdensity)
        uniform = open_uniform(accept_key, (), log_ratio.dtype)
        is_swapped = is_due & decide(uniform, log_ratio, scout.logdensity).is_accepted
        swapped = (
            _relocate(main, scout.position, lambda position: algorithm.init(position, init_key)),
            _rwm.RWMState(main.position, main.logdensity.astype(scout.logdensity.dtype)),
        )
        return *select(is_swapped, swapped, (main, scout)), is_swapped

    no = jnp.zeros((), bool)
    main, scout, is_swapped = jax.lax.cond(in_any_chain(is_due), offer_swap, lambda: (main, scout, no))
    info = ScoutInfo(
        getattr(main_info, "acceptance_rate", jnp.asarray(moved, main.logdensity.dtype)),
        moved,
        getattr(main_info, "is_nan", no),
        getattr(main_info, "is_infinite", no) | scout_info.is_infinite,
        is_swapped,
        scout_info.is_accepted,
        main_info,
    )
    return ScoutState(main.position, main.logdensity, main, scout, num_steps), info


def build_kernel() -> Kernel:
    """``kernel(rng_key, state, logdensity_fn, algorithm, inverse_temperature=0.1, ...)``"""
    return step


@_sampler(init, build_kernel)
def with_scout(
    logdensity_fn: LogDensityFn,
    algorithm: SamplingAlgorithm,
    *,
    inverse_temperature: Numeric = 0.1,
    scout_scale: Numeric = 3.0,
    swap_every: Numeric = 20,
) -> SamplingAlgorithm:
    """Give `algorithm`, a jaxscout or BlackJAX kernel on the same density, a way between modes.

    The scout is a random walk with standard deviation `scout_scale` on ``p ** inverse_temperature``,
    which must be proper. After every `swap_every` steps the two chains are offered each other's
    positions. The result is exact if `algorithm` is.

    >>> logdensity_fn = lambda x: -x @ x / 2
    >>> algorithm = jaxscout.with_scout(logdensity_fn, jaxscout.mala(logdensity_fn, 0.5))
    >>> type(algorithm.init(jnp.zeros(2)).main).__name__
    'MALAState'
    """
    if not callable(logdensity_fn) or not hasattr(algorithm, "step"):
        raise TypeError("`with_scout` takes a log density, then a SamplingAlgorithm built on that density.")
    validate.fraction(inverse_temperature=inverse_temperature)
    validate.whole(1, swap_every=swap_every)
    _rwm.check_scale("scout_scale", scout_scale)

    def init_fn(position: PyTree, rng_key: Array | None = None) -> ScoutState:
        return attach_scout(algorithm.init(as_position(position), rng_key))

    def step_fn(rng_key: Array, state: ScoutState) -> tuple[ScoutState, ScoutInfo]:
        return step(rng_key, state, logdensity_fn, algorithm, inverse_temperature, scout_scale, swap_every)

    return SamplingAlgorithm(init_fn, step_fn)
