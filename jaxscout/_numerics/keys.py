"""Random keys, made on the host."""

import enum
import numbers
from typing import Any

import jax
import numpy as np


class Stream(enum.IntEnum):
    """The parts of an atlas run, each with keys of its own."""

    SURVEY = 0
    ROUNDS = 1
    SPREAD = 2
    DRAWS = 3
    ANNEALING = 4
    LADDER = 5
    REFERENCE = 6
    RETURN = 7
    NO_GRADIENT = 8
    FAILURES = 9
    PLACES = 10
    REPARAMETERISATION = 11
    DISCRETE = 12
    SYMMETRY = 13
    FACTORING = 14
    HYPERPARAMETERS = 15


def seed_words(rng_key: Any) -> list[int]:
    """The entropy of an integer seed, a typed key or a raw one. The three forms of one seed agree."""
    if isinstance(rng_key, jax.core.Tracer):
        raise TypeError(
            "`sample` cannot run under jit or vmap. Use `atlas_adaptation` and `run_chains`, which can."
        )
    if isinstance(rng_key, jax.Array) and jax.dtypes.issubdtype(rng_key.dtype, jax.dtypes.prng_key):
        if rng_key.shape == ():
            return np.asarray(jax.random.key_data(rng_key)).tolist()
    elif isinstance(rng_key, numbers.Integral | jax.Array | np.ndarray) and not isinstance(rng_key, bool):
        array = np.asarray(rng_key)
        if array.shape == () and array.dtype.kind in "iu":
            return list(divmod(int(array) % 2**64, 2**32))
        if array.shape == (2,) and array.dtype == np.uint32:
            return array.tolist()
    raise TypeError(
        f"`rng_key` must be one key, such as jax.random.key(0), or an integer seed; got {rng_key!r}."
    )


def _entropy(words: list[int], path: tuple[int, ...]) -> np.random.SeedSequence:
    return np.random.SeedSequence(words, spawn_key=tuple(map(int, path)))


def derive_words(words: list[int], *path: int) -> np.ndarray:
    return _entropy(words, path).generate_state(4)


def derive_generator(words: list[int], *path: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(_entropy(words, path)))
