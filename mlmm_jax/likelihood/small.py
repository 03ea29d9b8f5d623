"""Algebra on many small matrices, stored as (columns, rows, groups) to vectorise over groups."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Up to this size, written-out sums fuse into one loop; past it, library calls are faster.
_UNROLLED = 6
_SWEPT = 48


def identity(size: int) -> np.ndarray:
    return np.eye(size)[:, :, None]


def left_multiply(matrix: Array, stack: Array) -> Array:
    """`matrix @ each`, for one matrix shared by all groups."""
    size = matrix.shape[1]
    if size > _UNROLLED:
        return jnp.einsum("rk,ckn->crn", matrix, stack)
    weights = lax.split(lax.expand_dims(matrix, (0,)), (1,) * size, axis=2)
    terms = map(jnp.multiply, weights, lax.split(stack, (1,) * size, axis=1))
    return sum(terms, next(terms))


def right_multiply(stack: Array, matrix: Array) -> Array:
    """`each @ matrix`, for one matrix shared by all groups."""
    return jnp.tensordot(matrix, stack, (0, 0))


def inner(left: Array, right: Array) -> Array:
    """The sum over groups of `leftᵀ @ right`."""
    return lax.dot_general(left, right, (((1, 2), (1, 2)), ((), ())))


def add_up(stack: Array, group: Array | np.ndarray, count: int) -> Array:
    """Sum the last axis into `count` groups."""
    return jnp.moveaxis(sum_rows(jnp.moveaxis(stack, -1, 0), group, count), 0, -1)


def sum_rows(values: Array, group: Array | np.ndarray, count: int) -> Array:
    """Sum the first axis into `count` groups."""
    return jax.ops.segment_sum(values, group, count, mode="promise_in_bounds")


def pick(stack: Array, group: Array | np.ndarray) -> Array:
    """Index the last axis."""
    return stack.at[..., group].get(mode="promise_in_bounds", wrap_negative_indices=False)


def solve(system: Array, right: Array) -> tuple[Array, Array]:
    """Solve each group's system, and give its log determinant.

    There is no pivoting: callers pass positive definite matrices, or such matrices with scaled
    columns, on which elimination is as stable as Cholesky. The right side is carried through the
    elimination, since an explicit inverse loses every digit at large variance ratios.
    """
    size = len(system)
    if size == 1:
        return right / system, jnp.log(system[0, 0])

    def eliminate(both: Array, at: Any) -> tuple[Array, Array]:
        column = lax.dynamic_index_in_dim(both, at, 0, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(column, at, 1, allow_negative_indices=False)
        row = lax.dynamic_index_in_dim(both, at, 1, allow_negative_indices=False) / pivot
        return jnp.where(np.arange(size)[:, None] == at, row, both - column * row), pivot

    both, pivots = lax.scan(eliminate, jnp.concatenate([system, right]), np.arange(size))
    return both[size:], jnp.log(pivots).sum((0, 1, 2))


def sweep(matrix: Array, count: int) -> tuple[Array, Array]:
    """Turn symmetric [[A, B], [Bᵀ, C]] into [[-A⁻¹, A⁻¹B], [BᵀA⁻¹, C - BᵀA⁻¹B]], with log |A|."""
    if count == 0:
        return matrix, jnp.zeros(())
    if count > _SWEPT:
        root = jnp.linalg.cholesky(matrix[:count, :count])
        right = jnp.concatenate([-np.eye(count), matrix[:count, count:]], axis=1)
        top = jax.scipy.linalg.cho_solve((root, True), right)
        corner = matrix[count:, count:] - matrix[count:, :count] @ top[:, count:]
        swept = jnp.block([[top], [top[:, count:].T, corner]])
        return swept, 2 * jnp.log(jnp.diagonal(root)).sum()

    def step(matrix: Array, at: Any) -> tuple[Array, Array]:
        here = np.arange(len(matrix)) == at
        row = lax.dynamic_index_in_dim(matrix, at, 0, False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, at, 0, False, allow_negative_indices=False)
        row = jnp.where(here, -1.0, row)
        return jnp.where(here[:, None] | here, 0.0, matrix) - row[:, None] * row / pivot, pivot

    # Zeroing the pivot's row and column, with -1 in its place, gives all four cases at once.
    swept, pivots = lax.scan(step, matrix, np.arange(count))
    return swept, jnp.log(pivots).sum()
