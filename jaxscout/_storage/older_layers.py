"""The layers that earlier releases learnt. A stored result may hold them, and its kernel needs them."""

from typing import NamedTuple

import jax.scipy.fft
import numpy as np
import scipy.fft

from jaxscout._map.conditional import least_width
from jaxscout._map.simplexes import Forward
from jaxscout._numerics.arrays import matmul
from jaxscout._numerics.backend import add_at, is_host, put, xp
from jaxscout.base import Numeric


class Rescaling(NamedTuple):
    """``x = m + w y`` for each of the `children`, with a mean and a width that follow its parents.

    They have the form of a normal model's conditional, which joins two sources of information::

        1 / w^2 = exp(a) + exp(b),    r = w^2 exp(a),    m = r u + (1 - r) v + sqrt(r (1 - r)) t.

    In a centred hierarchy, ``exp(a)`` and ``u`` are the prior's precision and mean, and ``exp(b)`` and ``v``
    the data's. A non-centred one has its mean in ``t``. So each child is non-centred as far as its own data
    are weak, wherever the scale stands.

    The forms ``a, b, u, v, t`` are linear in the parents' offsets from `origin` (d,), with `intercepts`
    (5, c). All children have the `shared` parents (k,), with `shared_slopes` (5, c, k), and each has its
    `own` (q, c), with `own_slopes` (5, q, c).

    Where a width nears the spacing of floating-point numbers, rounding makes false peaks. So the density is
    taken as zero below the `least_width`. After a rotation, the numbers that are rounded have these
    `magnitudes` (c,).
    """

    origin: Numeric
    children: Numeric
    intercepts: Numeric
    shared: Numeric
    shared_slopes: Numeric
    own: Numeric
    own_slopes: Numeric
    magnitudes: Numeric

    @property
    def hubs(self) -> np.ndarray:
        """The parents that its widths follow."""
        shared = self.shared[self.shared_slopes[:2].any(axis=(0, 1))]
        return np.union1d(shared, self.own[self.own_slopes[:2].any(axis=0)])

    def _forms(self, points: Numeric) -> Numeric:
        slopes = self.shared_slopes.reshape(self.intercepts.size, -1)
        forms = matmul(slopes, points[self.shared] - self.origin[self.shared][:, None])
        forms = forms.reshape(*self.intercepts.shape, -1) + self.intercepts[..., None]
        for row, parents in enumerate(self.own):
            forms += self.own_slopes[:, row, :, None] * (points[parents] - self.origin[parents][:, None])
        return forms

    def _conditional(self, forms: Numeric) -> tuple[Numeric, Numeric, tuple[Numeric, ...]]:
        """The mean, the log width, and the weights of ``u``, ``v`` and ``t``."""
        a, b, u, v, t = forms
        root = xp.exp(-xp.abs(a - b) / 2)
        larger = 1 / (1 + root**2)
        smaller, is_first = larger * root**2, a > b
        first, second = xp.where(is_first, larger, smaller), xp.where(is_first, smaller, larger)
        mean = self.origin[self.children][:, None] + (first * u + second * v + larger * root * t)
        return mean, (xp.log(larger) - xp.maximum(a, b)) / 2, (first, second, larger * root)

    def widths(self, points: Numeric) -> Numeric:
        return xp.exp(self._conditional(self._forms(points))[1])

    def forward(self, points: Numeric) -> Forward:
        forms = self._forms(points)
        mean, log_width, (first, second, both) = self._conditional(forms)
        width = xp.exp(log_width)
        offsets = width * points[self.children]

        def pull_back(scores: Numeric) -> Numeric:
            of_mean, (u, v, t) = scores[self.children], forms[2:]
            of_log_precision = -(of_mean * offsets + 1) / 2
            of_odds = of_mean * both * (both * (u - v) + (second - first) * t / 2)
            of_forms = xp.stack(
                [
                    first * of_log_precision + of_odds,
                    second * of_log_precision - of_odds,
                    first * of_mean,
                    second * of_mean,
                    both * of_mean,
                ]
            )
            slopes = self.shared_slopes.reshape(self.intercepts.size, -1)
            scores = put(scores, self.children, width * of_mean)
            scores = add_at(scores, self.shared, matmul(slopes.T, of_forms.reshape(len(slopes), -1)))
            for row, parents in enumerate(self.own):
                scores = add_at(scores, parents, xp.sum(self.own_slopes[:, row, :, None] * of_forms, axis=0))
            return scores

        is_resolved = width > least_width(len(width), width.dtype) * (xp.abs(mean) + self.magnitudes[:, None])
        log_jacobian = xp.where(is_resolved, log_width, -xp.inf).sum(axis=0)
        return put(points, self.children, mean + offsets), log_jacobian, pull_back

    def inverse(self, points: Numeric) -> Numeric:
        mean, log_width, _ = self._conditional(self._forms(points))
        return put(points, self.children, (points[self.children] - mean) * xp.exp(-log_width))


class Rotation(NamedTuple):
    """``x = centre + basis y`` for coupled `children`, such as a series, whose columns of `basis` are not."""

    children: Numeric
    centre: Numeric
    basis: Numeric
    inverse_basis: Numeric
    log_determinant: Numeric

    def forward(self, points: Numeric) -> Forward:
        def pull_back(scores: Numeric) -> Numeric:
            return put(scores, self.children, matmul(self.basis.T, scores[self.children]))

        turned = self.centre[:, None] + matmul(self.basis, points[self.children])
        return put(points, self.children, turned), self.log_determinant, pull_back

    def inverse(self, points: Numeric) -> Numeric:
        offsets = points[self.children] - self.centre[:, None]
        return put(points, self.children, matmul(self.inverse_basis, offsets))


class Cosines(NamedTuple):
    """A rotation for a long series: the fast cosine transform, which makes a random walk's prior diagonal."""

    children: Numeric

    def forward(self, points: Numeric) -> Forward:
        fft = scipy.fft if is_host() else jax.scipy.fft
        return (
            put(points, self.children, fft.idct(points[self.children], axis=0, norm="ortho")),
            0,
            self.inverse,
        )

    def inverse(self, points: Numeric) -> Numeric:
        fft = scipy.fft if is_host() else jax.scipy.fft
        return put(points, self.children, fft.dct(points[self.children], axis=0, norm="ortho"))


class Straightening(NamedTuple):
    """``x = knee + log(softplus(y))`` for `children` whose exponential is part of a log scale."""

    children: Numeric
    knee: Numeric

    def forward(self, points: Numeric) -> Forward:
        own = points[self.children]
        softplus = xp.logaddexp(0, own)
        slope = xp.exp(own - softplus) / softplus

        def pull_back(scores: Numeric) -> Numeric:
            return put(scores, self.children, slope * scores[self.children] + xp.exp(-softplus) - slope)

        moved = self.knee[:, None] + xp.log(softplus)
        return put(points, self.children, moved), xp.log(slope).sum(axis=0), pull_back

    def inverse(self, points: Numeric) -> Numeric:
        softplus = xp.exp(points[self.children] - self.knee[:, None])
        return put(points, self.children, softplus + xp.log(-xp.expm1(-softplus)))


OlderLayer = Rescaling | Rotation | Cosines | Straightening
