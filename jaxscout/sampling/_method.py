"""What the run loop needs from a method."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from jaxscout._plan.budget import NO_BUDGET, Budget
from jaxscout._report.findings import Block, Counts, Findings
from jaxscout._warmup.state import Earlier
from jaxscout.base import PyTree


class Settings(NamedTuple):
    """The user's sizes, with None for the method's own default, and the seed's entropy.

    A run that goes on with a larger budget has the `stored_chains` and the `opening_cap` that it began with.
    """

    seed: list[int]
    num_chains: int | None
    num_warmup: int | None
    num_draws: int | None
    thin: int
    budget: Budget = NO_BUDGET
    stored_chains: int | None = None
    opening_cap: float = math.inf
    earlier: Earlier | None = None

    @property
    def given_chains(self) -> int | None:
        return self.num_chains or self.stored_chains

    @property
    def is_open_ended(self) -> bool:
        return self.num_draws is None and self.budget.target_ess is not None


class Outlook(NamedTuple):
    """For the progress bar: the next stage, the evaluations so far, and those of the whole run if known."""

    phase: str
    done: float
    total: float | None


class Drawing(NamedTuple):
    """A block that may still be under way. `states` can start the next one from wherever they are.

    ``finish(states)`` waits for it, and takes the states on the host from before the block to after it.
    """

    states: PyTree
    finish: Callable[[PyTree], tuple[PyTree, Block]]


class Method(Protocol):
    """A run as a sequence of stages. Each depends on its inputs alone, so a run can resume after any."""

    num_chains: int
    num_draws: int
    """The most, where a budget may end the run sooner."""
    block_size: int
    reviews: tuple[int, ...]
    """The numbers of draws at which it would `review` its warm-up."""
    size_options: str
    """What a user can lower to need less memory."""
    hottest: float
    """The lowest power of the density that any chain samples."""

    def working_bytes(self) -> tuple[int, int]:
        """Memory needed besides the draws: on every device, and shared out among them."""

    def start(self) -> PyTree: ...

    def outlook(self, warmup: PyTree) -> Outlook | None:
        """None once warm-up is over."""

    def warm_up(self, warmup: PyTree) -> PyTree: ...

    def freeze(self, warmup: PyTree) -> tuple[PyTree, PyTree, Counts]:
        """What stays fixed from here on, the chains' states, and warm-up's counts."""

    def evaluations(self, frozen: PyTree, first: int, count: int) -> int:
        """What these draws will cost."""

    def draw(self, frozen: PyTree, states: PyTree, first: int, count: int) -> Drawing: ...

    def review(self, frozen: PyTree, points: np.ndarray, stats: dict[str, np.ndarray]) -> PyTree | None:
        """A warm-up to go back to, if these draws (chain, draw, d) show that the last one was poor."""

    def last_review(self, frozen: PyTree, points: np.ndarray, stats: dict[str, np.ndarray]) -> PyTree | None:
        """The same for all the draws, once there are enough, if they lack some of the mass."""

    def may_stop(self, frozen: PyTree, states: PyTree) -> bool:
        """Whether the method has done all that an effective sample size cannot show."""

    def report(self, frozen: PyTree, states: PyTree, draws: Block) -> Findings: ...

    def stored_forms(self) -> tuple[PyTree, PyTree, PyTree]:
        """The forms of the warm-up, the frozen part and the states, as `unpack` takes them."""
