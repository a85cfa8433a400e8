"""Exact symmetries from a few gradients, by colour refinement, as for the automorphisms of a
graph.

At a point that a permutation leaves alone, it leaves the gradient alone too. So coordinates of one colour get
one value, and are split by their scores until no colour splits. Singling out one coordinate, or another of
its colour, then gives two colourings, and any symmetry between the two maps one to the other.

Likewise, where the coordinates that a change of sign moves are all 0, so are their scores.
"""

from collections.abc import Callable

import numpy as np

_NUM_TRIALS = 4


class Colouring:
    """Values are drawn around those of a lifted `peak`. Scores differ once they do by this `tolerance`."""

    def __init__(
        self,
        rng: np.random.Generator,
        scores_at: Callable,
        peak: np.ndarray,
        widths: np.ndarray,
        tolerance: float,
    ) -> None:
        self._scores_at, self._peak, self._widths, self._tolerance = scores_at, peak, widths, tolerance
        self._noise = rng.uniform(-1, 1, (len(peak) + 1, _NUM_TRIALS))
        self._centres, self._spreads = np.zeros((2, len(peak)))
        self.colours = np.zeros(len(peak), int)

    def refine_first(self, colours: np.ndarray) -> None:
        """Each colour takes its values from its members' at the peak, which fixes them from then on."""
        while True:
            counts = np.bincount(colours)
            self._centres = (np.bincount(colours, self._peak) / counts)[colours]
            spreads = np.hypot(self._peak - self._centres, self._widths)
            self._spreads = (np.bincount(colours, spreads) / counts)[colours]
            if (split := self._split(colours)).max() in (colours.max(), len(colours) - 1):
                self.colours = split
                return
            colours = split

    def _split(self, colours: np.ndarray) -> np.ndarray:
        points = self._centres[:, None] + self._spreads[:, None] * self._noise[colours]
        for scores in (self._scores_at(points) * self._spreads[:, None]).T:
            order = np.lexsort((scores, colours))
            is_apart = np.diff(scores[order]) > self._tolerance * np.abs(scores).max()
            colours = np.cumsum(np.append(0, is_apart | (np.diff(colours[order]) > 0)))[np.argsort(order)]
        return colours

    def singling_out(self, index: int) -> np.ndarray:
        colours = np.where(np.arange(len(self.colours)) == index, self.colours.max() + 1, self.colours)
        while (split := self._split(colours)).max() > colours.max():
            colours = split
        return split

    def level_at_zero(self, is_zero: np.ndarray) -> np.ndarray:
        """The most of those coordinates whose scores vanish while they are all 0, wherever the rest are."""
        others = self._peak[:, None] + self._widths[:, None] * self._noise[1:]
        while is_zero.any():
            slopes = np.abs(self._scores_at(np.where(is_zero[:, None], 0, others)) * self._widths[:, None])
            is_level = is_zero & (slopes.max(axis=1) < self._tolerance)
            if (is_level == is_zero).all():
                break
            is_zero = is_level
        return is_zero


def element_between(first: np.ndarray, second: np.ndarray) -> np.ndarray | None:
    """The permutation that takes one colouring to the other, and keeps the order within each colour."""
    sources, places = np.argsort(first, kind="stable"), np.argsort(second, kind="stable")
    return (
        (sources[np.argsort(places)] + 1).astype(np.int32)
        if (first[sources] == second[places]).all()
        else None
    )
