"""The layer that makes blocks of latent variables standard normal, given their parents and the hubs.

A stack of them, one for each level of an elimination tree, is a sparse Cholesky factor that follows the hubs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxscout._map.simplexes import Forward
from jaxscout._numerics import linalg
from jaxscout._numerics.arrays import einsum, matmul
from jaxscout._numerics.backend import add_at, put, xp
from jaxscout.base import Numeric

# The functions of one hub, of which a feature multiplies up to three.
NUM_SHAPES = 5


def least_width(num_children: int, dtype: np.dtype) -> float:
    """Relative to the children's size. There, their rounding adds up to a tenth in the log density."""
    return 3 * num_children**0.5 * float(np.finfo(dtype).eps)


class Features(NamedTuple):
    """Functions of the `hubs` (g, k), where g is 1 if all blocks share them, and else their number.

    The *indices* ``z = mixing @ hubs + offsets`` (g, m) are the hubs in standard units, and perhaps a sum of
    them. With ``t = tanh(z)``, the *shapes* of an index are ``z, log cosh z, t, t^2`` and ``t^3``. So a log
    width can bend from one slope to another, and a mean can settle as fast as a neck narrows. Each column of
    `factors` (3, f) names the shapes whose product is one feature.
    """

    hubs: Numeric
    mixing: Numeric
    offsets: Numeric
    factors: Numeric

    def shapes(self, points: Numeric) -> tuple[Numeric, Numeric, Numeric]:
        """(g, 1 + 5 m, n), of which the first is 1; and ``z`` and ``t``."""
        z = matmul(self.mixing, points[self.hubs]) + self.offsets[..., None]
        t, ones = xp.tanh(z), xp.ones((len(z), 1, z.shape[2]), z.dtype)
        return xp.concatenate([ones, z, xp.logaddexp(z, -z), t, t * t, t * t * t], axis=1), z, t

    def at(self, points: Numeric) -> tuple[Numeric, Callable[[Numeric], Numeric]]:
        """The features (g, f, n), and the function that takes their scores back to the hubs."""
        shapes, z, t = self.shapes(points)
        first, second, third = (shapes[:, row] for row in self.factors)

        def pull_back(scores: Numeric) -> Numeric:
            others = [scores * second * third, scores * first * third, scores * first * second]
            is_named = xp.arange(1, shapes.shape[1])[:, None] == self.factors.ravel()
            of_shapes = matmul(is_named.astype(z.dtype), xp.concatenate(others, axis=1))
            of = of_shapes.reshape(len(z), NUM_SHAPES, *z.shape[1:]).swapaxes(0, 1)
            of_t = of[2] + t * (2 * of[3] + 3 * t * of[4])
            return matmul(self.mixing.mT, of[0] + t * of[1] + (1 - t * t) * of_t)

        return first * second * third, pull_back


class Conditional(NamedTuple):
    """``x = c + B (x_parents - anchors) + (I + N) diag(w) y`` for each of G blocks of up to s coordinates.

    N is strictly lower triangular. All of ``c, log w, B`` and ``N`` are linear in the `features`, with the
    `coefficients` (G, s, 2 + p + s, f), in that order. The blocks' `members` (G, s) and `parents` (G, p) have
    fillers, whose coefficients are 0. The `slots` are the places in the flattened `members` that are real.

    Where a width nears the spacing of floating-point numbers, rounding makes false peaks. So the density is
    taken as zero below the `least_width`.
    """

    members: Numeric
    slots: Numeric
    parents: Numeric
    anchors: Numeric
    features: Features
    coefficients: Numeric

    @property
    def children(self) -> Numeric:
        return self.members.ravel()[self.slots]

    @property
    def hubs(self) -> np.ndarray:
        return np.unique(self.features.hubs)

    def _by_block(self) -> Numeric:
        """The coefficients as (g, entry, f)."""
        return self.coefficients.reshape(len(self.features.hubs), -1, self.coefficients.shape[3])

    def entries(self, features: Numeric) -> Numeric:
        """(G, s, 2 + p + s, n)."""
        return matmul(self._by_block(), features).reshape(*self.coefficients.shape[:3], -1)

    def _real(self, by_member: Numeric) -> Numeric:
        return by_member.reshape(self.members.size, -1)[self.slots]

    def forward(self, points: Numeric) -> Forward:
        features, to_hubs = self.features.at(points)
        entries, count, children = self.entries(features), self.parents.shape[1], self.children
        widths, slopes = xp.exp(entries[:, :, 1]), entries[:, :, 2:]
        own = widths * points[self.members]
        inputs = xp.concatenate([points[self.parents] - self.anchors[..., None], own], axis=1)
        moved = self._real(entries[:, :, 0] + own + einsum("gijn,gjn->gin", slopes, inputs))

        def pull_back(scores: Numeric) -> Numeric:
            outer = scores[self.members]
            if len(children) < self.members.size:
                is_real = put(xp.zeros(self.members.size, scores.dtype), self.slots, 1)
                outer = outer * is_real.reshape(*self.members.shape, 1)
            of_inputs = einsum("gijn,gin->gjn", slopes, outer)
            of_own, by_row = outer + of_inputs[:, count:], outer[:, :, None]
            of_entries = [by_row, (own * of_own + 1)[:, :, None], by_row * inputs[:, None]]
            by_block = self._by_block()
            of_entries = xp.concatenate(of_entries, axis=2).reshape(*by_block.shape[:2], -1)
            of_hubs = to_hubs(matmul(by_block.mT, of_entries))
            scores = put(scores, children, self._real(widths * of_own))
            for rows, terms in (self.parents, of_inputs[:, :count]), (self.features.hubs, of_hubs):
                if rows.size:
                    scores = add_at(scores, rows.ravel(), terms.reshape(rows.size, -1))
            return scores

        is_resolved = self._real(widths) > least_width(len(children), moved.dtype) * xp.abs(moved)
        log_jacobian = xp.where(is_resolved, self._real(entries[:, :, 1]), -xp.inf).sum(axis=0)
        return put(points, children, moved), log_jacobian, pull_back

    def inverse(self, points: Numeric) -> Numeric:
        entries, count = self.entries(self.features.at(points)[0]), self.parents.shape[1]
        given = points[self.parents] - self.anchors[..., None]
        own = points[self.members] - entries[:, :, 0]
        own = own - einsum("gijn,gjn->gin", entries[:, :, 2 : 2 + count], given)
        own = linalg.solve_unit_lower(entries[:, :, 2 + count :], own)
        return put(points, self.children, self._real(own * xp.exp(-entries[:, :, 1])))
