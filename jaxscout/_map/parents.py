"""Sparse lists of what each coordinate depends on, and finding them from a randomised experiment."""

from typing import NamedTuple

import numpy as np

from jaxscout._plan.reparameterisation import MAX_CENTRES, OUTSTANDING, SIGNIFICANT

# Correlations of responses with causes are formed this many at a time.
_BLOCK_ENTRIES = 2**22


class Parents(NamedTuple):
    """For each of some coordinates, the `indices` (m, p) of those that it follows, and its `slopes` in them.

    A slope of 0 marks an unused place.
    """

    indices: np.ndarray
    slopes: np.ndarray

    @property
    def used(self) -> np.ndarray:
        return np.unique(self.indices[self.slopes != 0])

    @property
    def common(self) -> np.ndarray:
        """The parents of a quarter of the children or more. The others are *local*."""
        return np.flatnonzero(4 * np.bincount(self.indices[self.slopes != 0]) >= len(self.indices))

    def are_local(self, spreads: np.ndarray) -> bool:
        """Whether most of the effects come from local parents."""
        influences = self.influences(spreads)
        return bool(influences[self.common].sum() < influences.sum() / 2)

    def take(self, rows: np.ndarray | slice) -> "Parents":
        return Parents(self.indices[rows], self.slopes[rows])

    def joined(self, other: "Parents") -> "Parents":
        return Parents(*map(np.column_stack, zip(self, other, strict=True)))

    def merged(self, other: "Parents") -> "Parents":
        """With those of the `other`'s that a child lacks."""
        is_same = other.indices[..., None] == self.indices[:, None]
        return self.joined(other.where(~np.any(is_same & (self.slopes != 0)[:, None], axis=2)))

    def where(self, is_kept: np.ndarray) -> "Parents":
        return self._replace(slopes=np.where(is_kept, self.slopes, 0))

    def effects(self, spreads: np.ndarray) -> np.ndarray:
        """The variance that each gives its child, if the coordinates have these standard deviations."""
        return (self.slopes * spreads[self.indices]) ** 2

    def influences(self, spreads: np.ndarray) -> np.ndarray:
        """Each coordinate's effects, summed over its children."""
        return np.bincount(self.indices.ravel(), self.effects(spreads).ravel(), len(spreads))

    def reaches(self, spreads: np.ndarray, effect: float = 0.5) -> np.ndarray:
        """How far to move each coordinate (d, 1) to raise its children's log precisions by about `effect`.

        That is at least its spread, and may be more, since chains that have not mixed understate a scale's.
        """
        indices, slopes = self.indices.ravel(), self.slopes.ravel()
        counts, totals, squares = (
            np.bincount(indices, terms, len(spreads)) for terms in (slopes != 0, slopes, slopes**2)
        )
        lengths = np.nan_to_num(np.clip(effect * np.sqrt(counts / squares), spreads, 5 * spreads))
        return (np.sign(totals) * lengths).astype(spreads.dtype)[:, None]

    def offered(self) -> "Parents":
        """With every common parent, for each child that lacks it.

        A weak parent shows in some children and not in others, and a fit without it is biased. The new slope
        is too small to count, and only marks it for the fit to look at.
        """
        indices = np.tile(self.common, (len(self.indices), 1))
        return self.merged(Parents(indices, np.full(indices.shape, 1e-9)))

    def strongest(self, spreads: np.ndarray, most: int) -> "Parents":
        """In order of effect, without the places that none uses."""
        count = min(most, int(np.count_nonzero(self.slopes, axis=1).max(initial=0)))
        order = np.argsort(-self.effects(spreads), axis=1)[:, :count]
        return Parents(*(np.take_along_axis(field, order, axis=1) for field in self))


def _common_causes(responses: np.ndarray, signs: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Greedily, those that explain the most of all responses together; and what they leave unexplained."""
    chosen: list[int] = []
    rest = responses
    while len(chosen) < min(2 * MAX_CENTRES, len(signs)):
        unit = rest / (np.linalg.norm(rest, axis=1, keepdims=True) + 1e-30)
        gram = unit.T @ unit
        np.fill_diagonal(gram, 0)
        # For random signs, this quadratic form has mean 0 and variance 1.
        errors = np.sum(signs @ gram * signs, axis=1) / (2**0.5 * np.linalg.norm(gram) + 1e-30)
        if not errors.max() > OUTSTANDING:
            break
        chosen.append(int(errors.argmax()))
        rest = responses - responses @ np.linalg.pinv(signs[chosen]) @ signs[chosen]
    return chosen, rest


def find_parents(responses: np.ndarray, signs: np.ndarray, causes: np.ndarray, steps: np.ndarray) -> Parents:
    """Sparse regression of `responses` (m, n) on the random `signs` (k, n) of the `causes`' `steps` (k,).

    It is orthogonal matching pursuit: first for the causes that many share, and then for two of each one's
    own.
    """
    size, count = responses.shape
    common, rest = _common_causes(responses, signs)
    columns = [np.full(size, cause) for cause in common]
    slopes = list((responses @ np.linalg.pinv(signs[common])).T) if common else []
    for _ in range(2):
        parts = np.array_split(rest, -(-size * len(signs) // _BLOCK_ENTRIES))
        best = np.concatenate([np.abs(part @ signs.T).argmax(axis=1) for part in parts])
        slope = np.mean(rest * signs[best], axis=1)
        left = rest - slope[:, None] * signs[best]
        is_real = count * slope**2 > OUTSTANDING**2 * left.var(axis=1)
        rest = np.where(is_real[:, None], left, rest)
        columns.append(best)
        slopes.append(slope * is_real)
    chosen, found = np.stack(columns, axis=1), np.stack(slopes, axis=1)
    is_real = count * found**2 > SIGNIFICANT**2 * rest.var(axis=1, keepdims=True)
    return Parents(causes[chosen], np.where(is_real, found / steps[chosen], 0))
