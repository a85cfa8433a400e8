"""All the randomness of a move from one draw: each call to the generator is costly to compile."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxscout.base import Array


def open_uniform(rng_key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniform on (0, 1): never at either end, and symmetric about one half."""
    return jax.random.uniform(rng_key, shape, dtype) + jnp.finfo(dtype).eps / 2


def to_normal(uniform: Array) -> Array:
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniform - 1)


def normals_and_uniform(rng_key: Array, shape: tuple[int, ...], dtype: Any) -> tuple[Array, Array]:
    """Standard normals for a proposal, and one uniform to accept it."""
    uniforms = open_uniform(rng_key, (math.prod(shape) + 1,), dtype)
    return to_normal(uniforms[:-1]).reshape(shape), uniforms[-1]
