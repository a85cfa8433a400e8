"""The host's loop: warm up, draw block by block into one array, and save along the way."""

import bisect
import contextlib
import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxscout._density.meter import Reading
from jaxscout._density.problem import Problem
from jaxscout._plan.charting import SURPRISE
from jaxscout._report.findings import ALIGNED, Block, Counts
from jaxscout._storage.schema import Record, pack, unpack
from jaxscout.base import PyTree
from jaxscout.sampling._checkpoint import Checkpoint
from jaxscout.sampling._goal import Goal, looks
from jaxscout.sampling._method import Drawing, Method
from jaxscout.sampling._progress import Progress

CHUNK_SECONDS = 1.0
_MAX_SAVING_SHARE = 0.1


class Limits(NamedTuple):
    num_draws: int
    num_evaluations: float
    for_failures: float
    """The evaluations to keep back, if there are failures to look into."""


class Run:
    """The draws depend on the blocks alone, so it does not matter where the chunks that are saved end."""

    def __init__(
        self,
        method: Method,
        problem: Problem,
        checkpoint: Checkpoint | None,
        goal: Goal | None,
        limits: Limits,
    ) -> None:
        """With a `goal`, the run ends as soon as that is met."""
        self._method, self._checkpoint, self._goal, self._limits = method, checkpoint, goal, limits
        self._meter = problem.host.meter
        self._warmup: PyTree = None
        self._frozen: PyTree = None
        self._states: PyTree = None
        self._columns: dict[str, np.ndarray] = {}
        self._log_weights: list[np.ndarray] = []
        # The meter as it stood after the last block stored. It may itself be a block ahead.
        self._counts, self._reading = Counts(), self._meter.reading
        self._num_drawn = self._num_finished = self._num_saved = self._num_weights_saved = 0
        self._save_at = 0.0
        # What a review took back. It is the answer if the user interrupts before there are new draws.
        self._discarded: tuple[PyTree, PyTree, Block] | None = None
        self.is_interrupted = False

    def _make_room(self, name: str, block: np.ndarray) -> None:
        old, needed = self._columns.get(name, block[:, :0]), self._num_drawn + block.shape[1]
        if old.shape[1] < needed:
            size = self._limits.num_draws if self._goal is None else min(2 * needed, self._limits.num_draws)
            self._columns[name] = np.empty((len(block), max(size, needed), *block.shape[2:]), block.dtype)
            self._columns[name][:, : self._num_drawn] = old[:, : self._num_drawn]

    def _drawn(self, name: str) -> np.ndarray:
        return self._columns[name][:, : self._num_drawn]

    def _views(self) -> list[np.ndarray]:
        return [self._drawn(name) for name in ("points", ALIGNED) if name in self._columns]

    def _store(self, columns: dict[str, np.ndarray], log_weights: np.ndarray) -> None:
        count = columns["points"].shape[1]
        for name, block in columns.items():
            self._make_room(name, block)
            target = self._columns[name][:, self._num_drawn : self._num_drawn + count]
            if block.ndim == 3 and block.shape[2] <= 4:
                # NumPy copies slowly over a short last axis.
                for coordinate in range(block.shape[2]):
                    target[..., coordinate] = block[..., coordinate]
            else:
                target[...] = block
        if log_weights.size or not self._log_weights:
            self._log_weights.append(log_weights)
        self._num_drawn += count

    def _resume(self, checkpoint: Checkpoint) -> None:
        forms, reading = None, self._meter.reading
        for record in checkpoint.records():
            forms = forms or self._method.stored_forms()
            reading = unpack(record, "meter", Reading)
            if "counts" not in record:
                self._warmup = unpack(record, "warmup", forms[0])
                continue
            self._states, self._counts = unpack(record, "states", forms[2]), Counts(*record["counts"])
            if "log_weights" in record:
                columns = {
                    key.removeprefix("draws/"): record[key] for key in record if key.startswith("draws/")
                }
                self._store(columns, record["log_weights"])
            else:
                self._frozen = unpack(record, "frozen", forms[1])
        self._num_saved, self._num_weights_saved = self._num_drawn, len(self._log_weights)
        self._meter.reading = reading
        if self._num_drawn:
            # Two models may agree around the start and differ where the mass is.
            checkpoint.require_same_density(
                *(self._columns[key][:, self._num_drawn - 1] for key in ("points", "logdensity"))
            )
        checkpoint.make_manifest()
        # The checkpoint's probes are not counted, so that having one changes no draw.
        self._meter.reading = self._reading = reading

    def _packed(self, **trees: PyTree) -> Record:
        counts = {} if "warmup" in trees else {"counts": np.array(self._counts, np.int64)}
        return pack(meter=self._reading, **trees) | counts

    def _chunk(self) -> Record:
        new = {
            f"draws/{name}": column[:, self._num_saved : self._num_drawn]
            for name, column in self._columns.items()
        }
        log_weights = np.concatenate(
            [self._log_weights[0][..., :0], *self._log_weights[self._num_weights_saved :]], axis=2
        )
        self._num_saved, self._num_weights_saved = self._num_drawn, len(self._log_weights)
        return self._packed(states=self._states) | new | {"log_weights": log_weights}

    def _save(self, is_forced: bool = False) -> None:
        began = time.monotonic()
        if self._checkpoint is None or not (is_forced or began >= self._save_at):
            return
        if self._states is None:
            self._checkpoint.restart(self._packed(warmup=self._warmup))
        elif self._num_drawn == 0:
            self._checkpoint.restart(self._packed(frozen=self._frozen, states=self._states))
        else:
            self._checkpoint.append(self._chunk())
        ended = time.monotonic()
        self._save_at = ended + max(CHUNK_SECONDS, (ended - began) / _MAX_SAVING_SHARE)

    def _warm_up(self, progress: Progress) -> None:
        method = self._method
        if self._warmup is None:
            self._warmup = method.start()
        while (outlook := method.outlook(self._warmup)) is not None:
            progress.show(*outlook)
            self._warmup, self._reading = method.warm_up(self._warmup), self._meter.reading
            self._save()
        self._frozen, self._states, self._counts = method.freeze(self._warmup)
        self._warmup, self._reading = None, self._meter.reading
        self._save(is_forced=True)

    def _affordable(self, first: int, most: int, room: float) -> int:
        if room == math.inf:
            return most
        cost = functools.partial(self._method.evaluations, self._frozen, first)
        return bisect.bisect(range(1, most + 1), room, key=cost) or int(first == 0)

    def _finish(self, drawing: Drawing, reading: Reading) -> None:
        states, block = drawing.finish(self._states)
        self._store({"points": block.points, **block.stats}, block.log_weights)
        self._discarded = None
        self._states, self._counts, self._reading = states, self._counts.plus(block.counts), reading
        self._num_finished = self._num_drawn
        self._save()

    def _draw_until(self, stop: int, expected: int | None, progress: Progress) -> None:
        """Or as far as the evaluations go. Each block is copied and saved while the next one runs."""
        method, states, first = self._method, self._states, self._num_drawn
        under_way: list[tuple[Drawing, Reading]] = []
        while first < stop:
            spent = self._meter.num_evaluations
            room = (
                self._limits.num_evaluations
                - spent
                - self._limits.for_failures * (self._meter.num_failures > 0)
            )
            if not (count := self._affordable(first, min(method.block_size, stop - first), room)):
                break
            total = expected and spent + min(method.evaluations(self._frozen, first, expected - first), room)
            progress.show("sampling", spent, total)
            try:
                with self._meter.within(spent + room):
                    drawing = method.draw(self._frozen, states, first, count)
            finally:
                if under_way:
                    self._finish(*under_way.pop())
            under_way.append((drawing, self._meter.reading))
            states, first = drawing.states, first + count
        if under_way:
            self._finish(*under_way.pop())

    def _is_sent_back(self, review: Callable) -> bool:
        """Whether the method, on seeing the draws so far, has discarded them to warm up again."""
        # Draws that a finished call has returned are never taken back.
        if self._checkpoint is not None and self._checkpoint.is_extended:
            return False
        stats = {name: self._drawn(name) for name in self._columns}
        self._warmup = review(self._frozen, self._views()[-1], stats)
        if self._warmup is None:
            return False
        self._discarded = self._outcome()
        self._frozen = self._states = None
        self._log_weights = []
        self._num_drawn = self._num_saved = self._num_weights_saved = 0
        return True

    def _draw(self, progress: Progress) -> None:
        method, goal, most = self._method, self._goal, self._limits.num_draws
        # Late in a run, warming up again would discard more than it could save.
        reviews = [count for count in method.reviews if SURPRISE * count <= most]
        # How many draws a target takes is unknown until the first look.
        expected = None if goal else float(most)
        for stop in sorted(
            {*reviews, *looks(goal.target_ess / method.num_chains, most)} if goal else {*reviews, most}
        ):
            if stop < self._num_drawn:
                continue
            self._draw_until(stop, None if expected is None else int(np.clip(expected, stop, most)), progress)
            if self._num_drawn < stop:
                return
            points = self._drawn("points")
            is_judged = goal is not None and method.may_stop(self._frozen, self._states)
            is_met = (
                goal
                and is_judged
                and all(goal.is_met(view, self._drawn("logdensity")) for view in self._views()[::-1])
            )
            if is_met or stop == most:
                self._is_sent_back(method.last_review)
                return
            # A chain may stick only after the last review, so no run gives up without one more.
            gives_up = goal and is_judged and goal.gives_up(points, most)
            if ((stop in reviews or gives_up) and self._is_sent_back(method.review)) or gives_up:
                return
            if goal:
                expected = stop * goal.target_ess / max(goal.least_ess, 1) if is_judged else None

    def _outcome(self) -> tuple[PyTree, PyTree, Block]:
        stats = {name: np.ascontiguousarray(self._drawn(name)) for name in sorted(self._columns)}
        self._columns.clear()
        # Sums round by memory order, which must not depend on whether the run was resumed.
        log_weights = np.ascontiguousarray(np.concatenate(self._log_weights, axis=2))
        return self._frozen, self._states, Block(stats.pop("points"), stats, log_weights, self._counts)

    def complete(self, progress: Progress) -> tuple[PyTree, PyTree, Block]:
        """What was frozen, the last states, and all the draws; or those so far, if the user interrupts."""
        with contextlib.ExitStack() as stack:
            if self._checkpoint is not None:
                stack.enter_context(self._checkpoint.locked())
                self._resume(self._checkpoint)
            try:
                if self._states is not None:
                    self._draw(progress)
                while self._states is None:
                    self._warm_up(progress)
                    self._draw(progress)
            except KeyboardInterrupt:
                if not (self._num_drawn or self._discarded):
                    raise
                self.is_interrupted = True
            # An interrupt may have come between a block's draws and its states, so that block is not saved.
            if self._num_saved < self._num_drawn == self._num_finished:
                self._save(is_forced=True)
        progress.show("checking", self._meter.num_evaluations, None)
        return self._discarded or self._outcome()
