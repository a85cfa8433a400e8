"""What the run loop needs from a method."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxscout.base import PyTree


class Settings(NamedTuple):
    """The user's sizes, with None for the method's own default, and the seed's entropy."""

    seed: list[int]
    num_chains: int | None
    num_warmup: int | None
    num_draws: int | None
    thin: int


class Block(NamedTuple):
    """Successive draws of all chains, flat and unbounded.

    `points` is (chain, draw, d) and each of `stats` (chain, draw). `log_weights` (2, chain, m) serve the
    evidence, and are mostly empty. `counts` holds evaluations, NaN proposals and +inf proposals.
    """

    points: np.ndarray
    stats: dict[str, np.ndarray]
    log_weights: np.ndarray
    counts: np.ndarray


class Findings(NamedTuple):
    """What a method adds to the draws. `modes` pairs flat unbounded locations with weights."""

    warnings: list[str]
    parameters: dict[str, Any]
    log_evidence: float | None = None
    log_evidence_se: float | None = None
    modes: list[tuple[np.ndarray, float]] | None = None


class Method(Protocol):
    """A run as a sequence of stages. Each depends on its inputs alone, so a run can resume after any."""

    num_chains: int
    num_draws: int
    block_size: int
    hottest: float
    """The lowest power of the density that any chain samples."""

    def working_bytes(self) -> int:
        """Memory needed besides the draws."""

    def start(self) -> PyTree: ...

    def warmup_left(self, warmup: PyTree) -> float:
        """The share of warm-up that may remain: 0 once it is over."""

    def warm_up(self, warmup: PyTree) -> PyTree: ...

    def freeze(self, warmup: PyTree) -> tuple[PyTree, PyTree, np.ndarray]:
        """What stays fixed from here on, the chains' states, and warm-up's counts."""

    def draw(self, frozen: PyTree, states: PyTree, first: int, count: int) -> tuple[PyTree, Block]: ...

    def report(self, frozen: PyTree, draws: Block) -> Findings: ...

    def templates(self) -> tuple[PyTree, PyTree, PyTree]:
        """Trees with the structure of the warm-up, the frozen part and the states."""
