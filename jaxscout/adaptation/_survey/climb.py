"""L-BFGS for thousands of climbers in lockstep.

Optax's line search makes every lane wait for the slowest, and is slow to compile. Here an iteration
is one evaluation for all: a climber whose step failed just tries a shorter one next time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscout._arrays import apply, finite_or_zero, select, sum_rows
from jaxscout._problem.batching import BatchDensity
from jaxscout.base import Array

_MEMORY = 4
_SHORTEST_STEP = 1e-5
_NEGLIGIBLE_GAIN = 1e-4
_ENOUGH_CONVERGED = 0.9
# Armijo's rule: the share of the predicted gain that a step must bring.
_SUFFICIENT_GAIN = 1e-4
# Unequal, so that a search cannot cycle between two lengths.
_LENGTHEN, _SHORTEN = 4, 5
# These keep products and quotients within float32.
_LEAST_CURVATURE, _MAX_SCORE, _LONGEST_STEP = 1e-20, 1e30, 1e12


class Climb(NamedTuple):
    points: Array
    heights: Array
    is_converged: Array
    is_infinite: Array
    num_iterations: Array


class _Memory(NamedTuple):
    """Recent steps and the falls in score along them, newest first, with one over their products."""

    steps: Array
    falls: Array
    inverse_curvatures: Array


class _Search(NamedTuple):
    """Scores and directions are in the coordinates of the metric; `length` multiplies the direction."""

    climb: Climb
    scores: Array
    direction: Array
    length: Array
    scale: Array
    memory: _Memory


def _direction(scores: Array, memory: _Memory, scale: Array) -> Array:
    """The two-loop recursion."""

    def project(vector: Array, pair: _Memory) -> tuple[Array, Array]:
        amount = pair.inverse_curvatures * sum_rows(pair.steps * vector)
        return vector - amount * pair.falls, amount

    def restore(vector: Array, item: tuple[_Memory, Array]) -> tuple[Array, None]:
        pair, amount = item
        return vector + (amount - pair.inverse_curvatures * sum_rows(pair.falls * vector)) * pair.steps, None

    vector, amounts = jax.lax.scan(project, scores, memory)
    return jax.lax.scan(restore, scale * vector, (memory, amounts), reverse=True)[0]


def climb(density: BatchDensity, origins: Array, starts: Array, metric: Array, max_iterations: int) -> Climb:
    """Ascend from `starts` (d, n), preconditioned by the Cholesky factor `metric`.

    A start with no density backs off toward its origin, which should have some.
    """

    def iterate(search: _Search) -> _Search:
        now = search.climb
        has_landed = jnp.isfinite(now.heights)
        step = search.length * search.direction
        points = now.points + jnp.where(has_landed, apply(metric, step), search.length * (starts - origins))
        heights, raw_scores = density.values_and_scores(points)
        scores = finite_or_zero(apply(metric.T, finite_or_zero(raw_scores)))
        is_better = jnp.isfinite(heights) & (
            heights >= now.heights + _SUFFICIENT_GAIN * sum_rows(step * search.scores)
        )

        fall = search.scores - scores
        curvature, fall_squared = sum_rows(step * fall), sum_rows(fall**2)
        is_curved = (
            is_better & has_landed & (curvature > _LEAST_CURVATURE) & jnp.isfinite(curvature + fall_squared)
        )
        newest = _Memory(step, fall, 1 / curvature)
        pushed = jax.tree.map(lambda new, old: jnp.concatenate([new[None], old[:-1]]), newest, search.memory)
        memory = select(is_curved, pushed, search.memory)
        first_scale = 1 / jnp.clip(sum_rows(jnp.abs(scores)), 1, _MAX_SCORE)
        scale = jnp.where(
            is_curved, curvature / fall_squared, jnp.where(has_landed, search.scale, first_scale)
        )

        points, heights_kept, scores = select(
            is_better, (points, heights, scores), (now.points, now.heights, search.scores)
        )
        direction = finite_or_zero(_direction(scores, memory, scale))
        # Where the density is not concave, the only useful thing to learn is to stride further.
        length = jnp.where(
            is_better,
            jnp.where(is_curved | ~has_landed, 1, _LENGTHEN * search.length),
            search.length / _SHORTEN,
        )
        gain = sum_rows(direction * scores)
        has_stalled = has_landed & ((length < _SHORTEST_STEP) | (gain == 0))
        is_converged = (gain < _NEGLIGIBLE_GAIN) & (is_curved | now.is_converged) | has_stalled
        is_infinite = now.is_infinite | ((heights == jnp.inf) & (now.num_iterations == 0))
        climb = Climb(points, heights_kept, is_converged, is_infinite, now.num_iterations + 1)
        return _Search(climb, scores, direction, jnp.minimum(length, _LONGEST_STEP), scale, memory)

    def is_unfinished(search: _Search) -> Array:
        now = search.climb
        return (now.num_iterations < max_iterations) & (now.is_converged.mean() < _ENOUGH_CONVERGED)

    zeros, ones, no = jnp.zeros_like(starts), jnp.ones_like(starts[0]), jnp.zeros(starts.shape[1], bool)
    memory = jax.tree.map(
        lambda leaf: jnp.zeros((_MEMORY, *leaf.shape), leaf.dtype), _Memory(zeros, zeros, ones)
    )
    unplaced = Climb(
        points=origins,
        heights=-jnp.inf * ones,
        is_converged=no,
        is_infinite=no,
        num_iterations=jnp.zeros((), jnp.int32),
    )
    return jax.lax.while_loop(
        is_unfinished,
        iterate,
        _Search(unplaced, scores=zeros, direction=zeros, length=ones, scale=ones, memory=memory),
    ).climb
