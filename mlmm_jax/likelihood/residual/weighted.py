"""What every residual covariance comes down to: cross-products in its metric."""

from typing import NamedTuple

from mlmm_jax.arrays import Array


class Weighted(NamedTuple):
    products: Array  # (Q + p + d, Q, subgroups): [Z X y]ᵀR⁻¹Z
    totals: Array  # (p + d, p + d): [X y]ᵀR⁻¹[X y]
    log_determinant: Array | float  # log |R|, relative to σ
