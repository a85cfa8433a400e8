"""The atlas's warm-up, in rounds: sample with the present atlas, grow it, refit it, and tune the moves."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscout.adaptation import _fit
from jaxscout.adaptation._peaks import KEPT_LOG_MASS, Survey
from jaxscout.base import Array
from jaxscout.kernels._atlas_moves import Chains, Tuning
from jaxscout.kernels._atlas_sweep import BLOCK, Sweep, Trace
from jaxscout.kernels._batch_density import Placement
from jaxscout.kernels._charts import Charts

_ENOUGH_JUMP_RATE = 0.75
_MAX_STICKINESS = 1.5
_HOPELESS_JUMP_RATE = 0.02
_MAX_EASY_DIM = 16
_MAX_FUTILE = 2
_MAX_THOROUGH_DIM = 4
_FEW_CHARTS = 32
_OUTLYING_EXCESS = 1.5
_TRAJECTORY = 3.0
_MAX_LEAPFROG_STEPS = 64


class Warmup(NamedTuple):
    """`num_calm` counts the latest rounds that changed little; `num_futile` those whose new charts did."""

    charts: Charts
    tuning: Tuning
    chains: Chains
    jump_rate: Array
    num_rounds: Array
    num_calm: Array
    has_grown: Array
    num_futile: Array
    is_infinite: Array
    evaluations_per_chain: Array

    @property
    def is_settled(self) -> Any:
        return self.num_calm >= 2


def peak_charts(survey: Survey, power: float = 1.0, xp: Any = jnp) -> Charts:
    """The survey's charts, heaviest first, weighted by a power of their masses."""
    dim, dtype = survey.peaks.shape[1], survey.peaks.dtype
    relative = survey.log_masses - survey.log_masses.max()
    order = xp.argsort(-relative)
    is_kept = relative[order] > KEPT_LOG_MASS
    weights = xp.where(is_kept, xp.exp(power * relative[order]), 0)
    return jax.tree.map(lambda leaf: leaf[order] if leaf.ndim else leaf, survey.charts)._replace(
        weights=weights / weights.sum(),
        degrees_of_freedom=np.asarray(_fit.tail_choices(dim)[-1], dtype),
        num_used=is_kept.sum(dtype=np.int32),
    )


def open_warmup(survey: Survey, num_chains: int, xp: Any = jnp) -> Warmup:
    """Start from the survey's charts. With ``xp=numpy`` nothing is compiled."""
    survey, dtype = jax.tree.map(xp.asarray, survey), survey.peaks.dtype
    # Square roots put chains in light modes too, where they show up if they cannot leave.
    charts = peak_charts(survey, 0.5, xp)
    # A density this low makes each chain accept its first valid proposal.
    unset = np.full(num_chains, np.finfo(dtype).min / 1e6, dtype)
    chains = Chains._make(
        [
            survey.peaks[survey.log_masses.argmax()][:, None] + np.zeros_like(unset),
            unset,
            np.zeros_like(unset),
        ]
    )
    zero = np.zeros((), np.int32)
    tuning = Tuning._make([np.asarray(0.7, dtype), zero + 4, zero + 1, zero + 1, zero + 2])
    return Warmup._make(
        [charts, tuning, chains, np.zeros((), dtype), zero, zero, np.False_, zero, survey.is_infinite, zero]
    )


def _tuned(tuning: Tuning, jump_rate: Array, local_rate: Array, stickiness: Array, memory: Array) -> Tuning:
    """Share the work between the moves by what each gains per evaluation."""
    jump_quality = jnp.minimum(jump_rate, 1.2 / stickiness)
    # A poor atlas leaves slow directions, along which one long trajectory beats two short ones.
    trajectory = jnp.where(jump_quality < 0.4, 2 * _TRAJECTORY, _TRAJECTORY)
    num_leapfrog_steps = jnp.clip(jnp.ceil(trajectory / tuning.step_size), 2, _MAX_LEAPFROG_STEPS)
    local_yield = local_rate / (4 * (num_leapfrog_steps + 1))
    num_jumps = jnp.where(jump_rate > local_yield, jnp.clip(jnp.round(0.7 / jump_rate), 1, 4), 1)
    # Local moves never stop altogether: they free the chains that jumps leave stuck in a tail.
    local_every = jnp.clip(jnp.floor(1.5 / (1 - jump_quality) ** 2), 1, 32)
    counts = (num_leapfrog_steps, num_jumps, jnp.where(memory > 0.4, 2, 1), local_every)
    return Tuning(tuning.step_size, *(count.astype(jnp.int32) for count in counts))


def _compare_ends(trace: Trace) -> tuple[Array, Array]:
    """Whether the chains' mean moved during a sweep, and the most that a coordinate recalls of its start."""
    early, late = jnp.concatenate([trace.points[:: BLOCK - 1], trace.logdensity[:: BLOCK - 1, None]], axis=1)
    change = late - early
    mean_square = jnp.mean(change**2, axis=1)
    is_drifting = jnp.any(change.mean(axis=1) ** 2 > 20 * mean_square / change.shape[1])
    return is_drifting, jnp.max(1 - mean_square[:-1] / (2 * late[:-1].var(axis=1)))


def _plan_growth(
    warmup: Warmup, jump_rate: Array, stickiness: Array, excess: Array
) -> tuple[Array, Array, Array]:
    """How many charts to add, each draw's claim to one, and the count of futile growths.

    `excess` is ``log p - log q`` at the pooled draws, less its mean.
    """
    charts, num_futile = warmup.charts, warmup.num_futile
    capacity, dim = charts.means.shape
    is_poor = (jump_rate < _ENOUGH_JUMP_RATE) | (stickiness > _MAX_STICKINESS)
    wanted = jnp.ceil(charts.num_used * jnp.clip(2.5 * (0.9 - jump_rate), 0.25, 1)).astype(jnp.int32)
    if dim > _MAX_EASY_DIM:
        # Here each chart slows the local moves too, so growth goes on only while jumps gain from it.
        num_futile += _MAX_FUTILE * (warmup.has_grown & (jump_rate < 1.15 * warmup.jump_rate))
        is_poor &= (jump_rate > _HOPELESS_JUMP_RATE) & (warmup.num_rounds > 1)
    should_grow = is_poor & (num_futile < _MAX_FUTILE)
    wanted = jnp.where(should_grow, wanted + (dim <= _MAX_EASY_DIM), 0)
    priorities = jnp.clip(excess, 0, 4) ** 2
    if dim <= _MAX_THOROUGH_DIM:
        # A few draws in an uncharted tail move no average, but chains would stick there for long.
        outlying = jnp.clip(excess - _OUTLYING_EXCESS, 0, 4)
        should_patch = ~should_grow & (charts.num_used < _FEW_CHARTS)
        wanted = jnp.where(should_patch, jnp.sum(outlying > 0, dtype=jnp.int32).clip(max=3), wanted)
        priorities = jnp.where(should_patch, outlying, priorities)
    room = min(capacity, len(excess) // (8 * dim + 24)) - charts.num_used
    return jnp.where(warmup.num_rounds > 0, jnp.clip(room, 0, wanted), 0), priorities, num_futile


def learn(placement: Placement, warmup: Warmup, swept: Sweep) -> Warmup:
    """Update the atlas and the tuning from one sweep."""
    trace, totals, charts = swept.trace, swept.totals, warmup.charts
    dim = trace.points.shape[1]
    jump_rate = totals.jump_rate.mean() / totals.num_jumps
    local_rate = totals.local_rate.mean() / jnp.maximum(totals.num_local_moves, 1)

    # Chain by chain, so that the pool's halves are independent. Small charts need fewer draws.
    rows = np.arange(BLOCK - 1, 3, -4 if dim <= 2 else -2 if dim <= _MAX_EASY_DIM else -1)

    def pool(field: Array) -> Array:
        return placement.spread(jnp.moveaxis(field[rows], 0, -1).reshape(*field.shape[1:-1], -1))

    points, logdensity, log_atlas = pool(trace.points), pool(trace.logdensity), pool(trace.log_atlas)
    # The mean of p / q under p, in effect how long a chain sticks, shows thin tails that acceptance hides.
    excess = logdensity - log_atlas - jnp.mean(logdensity - log_atlas)
    stickiness = jnp.exp(jnp.minimum(excess, 8)).mean()
    num_new, priorities, num_futile = _plan_growth(warmup, jump_rate, stickiness, excess)
    fit = _fit.refit(_fit.add_charts(charts, points, priorities, num_new), points, logdensity, log_atlas)

    # Even a perfect atlas gains this much by fitting the pool's noise.
    noise_gain = 0.02 + 2 * charts.num_used * (dim + 2) / points.shape[1]
    is_drifting, memory = _compare_ends(trace)
    # Slowly mixing chains make that noise larger; then a steady acceptance has to do.
    is_steady = (
        (warmup.num_rounds >= 6) & (jnp.abs(jump_rate - warmup.jump_rate) < 0.03) & (fit.gain < 0.02 * dim)
    )
    is_calm = (
        (num_new == 0) & ((fit.gain < 2 * noise_gain) | is_steady) & ~is_drifting & (warmup.num_rounds > 0)
    )
    return placement.gather(
        Warmup(
            fit.charts,
            _tuned(swept.tuning, jump_rate, local_rate, stickiness, memory),
            swept.chains._replace(log_atlas=fit.log_atlas[:: len(rows)]),
            jump_rate.astype(warmup.jump_rate.dtype),
            warmup.num_rounds + 1,
            jnp.where(is_calm, warmup.num_calm + 1, 0),
            num_new > 0,
            num_futile + ((num_new > 0) & (fit.gain < noise_gain / 2)),
            warmup.is_infinite | totals.is_infinite.any(),
            warmup.evaluations_per_chain + swept.evaluations_per_chain,
        )
    )


def warmup_sweep_arguments(warmup: Warmup) -> tuple[Any, ...]:
    """What `sweep` takes after the key and the density."""
    first_step, num_draws, thin = np.array([0, BLOCK, 1], np.int32)
    # It is local moves that reach the tails which the atlas has yet to cover.
    is_cheap = (warmup.charts.num_used < _FEW_CHARTS) & (len(warmup.chains.points) <= _MAX_THOROUGH_DIM)
    local_every = warmup.tuning.local_every.clip(max=4) * ~is_cheap + is_cheap
    tuning = warmup.tuning._replace(local_every=local_every)
    return warmup.charts, tuning, warmup.chains, first_step, num_draws, thin, np.True_
