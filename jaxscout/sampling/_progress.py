"""A progress bar on standard error, in evaluations. A thread keeps it moving through long stages."""

import logging
import sys
import threading
from typing import Any

from tqdm import tqdm

from jaxscout._density.meter import Meter

# In seconds: before a bar that nobody asked for appears, between redraws, and between lines in a pipe.
_QUIET, _TICK, _LINE = 3.0, 0.25, 5.0
_FORMAT = "{desc:<18}{percentage:3.0f}%|{bar:20}| {n_fmt}/{total_fmt} {unit} [{elapsed}, {remaining} left]"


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
        self._meter, self._offset, self._total = Meter(), 0, 0.0
        self._lock, self._is_over = threading.Lock(), threading.Event()
        self._ticker = threading.Thread(target=self._tick, daemon=True)
        if not self._bar.disable:
            self._ticker.start()

    def follow(self, meter: Meter) -> None:
        self._meter = meter

    def show(self, phase: str, done: float, total: float) -> None:
        """Evaluations that the meter counts from now on are added to `done`. The logger also hears of it."""
        logging.getLogger("jaxscout").debug("%s, after %d evaluations", phase, done)
        with self._lock:
            self._offset, self._total = int(done) - self._meter.num_evaluations, total
            self._bar.desc, self._bar.bar_format = phase, _FORMAT
        self._draw()

    def _draw(self) -> None:
        with self._lock:
            done = self._offset + self._meter.num_evaluations
            if not self._bar.disable:
                self._bar.total = max(self._total, done, 1)
                self._bar.update(max(done - self._bar.n, 0))

    def _tick(self) -> None:
        while not self._is_over.wait(_TICK):
            self._draw()

    def close(self) -> None:
        self._is_over.set()
        if self._ticker.is_alive():
            self._ticker.join()
        self._bar.close()
