"""Whether the kernels and the default are right on the device."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxscout
from benchmarks import accuracy, hierarchies
from benchmarks.gpu.kernels import PAPER_KERNELS, some_bank
from benchmarks.records import Row
from benchmarks.suite import SUITE
from jaxscout._numerics.backend import accelerator_form

_NUM_STEPS, _TARGET_ESS = 10, 4000
# In Monte Carlo errors. The worst of a hundred right ones exceeds this once in a thousand runs.
_MOST_ERROR = 4.5
_EXACT = {
    "rwm": jaxscout.rwm,
    "mala": lambda fn: jaxscout.mala(fn, 0.4),
    "dm_finite": PAPER_KERNELS["dm_finite"],
    "atlas": lambda fn: jaxscout.atlas(fn, jaxscout.Atlas(jnp.ones(4), *some_bank(4), 5.0)),
}


def _moved(make: Callable, starts: np.ndarray) -> np.ndarray:
    algorithm = make(lambda x: -x @ x / 2)

    def run(starts: jax.Array) -> jax.Array:
        states = jax.vmap(algorithm.init)(starts)
        return jaxscout.run_chains(jax.random.key(0), algorithm, states, 1, thin=_NUM_STEPS)[1][:, 0]

    return np.asarray(jax.jit(run)(starts))


def kernels(dtype: str, num_chains: int) -> Row:
    """An exact kernel must move exact draws and keep them exact. The paper's must do as they do on a CPU."""
    starts, wrong = np.random.default_rng(0).normal(size=(num_chains, 2)).astype(dtype), []
    for name, make in _EXACT.items():
        ends = _moved(make, starts).astype(float)
        errors = np.append(ends.mean(axis=0), np.mean(ends**2 - 1, axis=0) / 2**0.5) * num_chains**0.5
        wrong += [name] * (not (np.abs(errors).max() < _MOST_ERROR and np.mean(ends != starts) > 0.5))
    for name, make in PAPER_KERNELS.items():
        ends = _moved(make, starts[:1000])
        with jax.default_device(jax.devices("cpu")[0]), accelerator_form(False):
            # Rounding can turn an acceptance in a few chains.
            wrong += [name] * (not np.isclose(ends, _moved(make, starts[:1000]), atol=1e-2).mean() > 0.98)
    return {"check": "kernels", "dtype": dtype, "right": not wrong, "wrong": ", ".join(wrong)}


def default(dtype: str, names: tuple[str, ...]) -> Row:
    """On targets with exact samplers, and in the neck of a centred hierarchy."""
    wrong, limit = [], _MOST_ERROR / _TARGET_ESS**0.5
    for name in names:
        run = accuracy.judge(0, SUITE[name](0), 2**18, target_ess=_TARGET_ESS, dtype=dtype)
        wrong += [name] * (not (run["error"] < limit and abs(run["evidence_error"]) < 2 * limit))
    dim, logdensity_fn, cdf = hierarchies.groups(100)
    result = jaxscout.sample(
        0, logdensity_fn, np.zeros(dim), target_ess=_TARGET_ESS, dtype=dtype, progress=False
    )
    share = np.mean(cdf(result.draws[..., 0]) < 0.1)
    wrong += ["hierarchy"] * (not abs(share - 0.1) < limit * (0.1 * 0.9) ** 0.5)
    return {"check": "default", "dtype": dtype, "right": not wrong, "wrong": ", ".join(wrong)}
