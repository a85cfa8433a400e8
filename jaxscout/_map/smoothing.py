"""From estimates at the knots to a `Conditional` at any value of the hubs, by weighted least squares.

Errors are weighed in units of the widths, so a mean is most exact where its neck is narrowest.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxscout._map.conditional import NUM_SHAPES, Conditional, Features
from jaxscout._map.knots import Blocks, Knots
from jaxscout._map.sparsity import Level
from jaxscout._plan.charting import FIT_ITERATIONS
from jaxscout._plan.reparameterisation import SIGNIFICANT

# A total squared error, in widths, that no sampler would notice.
_NEGLIGIBLE = 0.03
# The fall in the log of that error that a feature must bring, and the features that may be tried in vain.
_WORTH, _PATIENCE = 0.01, 4
# Features are chosen for this many random sums of the entries; or, where each block has hubs of its own, for
# this many blocks.
_NUM_SUMS = 8
# So many blocks are fitted at a time, which stay in cache, and so many stand for all in those sums.
_PART = 128
_MOST_FEATURES = 48
_ODDS_ITERATIONS = 20
# In standard deviations of the knots: the unit of a hub's index, beyond which its features level off.
_INDEX_SCALE = 2
# It keeps nearly equal features from huge coefficients, which would cancel only among the knots.
_RIDGE = 1e-6


def _solved(features: np.ndarray, weights: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Coefficients (G, e, f), from `features` (g, f, K), `weights` (G, K) and `targets` (G, e, K).

    The first feature is 1. The weights span dozens of powers of ten, so the rest are fitted about their
    means, where a target that is constant down a neck comes out exactly so.
    """
    shares = (weights / weights.sum(axis=1, keepdims=True))[..., None]
    levels, means = targets @ shares, features[:, 1:] @ shares
    centred = features[:, 1:] - means
    gram = (weighted := centred * weights[:, None]) @ centred.mT
    gram += np.eye(gram.shape[1]) * (1e-13 * gram + _RIDGE * weights.shape[1])
    slopes = np.linalg.solve(gram, weighted @ (targets - levels).mT).mT
    return np.concatenate([levels - slopes @ means, slopes], axis=2)


class _Regression(NamedTuple):
    """A few `targets` (G, e, K) stand for each block's entries. The `precisions` (G, K) put their squared
    errors in widths. A knot has its `trust` (K,), and in the fit its `weights` (G, K). The G blocks are some
    of `num_blocks`.
    """

    targets: np.ndarray
    precisions: np.ndarray
    trust: np.ndarray
    weights: np.ndarray
    num_blocks: int

    def reweighted(self, features: np.ndarray) -> "_Regression":
        """By Cauchy's weights, so that a knot too deep in a neck to be fitted does not spoil the rest."""
        weights = self.weights
        for _ in range(FIT_ITERATIONS):
            residuals = self.targets - _solved(features, weights, self.targets) @ features
            errors = self.precisions * np.sum(residuals**2, axis=1)
            usual = SIGNIFICANT**2 * np.median(errors, axis=1, keepdims=True) + _NEGLIGIBLE / self.num_blocks
            weights = self.trust * self.precisions / (1 + errors / usual)
        return self._replace(weights=weights)

    def for_all(self, rng: np.random.Generator, is_pooled: bool) -> tuple[np.ndarray, ...]:
        """Targets, precisions and weights that stand for all blocks. Pooled, they have one row."""
        sums, precisions, weights = _summed(rng, self.targets), self.precisions, self.weights
        if is_pooled:
            sums = sums.sum(axis=0)[None]
            precisions, weights = (np.exp(np.log(each).mean(axis=0))[None] for each in (precisions, weights))
        return sums, precisions * self.num_blocks / len(self.targets), weights


def _summed(rng: np.random.Generator, entries: np.ndarray) -> np.ndarray:
    """Random sums of each block's `entries` (G, e, K), with the same total square on average."""
    return rng.standard_normal((len(entries), _NUM_SUMS, entries.shape[1])) @ entries / _NUM_SUMS**0.5


def _choose(
    shapes: np.ndarray, trust: np.ndarray, targets: np.ndarray, precisions: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Factors (3, f), by forward selection, as far as the error at knots that are left out falls.

    Each row of the regression has its own `shapes` (g, ., K). A feature is a candidate once it is one factor
    away from a chosen one.
    """
    roots, count = np.sqrt(weights)[:, None], shapes.shape[1] // NUM_SHAPES
    chosen, names = [(0, 0, row) for row in range(1 + count)], list[tuple]()
    candidates, basis, residuals = targets[:, :0], targets[:, :0], targets * roots

    def columns(factors: list) -> np.ndarray:
        found = shapes[:, np.array(factors, int).reshape(-1, 3)].prod(axis=2) * roots
        found /= np.linalg.norm(found, axis=2, keepdims=True) + 1e-300
        for _ in range(2):
            found = found - found @ basis.mT @ basis
        return found

    best, best_loss = 0, np.inf
    while basis.shape[1] < len(chosen):
        unit = columns([last := chosen[basis.shape[1]]])
        unit /= np.linalg.norm(unit, axis=2, keepdims=True) + 1e-6
        basis = np.concatenate([basis, unit], axis=1)
        candidates, residuals = (each - each @ unit.mT * unit for each in (candidates, residuals))
        near = {tuple(sorted((*last[1:], row))) for row in range(1, shapes.shape[1]) if last[0] == 0}
        # Two unbounded factors would grow too fast beyond the knots.
        new = sorted(
            each for each in near.difference(names, chosen) if sum(0 < row <= 2 * count for row in each) < 2
        )
        names, candidates = names + new, np.concatenate([candidates, columns(new)], axis=1)
        if basis.shape[1] < len(chosen):
            continue
        left_out = np.sum(residuals**2, axis=1) / (1 - np.sum(basis**2, axis=1)).clip(1e-9) ** 2
        errors = np.sum(left_out * precisions / weights, axis=0)
        loss = np.average(np.log(_NEGLIGIBLE + errors), weights=trust) + _WORTH * len(chosen)
        if loss < best_loss or not best:
            best, best_loss = len(chosen), loss
        if names and len(chosen) < min(len(errors) // 2, _MOST_FEATURES, best + _PATIENCE):
            gains = np.sum((candidates @ residuals.mT) ** 2, axis=2) / (np.sum(candidates**2, axis=2) + 1e-9)
            chosen.append(names[gains.sum(axis=0).argmax()])
    return np.array(chosen[:best], np.int32).T


def _blank_layer(level: Level, centres: np.ndarray, scales: np.ndarray) -> Conditional:
    """With no coefficients yet."""
    members, parents, hubs = level
    if len(union := np.unique(hubs[hubs >= 0])) <= 2 * hubs.shape[1]:
        hubs = union[None]
    # A filler must name a coordinate that the layer leaves alone.
    parents, hubs = (
        np.where(rows < 0, rows.max(initial=0), rows).astype(np.int32) for rows in (parents, hubs)
    )
    mixing = np.eye(hubs.shape[1], dtype=scales.dtype) / scales[hubs][..., None]
    features = Features(hubs, mixing, -(centres / scales)[hubs], np.zeros((3, 1), np.int32))
    slots = np.flatnonzero(members >= 0).astype(np.int32)
    members = np.where(members < 0, members[:, :1], members).astype(np.int32)
    return Conditional(members, slots, parents, centres[parents], features, np.zeros(0))


def _with_odds(features: Features, centres: np.ndarray, log_precisions: np.ndarray) -> Features:
    """With one more index for each block: half of ``a - b``, if its precision (G, K) is ``exp(a) + exp(b)``.

    That is a normal model's, which adds the precisions of a prior and of data. Here ``a`` is linear in the
    hubs and ``b`` is constant, by Gauss-Newton. The shapes of that index then hold the model's conditional
    exactly, however far a heavy-tailed scale goes beyond the knots.
    """
    columns = features.shapes(centres)[0][:, : 1 + features.hubs.shape[1]]
    a = _solved(columns, np.ones_like(log_precisions), log_precisions[:, None])
    b, ridge = (
        np.quantile(log_precisions, 0.1, axis=1, keepdims=True) - 1,
        1e-3 * np.eye(1 + columns.shape[1]),
    )
    for _ in range(_ODDS_ITERATIONS):
        fitted = np.logaddexp((a @ columns)[:, 0], b)
        share = np.exp(b - fitted)[:, None]
        design = np.concatenate([share, (1 - share) * columns], axis=1)
        step = np.linalg.solve(design @ design.mT + ridge, design @ (log_precisions - fitted)[..., None]).mT
        step /= np.maximum(np.abs(step).max(axis=2, keepdims=True), 1)
        a, b = a + step[..., 1:], b + step[..., 0]
    mixing, offsets = a[..., 1:] @ features.mixing / 2, (a[..., 1:] @ features.offsets[..., None])[..., 0]
    # Blocks with hubs of their own follow that index alone.
    kept, dtype = slice(0 if len(a) > 1 else None), features.mixing.dtype
    return features._replace(
        mixing=np.concatenate([mixing, features.mixing[:, kept]], axis=1, dtype=dtype),
        offsets=np.hstack([(offsets + a[..., 0] - b) / 2, features.offsets[:, kept]], dtype=dtype),
    )


class _Part:
    """The estimates for some `rows` of a layer's blocks, at knots with these `centres` (d, K).

    It has two `fits`: of the log widths, and of the means and slopes.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        blank: Conditional,
        centres: np.ndarray,
        blocks: Blocks,
        trust: np.ndarray,
        rows: np.ndarray,
    ) -> None:
        factors, (num_blocks, size) = blocks.factors[:, rows], blank.members.shape
        widths, whiteners = np.diagonal(factors, axis1=2, axis2=3), np.linalg.inv(factors)
        slopes = np.concatenate([blocks.slopes[:, rows], factors / widths[:, :, None] - np.eye(size)], axis=3)
        self._slopes, self._log_widths, precisions = (
            np.moveaxis(field, 0, -1) for field in (slopes, np.log(widths), np.sum(whiteners**2, axis=2))
        )
        places = size * rows[:, None, None] + np.arange(size)[:, None]
        self._is_real = blank.slots.searchsorted(places, "right") > blank.slots.searchsorted(places)
        self._centres = centres[blank.members[rows]]
        self._offsets = centres[blank.parents[rows]] - blank.anchors[rows, :, None]
        precisions = precisions / np.median(precisions, axis=2, keepdims=True)

        # In widths, the error of an entry is its own times the size of what it multiplies.
        typical = np.exp(np.median(self._log_widths, axis=2))
        sizes = np.hstack([np.ones((len(rows), 1)), self._offsets.std(axis=2), typical])[:, None, :, None]
        others = np.concatenate([self._means(self._slopes)[:, :, None], self._slopes], axis=2) * sizes
        central = np.argmin(np.sum(np.log(precisions) ** 2, axis=(0, 1)))
        others = (whiteners[central] @ others.reshape(len(rows), size, -1)).reshape(len(rows), -1, len(trust))
        self.fits = [
            _Regression(
                _summed(rng, entries) if entries.shape[1] > _NUM_SUMS else entries,
                each,
                trust,
                trust * np.minimum(each, 1),
                num_blocks,
            )
            for entries, each in (
                (2**0.5 * self._log_widths, np.ones_like(precisions[:, 0])),
                (others, precisions.mean(axis=1)),
            )
        ]

    def _means(self, slopes: np.ndarray) -> np.ndarray:
        """They make up for any error in these slopes, where the parents are."""
        of_parents = slopes[:, :, : self._offsets.shape[1]] * self._offsets[:, None]
        return (self._centres - of_parents.sum(axis=2)) * self._is_real

    def coefficients(self, features: np.ndarray) -> np.ndarray:
        of_widths, of_means = (fit.reweighted(features).weights for fit in self.fits)
        shape = self._slopes.shape
        slopes = _solved(features, of_means, self._slopes.reshape(shape[0], -1, shape[3]))
        slopes = slopes.reshape(*shape[:3], -1)
        means = _solved(features, of_means, self._means(slopes @ features[:, None]))
        first = np.stack([means, _solved(features, of_widths, self._log_widths)], axis=2)
        return np.concatenate([first, slopes], axis=2) * self._is_real[..., None]


def _smoothed(
    rng: np.random.Generator, blank: Conditional, centres: np.ndarray, blocks: Blocks, trust: np.ndarray
) -> Conditional:
    """From the `blocks` at knots with these `centres` (d, K), which count by their `trust`.

    A few blocks choose the features, in turn with the knots' weights. Then all are fitted.
    """
    features, count, is_shared = blank.features, len(blank.members), len(blank.features.hubs) == 1
    if features.hubs.size:
        log_precisions = -2 * np.log(np.diagonal(blocks.factors, axis1=2, axis2=3).min(axis=2)).T
        features = _with_odds(
            features, centres, log_precisions.mean(axis=0)[None] if is_shared else log_precisions
        )

    def of_rows(rows: np.ndarray) -> Features:
        hubs, mixing, offsets, factors = features
        return features if is_shared else Features(hubs[rows], mixing[rows], offsets[rows], factors)

    def chosen(fits: list[_Regression]) -> Features:
        both = zip(*(fit.for_all(rng, is_shared) for fit in fits), strict=True)
        return features._replace(
            factors=_choose(np.tile(shapes, (len(fits), 1, 1)), trust, *map(np.concatenate, both))
        )

    part_of = functools.partial(_Part, rng, blank, centres, blocks, trust)
    some = np.unique(np.linspace(0, count - 1, _PART if is_shared else _NUM_SUMS).astype(int))
    shapes = of_rows(some).shapes(centres)[0]
    features = chosen((first := part_of(some)).fits)
    values = shapes[:, features.factors].prod(axis=1)
    features = chosen([fit.reweighted(values) for fit in first.fits])
    coefficients = [
        (first if len(some) == count else part_of(rows)).coefficients(of_rows(rows).at(centres)[0])
        for rows in np.array_split(np.arange(count), -(-count // _PART))
    ]
    return blank._replace(
        features=features,
        coefficients=np.ascontiguousarray(np.concatenate(coefficients), blank.anchors.dtype),
    )


def smoothed_layers(
    rng: np.random.Generator, levels: list[Level], knots: Knots, trust: np.ndarray, dtype: np.dtype
) -> tuple[Conditional, ...]:
    """One for each level."""
    middle = np.average(knots.centres, 0, trust**4)
    scales = (
        _INDEX_SCALE * np.sqrt(np.average((knots.centres - middle) ** 2, 0, trust)) + np.finfo(dtype).tiny
    )
    blanks = (_blank_layer(level, middle.astype(dtype), scales.astype(dtype)) for level in levels)
    return tuple(
        _smoothed(rng, blank, knots.centres.T, blocks, trust)
        for blank, blocks in zip(blanks, knots.levels, strict=True)
    )
