"""The residuals' covariance R as an operator in NumPy, relative to each response's first σ.

Values are (..., n, d, columns). R⁻¹ is that of the observed values, and is zero at the others.
"""

from functools import cached_property

import numpy as np

from mlmm_jax.algebra import analytic
from mlmm_jax.arrays import Rows, Structure
from mlmm_jax.likelihood.residual import spread


class Residuals:
    """Residuals that correlate at most within a row."""

    def __init__(
        self, structure: Structure, rows: Rows, residual: np.ndarray, weight_scale: np.ndarray
    ) -> None:
        layout, self.count = rows.layout, int(rows.layout.filled[0])
        self.structure, self.rows, self.residual = structure, rows, residual
        weights = rows.weights[..., : self.count, :]
        self.observed = weights > 0
        self.stratum = layout.pattern_stratum[layout.bin_pattern[layout.row_bin[: self.count]]]
        # A value that is not observed counts as having the mean weight.
        relative = np.where(self.observed, weights / weight_scale[..., None, :], 1.0)
        self.deviations = np.exp(self._log_spread(residual)) / np.sqrt(relative)

    def _log_spread(self, residual: np.ndarray) -> np.ndarray:
        """(..., n, d): log σ of each value, less that of the first stratum at the optimum."""
        count = self.structure.responses
        moved = residual[..., :count] - self.residual[..., :count]
        return (spread.log_ratios(self.structure, residual) + moved[..., None]).mT[
            ..., self.stratum, :
        ]

    def growth(self, step: np.ndarray) -> np.ndarray:
        """(..., n, d): the change in each value's log σ along a step, in which it is linear."""
        return self._log_spread(self.residual + step) - self._log_spread(self.residual)

    def _correlate(self, residual: np.ndarray, values: np.ndarray) -> np.ndarray:
        if not self.structure.correlated:
            return values
        return spread.residual_correlation(self.structure, residual)[..., None, :, :] @ values

    def _correlate_slope(self, step: np.ndarray, values: np.ndarray) -> np.ndarray | float:
        if not self.structure.correlated:
            return 0.0
        return self._correlation_slope(step)[..., None, :, :] @ values

    def _correlation_slope(self, step: np.ndarray) -> np.ndarray:
        return analytic.slope(
            lambda at: spread.residual_correlation(self.structure, at), self.residual, step
        )

    @cached_property
    def _row_precision(self) -> np.ndarray:
        """(..., n, d, d): the inverse correlation among each row's observed values."""
        correlation = spread.residual_correlation(self.structure, self.residual)
        return masked_inverse(correlation[..., None, :, :], self.observed)

    def _decorrelate(self, values: np.ndarray) -> np.ndarray:
        return self._row_precision @ values if self.structure.correlated else values

    def _log_determinant_slope(self, step: np.ndarray) -> np.ndarray | float:
        if not self.structure.correlated:
            return 0.0
        return (self._row_precision * self._correlation_slope(step)[..., None, :, :]).sum((-2, -1))

    def solve(self, values: np.ndarray) -> np.ndarray:
        """R⁻¹ times the values."""
        scale = (self.observed / self.deviations)[..., None]
        if not self.structure.correlated:
            return values * scale**2
        return scale * self._decorrelate(scale * values)

    def times(self, values: np.ndarray) -> np.ndarray:
        scale = self.deviations[..., None]
        return scale * self._correlate(self.residual, scale * values)

    def slope_times(self, step: np.ndarray, values: np.ndarray) -> np.ndarray:
        """R's derivative along a step in the residual parameters, times the values."""
        scale, growth = self.deviations[..., None], self.growth(step)[..., None]
        if not self.structure.correlated:
            return values * (2 * growth * scale**2)
        found = scale * self._correlate_slope(step, scale * values)
        return found + growth * self.times(values) + self.times(growth * values)

    def trace(self, step: np.ndarray) -> np.ndarray:
        """(..., n): each row's share of tr(R⁻¹ ∂R) along a step."""
        return 2 * (self.growth(step) * self.observed).sum(-1) + self._log_determinant_slope(step)

    def mix(self, noise: np.ndarray) -> np.ndarray:
        """From standard normal noise to values with covariance R."""
        root = np.linalg.cholesky(spread.residual_correlation(self.structure, self.residual))
        return self.deviations[..., None] * (root @ noise if self.structure.correlated else noise)


def residuals_of(
    structure: Structure, rows: Rows, residual: np.ndarray, weight_scale: np.ndarray
) -> Residuals:
    return Residuals(structure, rows, residual, weight_scale)


def typical_residual(structure: Structure, rows: Rows, sign: int) -> np.ndarray:
    """Residual parameters with every σ at 1, well inside their range."""
    return np.zeros(structure.responses + structure.relative_size)


def masked_inverse(matrix: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The inverse of the submatrix of the kept rows and columns, with zeros around it."""
    both = kept[..., None] & kept[..., None, :]
    return np.linalg.inv(np.where(both, matrix, np.eye(kept.shape[-1]))) * both
