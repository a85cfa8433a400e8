"""The modes of the hubs' marginal density, by multi-start optimisation with the knots' approximation.

Scouts that climb the joint density end in its necks, and no annealing of all coordinates is affordable. Here
each scout carries a knot along, so that it ranges over the hubs alone. Its end is a candidate if a valley
parts it from the nearest higher one, as in hill-valley clustering (Maree and others, 2018).
"""

import functools
from collections.abc import Callable

import numpy as np

from jaxscout._density.host import HostDensity
from jaxscout._map.knots import Knots, drawn, improved, joined, num_pairs
from jaxscout._map.placing import Marginal
from jaxscout._map.probing import draws_at
from jaxscout._map.sparsity import Level
from jaxscout._numerics.arrays import wrap
from jaxscout._numerics.backend import put
from jaxscout._numerics.lbfgs import climb
from jaxscout._numerics.noise import uniforms
from jaxscout._plan.reparameterisation import NUM_PROBED
from jaxscout._plan.search import CLEAR_DIFFERENCE, CLEAR_SQUARED, MOST_MARGINAL_MODES
from jaxscout._tempering.path import Logistic

_TRIES_PER_START, _CLIMB_ITERATIONS = 8, 24
# The knots between two ends that may show a valley, and the draws that measure a knot's bound.
_NUM_STATIONS, _NUM_FRESH = 5, 32
# The knots along each hub's axis, and the highest of their crests, which get scouts.
_NUM_ALONG, _NUM_CRESTS = 32, 2
# The candidates of a wave that may prove to be no modes.
_PATIENCE = 3
# With fewer, a knot has no measure of its own error.
_LEAST_PAIRS = 2


def scout_cost(levels: list[Level]) -> int:
    """The most evaluations that a scout takes: a Newton step for each try, and two for each iteration."""
    return (_TRIES_PER_START + 2 * _CLIMB_ITERATIONS) * (2 * num_pairs(levels, _LEAST_PAIRS) + 1)


def _moved(knots: Knots, hubs: np.ndarray, values: np.ndarray) -> Knots:
    """To these `values` (h, K) of the hubs."""
    return knots._replace(centres=put(knots.centres, np.s_[:, hubs], values.T))


class _Scouts:
    """The marginal for the optimiser, whose last coordinate is a scout's number, and has no slope.

    Each scout steps from the highest of its `knots` so far. It stops wherever a mode `is_known` already.
    """

    def __init__(self, fit: Callable, is_known: Callable, hubs: np.ndarray, knots: Knots) -> None:
        self._fit, self._is_known, self._hubs = fit, is_known, hubs
        self.knots = knots._replace(log_marginals=np.full(len(knots.centres), -np.inf))

    def values_and_scores(self, columns: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scouts, scores = columns[-1, wanted].astype(int), np.zeros(columns.shape)
        new = self._fit(_moved(self.knots.take(scouts), self._hubs, columns[:-1, wanted]))
        is_higher = new.log_marginals > self.knots.log_marginals[scouts]
        self.knots = put(self.knots, scouts[is_higher], new.take(is_higher))
        scores[:-1, wanted] = new.scores.T[self._hubs] * ~self._is_known(new)
        return put(np.full(len(wanted), np.nan), wanted, new.log_marginals), scores


class HubSearch:
    """The `modes` of a marginal. The first is that at `home`, which has been climbed.

    All share its random numbers, so that their errors cancel in a jump from one to another.
    """

    def __init__(self, rng: np.random.Generator, density: HostDensity, home: Marginal) -> None:
        self.modes, self._rng, self._density, self._home = [home], rng, density, home
        self._seed, self._hubs, self._dtype = home.seed, home.hubs, density.tame.dtype
        self._best = home
        self._periods = None if density.periods is None else density.periods[home.hubs]

    @property
    def _tops(self) -> Knots:
        return joined(*(mode.highest for mode in self.modes))

    def _step(self, knots: Knots) -> Knots:
        knots = improved(self._seed, self._density, self._home.levels, knots, self._dtype, 1, _LEAST_PAIRS)
        heights = knots.log_marginals - knots.errors
        return knots._replace(log_marginals=np.where(np.isfinite(heights), heights, -np.inf))

    def _rough(self, knots: Knots) -> Knots:
        """The first step brings the latent variables along, and the second measures the slope."""
        return self._step(self._step(knots))

    def crests(self, reference: Logistic) -> Knots:
        """Where the marginal rises again, along each hub's axis through the highest mode."""
        hubs, top, found = self._hubs, self._best.highest, []
        shares = (np.arange(_NUM_ALONG) + self._rng.uniform(0.1, 0.9, (len(hubs), 1))) / _NUM_ALONG
        for hub, values in zip(hubs[:, None], reference.draw(shares), strict=True):
            line = joined(top, self._rough(_moved(top.take(np.zeros(_NUM_ALONG, int)), hub, values[None])))
            order = line.centres[:, hub[0]].argsort()
            heights = np.pad(line.log_marginals[order], 1, constant_values=-np.inf)
            crests = order[(heights[1:-1] > np.maximum(heights[:-2], heights[2:])) & (order > 0)]
            found.append(line.take(crests[np.argsort(-line.log_marginals[crests])[:_NUM_CRESTS]]))
        return joined(*found)

    def scattered(self, reference: Logistic, count: int) -> Knots:
        """Each is the best of a few tries, which redraw some of the highest mode's hubs."""
        rng, hubs, tops = self._rng, self._hubs, self._best.highest.take(np.zeros(count, int))
        ranks = rng.random((len(hubs), count))
        is_redrawn = ranks <= np.maximum(rng.random(count), ranks.min(axis=0))

        def one_try() -> Knots:
            values = reference.draw(uniforms(rng, ranks.shape, self._dtype))
            return self._step(_moved(tops, hubs, np.where(is_redrawn, values, tops.centres.T[hubs])))

        def better(best: Knots, other: Knots) -> Knots:
            is_higher = other.log_marginals > best.log_marginals
            return put(best, is_higher, other.take(is_higher))

        return functools.reduce(better, (one_try() for _ in range(_TRIES_PER_START)))

    def _offsets(self, start: Knots, others: Knots) -> tuple[np.ndarray, np.ndarray]:
        """In the hubs (K, h), and their squared lengths in the spreads at home."""
        offsets = wrap(others.centres[:, self._hubs] - start.centres[:, self._hubs], self._periods)
        return offsets, np.sum((offsets / self._home.spreads[self._hubs]) ** 2, axis=1)

    def _is_known(self, knots: Knots) -> np.ndarray:
        return np.min([self._offsets(mode.highest, knots)[1] for mode in self.modes], axis=0) < CLEAR_SQUARED

    def _is_parted(self, fit: Callable[[Knots], Knots], low: Knots, higher: Knots) -> bool:
        """Whether the marginal falls clearly below the `low` knot, on the way to the nearest `higher` one."""
        offsets, squares = self._offsets(low, higher)
        if squares.min() < CLEAR_SQUARED:
            return False
        shares = np.linspace(0, 1, _NUM_STATIONS + 2)[1:-1]
        values = low.centres.T[self._hubs] + np.outer(offsets[squares.argmin()], shares)
        stations = joined(low, higher.take(np.array([squares.argmin()]))).take(shares.round().astype(int))
        lowest = fit(_moved(stations, self._hubs, values)).log_marginals.min()
        return bool(lowest < low.log_marginals[0] - CLEAR_DIFFERENCE)

    def _climbed(self, end: Knots) -> Marginal:
        """Settled knots about a scout's `end`, where the hubs are at first taken to spread as at home."""
        rng, hubs, levels = self._rng, self._hubs, self._home.levels
        points = drawn(rng, levels, end, np.zeros(NUM_PROBED // 4, int))
        points[hubs] += self._home.spreads[hubs, None] * rng.standard_normal(points[hubs].shape) / 4
        draws = draws_at(self._density, points.astype(self._dtype))
        marginal = Marginal(self._seed, self._density, levels, hubs, draws)
        marginal.climb(None, np.inf)
        return marginal

    def _bound(self, knot: Knots) -> float:
        """The variational bound from fresh draws, less a constant. A knot's own points flatter a poor fit."""
        rng = np.random.default_rng(self._seed + 1)
        points = drawn(rng, self._home.levels, knot, np.zeros(_NUM_FRESH, int)).astype(self._dtype)
        volumes = (np.log(np.diagonal(blocks.factors, axis1=2, axis2=3)).sum() for blocks in knot.levels)
        return float(np.median(self._density.values(points)) + sum(volumes))

    def _ends(self, starts: Knots) -> Knots:
        """Of scouts from these knots, highest first."""
        hubs, numbers = self._hubs, np.arange(len(starts.centres))
        origins, places = (
            np.vstack([knots.centres.T[hubs], numbers])
            for knots in (self._best.highest.take(0 * numbers), starts)
        )
        scouts = _Scouts(self._rough, self._is_known, hubs, starts)
        metric = np.diag(np.append(self._home.spreads[hubs], 0))
        climb(scouts, origins, places, metric, _CLIMB_ITERATIONS, least_active=0.1, least_gain=0.1)
        return scouts.knots.take(np.argsort(-scouts.knots.log_marginals))

    def _is_added(self, new: Marginal) -> bool:
        """If it has mass, and is parted from the known modes or dwarfs them."""
        if new.top == -np.inf:
            return False
        rise = self._bound(new.highest) - self._bound(self._best.highest)
        if not (
            rise > new.depth or (rise > -new.depth and self._is_parted(new.settled, new.highest, self._tops))
        ):
            return False
        self.modes, self._best = [*self.modes, new], new if rise > 0 else self._best
        return True

    def climb_from(self, starts: Knots) -> bool:
        """Add any modes that scouts reach from these knots, and tell whether there were any."""
        ends, passed, num_known, num_failures = self._ends(starts), self._tops, len(self.modes), 0
        # A scout's knot is rough, and so is measured against one as rough.
        least = self._bound(self._rough(self._best.highest)) - 2 * self._best.depth
        for end in map(ends.take, np.arange(len(ends.centres))[:, None]):
            is_over = num_failures == _PATIENCE or len(self.modes) == MOST_MARGINAL_MODES
            if is_over or not (height := end.log_marginals[0]) > self._best.floor:
                break
            is_apart = height > self._best.top + self._best.depth or self._is_parted(self._rough, end, passed)
            if is_apart and self._bound(end) > least:
                num_failures += not self._is_added(self._climbed(end))
            passed = joined(passed, end)
        return len(self.modes) > num_known
