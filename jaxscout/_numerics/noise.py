"""Random keys, and the random numbers of a batch of chains.

On the host a key is a NumPy generator, which goes on from draw to draw.
"""

import enum
import itertools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxscout._numerics.arrays import remainder
from jaxscout._numerics.backend import is_host, xp
from jaxscout.base import Array, Numeric

_THREEFRY = jax.lax.RandomAlgorithm.RNG_THREE_FRY
_DERIVING = np.array([0, 0x9E3779B9, 0, 0], np.uint32)


class Stream(enum.IntEnum):
    """The parts of a run, each with keys of its own."""

    WARMUP = 1
    SPREAD = 2
    DRAWS = 3
    DISCRETE = 12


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


def open_uniform(rng_key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniform on (0, 1): never at either end, and symmetric about one half."""
    return jax.random.uniform(rng_key, shape, dtype) + jnp.finfo(dtype).eps / 2


def to_normal(uniform: Array) -> Array:
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniform - 1)


def normals_and_uniform(rng_key: Array, shape: tuple[int, ...], dtype: Any) -> tuple[Array, Array]:
    """Standard normals for a proposal, and one uniform to accept it."""
    uniforms = open_uniform(rng_key, (math.prod(shape) + 1,), dtype)
    return to_normal(uniforms[:-1]).reshape(shape), uniforms[-1]


def fold(rng_key: Any, index: Numeric) -> Any:
    """A key for one of many iterations. Four plain words are a key for XLA's own generator, which is faster.

    Keys are derived by hashing. Adding the index would give nested loops the same key.
    """
    if is_host():
        return rng_key
    if rng_key.shape == (4,):
        # The constant keeps the new key apart from the bits that the old one would draw.
        marked = rng_key ^ (_DERIVING + jnp.asarray(index, jnp.uint32) * np.array([1, 0, 0, 0], np.uint32))
        return jax.lax.rng_bit_generator(marked, (4,), np.uint32, _THREEFRY)[1]
    return jax.random.fold_in(rng_key, index)


def uniforms(rng_key: Any, shape: tuple[int, ...], dtype: Any) -> Numeric:
    """As `open_uniform`, for any kind of key."""
    kind = np.finfo(dtype)
    if is_host():
        return rng_key.random(shape, dtype).clip(kind.eps / 2)
    if rng_key.shape != (4,):
        return open_uniform(rng_key, shape, dtype)
    bits = jax.lax.rng_bit_generator(rng_key, shape, f"uint{kind.bits}", _THREEFRY)[1]
    return ((bits >> (kind.bits - kind.nmant)).astype(dtype) + 0.5) * kind.eps


def noise(
    rng_key: Any, num_normals: int, num_uniforms: int, lanes: tuple[int, ...], dtype: Any
) -> tuple[Numeric, Numeric]:
    """Rows of standard normals, and of uniforms."""
    if is_host():
        return rng_key.standard_normal((num_normals, *lanes), dtype), uniforms(
            rng_key, (num_uniforms, *lanes), dtype
        )
    rows = uniforms(rng_key, (num_normals + num_uniforms, *lanes), dtype)
    return to_normal(rows[:num_normals]), rows[num_normals:]


def tail_stretch(degrees_of_freedom: Numeric, uniforms: Numeric) -> tuple[Array, Array]:
    """What turns normals into Student-t draws, from three rows of uniforms; and which of them count.

    The chi-square behind a Student-t comes from one try of Marsaglia and Tsang's rejection sampler, so
    that no lane waits for another. The few failures do not depend on the normals: the rest are exact.
    """
    half = degrees_of_freedom / 2
    shape = half + 2 / 3
    normal = special.ndtri(uniforms[0]) if is_host() else to_normal(uniforms[0])
    step = normal * (9 * shape) ** -0.5
    cube = (1 + step) ** 3
    log_accept = normal**2 / 2 + shape * (3 * xp.log1p(step) - step * (3 + step * (3 + step)))
    is_exact = xp.log(uniforms[1]) < log_accept
    gamma = xp.where(is_exact, shape * cube * xp.exp(xp.log(uniforms[2]) / half), half)
    return xp.sqrt(half / gamma), is_exact


def stratified(row: Numeric, seeds: Numeric) -> Numeric:
    """Uniforms (n,) dealt into distinct strata, as two further uniforms decide. Each is still uniform.

    An affine map modulo a prime gives every two lanes any two strata alike, as a full shuffle would.
    """
    count = len(row)
    # The products below must fit 32 bits.
    if not 1 < count < 2**15:
        return row
    prime = next(n for n in itertools.count(count) if all(n % k for k in range(2, math.isqrt(n) + 1)))
    slope, offset = (
        remainder((seeds[0] * (prime - 1)).astype(np.int32), prime - 1) + 1,
        (seeds[1] * prime).astype(np.int32),
    )
    strata = remainder(slope * np.arange(count, dtype=np.int32) + offset, prime)
    return (strata.astype(row.dtype) + row) * (1 / prime)
