"""What a kernel returns: the random effects eliminated from the cross-products."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mlmm_jax.likelihood import small


class Elimination(NamedTuple):
    """All in the covariance's eigenbasis. The last three serve closed-form derivatives."""

    log_determinant: Array  # log |V| less log |R|
    schur: Array  # (p + d, p + d): [X y]ᵀ V⁻¹ [X y]
    scores: tuple[Array, ...]  # per factor, (p + d, q, groups): Zᵀ V⁻¹ [X y]
    information: Array | None  # with one factor, (q, q, groups): Zᵀ V⁻¹ Z
    apply: Callable[[Array], tuple[Array, ...]]  # unit effects c to Zᵀ V⁻¹ Z c


def rotate(products: Array, basis: Array) -> Array:
    """Cross-products with the random columns changed to the basis."""
    size = len(basis)
    turned = jnp.concatenate([small.right_multiply(products[:size], basis), products[size:]])
    return small.left_multiply(basis.T, turned)


def system(products: Array, covariance: Array) -> Array:
    """I + ZᵀZ Γ for each group. With Γ diagonal this needs neither its inverse nor its root."""
    return small.identity(len(covariance)) + small.right_multiply(products, covariance)
