"""Factorisations of one matrix or a stack, which give NaN in NumPy too where JAX does."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import lapack

from jaxscout._numerics.backend import fori_loop, get, is_host
from jaxscout.base import Numeric


def _each(factorise: Callable, matrices: np.ndarray) -> np.ndarray:
    results = np.empty(matrices.shape, matrices.dtype)
    for index in np.ndindex(matrices.shape[:-2]):
        result, fault = factorise(matrices[index], lower=True)
        results[index] = np.nan if fault else result
    return results


def cholesky(matrices: Numeric) -> Numeric:
    return _each(lapack.dpotrf, matrices) if is_host() else jnp.linalg.cholesky(matrices)


def invert_lower(factors: Numeric) -> Numeric:
    if is_host():
        return _each(lapack.dtrtri, factors)
    eyes = jnp.broadcast_to(jnp.eye(factors.shape[-1], dtype=factors.dtype), factors.shape)
    return jax.scipy.linalg.solve_triangular(factors, eyes, lower=True)


def eigh(matrix: Numeric) -> tuple[Numeric, Numeric]:
    """Of the symmetric part of one matrix."""
    if not is_host():
        return jnp.linalg.eigh(matrix)
    if not np.isfinite(matrix).all():
        return matrix[0] * np.nan, matrix * np.nan
    return np.linalg.eigh((matrix + matrix.T) / 2)


def solve_unit_lower(strict: Numeric, columns: Numeric) -> Numeric:
    """``(I + strict)^-1 columns``, for many matrices (g, s, s, n) and a column (g, s, n) for each."""

    def substitute(index: Numeric, rest: Numeric) -> Numeric:
        return rest - get(strict, np.s_[:, :, index]) * get(rest, np.s_[:, index, None])

    return fori_loop(columns.shape[1] - 1, substitute, columns)
