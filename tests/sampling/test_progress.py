"""The progress bar."""

import io
import sys
import time

import numpy as np
import pytest

import jaxscout
from jaxscout.sampling import _progress
from tests.helpers import SEED
from tests.sampling.test_arguments import normal, short


def test_a_program_without_standard_error(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    np.testing.assert_array_equal(short(progress=True).draws, short().draws)


class Terminal(io.StringIO):
    def isatty(self):
        return True


Notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})


@pytest.mark.parametrize(("stream", "redraws"), [(io.StringIO, False), (Terminal, True), (Notebook, True)])
def test_progress_changes_no_draw(stream, redraws, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    quiet = short(progress=False)
    assert sys.stderr.getvalue() == ""
    np.testing.assert_array_equal(short(progress=True).draws, quiet.draws)
    shown = sys.stderr.getvalue()
    assert "100%" in shown and shown.replace("\n", "").isprintable() != redraws


def test_every_phase_is_shown_from_the_first_with_the_time_left(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(_progress, "_TICK", 0.001)

    def slow_to_trace(x):
        shown_while_tracing.append(sys.stderr.getvalue())
        time.sleep(0.05)
        return normal(x)

    shown_while_tracing = []
    jaxscout.sample(SEED, slow_to_trace, np.zeros(2), num_draws=500, progress=True)
    assert "compiling" in shown_while_tracing[0]
    assert all(word in sys.stderr.getvalue() for word in ("searching", "adapting", "sampling", " left]"))
