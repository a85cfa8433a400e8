"""One small run, and ways to break it off."""

import chex
import jax.numpy as jnp
import numpy as np

import jaxscout
from jaxscout.sampling import _run
from tests.helpers import ROOT, SEED

FIXTURES = ROOT / "tests" / "fixtures"


def two_bumps(position, gap=3.0):
    return jnp.logaddexp(-((position["x"] - gap) ** 2) / 2, -((position["x"] + gap) ** 2) / 2)


def run(path=None, rng_key=SEED, logdensity_fn=two_bumps, start=None, **keywords):
    return jaxscout.sample(
        rng_key, logdensity_fn, start or {"x": 0.0}, checkpoint=path, **{"num_draws": 200} | keywords
    )


def assert_same(first, second):
    for field in ("draws", "stats", "modes", "parameters"):
        chex.assert_trees_all_equal(getattr(first, field), getattr(second, field))
    for field in (
        "method",
        "warnings",
        "num_evaluations",
        "num_nan_proposals",
        "log_evidence",
        "log_evidence_se",
    ):
        assert getattr(first, field) == getattr(second, field)


class Killed(BaseException):
    """The end of the process, which nothing may catch."""


def interrupt(monkeypatch, owner, name, after, error=Killed):
    """Break off a stage's next call once it has run `after` times. Returns the list of its calls."""
    original, calls = getattr(owner, name), []

    def stage(*arguments):
        calls.append(None)
        if len(calls) == after + 1:
            raise error
        return original(*arguments)

    monkeypatch.setattr(owner, name, stage)
    monkeypatch.setattr(_run, "CHUNK_SECONDS", 0)
    monkeypatch.setattr(_run, "_MAX_SAVING_SHARE", np.inf)
    return calls
