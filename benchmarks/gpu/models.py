"""The default beside NumPyro's vectorised NUTS. Times include compilation and warm-up."""

import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC, NUTS, hmc

import jaxscout
from benchmarks import common, many, wide_models
from benchmarks.records import Row
from jaxscout import diagnostics
from jaxscout.diagnostics._convergence import effective_sizes

# Many short chains suit a GPU.
_TARGET_ESS, _NUM_CHAINS, _NUM_WARMUP, _NUM_DRAWS = 2000, 16, 300, 200


def _problem(model: str, size: int, dtype: str) -> tuple[int, Callable, tuple]:
    """The dimension, the log density and its arguments. Large data would be slow to compile as constants."""
    if model == "hierarchy":
        return *wide_models.hierarchical(size), ()
    design, signs, _ = wide_models.logistic_regression(size, dim := 20)

    def logdensity_fn(beta: jax.Array, signed_design: jax.Array) -> jax.Array:
        return (
            jax.nn.log_sigmoid(jnp.matmul(signed_design, beta, precision="highest")).sum() - beta @ beta / 2
        )

    return dim, logdensity_fn, (jnp.asarray(signs[:, None] * design, dtype),)


def _nuts(dim: int, logdensity_fn: Callable, args: tuple) -> jax.Array:
    @jax.jit
    def run(starts: jax.Array, args: tuple) -> jax.Array:
        kernel = NUTS(potential_fn=lambda x: -logdensity_fn(x, *args))
        sizes = {"num_warmup": _NUM_WARMUP, "num_samples": _NUM_DRAWS, "num_chains": _NUM_CHAINS}
        mcmc = MCMC(kernel, chain_method="vectorized", progress_bar=False, **sizes)
        mcmc.run(jax.random.key(0), init_params=starts)
        return mcmc.get_samples(group_by_chain=True)

    return run(jax.random.uniform(jax.random.key(1), (_NUM_CHAINS, dim), minval=-2, maxval=2), args)


def one_model(dtype: str, sampler: str, model: str, size: int) -> Row:
    dim, logdensity_fn, args = _problem(model, size, dtype)

    def ours() -> np.ndarray:
        keywords = {"args": args, "target_ess": _TARGET_ESS, "dtype": dtype, "progress": False}
        return jaxscout.sample(0, logdensity_fn, np.zeros(dim), **keywords).draws

    seconds, draws = common.timed(ours if sampler == "jaxscout" else lambda: _nuts(dim, logdensity_fn, args))
    # The first parameters hold the hierarchy's slowest. All of them would keep the device waiting.
    judged = np.asarray(draws[..., :256])
    ess = float(effective_sizes(judged).min())
    row = {
        "seconds": seconds,
        "ESS": ess,
        "ESS/s": ess / seconds,
        "R-hat": f"{diagnostics.rhat(judged).max():.2f}",
    }
    return {"model": f"{model}, {size:,}", "dtype": dtype, "sampler": sampler} | row


def _nuts_chain(rng_key: jax.Array, y: jax.Array) -> jax.Array:
    start_key, rng_key = jax.random.split(rng_key)
    init, step = hmc.hmc(lambda x: -many.mixture(x, y))
    state = init(jax.random.uniform(start_key, (4,), minval=-2, maxval=2), _NUM_WARMUP, rng_key=rng_key)
    draws = jax.lax.scan(
        lambda state, _: (new := step(state), new.z), state, length=_NUM_WARMUP + _NUM_DRAWS
    )[1]
    return draws[_NUM_WARMUP:]


def many_sets(dtype: str, sampler: str, count: int) -> Row:
    """NUTS has four chains for each set, all under `vmap`."""
    data = many.simulate(count)[1].astype(dtype)

    def ours() -> list[np.ndarray]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxscout.SamplingWarning)
            results = jaxscout.sample_many(0, many.mixture, np.zeros(4), (data,), dtype=dtype, progress=False)
        return [result.draws for result in results]

    keys = jax.random.split(jax.random.key(0), (count, 4))
    theirs = functools.partial(jax.jit(jax.vmap(jax.vmap(_nuts_chain, (0, None)))), keys, data)
    seconds, draws = common.timed(ours if sampler == "jaxscout" else theirs)
    is_off = np.abs([many.weight_error(one) for one in jax.device_get(draws)]) > 0.1
    row = {"seconds": seconds, "weights off by 0.1": int(is_off.sum())}
    return {"model": f"mixtures, {count:,} sets", "dtype": dtype, "sampler": sampler} | row
