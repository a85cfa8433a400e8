"""A progress line on standard error: redrawn in a terminal or notebook, and plain lines in a pipe."""

import sys
import time

_QUIET_SECONDS = 3.0
_WIDTH = 24


class Progress:
    """With ``enabled=None`` it appears only where a person is watching, and once a run has taken a while."""

    def __init__(self, enabled: bool | None) -> None:
        # A windowed program has no standard error.
        enabled = False if sys.stderr is None else enabled
        is_terminal = getattr(sys.stderr, "isatty", lambda: False)()
        self._redraws = is_terminal or type(sys.stderr).__module__.startswith("ipykernel")
        self._enabled = self._redraws if enabled is None else enabled
        self._began = time.monotonic()
        self._due = self._began + (_QUIET_SECONDS if enabled is None else 0)
        self._has_drawn = False

    def show(self, phase: str, share: float) -> None:
        now = time.monotonic()
        if not self._enabled or (now < self._due and not (share == 1 and self._has_drawn)):
            return
        self._due, self._has_drawn = now + (0.1 if self._redraws else 5), True
        filled = round(share * _WIDTH)
        line = f"{phase:<9}[{'#' * filled:.<{_WIDTH}}] {share:4.0%} {now - self._began:5.0f} s"
        print(
            f"\r{line}" if self._redraws else line,
            end="" if self._redraws else "\n",
            file=sys.stderr,
            flush=True,
        )

    def close(self) -> None:
        if self._has_drawn and self._redraws:
            print(file=sys.stderr, flush=True)
