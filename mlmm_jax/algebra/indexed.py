"""Sparse products and sums over groups in NumPy, for arrays with leading axes."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Sparse: TypeAlias = "csr_array"


def sparse(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> Sparse:
    """The matrix with these entries, which broadcast. Repeated ones add up."""
    from scipy.sparse import coo_array

    values, rows, columns = (x.ravel() for x in np.broadcast_arrays(values, rows, columns))
    return coo_array((values, (rows, columns)), shape).tocsr()


def by_rows(values: np.ndarray, columns: np.ndarray, lengths: np.ndarray, width: int) -> Sparse:
    """The matrix whose rows take the next `lengths` of the entries each, which needs no sorting."""
    from scipy.sparse import csr_array

    starts = np.concatenate([[0], np.cumsum(lengths)])
    return csr_array((values.ravel(), columns.ravel(), starts), (len(lengths), width))


def times(matrix: Sparse, values: np.ndarray, axis: int = -2) -> np.ndarray:
    """Multiply one axis of the values by a sparse matrix."""
    moved = np.moveaxis(values, axis, 0)
    product = matrix @ moved.reshape(len(moved), int(np.prod(moved.shape[1:])))
    return np.moveaxis(product.reshape(matrix.shape[0], *moved.shape[1:]), 0, axis)


def adder(group: np.ndarray, count: int) -> Sparse:
    """The matrix that sums into `count` groups."""
    return sparse(np.ones(1), group, np.arange(len(group)), (count, len(group)))
