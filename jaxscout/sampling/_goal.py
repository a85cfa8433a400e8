"""When a run with a `target_ess` has drawn enough. It depends on the draws alone."""

import math
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxscout._density.layout import list_variables
from jaxscout._density.problem import Problem
from jaxscout._plan.budget import GROWTH_BETWEEN_LOOKS, LONGEST_CORRELATION_TIME, REVIEWS
from jaxscout._plan.checks import GOOD_RHAT, LEAST_ESS_PER_CHAIN, MAX_RHAT, MIN_DRAWS
from jaxscout._report.checks.draws import off_the_seams
from jaxscout.base import PyTree
from jaxscout.diagnostics import rhat
from jaxscout.diagnostics._convergence import effective_sizes

_WATCHED = 8


def looks(first: float, most: int) -> Iterator[int]:
    """The numbers of draws at which a run looks at its effective sample."""
    count = max(first, MIN_DRAWS)
    while count < most - 1:
        yield 2 * math.ceil(count / 2)
        count *= GROWTH_BETWEEN_LOOKS
    yield most


def _extreme(choose: Callable, values: PyTree, neutral: float) -> float:
    """Over all elements but the constants, which have no diagnostics."""
    return float(choose(np.concatenate([[neutral], *map(np.ravel, jax.tree.leaves(values))])))


class Goal:
    """`reported` gives an adapter's own variables from the sampled ones, with their leading shape."""

    def __init__(
        self, target_ess: float, problem: Problem, reported: Callable[[PyTree, tuple], PyTree] | None
    ) -> None:
        self.target_ess, self._problem, self._reported = target_ess, problem, reported
        self.least_ess, self._slowest = 0.0, np.zeros(1, int)
        self.was_met = self.has_given_up = False

    def _least(self, points: np.ndarray) -> float:
        """Or, to save time, any one parameter's that is short of the target."""
        if (least := np.nan_to_num(effective_sizes(points[..., self._slowest])).min()) < self.target_ess:
            return least
        sizes = np.nan_to_num(effective_sizes(points))
        self._slowest = np.argsort(sizes)[:_WATCHED]
        return sizes.min()

    def _as_returned(self, points: np.ndarray) -> PyTree:
        """The draws as the user will get them, or None if they are the points themselves."""
        if self._reported is None and self._problem.box is None:
            return None
        shape, points = points.shape[:2], points.copy()
        self._problem.constrain_in_place(points, np.zeros(shape))
        values = self._problem.layout.unflatten(points)
        try:
            return values if self._reported is None else self._reported(values, shape)
        except Exception:
            # The adapter meets the same error afterwards, and reports it with the draws in hand.
            return None

    def is_met(self, points: np.ndarray, logdensity: np.ndarray) -> bool:
        """For draws (chain, draw, d). The chains must also agree.

        Where the target gives each chain enough effective draws, they must agree as well as ArviZ asks.
        """
        unwrapped = off_the_seams(self._problem, points)
        self.was_met = self.has_given_up = False
        self.least_ess = self._least(unwrapped)
        if self.least_ess < self.target_ess:
            return False
        returned = self._as_returned(points)
        self.least_ess = _extreme(np.nanmin, effective_sizes(returned), self.least_ess)
        most = GOOD_RHAT if self.target_ess >= LEAST_ESS_PER_CHAIN * len(points) else MAX_RHAT
        self.was_met = not (
            self.least_ess < self.target_ess
            or rhat(logdensity) > MAX_RHAT
            or _extreme(np.nanmax, rhat([unwrapped, returned]), 1.0) > most
        )
        return self.was_met

    def gives_up(self, points: np.ndarray, most: int) -> bool:
        """After `is_met`: whether chains that have had time to move could not get near it in `most` draws,
        or have run away.
        """
        num_chains, num_draws = points.shape[:2]
        is_stuck = num_chains * num_draws > 2 * LONGEST_CORRELATION_TIME * self.least_ess
        is_short = self.least_ess * most / num_draws < self.target_ess / 2
        is_lost = self.least_ess < 2 * num_chains and self._problem.has_run_away(points[:, -1]).any()
        self.has_given_up = bool(is_lost or (num_draws >= REVIEWS[-1] and is_stuck and is_short))
        return self.has_given_up

    def shortfall(self, points: np.ndarray) -> tuple[float, str] | None:
        """The least effective sample size, if it is short, and the parameters that hold it back."""
        if self.was_met:
            return None
        sizes = np.nan_to_num(effective_sizes(off_the_seams(self._problem, points)))
        least = _extreme(np.nanmin, effective_sizes(self._as_returned(points)), sizes.min())
        slowest = np.argsort(sizes)[: np.count_nonzero(sizes <= 2 * least)]
        names = list_variables(self._problem.names, slowest) or "a variable that the model derives"
        return (least, names) if least < self.target_ess else None
