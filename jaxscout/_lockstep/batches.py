"""The lockstep stages for many data sets: compiled once, and run on whichever sets still need them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscout._atlas.sweep import Sweep
from jaxscout._density.batching import BatchDensity
from jaxscout._density.data_sets import SharedModel, with_data
from jaxscout._density.staging.compilation import Heat, compiled
from jaxscout._density.staging.devices import Placement, to_devices, to_host
from jaxscout._lockstep.rounds import Rounds, after_round, next_sweep, open_rounds
from jaxscout._lockstep.survey import SearchArea, TracedSurvey, send_wave
from jaxscout._numerics.noise import Counter
from jaxscout._plan.sizes import AtlasPlan
from jaxscout._search.peaks import Scouts
from jaxscout.base import Array, Numeric, PyTree


class Searched(NamedTuple):
    """A survey so far, with its last wave, and the rounds that would begin from it."""

    survey: TracedSurvey
    scouts: Scouts
    rounds: Rounds
    needs_wave: Numeric
    is_finished: Numeric


def _wave(
    plan: AtlasPlan,
    density: BatchDensity,
    words: Array,
    shared: tuple[SearchArea, Array],
    survey: TracedSurvey,
) -> Searched:
    survey, scouts = send_wave(Counter(words), plan.survey, density, survey, *shared)
    rounds = open_rounds(plan.charting, survey.peaks)
    return Searched(survey, scouts, rounds, survey.needs_wave(plan.survey), survey.is_finished(plan.survey))


def _sweep(plan: AtlasPlan, density: BatchDensity, words: Array, num_blocks: Array, rounds: Rounds) -> Sweep:
    return next_sweep(Counter(words), plan.charting, density, rounds.charting, num_blocks)


def _learn(
    plan: AtlasPlan, density: BatchDensity, words: Array, _: None, rounds: Rounds, swept: Sweep
) -> Rounds:
    return after_round(plan.charting, density, rounds, swept)


def _for_each_set(
    density: BatchDensity,
    shared: PyTree,
    own: tuple,
    *,
    stage: Callable,
    plan: AtlasPlan,
    first: int,
    placement: Placement,
) -> PyTree:
    def for_one(data: list[Array], words: Array, *states: PyTree) -> PyTree:
        return stage(plan, with_data(density, first, data), words, shared, *states)

    return placement.spread(jax.vmap(for_one)(*placement.spread(own, axis=0)), axis=0)


def rows_of(tree: PyTree, indices: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[indices], tree)


def set_rows(tree: PyTree, indices: np.ndarray, rows: PyTree) -> None:
    for leaf, new in zip(jax.tree.leaves(tree), jax.tree.leaves(rows), strict=True):
        leaf[indices] = new


class Batches:
    """For a chunk of sets, with their `data` and the `words` of their keys along a leading axis.

    A method takes the numbers of some of them and the states of all, and returns rows for those alone. A
    batch has `size` sets. What a set gets does not depend on the others.
    """

    def __init__(
        self,
        model: SharedModel,
        plan: AtlasPlan,
        size: int,
        placement: Placement,
        data: list[np.ndarray],
        words: np.ndarray,
    ) -> None:
        self._static = {"plan": plan, "first": model.first, "placement": placement}
        self._density = to_devices(with_data(model.problem.density, model.first, []), placement.mesh)
        self._size, self._own = size, (data, words)

    def _launch(self, stage: Callable, shared: PyTree, own: tuple) -> PyTree:
        program = compiled(_for_each_set, Heat.HOT, ("stage", *self._static))
        return program(self._density, shared, own, stage=stage, **self._static)

    def _in_batches(self, run: Callable[[tuple], PyTree], indices: np.ndarray, *states: PyTree) -> PyTree:
        # The last batch is filled up with copies.
        padded = np.pad(indices, (0, -len(indices) % self._size), "edge").reshape(-1, self._size)
        parts = to_host([run(rows_of((*self._own, *states), batch)) for batch in padded])
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(indices)], *parts)

    def send_wave(
        self, indices: np.ndarray, surveys: TracedSurvey, area: SearchArea, limit: float
    ) -> Searched:
        return self._in_batches(
            lambda own: self._launch(_wave, (area, np.float32(limit)), own), indices, surveys
        )

    def run_round(self, indices: np.ndarray, rounds: Rounds) -> Rounds:
        def run(own: tuple) -> Rounds:
            return self._launch(_learn, None, (*own, self._launch(_sweep, np.int32(-1), own)))

        return self._in_batches(run, indices, rounds)

    def draw(self, indices: np.ndarray, rounds: Rounds, num_blocks: int) -> Sweep:
        return self._in_batches(lambda own: self._launch(_sweep, np.int32(num_blocks), own), indices, rounds)
