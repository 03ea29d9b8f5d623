"""Solves and the log determinant of a large matrix, through one Cholesky factorisation.

The matrix is positive definite, or is I + AΓ. With Γ = diag(f²), that is f⁻¹ (I + f A f) f. The
middle is positive definite, and Cholesky keeps the relative accuracy of its small entries, so a
zero in f can stand as a very small number.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mlmm_jax.algebra import lapack
from mlmm_jax.arrays import Array

_SMALLEST_ROOT = 1e-30
# Under this size, splitting a triangle to skip its zeros no longer pays for the extra calls.
_SPLIT = 400


class Factorization(NamedTuple):
    lower: Array
    scale: Array


def factorize(matrix: Array) -> Factorization:
    """Of a positive definite matrix, without derivatives; the functions below supply those."""
    return Factorization(lapack.cholesky(lax.stop_gradient(matrix)), jnp.ones(len(matrix)))


def roots(variances: Array) -> Array:
    """f, without derivatives."""
    return jnp.sqrt(lax.stop_gradient(variances)).clip(_SMALLEST_ROOT)


def factorize_system(products: Array, variances: Array) -> Factorization:
    """`factorize` for I + AΓ."""
    products, scale = lax.stop_gradient(products), roots(variances)
    middle = (products * scale * scale[:, None]).at[np.diag_indices(len(scale))].add(1.0)
    return Factorization(lapack.cholesky(middle), scale)


def solve(matrix: Array, factorization: Factorization, right: Array) -> Array:
    root, scale = factorization.lower, factorization.scale[:, None]
    return lax.custom_linear_solve(
        lambda x: matrix @ x,
        right,
        lambda _, x: lapack.cholesky_solve(root, x * scale) / scale,
        lambda _, x: lapack.cholesky_solve(root, x / scale) * scale,
    )


@jax.custom_jvp
def log_determinant(matrix: Array, factorization: Factorization) -> Array:
    return 2 * jnp.log(jnp.diagonal(factorization.lower)).sum()


@log_determinant.defjvp
def _log_determinant_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return log_determinant(*primals), (inverse_transposed(*primals) * tangents[0]).sum()


@jax.custom_jvp
def inverse_transposed(matrix: Array, factorization: Factorization) -> Array:
    return middle_inverse(factorization) * factorization.scale[:, None] / factorization.scale


@inverse_transposed.defjvp
def inverse_transposed_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = inverse_transposed(*primals)
    return inverse, -inverse @ tangents[0].T @ inverse


def middle_inverse(factorization: Factorization) -> Array:
    """(I + f A f)⁻¹, or the inverse of a positive definite matrix; without derivatives."""
    return _gram(_triangular_inverse(factorization.lower))


def _triangular_inverse(lower: Array) -> Array:
    size, half = len(lower), len(lower) // 2
    if size < _SPLIT:
        return lapack.triangular_inverse(lower)
    top, bottom = _triangular_inverse(lower[:half, :half]), _triangular_inverse(lower[half:, half:])
    corner = -bottom @ (lower[half:, :half] @ top)
    return jnp.block([[top, jnp.zeros((half, size - half))], [corner, bottom]])


def _gram(lower: Array) -> Array:
    """lowerᵀ lower."""
    size, half = len(lower), len(lower) // 2
    if size < _SPLIT:
        return lower.T @ lower
    corner, bottom = lower[half:, :half], lower[half:, half:]
    mixed = bottom.T @ corner
    top = _gram(lower[:half, :half]) + corner.T @ corner
    return jnp.block([[top, mixed.T], [mixed, _gram(bottom)]])
