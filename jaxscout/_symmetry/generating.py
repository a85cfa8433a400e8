"""The group that some elements generate, by the randomised Schreier-Sims algorithm (Seress, 2003)."""

import functools

import numpy as np

from jaxscout._symmetry.group import Choice, Simplexes, Symmetry, identity, inverted, permuted

# While the chain is incomplete, at least half of all random elements show it.
_CONFIRMATIONS = 48
# In all levels together: enough for the signed relabellings of 40 components. More would slow every move.
_MOST_ELEMENTS = 2048


class _Level:
    """`cosets` has, for each code that can stand at `place`, an element that puts it there."""

    def __init__(self, place: int, size: int) -> None:
        self.place, self.cosets = place, {place + 1: identity(size)}
        self.generators: list[np.ndarray] = []

    def extend(self, element: np.ndarray) -> None:
        self.generators.append(element)
        waiting = list(self.cosets.values())
        while waiting:
            known = waiting.pop()
            for generator in self.generators:
                if (code := int((new := permuted(known, generator))[self.place])) not in self.cosets:
                    self.cosets[code] = new
                    waiting.append(new)


def _absorb(levels: list[_Level], element: np.ndarray) -> bool:
    """Sift an element through the chain, and add what is left of it. Returns whether anything was."""
    depth = 0
    while (
        depth < len(levels)
        and (coset := levels[depth].cosets.get(int(element[levels[depth].place]))) is not None
    ):
        element, depth = permuted(element, inverted(coset)), depth + 1
    if not len(moved := np.flatnonzero(element != identity(len(element)))):
        return False
    if depth == len(levels):
        levels.append(_Level(int(moved[0]), len(element)))
    for level in levels[: depth + 1]:
        level.extend(element)
    return True


def _simplified(element: np.ndarray, later: list[_Level]) -> np.ndarray:
    """Another of its coset that moves little, such as an exchange of two labels."""
    for level in later:
        options = [permuted(coset, element) for coset in level.cosets.values()]
        element = min(
            options,
            key=lambda option: (
                option[level.place] != level.place + 1,
                abs(option[level.place]) != level.place + 1,
            ),
        )
    return element


def _as_symmetry(levels: list[_Level], simplexes: tuple[Simplexes, ...]) -> Symmetry:
    stacks = [
        np.stack([_simplified(coset, levels[depth + 1 :]) for coset in level.cosets.values()])
        for depth, level in enumerate(levels)
    ]
    unchanged = identity(stacks[0].shape[1])
    moves = [(stack != unchanged).any(axis=0) for stack in stacks]
    choices = []
    for depth, stack in enumerate(stacks):
        own = np.flatnonzero(np.any(moves[depth:], axis=0) & ~np.any(moves[depth + 1 :], axis=0))
        choices.append(Choice(stack, np.tile(own.astype(np.int32), (len(stack), 1))))
    every = np.concatenate([unchanged[None], *(stack[1:] for stack in stacks)])
    # Rows are filled up with places that they leave alone, and that so add nothing to a comparison.
    by_movement = np.argsort(every == unchanged, axis=1, kind="stable").astype(np.int32)
    return Symmetry(
        tuple(choices), Choice(every, by_movement[:, : (every != unchanged).sum(axis=1).max()]), simplexes
    )


def generated(
    known: Symmetry | None, element: np.ndarray, simplexes: tuple[Simplexes, ...]
) -> Symmetry | None:
    """With one more element. None if that adds nothing, or too much."""
    generators = [element.astype(np.int32), *(() if known is None else known.exchanges.elements[1:])]
    levels: list[_Level] = []
    rng, walker, num_confirmed = np.random.default_rng(0), generators[0], 0
    while num_confirmed < _CONFIRMATIONS:
        # A random subproduct lies outside any proper subgroup at least half of the time.
        walker = functools.reduce(permuted, [walker, *(each for each in generators if rng.random() < 0.5)])
        num_confirmed = 0 if _absorb(levels, walker) else num_confirmed + 1
        if sum(len(level.cosets) for level in levels) > _MOST_ELEMENTS:
            return None
    symmetry = _as_symmetry(levels, simplexes) if levels else None
    return symmetry if symmetry and symmetry.order > (known.order if known else 1) else None


def all_elements(symmetry: Symmetry) -> np.ndarray:
    """(D, order), with the identity first."""
    counts = np.array([len(level.elements) for level in symmetry.levels])[:, None]
    return symmetry.random((np.indices(counts.ravel().tolist()).reshape(len(counts), -1) + 0.5) / counts)


def orbit(symmetry: Symmetry | None, place: int) -> np.ndarray:
    """The places that the group takes one to."""
    places = np.array([place])
    while symmetry is not None and len(
        more := np.unique(np.abs(symmetry.exchanges.elements[:, places]) - 1)
    ) > len(places):
        places = more
    return places
