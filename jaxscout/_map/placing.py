"""Where the knots go: up the hubs' marginal density, and then all over it, as far as its tails.

The chains need not have mixed, nor even have found the mass, since the latent variables are integrated out.
"""

import contextlib
import functools
from typing import Any

import numpy as np

from jaxscout._density.host import HostDensity
from jaxscout._map.knots import Knots, first_knots, improved, joined, num_pairs
from jaxscout._map.layers import Reparameterisation
from jaxscout._map.probing import Draws
from jaxscout._map.smoothing import smoothed_layers
from jaxscout._map.sparsity import Level
from jaxscout._numerics.backend import put
from jaxscout._numerics.lbfgs import climb
from jaxscout._plan.reparameterisation import FEW_HUBS, NUM_PROBED

# The Newton steps that a knot may take, and those after which they are halved, in case they oscillate.
_NEWTON_STEPS, _BOLD_STEPS = 8, 3
# The error in its log marginal at which a knot has settled.
_SETTLED = 1.0
_NUM_PILOTS, _CLIMB_ITERATIONS = 3, 60
# The knots for each hub of a block; and the passes that must find nothing new, and the most in all.
_KNOTS_EACH, _CALM_PASSES, _MOST_PASSES = 48, 3, 32
# In differences between two walkers.
_STRIDES = 0.35, 3.0
_MOST_STEPS_OUT = 12
# In standard deviations of the draws.
_STRETCHES = 0.0, 1.0, 2.0


def _num_walkers(levels: list[Level]) -> int:
    """Enough to span the hubs of a block; or more, where they are cheap."""
    most, size = max(level.hubs.shape[1] for level in levels), sum(level.members.size for level in levels)
    return max(2 * (4 + most), min(128 // num_pairs(levels), 2**14 // size)) if most else _NUM_PILOTS


def least_evaluations(levels: list[Level]) -> int:
    """At one Newton step for each knot."""
    return (
        2
        * num_pairs(levels)
        * max(_KNOTS_EACH * max(level.hubs.shape[1] for level in levels), 4 * _NUM_PILOTS)
    )


class Marginal:
    """The density of the `hubs`, by a normal approximation of the latent variables of the `levels`.

    Every knot uses the same random numbers, so that its errors change smoothly with the hubs. It keeps all
    that it has `fitted`. Any other coordinates are held at the first of the `draws`.
    """

    def __init__(
        self, seed: int, density: HostDensity, levels: list[Level], hubs: np.ndarray, draws: Draws
    ) -> None:
        self.seed, self.levels, self.hubs, self.fitted = seed, levels, hubs, list[Knots]()
        self._meter, self._widths = density.meter, draws.widths[:, 0]
        self._improved = functools.partial(improved, seed, density, levels, dtype=draws.points.dtype)
        latents, points = (
            np.concatenate([level.members[level.members >= 0] for level in levels]),
            draws.spaced(_num_walkers(levels)).points,
        )
        is_free = np.isin(np.arange(len(points)), np.append(latents, hubs))
        self._points = np.where(is_free[:, None], points, points[:, :1]).astype(float)
        self.spreads = np.maximum(self._points.std(axis=1), self._widths)
        self._tolerance, self._largest_error = _SETTLED, 5 * _SETTLED + len(latents) / 100
        # The walkers' temperature, and the depth below the top at which a knot is of no use.
        self._heat = 1 + 1.5 / max(len(hubs), 1) ** 0.5
        self.depth = 5 * self._heat + len(hubs)
        self._tops, self._ceiling, self._first = list[float](), np.inf, np.inf

    @property
    def top(self) -> float:
        return max((part.log_marginals.max() for part in self.fitted), default=-np.inf)

    @property
    def floor(self) -> float:
        return self.top - self.depth

    @property
    def highest(self) -> Knots:
        part = max(self.fitted, key=lambda knots: knots.log_marginals.max())
        return part.take(part.log_marginals.argmax(axis=0, keepdims=True))

    def settled(self, knots: Knots) -> Knots:
        """Take Newton steps. A knot that does not settle gets a log marginal of -inf."""
        active, floor = np.arange(len(knots.centres)), self.floor
        for number in range(_NEWTON_STEPS):
            knots = put(
                knots, active, self._improved(knots.take(active), share=1 if number < _BOLD_STEPS else 0.5)
            )
            is_hopeful = knots.log_marginals + 2 * knots.errors > floor
            if not len(active := np.flatnonzero((knots.errors > self._tolerance) & is_hopeful)):
                break
        heights = np.where(knots.errors < self._largest_error, knots.log_marginals - knots.errors, -np.inf)
        return knots._replace(log_marginals=heights)

    def _fit(self, knots: Knots) -> Knots:
        self.fitted.append(self.settled(knots))
        return self.fitted[-1]

    def _is_level(self, rise: float, count: int) -> bool:
        """Note the top. Has it risen by less than this over so many notes?"""
        self._tops.append(self.top)
        return len(self._tops) > count and self._tops[-1] < self._tops[-1 - count] + rise

    def values_and_scores(self, column: np.ndarray, wanted: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """For the optimiser. Where the bound is at its best, its slope is the mean of the hubs' scores."""
        if (
            self._is_level(self._tolerance / 2, 3 * _CALM_PASSES)
            or self._meter.num_evaluations > self._ceiling
        ):
            raise StopIteration
        knot = self.highest
        knot = self._fit(knot._replace(centres=put(knot.centres, np.s_[0, self.hubs], column[:, 0])))
        if knot.log_marginals[0] > self.top - _SETTLED:
            self.fitted.pop()
            knot = self._fit(knot)
        return knot.log_marginals, knot.scores[:, self.hubs].T

    def climb(self, before: "Marginal | None", ceiling: float) -> None:
        """From the best of a few draws, or from the top of the marginal `before`, which had fewer hubs."""
        points = (
            before.highest.centres.T
            if before
            else self._points[:, :: -(-self._points.shape[1] // _NUM_PILOTS)]
        )
        pilots = self._fit(first_knots(self.levels, points, self._widths[:, None]))
        # No knot is asked to settle further than these could.
        self._tolerance = float(np.clip(2 * np.median(pilots.errors), _SETTLED, self._largest_error / 2))
        self._ceiling = (2 * self._meter.num_evaluations + ceiling) / 3
        # A mode of many hubs is not where their mass is.
        self._first = min(self.top, before._first if before else np.inf)
        if self.top > -np.inf and 0 < len(self.hubs) <= FEW_HUBS:
            origin, metric = self.highest.centres[:, self.hubs].T, np.diag(self.spreads[self.hubs])
            with contextlib.suppress(StopIteration):
                climb(self, origin, origin, metric, _CLIMB_ITERATIONS, least_gain=0.1)

    @property
    def has_moved(self) -> bool:
        """Whether it has found the mass far from the draws."""
        return bool(len(self.hubs) <= FEW_HUBS and self.top > self._first + self.depth / 2)

    def _step_out(self) -> Knots:
        """Both ways along each hub, by doubling, for as long as the marginal holds up. A neck can be a long
        shelf behind a shoulder, which the walkers would seldom cross. Returns the knots that are well within.
        """
        hubs, begun, spreads = self.hubs, len(self.fitted), self.spreads
        steps = np.vstack([sign * spreads * (np.arange(len(spreads)) == hubs[:, None]) for sign in (-1, 1)])
        ends = self.highest.take(np.zeros(len(steps), int))
        for number in range(_MOST_STEPS_OUT):
            ends = self._fit(ends._replace(centres=ends.centres + steps * 1.5 ** (number + 1)))
            is_within = ends.log_marginals > self.top - self.depth * 2 / 3
            if not is_within.any():
                break
            ends, steps = ends.take(is_within), steps[is_within]
        return joined(
            *(part.take(part.log_marginals > self.top - self.depth / 2) for part in self.fitted[begun:])
        )

    def walk(self, rng: np.random.Generator, ceiling: float) -> None:
        """Differential evolution (ter Braak, 2006) on the tempered marginal, which carries the means along.

        The walkers begin at the draws; or about the top, if the climb `has_moved` far. They go on until they
        have stopped spreading and rising, or up to a `ceiling` of evaluations.
        """
        hubs, count, stride = self.hubs, self._points.shape[1], 1.0
        if not len(hubs):
            return
        walkers = self.highest.take(np.zeros(count, int))
        around = put(
            walkers.centres,
            np.s_[:, hubs],
            (walkers.centres + self._points.T - self._points.mean(axis=1))[:, hubs],
        )
        walkers, self._tops = (
            self._fit(walkers._replace(centres=around if self.has_moved else self._points.T)),
            [],
        )
        if len(hubs) <= FEW_HUBS:
            walkers = joined(self._step_out().take(np.s_[: -count // 2 : -1]), walkers).take(np.s_[:count])
        for number in range(_MOST_PASSES):
            is_found = walkers.log_marginals > self.floor
            if not is_found.any() or (number and self._meter.num_evaluations > ceiling):
                break
            walkers = walkers.take(
                np.where(is_found, np.arange(count), rng.choice(np.flatnonzero(is_found), count))
            )
            order = rng.permutation(count)
            steps = walkers.centres[order] - walkers.centres[np.roll(order, 1)]
            steps[:, hubs] += self._widths[hubs] * rng.standard_normal((count, len(hubs))) / 2
            new = self._fit(walkers._replace(centres=walkers.centres + stride * steps))
            is_taken = self._heat * np.log(rng.random(count)) < new.log_marginals - walkers.log_marginals
            walkers = put(walkers, is_taken, new.take(is_taken))
            if is_taken.mean() > 0.6 and stride >= 1:
                self._tops = []
            stride = float(np.clip(stride * 4 ** (is_taken.mean() - 0.5), *_STRIDES))
            has_enough = number * count > _KNOTS_EACH * max(level.hubs.shape[1] for level in self.levels)
            if self._is_level(self._heat, _CALM_PASSES) and has_enough:
                break

    def knots(self) -> tuple[Knots, np.ndarray]:
        """Those that are of use, and their weights in a fit."""
        top = self.top
        knots = joined(*(part.take(part.log_marginals >= top - self.depth) for part in self.fitted))
        return knots, np.exp(np.minimum(knots.log_marginals - top + len(self.hubs) / 2, 0) / self._heat / 2)


def knots_at_draws(
    rng: np.random.Generator, density: HostDensity, draws: Draws, levels: list[Level], hubs: np.ndarray
) -> tuple[Knots, np.ndarray]:
    """One Newton step from each draw, for `levels` that leave couplings out, where more steps could diverge.

    Each knot is then a conditional given the rest of its draw, whose mean over the draws is the one wanted.
    Later passes move the hubs further out, and carry the latent variables along by the fit so far.
    """
    points, dtype, parts = draws.spaced(NUM_PROBED // 2).points, draws.points.dtype, list[Knots]()
    spreads, so_far = np.maximum(points.std(axis=1, keepdims=True), draws.widths)[hubs], Reparameterisation()
    for stretch in _STRETCHES:
        inner = so_far.inverse(points)
        inner[hubs] += stretch * spreads * rng.standard_normal(inner[hubs].shape)
        moved = so_far.forward(inner)[0]
        widths = (
            so_far.forward(inner + ~np.isin(np.arange(len(inner)), hubs)[:, None])[0] - moved
            if so_far.layers
            else draws.widths
        )
        knots = improved(
            int(rng.integers(2**63)), density, levels, first_knots(levels, moved, widths), dtype, 1
        )
        parts.append(knots.take(np.isfinite(knots.log_marginals)))
        knots = joined(*parts)
        trust = np.concatenate([np.full(len(part.centres), 0.5**number) for number, part in enumerate(parts)])
        if not len(trust) or stretch == _STRETCHES[-1]:
            break
        so_far = Reparameterisation(smoothed_layers(rng, levels, knots, trust, dtype))
    return knots, trust
