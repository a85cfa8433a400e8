"""Run every benchmark, two at a time, each on a core of its own. The arguments are passed on to each."""

import os
import queue
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

# The longest first, so that the cores finish together.
JOBS = (
    "posteriordb", "field", "frontier", "race", "black_box", "accuracy", "many", "throughput", "integers",
)  # fmt: skip
# More would contend for memory, and spoil the timings.
MOST_CORES = 2


def _run(name: str) -> int:
    return subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *sys.argv[1:]]).returncode


def main() -> None:
    if hasattr(os, "sched_setaffinity") and "--all-cores" not in sys.argv:
        cores: queue.Queue[int] = queue.Queue()
        for core in sorted(os.sched_getaffinity(0))[:MOST_CORES]:
            cores.put(core)
        # A thread's children inherit its core.
        with ThreadPoolExecutor(
            cores.qsize(), initializer=lambda: os.sched_setaffinity(0, {cores.get()})
        ) as pool:
            codes = list(pool.map(_run, JOBS))
    else:
        codes = [_run(job) for job in JOBS]
    sys.exit(any(codes))


if __name__ == "__main__":
    main()
