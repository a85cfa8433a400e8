import pytest

from tests.helpers import run_python


@pytest.mark.slow
def test_the_pymc_cases():
    # In a child process, because PyMC's JAX backend turns float64 on for good.
    output = run_python("-m", "pytest", "-q", "tests/interop/pymc_cases.py", PYTENSOR_FLAGS="cxx=")
    assert " passed" in output and "skipped" not in output
