"""The residuals' covariance R as an operator in NumPy, relative to each response's first σ.

Values are (..., n, d, columns). R⁻¹ is that of the observed values, and is zero at the others.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from mlmm_jax.algebra import analytic
from mlmm_jax.arrays import Facts, Rows, Structure
from mlmm_jax.likelihood.residual import serial, spread


class Residuals:
    """Residuals that correlate at most within a row."""

    def __init__(
        self, structure: Structure, rows: Rows, residual: np.ndarray, weight_scale: np.ndarray
    ) -> None:
        layout, self.count = rows.layout, int(rows.layout.filled[0])
        self.structure, self.rows, self.residual = structure, rows, residual
        weights, own = rows.weights[..., : self.count, :], slice(self.count)
        self.observed = weights > 0
        if rows.detail:
            self.facts = rows.detail.facts.take(own)
        else:
            stratum = layout.pattern_stratum[layout.bin_pattern[layout.row_bin[own]]]
            none = np.zeros((self.count, 0))
            self.facts = Facts(stratum, none, np.arange(self.count), none, np.zeros_like(stratum))
        # A value that is not observed counts as having the mean weight.
        relative = np.where(self.observed, weights / weight_scale[..., None, :], 1.0)
        self.deviations = np.exp(self._log_spread(residual)) / np.sqrt(relative)

    def _log_spread(self, residual: np.ndarray) -> np.ndarray:
        """(..., n, d): log σ of each value, less that of the first stratum at the optimum."""
        count = self.structure.responses
        moved = residual[..., None, :count] - self.residual[..., None, :count]
        return moved + spread.log_spread(self.structure, residual, *self.facts[:2])

    def growth(self, step: np.ndarray) -> np.ndarray:
        """(..., n, d): the change in each value's log σ along a step, in which it is linear."""
        return self._log_spread(self.residual + step) - self._log_spread(self.residual)

    @property
    def _independent(self) -> bool:
        return not (self.structure.correlated or self.structure.serial)

    def _across(self, residual: np.ndarray) -> np.ndarray:
        found = spread.across_responses(self.structure, residual)
        return found if found.shape[-3] == 1 else found[..., self.facts.level, :, :]

    def _correlate(self, residual: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self._across(residual) @ values if self.structure.correlated else values

    def _correlate_slope(self, step: np.ndarray, values: np.ndarray) -> np.ndarray:
        return analytic.slope(lambda at: self._correlate(at, values), self.residual, step)

    @cached_property
    def _row_precision(self) -> np.ndarray:
        """(..., n, d, d): the inverse correlation among each row's observed values."""
        return masked(np.linalg.inv, self._across(self.residual), self.observed)

    def _decorrelate(self, values: np.ndarray) -> np.ndarray:
        return self._row_precision @ values if self.structure.correlated else values

    def _whiten(self, values: np.ndarray) -> np.ndarray:
        return masked(inverse_root, self._across(self.residual), self.observed) @ values

    def _colour(self, noise: np.ndarray) -> np.ndarray:
        if not self.structure.correlated:
            return noise
        return np.linalg.cholesky(self._across(self.residual)) @ noise

    def _log_determinant_slope(self, step: np.ndarray) -> np.ndarray | float:
        if not self.structure.correlated:
            return 0.0
        change = analytic.slope(self._across, self.residual, step)
        return (self._row_precision * change).sum((-2, -1))

    def solve(self, values: np.ndarray) -> np.ndarray:
        """R⁻¹ times the values."""
        scale = (self.observed / self.deviations)[..., None]
        return values * scale**2 if self._independent else scale * self._decorrelate(scale * values)

    def normalize(self, values: np.ndarray) -> np.ndarray:
        """L⁻¹ times the values, where R = LLᵀ in the order of time and then of the responses."""
        return self._whiten((self.observed / self.deviations)[..., None] * values)

    def among(self, rows: np.ndarray) -> np.ndarray:
        """For each of (S, m) sets of rows, R as (S, m, d, m, d), whether observed or not."""
        structure, facts = self.structure, self.facts
        (sets, length), count = rows.shape, structure.responses
        if structure.serial is None:
            found = np.eye(length)[:, None, :, None] * self._across(self.residual)[0, :, None]
        else:
            found = np.zeros((sets, length, count, length, count))
            for level in np.unique(facts.level[rows]):
                own = serial.within(
                    structure, self.residual, facts.time[rows], np.full(sets, level)
                )
                if structure.serial.joint == "apart":
                    own = np.einsum("skij,kl->sikjl", own, np.eye(count))
                mine = facts.level[rows] == level
                found += own.reshape(found.shape) * mine[:, :, None, None, None]
            found *= (facts.series[rows][:, :, None] == facts.series[rows][:, None])[
                :, :, None, :, None
            ]
        scale = self.deviations[rows]
        return found * scale[..., None, None] * scale[:, None, None]

    def times(self, values: np.ndarray) -> np.ndarray:
        scale = self.deviations[..., None]
        return scale * self._correlate(self.residual, scale * values)

    def slope_times(self, step: np.ndarray, values: np.ndarray) -> np.ndarray:
        """R's derivative along a step in the residual parameters, times the values."""
        scale, growth = self.deviations[..., None], self.growth(step)[..., None]
        if self._independent:
            return values * (2 * growth * scale**2)
        found = scale * self._correlate_slope(step, scale * values)
        if not growth.any():
            return found
        return found + growth * self.times(values) + self.times(growth * values)

    def trace(self, step: np.ndarray) -> np.ndarray:
        """(..., n): each row's share of tr(R⁻¹ ∂R) along a step."""
        return 2 * (self.growth(step) * self.observed).sum(-1) + self._log_determinant_slope(step)

    def mix(self, noise: np.ndarray) -> np.ndarray:
        """From standard normal noise to values with covariance R."""
        return self.deviations[..., None] * self._colour(noise)


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.inv(np.linalg.cholesky(matrix))


def masked(
    function: Callable[[np.ndarray], np.ndarray], matrix: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """A function of the submatrix of the kept rows and columns, with zeros around it."""
    both = kept[..., None] & kept[..., None, :]
    return function(np.where(both, matrix, np.eye(kept.shape[-1]))) * both
