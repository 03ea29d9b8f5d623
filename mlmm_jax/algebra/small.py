"""Algebra on many small matrices, stored as (columns, rows, groups) to vectorise over groups."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from mlmm_jax.algebra import dense
from mlmm_jax.arrays import Array

# Up to this size, written-out sums fuse into one loop; past it, library calls are faster.
UNROLLED = 6
_SWEPT = 160
# XLA cannot vectorise a copy that merges an axis into the groups'. Up to this many entries in a
# matrix, products that are not needed cost less than that copy.
_NARROW = 24
# jaxlib 0.10 compiles a scatter of rows up to this wide to one loop, and interprets wider ones.
_SCATTERED = 30
# A written-out solve runs faster than a loop, but its compile time grows with the cube.
_WRITTEN_OUT = 2


def identity(size: int) -> np.ndarray:
    return np.eye(size)[:, :, None]


def transposed(stack: Array) -> Array:
    return stack.swapaxes(0, 1)


def left_multiply(matrix: Array, stack: Array) -> Array:
    """`matrix @ each`, for one matrix shared by all groups."""
    size = matrix.shape[1]
    if not 0 < size <= UNROLLED:
        return jnp.einsum("rk,ckn->crn", matrix, stack)
    weights = lax.split(lax.expand_dims(matrix, (0,)), (1,) * size, axis=2)
    terms = map(jnp.multiply, weights, lax.split(stack, (1,) * size, axis=1))
    return sum(terms, next(terms))


def multiply(left: Array, right: Array) -> Array:
    """`left @ right` for each group."""
    size = len(left)
    if not 0 < size <= UNROLLED:
        return (right[:, :, None] * left).sum(1)
    terms = (right[:, at, None] * left[at] for at in range(size))
    return sum(terms, next(terms))


def right_multiply(stack: Array, matrix: Array) -> Array:
    """`each @ matrix`, for one matrix shared by all groups."""
    size = len(stack)
    if not 0 < size <= UNROLLED:
        return jnp.tensordot(matrix, stack, (0, 0))
    weights = lax.split(lax.expand_dims(matrix, (-2, -1)), (1,) * size)
    terms = map(jnp.multiply, weights, lax.split(stack, (1,) * size))
    return sum(terms, next(terms)).reshape(*matrix.shape[1:], *stack.shape[1:])


def inner(left: Array, right: Array) -> Array:
    """The sum over groups of `leftᵀ @ right`."""
    if len(left) * left.shape[1] <= _NARROW:
        return (outer_sums(left, right) * np.eye(left.shape[1])[:, None]).sum((1, 3))
    flat = (each.reshape(len(each), each.shape[1] * each.shape[2]) for each in (left, right))
    return jnp.inner(*flat)


def outer_sums(left: Array, right: Array) -> Array:
    """The sum over groups of every entry of `left` times every entry of `right`."""
    return jnp.tensordot(left, right, (-1, -1))


def add_up(stack: Array, group: Array | np.ndarray, count: int) -> Array:
    """Sum the last axis into `count` groups."""
    return jnp.moveaxis(sum_rows(jnp.moveaxis(stack, -1, 0), group, count), 0, -1)


def sum_rows(values: Array, group: Array | np.ndarray, count: int) -> Array:
    """Sum the first axis into `count` groups."""
    return add_rows(jnp.zeros((count, *values.shape[1:])), values, group)


def add_rows(sums: Array, values: Array, group: Array | np.ndarray) -> Array:
    """Add each row of `values` to its group's row of `sums`."""
    width = math.prod(values.shape[1:])
    if not width:
        return sums
    if width > _SCATTERED:
        part = next(each for each in range(_SCATTERED, 0, -1) if width % each == 0)
        places = group[:, None] * (width // part) + np.arange(width // part, dtype=np.int32)
        added = add_rows(sums.reshape(-1, part), values.reshape(-1, part), places.ravel())
        return added.reshape(sums.shape)
    axes = lax.ScatterDimensionNumbers(tuple(range(1, values.ndim)), (0,), (0,))
    return lax.scatter_add(sums, group[:, None], values, axes, mode="promise_in_bounds")


def pick(stack: Array, group: Array | np.ndarray) -> Array:
    """Index the last axis."""
    return (
        jnp.asarray(stack).at[..., group].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


def solve(system: Array, right: Array) -> tuple[Array, Array]:
    """Solve each group's system, and give its log determinant.

    There is no pivoting: callers pass positive definite matrices, or such matrices with scaled
    columns, on which elimination is as stable as Cholesky. The right side is carried through the
    elimination, since an explicit inverse loses every digit at large variance ratios.
    """
    size = len(system)
    if size <= _WRITTEN_OUT:
        return _solve_written_out(system, right)

    def eliminate(both: Array, at: Array) -> tuple[Array, Array]:
        column = lax.dynamic_index_in_dim(both, at, 0, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(column, at, 1, allow_negative_indices=False)
        row = lax.dynamic_index_in_dim(both, at, 1, allow_negative_indices=False) / pivot
        return jnp.where(np.arange(size)[:, None] == at, row, both - column * row), pivot

    both, pivots = lax.scan(eliminate, jnp.concatenate([system, right]), np.arange(size))
    return both[size:], jnp.log(pivots).sum((0, 1, 2))


def invert(stack: Array) -> tuple[Array, Array]:
    """Each group's inverse and log determinant, for positive definite matrices: `sweep` for all."""

    def step(stack: Array, at: Array) -> tuple[Array, Array]:
        here = np.arange(len(stack))[:, None] == at
        row = lax.dynamic_index_in_dim(stack, at, 0, False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, at, 0, False, allow_negative_indices=False)
        row = jnp.where(here, -1.0, row)
        return jnp.where(here[:, None] | here, 0.0, stack) - row[:, None] * (row / pivot), pivot

    swept, pivots = lax.scan(step, stack, np.arange(len(stack)))
    return -swept, jnp.log(pivots).sum(0)


def _solve_written_out(system: Array, right: Array) -> tuple[Array, Array]:
    size = len(system)
    entries = [[system[column, row] for column in range(size)] for row in range(size)]
    rows = [right[:, row] for row in range(size)]
    for at in range(size):
        for below in range(at + 1, size):
            ratio = entries[below][at] / entries[at][at]
            entries[below] = [
                x - ratio * y for x, y in zip(entries[below], entries[at], strict=True)
            ]
            rows[below] -= ratio * rows[at]
    for at in reversed(range(size)):
        for later in range(at + 1, size):
            rows[at] -= entries[at][later] * rows[later]
        rows[at] *= 1 / entries[at][at]
    return jnp.stack(rows, 1), jnp.log(math.prod(entries[at][at] for at in range(size)))


def sweep(matrix: Array, count: int) -> tuple[Array, Array]:
    """Turn symmetric [[A, B], [Bᵀ, C]] into [[-A⁻¹, A⁻¹B], [BᵀA⁻¹, C - BᵀA⁻¹B]], with log |A|."""
    if count == 0:
        return matrix, jnp.zeros(())
    if count > _SWEPT:
        factorization = dense.factorize(block := matrix[:count, :count])
        right = jnp.concatenate([-np.eye(count), matrix[:count, count:]], axis=1)
        top = dense.solve(block, factorization, right)
        corner = matrix[count:, count:] - matrix[count:, :count] @ top[:, count:]
        swept = jnp.block([[top], [top[:, count:].T, corner]])
        return swept, dense.log_determinant(block, factorization)

    def step(matrix: Array, at: Array) -> tuple[Array, Array]:
        here = np.arange(len(matrix)) == at
        row = lax.dynamic_index_in_dim(matrix, at, 0, False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, at, 0, False, allow_negative_indices=False)
        row = jnp.where(here, -1.0, row)
        return jnp.where(here[:, None] | here, 0.0, matrix) - row[:, None] * row / pivot, pivot

    # Zeroing the pivot's row and column, with -1 in its place, gives all four cases at once.
    swept, pivots = lax.scan(step, matrix, np.arange(count))
    return swept, jnp.log(pivots).sum()
