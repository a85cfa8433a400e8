"""Finding symmetries: exact ones by colour refinement, and any others from pairs of like peaks.

With no symmetry, the first takes a batch or two of evaluations, and the second none. An element is kept if it
changes the density little even far from the peaks, and if it leads mostly to other modes: one that maps a
mode onto itself would only cut its chart.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxscout._density.host import Differences
from jaxscout._numerics.arrays import finite_or_zero, wrap
from jaxscout._plan.search import (
    CLEAR_DIFFERENCE,
    CLEAR_SQUARED,
    LEAST_INSIDE,
    LIKENESS,
    MOST_COMPARED,
    MOST_FAILURES,
    MOST_MATCHED,
)
from jaxscout._plan.sizes import SurveyPlan
from jaxscout._search.colouring import Colouring, element_between
from jaxscout._search.fitting import fit_gaussian
from jaxscout._search.matching import match
from jaxscout._search.mean_field import probe_widths_by_scores
from jaxscout._search.widths import probe_widths
from jaxscout._symmetry.generating import generated, orbit
from jaxscout._symmetry.group import (
    Simplexes,
    Symmetry,
    identity,
    inside_share,
    lifted,
    lifted_sizes,
    lowered,
    permuted,
)
from jaxscout.base import Numeric

_NUM_TRIED = 256
# Of the least width. It need not give a true slope, and must stand above rounding.
_DIFFERENCE_STEP = 0.1
# In widths, of the points at which an element is tested. A wrong one costs in proportion to their square.
_TEST_SPREADS = np.repeat([2.0, 6.0], 4)


_NUM_RETESTED = 8


class Found(NamedTuple):
    """Under it the highest peak has about `num_copies`, whose log densities differ by about `unevenness`.

    If it `is_separable`, each of its reflections moves coordinates that are independent of the rest.
    """

    symmetry: Symmetry
    num_copies: Numeric
    unevenness: Numeric
    is_separable: Numeric = False


class _Finder:
    """`points` (d, n) are the candidates, highest first."""

    def __init__(
        self,
        rng: np.random.Generator,
        density: Any,
        simplexes: tuple[Simplexes, ...],
        points: np.ndarray,
        found: Found | None,
        plan: SurveyPlan,
    ) -> None:
        self.found, self.plan = found, plan
        self.rng, self.density, self.simplexes, self.points = rng, density, simplexes, points
        self.periods = None if density.periods is None else lifted_sizes(simplexes, density.periods)
        self._widths: dict[int, Numeric] = {}

    def widths(self, index: int) -> np.ndarray:
        if index not in self._widths:
            density, point = self.density, self.points[:, index]
            self._widths[index] = (
                probe_widths_by_scores(density, point)[0]
                if density.has_scores
                else probe_widths(density, point)[0]
            )
        return self._widths[index]

    def likeliest_pair(
        self, heights: np.ndarray, widths: np.ndarray, is_open: np.ndarray
    ) -> tuple[int, int] | None:
        """The highest whose sorted sizes are far closer than the points are, even once aligned."""
        known = self.found and self.found.symmetry
        sizes = np.sort(np.abs(lifted(self.simplexes, self.points)), axis=0)
        for first in np.flatnonzero(is_open):
            point, others = self.points[:, [first]], self.points
            if known is not None:
                others = known.apply(
                    known.aligning(others, point, np.ones_like(point), self.density.periods), others
                )
            gaps = wrap((others - point).T, self.density.periods)
            ratios = np.linalg.norm(sizes.T - sizes[:, first], axis=1) / np.linalg.norm(gaps, axis=1)
            is_apart = np.sum((gaps / widths) ** 2, axis=1) > 4 * (CLEAR_SQUARED + len(point))
            is_like = (
                is_apart
                & is_open
                & (np.abs(heights - heights[first]) < CLEAR_DIFFERENCE)
                & (ratios < LIKENESS)
            )
            if is_like.any():
                return int(first), int(np.where(is_like, ratios, np.inf).argmin())
        return None

    def scores_at(self, points: np.ndarray) -> np.ndarray:
        """For lifted ones."""
        scores = self.density.values_and_scores(lowered(self.simplexes, points).astype(self.points.dtype))[1]
        return lifted(self.simplexes, finite_or_zero(scores))

    def by_pairs(self, heights: np.ndarray, widths: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
        """Elements, each with the candidate to test it around."""
        is_open = np.ones(len(heights), bool)
        while pair := self.likeliest_pair(heights, widths, is_open):
            is_open[pair[1]] = False
            one, other = lifted(self.simplexes, self.points[:, list(pair)].astype(float)).T
            own = lifted_sizes(self.simplexes, self.widths(pair[0]))
            yield match(self.rng, self.scores_at, (one, other), own, self.periods), pair[0]

    def colouring(self, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray, Colouring]:
        """Around the highest point, which it returns first, with the widths; both are lifted."""
        peak = lifted(self.simplexes, self.points[:, :1].astype(float))[:, 0]
        widths, tolerance = lifted_sizes(self.simplexes, widths), np.finfo(self.points.dtype).eps ** 0.5
        return peak, widths, Colouring(self.rng, self.scores_at, peak, widths, tolerance)

    def by_colours(self, widths: np.ndarray) -> Iterator[tuple[np.ndarray | None, int]]:
        """Only between coordinates that differ at the highest point. Others may just have equal data."""
        peak, widths, colouring = self.colouring(widths)
        kinds = np.zeros(len(peak)) if self.periods is None else self.periods
        colouring.refine_first(np.unique(kinds, return_inverse=True)[1])
        colours = colouring.colours
        gaps = np.abs(peak - (np.bincount(colours, peak) / np.bincount(colours))[colours]) / widths
        # The coordinate that stands furthest from the rest of its colour speaks for it.
        leaders = np.argsort(-gaps)[np.sort(np.unique(colours[np.argsort(-gaps)], return_index=True)[1])]
        for first in leaders[gaps[leaders] ** 2 > CLEAR_SQUARED / 4]:
            home = functools.cache(functools.partial(colouring.singling_out, first))
            # Nearest first, the elements are ever longer cycles, which generate every permutation.
            for other in sorted(np.flatnonzero(colours == colours[first]), key=lambda k: abs(k - first)):
                if other not in orbit(self.found and self.found.symmetry, first):
                    yield element_between(home(), colouring.singling_out(int(other))), 0

    def by_signs(self, widths: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
        """A coordinate that is clear of 0 changes its sign, with all that it would pull away from 0."""
        peak, widths, colouring = self.colouring(widths)
        is_even, sizes = colouring.level_at_zero(np.ones(len(peak), bool)), np.abs(peak) / widths
        is_open = is_even & (sizes**2 > CLEAR_SQUARED / 4)
        while is_open.any():
            others = is_even & (np.arange(len(peak)) != np.argmax(sizes * is_open))
            is_negated = is_even & ~colouring.level_at_zero(others)
            is_open &= ~is_negated
            yield np.where(is_negated, -identity(len(peak)), identity(len(peak))), 0

    def consider(self, elements: Iterator[tuple[np.ndarray | None, int]]) -> None:
        num_failures = 0
        for element, index in elements:
            found, larger = self.found, None
            if element is not None and (unevenness := self.unevenness(element, index)) < CLEAR_DIFFERENCE:
                is_separable = self.is_separable(element, index)
                # Independent parts that merely have equal data are no labels.
                if not is_separable or (np.abs(element) == identity(len(element))).all():
                    larger = generated(found and found.symmetry, element, self.simplexes)
            if larger and (count := self.num_copies(larger)) > self.copies_needed(larger):
                self.found = Found(
                    larger,
                    count,
                    max(unevenness, found.unevenness if found else 0),
                    is_separable and (found is None or found.is_separable),
                )
            elif (num_failures := num_failures + 1) == MOST_FAILURES:
                return

    def copies_needed(self, larger: Symmetry) -> float:
        """New elements must multiply the copies by the root of what they multiply the order by."""
        if self.found is None:
            return larger.order**0.5
        return self.num_copies(self.found.symmetry) * (larger.order / self.found.symmetry.order) ** 0.5

    def unevenness(self, element: np.ndarray, index: int) -> float:
        """The root mean square change of the log density, beyond rounding. It may be infinite."""
        steps = _TEST_SPREADS * self.rng.normal(size=(len(self.points), len(_TEST_SPREADS)))
        points = (self.points[:, [index]] + self.widths(index)[:, None] * steps).astype(self.points.dtype)
        moved = permuted(element, lifted(self.simplexes, points))
        images = lowered(self.simplexes, moved)
        # It must take each simplex to a simplex.
        if not np.allclose(lifted(self.simplexes, images), moved, atol=1e-3 * np.abs(moved).max()):
            return np.inf
        before, after = np.split(self.density.values(np.concatenate([points, images], axis=1)), 2)
        if (np.isfinite(before) != np.isfinite(after)).any() or not (is_inside := np.isfinite(before)).any():
            return np.inf
        changes = np.abs(after - before) - 100 * np.finfo(before.dtype).eps * np.abs(before)
        return float(np.sqrt(np.mean(changes[is_inside].clip(0) ** 2)))

    def is_refuted(self, symmetry: Symmetry) -> bool:
        """At the highest point. On a plateau of the likelihood, any symmetry of the prior seems to hold."""
        elements = symmetry.random(self.rng.random((len(symmetry.levels), _NUM_RETESTED)))
        # A product of approximate symmetries is more uneven than each.
        return sum(self.unevenness(element, 0) > 10 * CLEAR_DIFFERENCE for element in elements.T) > 1

    def is_separable(self, element: np.ndarray, index: int) -> bool:
        """Whether the log density is additive in the two sides of an exchange; or in what a reflection
        moves and the rest.
        """
        places = np.abs(element) - identity(len(element))
        first, second = (places > 0, places < 0) if places.any() else (element < 0, element > 0)
        steps = (
            self.widths(index)[:, None]
            * self.rng.normal(size=(len(self.points), len(_TEST_SPREADS)))
            * _TEST_SPREADS
            / 2
        )
        # Separate modes are additive near each one, so one step goes all the way to the copy.
        point = self.points[:, [index]]
        steps[:, :1] = lowered(self.simplexes, permuted(element, lifted(self.simplexes, point))) - point
        one, other = (steps * side[: len(steps), None] for side in (first, second))
        points = point + np.concatenate([one + other, one, other, 0 * steps], axis=1)
        values = self.density.values(points.astype(self.points.dtype)).reshape(4, -1)
        interactions = np.abs(np.array([1, -1, -1, 1]) @ values)
        return bool(
            second.any()
            and not np.any(interactions > 100 * np.finfo(values.dtype).eps * np.abs(values).max(axis=0))
        )

    @functools.cached_property
    def highest_mode(self) -> tuple[np.ndarray, np.ndarray]:
        """Its centre, and offsets of draws. A fit spans a shell or a ridge, which its widths would not."""
        normals = self.rng.normal(size=(len(self.points), _NUM_TRIED)).astype(self.points.dtype)
        if self.density.has_scores:
            fit = fit_gaussian(self.plan, self.density, self.points[:, 0])
            if np.isfinite(fit.log_mass):
                return np.asarray(fit.mean), fit.cholesky @ normals
        return self.points[:, 0], self.widths(0)[:, None] * normals

    def num_copies(self, symmetry: Symmetry) -> float:
        """Of the highest mode; or 0, if too many elements leave it where it is."""
        share = inside_share(symmetry, *self.highest_mode, self.density.periods)
        return share * symmetry.order * (share > LEAST_INSIDE)


def find_symmetry(
    rng: np.random.Generator,
    plan: SurveyPlan,
    density: Any,
    simplexes: tuple[Simplexes, ...],
    ends: tuple[np.ndarray, np.ndarray],
    widths: np.ndarray,
    found: Found | None,
) -> Found | None:
    """What was `found` before, or a larger group; or, if that no longer holds, what does. `ends` are points
    (d, n) and their heights, and `widths` those of a typical peak.
    """
    order = np.argsort(-np.nan_to_num(ends[1], nan=-np.inf))
    order = order[np.isfinite(ends[1][order])]
    # The highest may all be on one peak, so half are spread over the rest.
    order = order[
        np.unique(
            np.r_[: min(MOST_COMPARED // 2, len(order)), : len(order) : len(order) // MOST_COMPARED * 2 + 1]
        )
    ]
    if not len(order):
        return found
    if not density.has_scores:
        density = Differences(
            density, np.full_like(widths, _DIFFERENCE_STEP * widths.min()), are_central=True
        )
    finder = _Finder(rng, density, simplexes, ends[0][:, order], found, plan)
    if found is not None and finder.is_refuted(found.symmetry):
        finder.found = None
    finder.consider(finder.by_colours(widths))
    finder.consider(finder.by_signs(widths))
    if len(widths) <= MOST_MATCHED:
        finder.consider(finder.by_pairs(ends[1][order], widths))
    # An approximate one may be refuted by chance, and found again.
    is_same = (
        found
        and finder.found
        and found.unevenness > 0
        and finder.found.symmetry.order == found.symmetry.order
    )
    return found if is_same else finder.found
