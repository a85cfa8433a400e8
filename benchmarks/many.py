"""One model for many data sets: `sample_many` beside BlackJAX's NUTS under `vmap`, and the pure layer's
compilation.

The model is a mixture of two normals on 20 rows. Each set is simulated from a draw of the prior.
"""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats

import jaxscout
from benchmarks import common
from benchmarks.records import Row, measure

# Of the two means, the log of the common scale, and the logit of the first weight.
PRIOR_MEANS, PRIOR_SDS = np.array([-0.5, 0.5, -0.5, 0]), np.array([2, 2, 0.5, 1])
NUM_ROWS, NUM_RANKED, NUTS_CHUNK = 20, 99, 250


def mixture(x: Array, y: Array) -> Array:
    terms = jax.nn.log_sigmoid(jnp.stack([x[3], -x[3]]))[:, None]
    terms += jax.scipy.stats.norm.logpdf(y, x[:2, None], jnp.exp(x[2]))
    return jnp.logaddexp(*terms).sum() + jax.scipy.stats.norm.logpdf(x, PRIOR_MEANS, PRIOR_SDS).sum()


def simulate(count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The true parameters and the data."""
    rng = np.random.default_rng(seed)
    truths = rng.normal(PRIOR_MEANS, PRIOR_SDS, (count, 4))
    is_first = rng.random((count, NUM_ROWS)) < special.expit(truths[:, 3:])
    return truths, rng.normal(np.where(is_first, truths[:, :1], truths[:, 1:2]), np.exp(truths[:, 2:3]))


def weight_error(draws: np.ndarray) -> float:
    """Of the share of draws whose means are in order. Swapping the labels changes only the prior, by a known
    ratio, so the true share follows from the gap between the means.
    """
    gaps = draws[..., 1] - draws[..., 0]
    return float(np.mean(gaps > 0) - special.expit(np.abs(gaps) / 4).mean())


def calibration(draws: list[np.ndarray], truths: np.ndarray) -> float:
    """The p-value that the truths' ranks among thinned draws are uniform (Talts and others, 2018)."""
    rows = [one.reshape(-1, 4) for one in draws]
    thinned = np.stack([one[np.linspace(0, len(one) - 1, NUM_RANKED).astype(int)] for one in rows])
    bins = (thinned < truths[:, None]).sum(axis=1) * 10 // (NUM_RANKED + 1)
    return min(4 * min(float(stats.chisquare(np.bincount(b, minlength=10)).pvalue) for b in bins.T), 1.0)


def _nuts_warmup(rng_key: Array, y: Array) -> tuple[Any, dict[str, Any]]:
    import blackjax

    start_key, rng_key = jax.random.split(rng_key)
    warmup = blackjax.window_adaptation(blackjax.nuts, lambda x: mixture(x, y))
    return warmup.run(rng_key, jax.random.uniform(start_key, (4,), minval=-2, maxval=2), 300)[0]


def _nuts_chain(rng_key: Array, y: Array) -> Array:
    import blackjax

    warmup_key, rng_key = jax.random.split(rng_key)
    state, parameters = _nuts_warmup(warmup_key, y)
    algorithm = blackjax.nuts(lambda x: mixture(x, y), **parameters)
    return blackjax.util.run_inference_algorithm(rng_key, algorithm, 300, initial_state=state)[1][0].position


def _nuts(data: np.ndarray) -> tuple[list[np.ndarray], list[bool]]:
    """In chunks, since every lane waits for the deepest tree. R-hat above 1.05 counts as its warning."""
    run = jax.jit(jax.vmap(jax.vmap(_nuts_chain, (0, None))))
    keys, chunks = jax.random.split(jax.random.key(0), (len(data), 4)), range(0, len(data), NUTS_CHUNK)
    draws = np.concatenate([run(keys[k : k + NUTS_CHUNK], data[k : k + NUTS_CHUNK]) for k in chunks])
    return list(draws), [jaxscout.diagnostics.rhat(one).max() > 1.05 for one in draws]


def _ours(data: np.ndarray) -> tuple[list[np.ndarray], list[bool]]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxscout.SamplingWarning)
        results = jaxscout.sample_many(0, mixture, np.zeros(4), (data,), progress=False)
    return [result.draws for result in results], [bool(result.warnings) for result in results]


def fit(sampler: str, count: int) -> Row:
    truths, data = simulate(count)
    seconds, (draws, warned) = common.timed(_nuts if sampler == "NUTS" else _ours, data)
    is_off = np.abs([weight_error(one) for one in draws]) > 0.1
    return {
        "sampler": sampler,
        "sets": count,
        "seconds": seconds,
        "peak GB": common.peak_bytes() / 1e9,
        "weights off by 0.1": int(is_off.sum()),
        "of those, silently": int((is_off & ~np.array(warned)).sum()),
        "warned": int(np.sum(warned)),
        "calibration p": calibration(draws, truths),
    }


def main() -> None:
    arguments = common.parse(__doc__, ["many"])
    cases = [("`sample_many`", 2)] if arguments.quick else [("`sample_many`", 1000), ("NUTS", 1000)]
    cells = {
        f"{sampler} {count}": functools.partial(
            common.in_child, fit, sampler, count, module="benchmarks.many"
        )
        for sampler, count in cases
    }
    measure(arguments, "many", cells)


if __name__ == "__main__":
    main()
