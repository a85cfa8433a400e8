"""The signed permutation that takes one peak to another, if they are copies.

Under such a map, a coordinate keeps its value; and it keeps its score wherever both peaks are disturbed
alike. So each pair of coordinates collects a cost from a few such probes, and the cheapest assignment is the
answer. As in colour refinement, those that are surely matched are disturbed in turn, which parts the rest.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from jaxscout._numerics.arrays import wrap
from jaxscout._symmetry.group import permuted

# Scaling commutes with every signed permutation, so these probes need no coordinate to be matched.
_SCALINGS = (0.7, 0.9, 0.97, 1.1)
# In widths: what a climb's stopping short, or a slight asymmetry, may leave; and how far a probe goes.
_SLACK, _DISTURBANCE = 2.0, 6.0
# Of a large score, for the same.
_RELATIVE_SLACK = 0.1
# In cost: by this much a sure match beats its rivals.
_MARGIN = 4.0
_MOST_REFINEMENTS, _PROBES_EACH = 6, 4


def _costs(
    first: np.ndarray, second: np.ndarray, slack: np.ndarray, periods: np.ndarray | None = None
) -> np.ndarray:
    """(sign, i, j), of `second`'s coordinate i for `first`'s j. Gaps within the slack cost nothing."""
    gaps = second[:, None] - np.array([1, -1])[:, None, None] * first
    squares = (wrap(gaps, periods) / slack) ** 2
    return np.log(np.fmax(squares, 1)).astype(np.float32)


def _assigned(costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cheapest element, and the margin of each of its places."""
    size = costs.shape[1]
    places = np.arange(size)
    # Ties go to no change of sign, and to an order that is kept, so that equal coordinates are not shuffled.
    ties = 0.01 * ((places[:, None] - places) / size) ** 2 + 0.01 * (places[:, None] != places)
    costs = np.minimum(costs, 1e3) + ties + np.array([0, 0.1])[:, None, None]
    sources = optimize.linear_sum_assignment(costs.min(axis=0))[1]
    is_negated = costs[:, places, sources].argmin(axis=0)
    own = costs[is_negated, places, sources]
    costs[is_negated, places, sources] = np.inf
    rivals = np.minimum(costs.min(axis=(0, 2)), costs.min(axis=(0, 1))[sources])
    return ((sources + 1) * (1 - 2 * is_negated)).astype(np.int32), rivals - own


def match(
    rng: np.random.Generator,
    scores_at: Callable[[np.ndarray], np.ndarray],
    peaks: tuple[np.ndarray, np.ndarray],
    widths: np.ndarray,
    periods: np.ndarray | None,
) -> np.ndarray:
    """The element that best takes the first of two lifted `peaks` to the second. `widths` are the first's."""
    first, second = peaks
    costs = _costs(first, second, _SLACK * widths, periods)
    if periods is not None:
        costs[:, periods[:, None] != periods] = np.inf

    def compare(near_first: np.ndarray, near_second: np.ndarray) -> None:
        scores = scores_at(np.concatenate([near_first, near_second], axis=1)).T
        for one, other in zip(*np.split(scores, 2), strict=True):
            costs[...] += _costs(one, other, _SLACK / widths + _RELATIVE_SLACK * np.abs(one))

    compare(first[:, None] * _SCALINGS, second[:, None] * _SCALINGS)
    (element, margins), num_sure = _assigned(costs), -1
    for _ in range(_MOST_REFINEMENTS):
        if (is_sure := margins > _MARGIN).all():
            break
        if is_sure.sum() <= num_sure:
            # Nothing else tells them apart, so the likeliest match is taken on trust.
            place = np.where(is_sure, -np.inf, margins).argmax()
            costs[:, place, np.arange(len(first)) != abs(element[place]) - 1] = np.inf
            is_sure[place] = True
        num_sure, is_disturbed = is_sure.sum(), np.isin(np.arange(len(first)), np.abs(element[is_sure]) - 1)
        steps = _DISTURBANCE * (widths * is_disturbed)[:, None] * rng.normal(size=(len(first), _PROBES_EACH))
        near_first = first[:, None] + steps
        compare(near_first, np.where(is_sure[:, None], permuted(element, near_first), second[:, None]))
        element, margins = _assigned(costs)
    return element
