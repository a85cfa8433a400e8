"""All the randomness of a move from one draw: each call to the generator is costly to compile.

On the host a key is a NumPy generator, which goes on from draw to draw.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxscout._numerics.arrays import remainder
from jaxscout._numerics.backend import is_host, xp
from jaxscout.base import Array, Numeric

_THREEFRY = jax.lax.RandomAlgorithm.RNG_THREE_FRY
_DERIVING = np.array([0, 0x9E3779B9, 0, 0], np.uint32)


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


def _threefry(words: Array, high: Array, low: Array) -> tuple[Array, Array]:
    """JAX's own hash, Threefry-2x32-20 (Salmon and others, 2011). On a CPU JAX makes a loop of it."""
    schedule = words[0], words[1], words[0] ^ words[1] ^ np.uint32(0x1BD11BDA)
    high, low = jnp.broadcast_to(high + schedule[0], low.shape), low + schedule[1]
    for number in range(1, 6):
        for turn in map(np.uint32, (13, 15, 26, 6) if number % 2 else (17, 29, 16, 24)):
            high = jax.lax.add(high, low)
            turned = jax.lax.shift_left(low, turn), jax.lax.shift_right_logical(low, 32 - turn)
            low = jax.lax.bitwise_xor(high, jax.lax.bitwise_or(*turned))
        high, low = high + schedule[number % 3], low + (schedule[(number + 1) % 3] + np.uint32(number))
    return high, low


class Counter(NamedTuple):
    """A key for the `number`-th call of a counter-based generator. Unlike `fold`, it hashes nothing."""

    words: Array
    number: Numeric = 0

    @classmethod
    def of(cls, rng_key: Array) -> "Counter":
        return cls(jax.random.key_data(rng_key)[-2:])

    def after(self, num_calls: Numeric) -> "Counter":
        return self._replace(number=self.number + num_calls)

    def bits(self, shape: tuple[int, ...], size: int) -> Array:
        places = jax.lax.iota(np.uint32, math.prod(shape)).reshape(shape)
        high, low = _threefry(self.words, jnp.asarray(self.number).astype(np.uint32), places)
        return high if size == 32 else high.astype(np.uint64) << 32 | low.astype(np.uint64)


def uniforms(rng_key: Any, shape: tuple[int, ...], dtype: Any) -> Numeric:
    """As `open_uniform`, for any kind of key."""
    kind = np.finfo(dtype)
    if is_host():
        return rng_key.random(shape, dtype).clip(kind.eps / 2)
    if isinstance(rng_key, Counter):
        bits = rng_key.bits(shape, kind.bits)
    elif rng_key.shape == (4,):
        bits = jax.lax.rng_bit_generator(rng_key, shape, f"uint{kind.bits}", _THREEFRY)[1]
    else:
        return open_uniform(rng_key, shape, dtype)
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
