"""Statistical assertions, whose tolerances come from the Monte Carlo error."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

ROOT = Path(__file__).parents[1]
# Set JAXSCOUT_TEST_SEED to run the suite on other seeds.
SEED = int(os.environ.get("JAXSCOUT_TEST_SEED", "0"))
FALSE_ALARM = 1e-6


def key(index=0):
    return jax.random.key(1000 * SEED + index)


def optimised(function):
    """`jax.jit` for a program that runs for longer than it compiles."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 2})


def slow(*cases):
    return [pytest.param(case, marks=pytest.mark.slow) for case in cases]


def assert_mean(values, truth, max_error=None):
    """`values` is (chain, draw, ...). `max_error` keeps a run too noisy to tell from passing.

    The error is that of the chains' means. A few chains would tell it poorly, and so are cut into batches.
    """
    values = np.asarray(values)
    batches = np.array_split(values, np.clip(values.shape[1] // 32, 1, -(-32 // len(values))), axis=1)
    means = np.concatenate([batch.mean(axis=1, dtype=float) for batch in batches])
    error = means.std(axis=0, ddof=1) / np.sqrt(len(means))
    limit = stats.t.isf(FALSE_ALARM / 2, len(means) - 1)
    np.testing.assert_array_less(np.abs(means.mean(axis=0) - truth), limit * error + 1e-9)
    if max_error is not None:
        np.testing.assert_array_less(error, max_error)


def assert_distribution(draws, distribution, max_error=0.005):
    """Check a scalar's 5, 25, 50, 75 and 95% quantiles against a SciPy distribution."""
    levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    assert_mean(np.asarray(draws)[..., None] <= distribution.ppf(levels), levels, max_error)


def assert_evidence(result, truth):
    assert result.log_evidence_se < 0.02
    assert abs(result.log_evidence - truth) < 5 * result.log_evidence_se


@contextlib.contextmanager
def compilations():
    """Collects one item for each program lowered, whether or not a cache on disk then serves it."""
    seen = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def start_python(*arguments, **environment):
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | {"MPLBACKEND": "Agg"} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    try:
        output, errors = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == 0, output + errors
    return output


def run_python(*arguments, **environment):
    return finish(start_python(*arguments, **environment))
