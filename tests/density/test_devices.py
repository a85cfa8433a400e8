"""Several devices and several processes, each in a real child process."""

import platform
import socket

import numpy as np
import pytest

import jaxscout
from tests.helpers import SEED, assert_evidence, assert_mean, finish, run_python, start_python

PROGRAM = """
import os
import sys
# Two processes that spin for each other would crawl on a worker's one core.
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, range(os.cpu_count()))
import jax
import numpy as np
folder, seed, *cluster = sys.argv[1:]
if cluster:
    jax.distributed.initialize(cluster[0], 2, int(cluster[1]), coordinator_bind_address=cluster[0])
import jaxscout
assert jax.device_count() == 2
if jax.process_index():
    jaxscout.sampling._run.Run.complete = None
mesh = jax.make_mesh((2,), ("any_name",))
banana = jaxscout.targets.banana().logdensity_fn

def shifted(x, shift):
    return banana(x - shift)

for method, sizes in [("atlas", {}), ("mala", dict(num_chains=5, num_warmup=200))]:
    result = jaxscout.sample(
        int(seed), shifted, np.zeros(2), args=(np.ones(2),), method=method, mesh=mesh,
        checkpoint=f"{folder}/{method}", num_draws=200, **sizes
    )
    result.save(f"{folder}/{method}.{jax.process_index()}")
lean = jaxscout.sample(int(seed), lambda x: -x @ x / 2, np.ones(2), mesh=mesh, target_ess=400)
lean.save(f"{folder}/lean.{jax.process_index()}")
try:
    jaxscout.sample(int(seed), banana, np.zeros(2), mesh=mesh, checkpoint=f"{folder}/mala")
except ValueError as error:
    assert "another" in str(error)
else:
    raise AssertionError("every process must hear of the lead's error")
"""


def load(folder, method, process=0):
    return jaxscout.Result.load(folder / f"{method}.{process}")


@pytest.mark.slow
def test_two_processes_agree_with_two_devices_in_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    alone, together = tmp_path / "alone", tmp_path / "together"
    run_python("-c", PROGRAM, alone, SEED, JAX_NUM_CPU_DEVICES="2")
    # The follower's BLAS rounds in another way, and its sampler is broken: neither may matter.
    settings = [{}, {"OPENBLAS_CORETYPE": "Nehalem" if platform.machine() == "x86_64" else "ARMV8"}]
    processes = [
        start_python("-c", PROGRAM, together, SEED, address, rank, JAX_NUM_CPU_DEVICES="1", **settings[rank])
        for rank in range(2)
    ]
    try:
        for process in processes:
            finish(process)
    finally:
        for process in processes:
            process.kill()

    for method in ("atlas", "mala", "lean"):
        np.testing.assert_array_equal(load(together, method, 0).draws, load(together, method, 1).draws)
        np.testing.assert_array_equal(load(together, method).draws, load(alone, method).draws)
    result = load(together, "atlas")
    assert not result.warnings
    assert_mean(result.draws, [1, -7], max_error=0.3)
    assert_evidence(result, 0.0)


@pytest.mark.quick
def test_a_mesh_splits_the_density_and_pools_by_collectives():
    run_python(
        "-c",
        """
import jax, jax.numpy as jnp, numpy as np
from jaxscout._mixture.charts import blank_charts
from jaxscout._moves.chains import Chains, Parameters, first_tuning
from jaxscout._numerics.backend import Steps
from jaxscout._moves.sweep import sweep
from jaxscout._density.setup import make_problem
mesh = jax.make_mesh((2,), ("x",))
problem = make_problem(lambda x: jnp.sum(jnp.cos(x * jnp.arange(77))), 0.0, mesh=mesh)
points, one = np.zeros((1, 512), np.float32), np.int32(1)
parameters, chains = Parameters(blank_charts(4, 1, np.float32)), Chains(points, points[0], points)
arguments = parameters, first_tuning(np.float32), chains, Steps(one, one, one, np.True_)
lowered = jax.jit(sweep).lower(np.zeros(4, np.uint32), problem.density, *arguments)
text = lowered.compile().as_text()
assert "f32[256,77]" in text and "f32[512,77]" not in text and "all-reduce" in text
""",
        JAX_NUM_CPU_DEVICES="2",
    )


@pytest.mark.slow
def test_a_second_process_is_served_by_the_persistent_cache():
    program = """
import jax, jaxscout
events = []
jax.monitoring.register_event_listener(lambda event, **details: events.append(event.rpartition("/")[2]))
jaxscout.sample(0, jaxscout.targets.banana().logdensity_fn, [0, 0], num_draws=50)
print(events.count("cache_hits"), events.count("cache_misses"))
"""
    run_python("-c", program)
    hits, misses = map(int, run_python("-c", program).split())
    assert hits >= 3 and misses == 0


@pytest.mark.slow
def test_the_default_device_is_used():
    program = """
import jax, numpy as np, jaxscout
from jaxscout._density.staging import executable
places, fill = set(), executable.Executable._call
def watched(self, has_scores):
    call = fill(self, has_scores)
    def noted(*arguments):
        results = call(*arguments)
        places.update(results[0][0].devices())
        return results
    return noted if hasattr(self, "traced") else call
executable.Executable._call = watched
for device in jax.devices():
    places.clear()
    with jax.default_device(device):
        jaxscout.sample(0, lambda x: -x @ x / 2, np.zeros(2), target_ess=400)
    assert places == {device}, places
"""
    run_python("-c", program, JAX_NUM_CPU_DEVICES="2")
