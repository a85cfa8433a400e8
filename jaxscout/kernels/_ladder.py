"""The frozen ladder, as a kernel for one chain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscout._density.batching import batch_density
from jaxscout._map.layers import Reparameterisation
from jaxscout._mixture.charts import Atlas
from jaxscout._moves.chains import Parameters
from jaxscout._numerics import validate
from jaxscout._numerics.arrays import as_position, evaluate, flatten
from jaxscout._numerics.backend import by_platform, static
from jaxscout._symmetry.group import Symmetry
from jaxscout._tempering.ladder import Ladder, Rungs, ladder_step, merged
from jaxscout._tempering.path import Logistic, Particles
from jaxscout.base import Array, Kernel, LogDensityFn, Numeric, PyTree, SamplingAlgorithm, _bind, _sampler
from jaxscout.kernels._atlas import in_precision, prepared


class LadderState(NamedTuple):
    """The cold chain; and for each hotter rung its flat position, untempered log density and freshness.

    A replica `is_fresh` from when it is drawn from the reference until it reaches the cold rung.
    """

    position: PyTree
    logdensity: Array
    replicas: Array
    replica_logdensity: Array
    is_fresh: Array


class LadderInfo(NamedTuple):
    """As `SwapInfo`, over the cold rung's moves; and whether a replica has just come all the way up."""

    acceptance_rate: Array
    is_accepted: Array
    is_nan: Array
    is_infinite: Array
    is_swapped: Array
    is_round_trip: Array


def _check_shapes(ladder: Ladder, dim: int) -> None:
    shapes = [jnp.shape(field) for field in ladder]
    count, size = (*shapes[0], 0)[0], (0, *shapes[-1])[-1]
    if shapes != [(count,), (dim,), (dim,), (count, dim, dim), (count, dim, size)]:
        raise ValueError(
            f"For this position, the fields of `ladder` must have shapes (r,), ({dim},), ({dim},),"
            f" (r, {dim}, {dim}) and (r, {dim}, m); got {shapes}."
        )


def init(position: PyTree, logdensity_fn: LogDensityFn, ladder: Ladder) -> LadderState:
    position = as_position(position)
    logdensity, flat = evaluate(logdensity_fn, position), flatten(position)[0]
    _check_shapes(ladder, flat.size)
    num_hot = len(ladder.inverse_temperatures) - 1
    replicas = jnp.broadcast_to(flat.astype(logdensity.dtype), (num_hot, flat.size))
    return LadderState(
        position, logdensity, replicas, jnp.full(num_hot, logdensity), jnp.zeros(num_hot, bool)
    )


def _step(
    rng_key: Array,
    state: LadderState,
    logdensity_fn: LogDensityFn,
    ladder: Ladder,
    num_leapfrog_steps: Numeric,
    jumps: Parameters | None,
    periods: Numeric | None,
) -> tuple[LadderState, LadderInfo]:
    density, flat, unflatten = batch_density(logdensity_fn, state.position)
    _check_shapes(ladder, flat.size)
    ladder = Ladder._make(jnp.asarray(field, flat.dtype) for field in ladder)
    density = density._replace(periods=None if periods is None else jnp.asarray(periods, flat.dtype))
    jumps = jumps and in_precision(jumps, flat)
    points = jnp.concatenate([flat[None], state.replicas])[..., None]
    particles = Particles(
        points,
        jnp.append(state.logdensity, state.replica_logdensity)[:, None],
        Logistic(ladder.centre, ladder.scale, density.periods).logdensity(points),
    )

    def both_steps() -> tuple[Rungs, LadderInfo]:
        rungs, steps = Rungs(particles, jnp.append(False, state.is_fresh)[:, None]), []
        fixed = density, ladder, static(num_leapfrog_steps), jumps, jnp.zeros(len(points) + 1, flat.dtype)
        for is_odd, key in enumerate(jax.random.split(rng_key)):
            rungs, row, sums = ladder_step(key, *fixed, rungs, bool(is_odd))
            steps.append(LadderInfo(*row.info, row.is_swapped, sums.round_trips > 0))
        return rungs, jax.tree.map(lambda leaf: leaf[0], merged(*steps))

    rungs, info = by_platform(both_steps)
    points, logdensity = rungs.particles.points[..., 0], rungs.particles.logdensity[:, 0]
    return LadderState(
        unflatten(points[0]), logdensity[0], points[1:], logdensity[1:], rungs.is_fresh[1:, 0]
    ), info


def build_kernel() -> Kernel:
    """``kernel(rng_key, state, logdensity_fn, ladder, num_leapfrog_steps=4, atlas=None, periods=None)``"""

    def kernel(
        rng_key: Array,
        state: LadderState,
        logdensity_fn: LogDensityFn,
        ladder: Ladder,
        num_leapfrog_steps: Numeric = 4,
        atlas: Atlas | None = None,
        periods: Numeric | None = None,
    ) -> tuple[LadderState, LadderInfo]:
        jumps = None if atlas is None else prepared(atlas, periods)
        return _step(rng_key, state, logdensity_fn, ladder, num_leapfrog_steps, jumps, periods)

    return kernel


@_sampler(init, build_kernel)
def ladder(
    logdensity_fn: LogDensityFn,
    ladder: Ladder,
    *,
    num_leapfrog_steps: Numeric = 4,
    atlas: Atlas | None = None,
    periods: Numeric | None = None,
    symmetry: Symmetry | None = None,
    reparameterisation: Reparameterisation | None = None,
) -> SamplingAlgorithm:
    """Exact non-reversible parallel tempering on a frozen `Ladder`. `ladder_adaptation` supplies one.

    Rung ``b`` samples ``p ** b * reference ** (1 - b)``. A step gives every rung a Hamiltonian move and
    even neighbours a swap, then every rung two differential-evolution moves and odd neighbours a swap. With
    an `atlas` the cold rung also jumps. `periods` are as for `jaxscout.atlas`, and so are that atlas's
    `symmetry` and `reparameterisation`.

    >>> rungs = jaxscout.Ladder(
    ...     jnp.array([1, 0.3]), jnp.zeros(1), jnp.ones(1), jnp.ones((2, 1, 1)), jnp.ones((2, 1, 4))
    ... )
    >>> algorithm = jaxscout.ladder(lambda x: -x @ x / 2, rungs)
    >>> state, info = jax.jit(algorithm.step)(jax.random.key(0), algorithm.init(jnp.zeros(1)))
    >>> state.replicas.shape
    (1, 1)
    """
    if not isinstance(ladder, Ladder):
        raise TypeError(
            f"`ladder` must be a jaxscout.Ladder, as `ladder_adaptation` returns; got {type(ladder)}."
        )
    validate.require(
        "ladder.inverse_temperatures",
        ladder.inverse_temperatures,
        lambda betas: betas.ndim == 1 and betas[0] == 1 and ((betas > 0) & (betas <= 1)).all(),
        "a sequence that starts at 1 and stays in (0, 1]",
    )
    validate.positive(**{"ladder.scale": ladder.scale})
    validate.whole(1, num_leapfrog_steps=num_leapfrog_steps)
    jumps = None if atlas is None else prepared(atlas, periods, symmetry, reparameterisation)
    return _bind(
        lambda position: init(position, logdensity_fn, ladder),
        _step,
        logdensity_fn,
        ladder,
        num_leapfrog_steps,
        jumps,
        periods,
    )
