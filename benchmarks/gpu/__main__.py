"""Check and time the package on a GPU, within nine minutes. `--quick` runs tiny sizes on any device.

Cells run in a worker process, which is replaced if one overruns. Each is saved as it ends, and a later call
runs only those that are missing.
"""

import argparse
import functools
import os
import sys

import jax

from benchmarks import common, records
from benchmarks.gpu import checks, kernels, models
from benchmarks.gpu.worker import Job, OutOfTime, Worker, name_of

SECONDS = 510
_DTYPES, _SAMPLERS = ("float32", "float64"), ("jaxscout", "NUTS")


def _jobs(is_quick: bool) -> dict[str, list[Job]]:
    """For each table."""
    if is_quick:
        return {
            "gpu_checks": [(checks.kernels, ("float64", 2000)), (checks.default, ("float32", ("banana",)))],
            "gpu_kernels": [(kernels.speed, ("float32", "dm", (10,)))],
            "gpu_models": [
                (models.one_model, ("float32", "jaxscout", "logistic", 100)),
                (models.one_model, ("float32", "NUTS", "hierarchy", 4)),
                *((models.many_sets, ("float32", sampler, 2)) for sampler in _SAMPLERS),
            ],
        }
    counts, pairs = (
        (10**3, 10**4, 10**5, 10**6),
        [(dtype, sampler) for dtype in _DTYPES for sampler in _SAMPLERS],
    )
    return {
        "gpu_checks": [(checks.kernels, (dtype, 10**5)) for dtype in _DTYPES]
        + [(checks.default, (dtype, ("double_banana", "basis_vectors"))) for dtype in _DTYPES],
        "gpu_kernels": [
            (kernels.speed, (dtype, name, counts)) for name in kernels.PAPER_KERNELS for dtype in _DTYPES
        ],
        "gpu_models": [(models.one_model, (*pair, "logistic", 10**6)) for pair in pairs]
        + [(models.one_model, (*pair, "hierarchy", 10**4)) for pair in pairs]
        + [(models.many_sets, (*pair, count)) for count in (10**3, 10**4) for pair in pairs],
    }


def _add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seconds", type=float, default=SECONDS, help="the time that all cells may take")
    parser.set_defaults(all_cores=True)


def main() -> None:
    # This process names the device, and must leave its memory to the worker.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    arguments = common.parse(__doc__, list(_jobs(False)), _add_options)
    if jax.default_backend() == "cpu" and not arguments.quick:
        sys.exit("JAX sees no GPU. Install it for CUDA, or give --quick.")
    worker, rows = Worker(arguments.seconds), []
    try:
        for part in arguments.parts:
            cells = {name_of(job): functools.partial(worker.run, job) for job in _jobs(arguments.quick)[part]}
            rows += records.measure(arguments, part, cells)
    except OutOfTime as cell:
        sys.exit(f"The time ran out at `{cell}`. The cells before it are saved: run this again for the rest.")
    worker.close()
    if any(not row.get("right", True) or "failure" in row for row in rows):
        sys.exit("A check failed, or a cell did not finish: see the tables above.")


if __name__ == "__main__":
    main()
