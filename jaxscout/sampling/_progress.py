"""A progress bar on standard error, in evaluations. A thread keeps it moving through long stages."""

import logging
import sys
import threading
import time
from typing import Any

from tqdm import tqdm

from jaxscout._density.meter import Meter

# In seconds: before a bar that nobody asked for appears, between redraws, and between lines in a pipe.
_QUIET, _TICK, _LINE = 3.0, 0.25, 5.0
_OPEN_ENDED = "{desc:<18}{n_fmt} {unit} [{elapsed}]"
_MEASURED = "{desc:<18}{percentage:3.0f}%|{bar:20}| {n_fmt}/{total_fmt} {unit} [{elapsed}{postfix}]"


class _Bar(tqdm):
    monitor_interval = 0


class _Lines:
    """A stream that cannot be redrawn, and so gets a line each time."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=self._stream, flush=True)


def is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook."""
    is_terminal = getattr(sys.stderr, "isatty", lambda: False)()
    return is_terminal or type(sys.stderr).__module__.startswith("ipykernel")


class Progress:
    """With ``enabled=None`` it appears only where a person is watching, and once a run has taken a while."""

    def __init__(self, enabled: bool | None, unit: str = "evaluations") -> None:
        # A windowed program has no standard error.
        self._stream, enabled = sys.stderr, False if sys.stderr is None else enabled
        redraws = is_watched()
        self._bar = _Bar(
            desc="compiling",
            total=1,
            file=self._stream if redraws else _Lines(self._stream),
            disable=not (redraws if enabled is None else enabled),
            delay=_QUIET if enabled is None else 0,
            mininterval=_TICK / 2 if redraws else _LINE,
            miniters=0,
            smoothing=0,
            unit=unit,
            unit_scale=unit == "evaluations",
            ascii=None if redraws else True,
            bar_format="{desc:<18}[{elapsed}]",
            position=0,
        )
        self._meter, self._offset = Meter(), 0
        self._total: float | None = None
        # When the present phase began, and the evaluations by then.
        self._origin = time.monotonic(), 0.0
        self._lock, self._is_over = threading.Lock(), threading.Event()
        self._ticker = threading.Thread(target=self._tick, daemon=True)
        if not self._bar.disable:
            self._ticker.start()

    def follow(self, meter: Meter) -> None:
        self._meter = meter

    def show(self, phase: str, done: float, total: float | None) -> None:
        """Evaluations that the meter counts from now on are added to `done`. The logger also hears of it.

        The time left is shown only with a `total`, and at the pace of this phase alone.
        """
        logging.getLogger("jaxscout").debug("%s, after %d evaluations", phase, done)
        with self._lock:
            self._offset, self._total = int(done) - self._meter.num_evaluations, total
            if phase != getattr(self._bar, "desc", phase):
                self._origin = time.monotonic(), done
            self._bar.desc, self._bar.bar_format = phase, _OPEN_ENDED if total is None else _MEASURED
        self._draw()

    def _draw(self) -> None:
        with self._lock:
            if self._bar.disable:
                return
            done, (began, first) = self._offset + self._meter.num_evaluations, self._origin
            self._bar.total, self._bar.postfix = max(self._total or 0, done, 1), None
            if self._total is not None and first < done < self._total:
                seconds = (time.monotonic() - began) * (self._bar.total - done) / (done - first)
                self._bar.postfix = f"{tqdm.format_interval(seconds)} left"
            self._bar.update(max(done - self._bar.n, 0))

    def _tick(self) -> None:
        while not self._is_over.wait(_TICK):
            self._draw()

    def close(self) -> None:
        self._is_over.set()
        if self._ticker.is_alive():
            self._ticker.join()
        self._bar.close()
