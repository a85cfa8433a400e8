"""L-BFGS ascent with Armijo's rule (Nocedal and Wright, 1999), for thousands of starts in lockstep.

The direction is ``H score``, where the two-loop recursion builds the inverse Hessian ``H`` from the last few
steps. Optax's line search makes every lane wait for the slowest, and is slow to compile. Here an iteration is
one evaluation for all: a lane whose step failed just tries a shorter one next time.
"""

from typing import Any, NamedTuple

from jaxscout._numerics.arrays import finite_or_zero, matmul, select
from jaxscout._numerics.backend import lanewise_loop, xp
from jaxscout.base import Array, Numeric

_MEMORY = 4
_SHORTEST_STEP = 1e-5
_NEGLIGIBLE_GAIN, _NEGLIGIBLE_SCORE = 1e-4, 1e-3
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
    has_stalled: Array
    is_infinite: Array


class _Search(NamedTuple):
    """Scores and directions are in the coordinates of the metric; `length` multiplies the direction.

    `steps` are the last few, newest first, with the `falls` in score along them and one over their products.
    """

    climb: Climb
    is_plain: Array
    leap: Array
    scores: Array
    direction: Array
    length: Array
    scale: Array
    steps: Array
    falls: Array
    inverse_curvatures: Array


def _dots(first: Numeric, second: Numeric) -> Array:
    return (first * second).sum(axis=0)


def _direction(
    vector: Numeric, steps: Numeric, falls: Numeric, inverse_curvatures: Numeric, scale: Numeric
) -> Array:
    """The two-loop recursion."""
    amounts = []
    for age in range(_MEMORY):
        amounts.append(inverse_curvatures[age] * _dots(steps[age], vector))
        vector = vector - amounts[age] * falls[age]
    vector = scale * vector
    for age in reversed(range(_MEMORY)):
        vector += (amounts[age] - inverse_curvatures[age] * _dots(falls[age], vector)) * steps[age]
    return vector


def climb(
    density: Any,
    origins: Numeric,
    starts: Numeric,
    metric: Numeric,
    max_iterations: Numeric,
    least_active: float = 0.0,
    least_gain: float = 0.0,
    is_plain: Numeric = False,
) -> tuple[Climb, Numeric]:
    """Ascend from `starts` (d, n), preconditioned by the Cholesky factor `metric`, and count evaluations.

    A start with no density backs off toward its origin, which should have some. The climb ends once no more
    than the share `least_active` are still under way. A lane stalls when a step fails that promised less than
    `least_gain`, since rounding can hide so little. A lane that `is_plain` does without the metric.
    """

    def iterate(search: _Search, is_active: Numeric) -> _Search:
        now = search.climb
        has_landed = xp.isfinite(now.heights)
        step = search.length * search.direction
        stride = xp.where(search.is_plain, step, matmul(metric, step))
        points = now.points + xp.where(has_landed, stride, search.length * search.leap)
        heights, raw_scores = density.values_and_scores(points, is_active)
        scores = finite_or_zero(raw_scores)
        scores = finite_or_zero(xp.where(search.is_plain, scores, matmul(metric.T, scores)))
        is_better = (
            is_active
            & xp.isfinite(heights)
            & (heights >= now.heights + _SUFFICIENT_GAIN * _dots(step, search.scores))
        )

        fall = search.scores - scores
        curvature, fall_squared = _dots(step, fall), _dots(fall, fall)
        is_curved = (
            is_better & has_landed & (curvature > _LEAST_CURVATURE) & xp.isfinite(curvature + fall_squared)
        )
        memory = [
            xp.where(is_curved, xp.concatenate([new[None], old[:-1]]), old)
            for new, old in (
                (step, search.steps),
                (fall, search.falls),
                (1 / curvature, search.inverse_curvatures),
            )
        ]
        first_scale = 1 / xp.clip(xp.abs(scores).sum(axis=0), 1, _MAX_SCORE)
        scale = xp.where(is_curved, curvature / fall_squared, xp.where(has_landed, search.scale, first_scale))

        points, heights_kept, scores = select(
            is_better, (points, heights, scores), (now.points, now.heights, search.scores)
        )
        direction = finite_or_zero(_direction(scores, memory[0], memory[1], memory[2], scale))
        # Where the density is not concave, the only useful thing to learn is to stride further.
        length = xp.where(
            is_better,
            xp.where(is_curved | ~has_landed, 1, _LENGTHEN * search.length),
            search.length / _SHORTEN,
        )
        gain = _dots(direction, scores)
        is_futile = ~is_better & (xp.abs(gain) < least_gain)
        has_stalled = has_landed & ((length < _SHORTEST_STEP) | (gain == 0) | is_futile)
        # On a narrow ridge the predicted gain is small too, but the score is not.
        is_level = has_landed & (gain < _NEGLIGIBLE_GAIN) & (_dots(scores, scores) < _NEGLIGIBLE_SCORE)
        is_infinite = now.is_infinite | ((heights == xp.inf) & ~has_landed & (search.length == 1))
        climb = Climb(
            points, heights_kept, now.is_converged | is_level, now.has_stalled | has_stalled, is_infinite
        )
        return _Search(
            climb,
            search.is_plain,
            search.leap,
            scores,
            direction,
            xp.minimum(length, _LONGEST_STEP),
            scale,
            *memory,
        )

    zeros, ones, no = xp.zeros_like(starts), xp.ones_like(starts[0]), xp.zeros(starts.shape[1], bool)
    history = xp.zeros((_MEMORY, *starts.shape), starts.dtype)
    unplaced = _Search(
        Climb(points=origins, heights=-xp.inf * ones, is_converged=no, has_stalled=no, is_infinite=no),
        is_plain=no | is_plain,
        leap=starts - origins,
        scores=zeros,
        direction=zeros,
        length=ones,
        scale=ones,
        steps=history,
        falls=history,
        inverse_curvatures=history[:, 0],
    )
    end, count = lanewise_loop(
        lambda search: ~(search.climb.is_converged | search.climb.has_stalled),
        iterate,
        unplaced,
        max_iterations,
        least_active,
    )
    return end.climb, count
