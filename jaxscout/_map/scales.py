"""Which coordinates are scales of which others. Each is moved by design, so that no proxy passes for one."""

from collections.abc import Callable

import numpy as np

from jaxscout._density.host import Density
from jaxscout._map.parents import Parents, find_parents
from jaxscout._map.probing import (
    Draws,
    curvatures,
    draws_at,
    random_signs,
    score_changes,
    winsorised,
)
from jaxscout._plan.reparameterisation import (
    LEAST_INFLUENCE,
    MAX_SCALES,
    MAX_TRIED_SCALES,
    NUM_PROBED,
    PRIOR_TAKEOVER,
    PROBE_STEP,
    SIGNIFICANT,
)


def _medians(rows: np.ndarray) -> np.ndarray:
    """Of each row, or 0 where a sign test finds that it could be chance."""
    rows = np.nan_to_num(rows)
    is_real = np.abs(np.sign(rows).sum(axis=1)) > SIGNIFICANT * rows.shape[1] ** 0.5
    return np.where(is_real, np.median(rows, axis=1), 0)


def _probes(rng: np.random.Generator, draws: Draws, widths: np.ndarray) -> np.ndarray:
    """A draw with a long score is in a narrow place."""
    return random_signs(rng, draws.points) * np.fmin(widths, 1 / np.abs(draws.scores))


def _total_slopes(rng: np.random.Generator, density: Density, draws: Draws, widths: np.ndarray) -> np.ndarray:
    """Each coordinate's slope of all the log precisions together, from the score's second difference.

    For ``v`` of one width in each coordinate, ``E[g(x + v) + g(x - v) - 2 g(x)]`` is minus the gradient of
    ``sum log H_ii``.
    """
    steps, everything = PROBE_STEP * widths * random_signs(rng, draws.points), np.arange(len(widths))
    both = score_changes(density, draws, everything, steps) + score_changes(
        density, draws, everything, -steps
    )
    return _medians(-both / PROBE_STEP**2)


def _secants(
    rng: np.random.Generator, density: Density, draws: Draws, widths: np.ndarray
) -> Callable[[int, np.ndarray], np.ndarray]:
    """A function for the log precisions' slopes (d, n) over one coordinate's step.

    The probes are the same before and after, so most of their noise cancels.
    """
    probes, everything = _probes(rng, draws, widths), np.arange(len(widths))
    before = curvatures(density, draws, everything, probes)

    def slopes(scale: int, step: np.ndarray) -> np.ndarray:
        moved = draws_at(density, draws.points + step.astype(widths.dtype) * (everything == scale)[:, None])
        return np.log(np.abs(curvatures(density, moved, everything, probes) / before)) / step

    return slopes


def _one_at_a_time(
    rng: np.random.Generator, density: Density, draws: Draws, widths: np.ndarray, tried: np.ndarray
) -> Parents:
    """Every log precision's slope in each that is `tried`."""
    first, second = (_secants(rng, density, draws, widths) for _ in range(2))
    spreads, slopes = draws.points.std(axis=1), []
    for scale in tried:
        near = _medians(first(scale, widths[scale]))
        if np.sum((near * spreads[scale]) ** 2) > LEAST_INFLUENCE:
            # A second look, further down the funnel, refutes chance findings. It also shows the faint
            # children, of which one left out would keep the neck.
            reach = np.sign(near.sum()) * min(2 / np.abs(near).max(), 5 * spreads[scale])
            far = _medians(second(scale, reach))
            near = np.where(near * far > 0, near, far * (far * reach > 0.5))
        slopes.append(near)
    return Parents(np.tile(tried, (len(widths), 1)), np.stack(slopes, axis=1))


def _all_at_once(
    rng: np.random.Generator, density: Density, draws: Draws, widths: np.ndarray, tried: np.ndarray
) -> Parents:
    """The same for many, such as a local scale for each coefficient, by moving them all at random."""
    probes, everything, signs = (
        _probes(rng, draws, widths),
        np.arange(len(widths)),
        random_signs(rng, draws.points[tried]),
    )
    nudged = draws.points.copy()
    nudged[tried] += PROBE_STEP * widths[tried] * signs
    before, after = (
        curvatures(density, each, everything, probes) for each in (draws, draws_at(density, nudged))
    )
    changes = winsorised(2 * (after - before) / (after + before))
    # A skewed coordinate changes its own curvature.
    changes[tried] -= np.mean(changes[tried] * signs, axis=1, keepdims=True) * signs
    return find_parents(changes, signs, tried, PROBE_STEP * widths[tried, 0])


def _candidates(
    rng: np.random.Generator, density: Density, draws: Draws, widths: np.ndarray, spreads: np.ndarray
) -> np.ndarray:
    """The coordinates that may be scales, likeliest first."""
    totals = np.abs(_total_slopes(rng, density, draws.spaced(NUM_PROBED // 4), widths)) * spreads
    # No influence can exceed this square, if the children's slopes agree in sign.
    return np.argsort(-totals)[: np.count_nonzero(totals**2 > LEAST_INFLUENCE)]


def _with_local_scales(
    rng: np.random.Generator,
    density: Density,
    draws: Draws,
    widths: np.ndarray,
    spreads: np.ndarray,
    known: Parents,
    tried: np.ndarray,
) -> Parents:
    """They are sought at the draws, and again down the funnels of the `known` scales.

    A child whose data outweigh its prior hardly follows its local scale, until the prior takes over there.
    """
    draws = draws.spaced(NUM_PROBED)
    found = known.joined(_all_at_once(rng, density, draws, widths, tried))
    narrow = draws_at(density, draws.points + known.reaches(spreads, PRIOR_TAKEOVER))
    tried = np.setdiff1d(_candidates(rng, density, narrow, widths, spreads), known.indices)
    return found.merged(_all_at_once(rng, density, narrow, widths, tried)) if len(tried) else found


def find_scales(rng: np.random.Generator, density: Density, draws: Draws, is_line: np.ndarray) -> Parents:
    """For every coordinate, the scales that its log precision follows.

    It follows only those with more influence than its own, so the levels of a hierarchy have an order.
    """
    widths, spreads = draws.widths, draws.points.std(axis=1)
    tried = _candidates(rng, density, draws, widths, spreads * is_line)
    if not len(tried):
        return Parents(*np.zeros((2, len(widths), 0), int))
    parents = _one_at_a_time(rng, density, draws.spaced(NUM_PROBED // 8), widths, tried[:MAX_TRIED_SCALES])
    if len(rest := tried[MAX_TRIED_SCALES:]):
        parents = _with_local_scales(rng, density, draws, widths, spreads * is_line, parents, rest)
    parents = parents.where(is_line[:, None] & (parents.indices != np.arange(len(widths))[:, None]))
    influences = parents.influences(spreads)
    parents = parents.where(influences[parents.indices] > influences[:, None])
    # A scale with too little influence to call for a map still refines one.
    is_child = np.any((influences[parents.indices] > LEAST_INFLUENCE) & (parents.slopes != 0), axis=1)
    return parents.where(is_child[:, None]).strongest(spreads, MAX_SCALES)
