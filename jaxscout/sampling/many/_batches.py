"""The lockstep stages for many data sets: compiled once, and run on whichever sets still need them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxscout._density.batching import BatchDensity
from jaxscout._density.data_sets import SharedModel, with_data
from jaxscout._density.staging.compilation import Heat, compiled
from jaxscout._density.staging.devices import Placement, to_devices, to_host
from jaxscout._moves.sweep import Sweep
from jaxscout._numerics.backend import lane_by_lane
from jaxscout._plan.charting import BLOCK
from jaxscout._plan.sizes import AtlasPlan
from jaxscout._search.peaks import Peaks, Scouts
from jaxscout._search.survey import Survey
from jaxscout._search.waves import SearchArea
from jaxscout._tempering.smc import Population
from jaxscout._warmup import lockstep
from jaxscout._warmup.rounds import Charting, learn
from jaxscout.base import Array, PyTree


def _wave(
    plan: AtlasPlan, density: BatchDensity, key: Array, area: SearchArea, survey: Survey
) -> tuple[Survey, Scouts]:
    return lockstep.next_wave(key, plan.survey, density, area, survey)


def _anneal(
    plan: AtlasPlan, density: BatchDensity, key: Array, area: SearchArea, survey: Survey
) -> tuple[Survey, Population]:
    return lockstep.annealed(key, plan.cross_checks[0], density, area, survey)


def _collect(
    plan: AtlasPlan, density: BatchDensity, key: Array, limit: Array, survey: Survey, scouts: Scouts
) -> tuple[Survey, Array, Array]:
    """Also returns whether the survey needs a further wave, and whether it has finished."""
    survey = lockstep.with_scouts(plan.survey, density, survey, scouts, limit)
    return (
        survey,
        lockstep.needs_wave(plan.survey, survey, plan.least_search),
        lockstep.is_finished(plan.survey, survey),
    )


def _open(plan: AtlasPlan, density: BatchDensity, key: Array, _: None, peaks: Peaks) -> Charting:
    return lockstep.open_rounds(key, plan.charting, density, peaks)


def _sweep(
    plan: AtlasPlan, density: BatchDensity, key: Array, num_blocks: Array, charting: Charting
) -> Sweep:
    return lockstep.next_sweep(key, plan.charting, density, charting, num_blocks)


def _learn(
    plan: AtlasPlan, density: BatchDensity, key: Array, _: None, charting: Charting, swept: Sweep
) -> Charting:
    return learn(plan.charting, charting, swept, BLOCK)[0]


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
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        run = functools.partial(stage, plan, with_data(density, first, data))
        # Only the sweep has so few points for each set that a CPU gains from taking many sets at once.
        return run(key, shared, *states) if stage is _sweep else lane_by_lane(run, key, shared, *states)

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
        heat = Heat.HOT if stage in (_wave, _anneal, _sweep) else Heat.WARM
        return compiled(_for_each_set, heat, ("stage", *self._static))(
            self._density, shared, own, stage=stage, **self._static
        )

    def _in_batches(self, run: Callable[[tuple], PyTree], indices: np.ndarray, *states: PyTree) -> PyTree:
        # The last batch is filled up with copies.
        padded = np.pad(indices, (0, -len(indices) % self._size), "edge").reshape(-1, self._size)
        parts = to_host([run(rows_of((*self._own, *states), batch)) for batch in padded])
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(indices)], *parts)

    def collect(
        self, indices: np.ndarray, surveys: Survey, scouts: Scouts, limit: float
    ) -> tuple[Survey, np.ndarray, np.ndarray]:
        return self._in_batches(
            lambda own: self._launch(_collect, np.float32(limit), own), indices, surveys, scouts
        )

    def send_wave(
        self, indices: np.ndarray, surveys: Survey, area: SearchArea, limit: float
    ) -> tuple[Survey, np.ndarray, np.ndarray]:
        def run(own: tuple) -> PyTree:
            return self._launch(_collect, np.float32(limit), (*own[:2], *self._launch(_wave, area, own)))

        return self._in_batches(run, indices, surveys)

    def anneal(self, indices: np.ndarray, surveys: Survey, area: SearchArea) -> tuple[Survey, Population]:
        return self._in_batches(lambda own: self._launch(_anneal, area, own), indices, surveys)

    def open_rounds(self, indices: np.ndarray, peaks: Peaks) -> Charting:
        return self._in_batches(lambda own: self._launch(_open, None, own), indices, peaks)

    def run_round(self, indices: np.ndarray, chartings: Charting) -> Charting:
        def run(own: tuple) -> Charting:
            return self._launch(_learn, None, (*own, self._launch(_sweep, np.int32(-1), own)))

        return self._in_batches(run, indices, chartings)

    def draw(self, indices: np.ndarray, chartings: Charting, num_blocks: int) -> Sweep:
        return self._in_batches(
            lambda own: self._launch(_sweep, np.int32(num_blocks), own), indices, chartings
        )
