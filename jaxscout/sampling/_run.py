"""The host's loop: warm up, draw block by block into one array, and save along the way."""

import contextlib
import time
from typing import Any

import numpy as np

from jaxscout._problem import devices
from jaxscout._report.findings import Block, Counts
from jaxscout._storage.migrations import Record
from jaxscout._storage.schema import pack, unpack
from jaxscout.base import PyTree
from jaxscout.sampling._checkpoint import Checkpoint
from jaxscout.sampling._method import Method
from jaxscout.sampling._progress import Progress

CHUNK_SECONDS = 1.0
_MAX_SAVING_SHARE = 0.1


class Run:
    """The draws depend on the blocks alone, so it does not matter where the chunks that are saved end."""

    def __init__(self, method: Method, checkpoint: Checkpoint | None, mesh: Any) -> None:
        self._method, self._checkpoint, self._mesh = method, checkpoint, mesh
        self._warmup: PyTree = None
        self._frozen: PyTree = None
        self._states: PyTree = None
        self._columns: dict[str, np.ndarray] = {}
        self._log_weights: list[np.ndarray] = []
        self._counts = Counts()
        self._num_drawn = self._num_saved = self._num_weights_saved = 0
        self._save_at = 0.0

    def _store(self, columns: dict[str, np.ndarray], log_weights: np.ndarray) -> None:
        count = columns["points"].shape[1]
        for name, block in columns.items():
            if name not in self._columns:
                self._columns[name] = np.empty(
                    (len(block), self._method.num_draws, *block.shape[2:]), block.dtype
                )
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
        templates, schema = None, self._method.schema
        for record in checkpoint.records():
            templates = templates or self._method.templates()
            if "counts" not in record:
                self._warmup = unpack(schema, record, "warmup", templates[0])
                continue
            self._states, self._counts = (
                unpack(schema, record, "states", templates[2]),
                Counts(*record["counts"]),
            )
            if "log_weights" in record:
                columns = {
                    key.removeprefix("draws/"): record[key] for key in record if key.startswith("draws/")
                }
                self._store(columns, record["log_weights"])
            else:
                self._frozen = unpack(schema, record, "frozen", templates[1])
        self._num_saved, self._num_weights_saved = self._num_drawn, len(self._log_weights)
        if self._num_drawn:
            # Two models may agree around the start and differ where the mass is.
            checkpoint.require_same_density(
                *(self._columns[key][:256, self._num_drawn - 1] for key in ("points", "logdensity"))
            )
        checkpoint.make_manifest()
        devices.wait_for_all(self._mesh)

    def _packed(self, **trees: PyTree) -> Record:
        return pack(self._method.schema, **trees) | {"counts": np.array(self._counts, np.int64)}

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
        if (
            self._checkpoint is None
            or not devices.is_lead(self._mesh)
            or not (is_forced or began >= self._save_at)
        ):
            return
        if self._states is None:
            self._checkpoint.restart(pack(self._method.schema, warmup=self._warmup))
        elif self._num_drawn == 0:
            self._checkpoint.restart(self._packed(frozen=self._frozen, states=self._states))
        else:
            self._checkpoint.append(self._chunk())
        ended = time.monotonic()
        self._save_at = ended + max(CHUNK_SECONDS, (ended - began) / _MAX_SAVING_SHARE)

    def _advance(self, progress: Progress) -> None:
        method = self._method
        if self._states is None:
            progress.show("warm-up", 0)
            if self._warmup is None:
                self._warmup = method.start()
            while (left := method.warmup_left(self._warmup)) > 0:
                progress.show("warm-up", 1 - left)
                self._warmup = method.warm_up(self._warmup)
                self._save()
            self._frozen, self._states, self._counts = method.freeze(self._warmup)
            self._warmup = None
            self._save(is_forced=True)

        while self._num_drawn < method.num_draws:
            count = min(method.block_size, method.num_draws - self._num_drawn)
            self._states, block = method.draw(self._frozen, self._states, self._num_drawn, count)
            self._store({"points": block.points, **block.stats}, block.log_weights)
            self._counts = self._counts.plus(block.counts)
            self._save(is_forced=self._num_drawn == method.num_draws)
            progress.show("sampling", self._num_drawn / method.num_draws)

    def complete(self, show_progress: bool | None) -> tuple[PyTree, PyTree, Block]:
        """What was frozen, the last states, and all the draws."""
        is_lead = devices.is_lead(self._mesh)
        with contextlib.ExitStack() as stack:
            if self._checkpoint is not None:
                if is_lead:
                    stack.enter_context(self._checkpoint.locked())
                self._resume(self._checkpoint)
            self._advance(
                stack.enter_context(contextlib.closing(Progress(show_progress if is_lead else False)))
            )
        stats = dict(sorted(self._columns.items()))
        # Sums round by memory order, which must not depend on whether the run was resumed.
        log_weights = np.ascontiguousarray(np.concatenate(self._log_weights, axis=2))
        return self._frozen, self._states, Block(stats.pop("points"), stats, log_weights, self._counts)
