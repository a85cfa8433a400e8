import pytest

from tests.helpers import run_python


@pytest.mark.slow
def test_the_pymc_cases():
    # In a child process, since the first case needs PyMC to load before JAX has started.
    output = run_python("-m", "pytest", "-q", "tests/interop/pymc_cases.py", PYTENSOR_FLAGS="cxx=")
    assert " passed" in output and "skipped" not in output
