"""LAPACK calls that are safe under vmap.

On a CPU, jaxlib spreads a batched call over XLA's thread pool and waits for it from inside that
pool. As many such calls at once as there are cores therefore deadlock. So on a CPU these take one
matrix at a time; other devices get the whole batch. None of them is ever differentiated.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from mlmm_jax.arrays import Array


def _one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    safe = custom_vmap(function)

    @safe.def_vmap
    def batch(count: int, batched: list[bool], *arguments: Array) -> tuple[Any, Any]:
        def member(at: Array) -> Any:
            return safe(*(x[at] if many else x for x, many in zip(arguments, batched, strict=True)))

        def together() -> Any:
            return jax.vmap(function, [0 if many else None for many in batched])(*arguments)

        found = lax.platform_dependent(
            cpu=lambda: lax.map(member, jnp.arange(count)), default=together
        )
        return found, jax.tree.map(lambda _: True, found)

    return safe


@_one_at_a_time
def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvectors, and eigenvalues in ascending order."""
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    return vectors, values


@_one_at_a_time
def left_singular(matrix: Array) -> tuple[Array, Array]:
    vectors, values, _ = jnp.linalg.svd(matrix)
    return vectors, values


@_one_at_a_time
def cholesky(matrix: Array) -> Array:
    # The transpose of a symmetric matrix is already in LAPACK's order.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


@_one_at_a_time
def cholesky_solve(lower: Array, right: Array) -> Array:
    return jax.scipy.linalg.cho_solve((lower, True), right)


@_one_at_a_time
def triangular_inverse(lower: Array) -> Array:
    return jax.scipy.linalg.solve_triangular(lower, jnp.eye(len(lower)), lower=True)
