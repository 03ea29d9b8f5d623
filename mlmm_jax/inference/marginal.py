"""The responses' covariance V = ZΓZᵀ + R as an operator in NumPy, with no N × N matrix.

Values are (..., n, d, columns), relative to each response's first σ. The leading axes are those
of the point: none for one fit, and one for a batch on the same columns. A step is in linear
coordinates, and V's derivative along it includes that of σ.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlmm_jax.algebra import indexed
from mlmm_jax.arrays import Rows, Structure
from mlmm_jax.inference import effects
from mlmm_jax.inference.series import residuals_of
from mlmm_jax.likelihood import scales
from mlmm_jax.likelihood.point import Point, lower_matrix


class Solved(NamedTuple):
    values: np.ndarray  # V⁻¹v
    scores: np.ndarray  # ZᵀV⁻¹v for each subgroup's groups, in the eigenbasis


def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """leftᵀ right, over all rows and responses."""
    left, right = (
        x.reshape(*x.shape[:-3], x.shape[-3] * x.shape[-2], x.shape[-1]) for x in (left, right)
    )
    return left.mT @ right


class Marginal:
    def __init__(
        self,
        structure: Structure,
        rows: Rows,
        point: Point,
        beta: np.ndarray,
        weight_scale: np.ndarray,
    ) -> None:
        self.structure, self.rows, self.point, self._beta = structure, rows, point, beta
        self.noise = residuals_of(structure, rows, point.residual, weight_scale)
        self.count, self.subgroup = self.noise.count, rows.layout.row_subgroup[: self.noise.count]
        self.sigma = np.exp(point.residual[..., : structure.responses])
        self.fixed_scale = scales.fixed_scale(structure, point)
        self._subgroups, size = int(self.subgroup.max()) + 1, structure.random_size
        order = np.argsort(structure.owner[:size], kind="stable")
        lengths = np.bincount(structure.owner[:size], minlength=structure.responses)
        self._z = indexed.by_rows(
            rows.columns[order, : self.count].T,
            (self.subgroup.astype(np.int64) * size + order[:, None]).T,
            np.tile(lengths, self.count),
            self._subgroups * size,
        )

    def _stacked(self, span: slice) -> np.ndarray:
        own = np.equal.outer(range(self.structure.responses), self.structure.owner[span])
        columns = self.rows.columns[span, : self.count].T.copy()[:, None]
        return columns if len(own) == 1 else columns * own

    @cached_property
    def fixed(self) -> np.ndarray:
        """X, as (n, d, p)."""
        return self._stacked(slice(self.structure.random_size, len(self.rows.columns)))

    @cached_property
    def random(self) -> np.ndarray:
        """Each row's Z in the eigenbasis, as (..., n, d, Q)."""
        plain = self._stacked(slice(self.structure.random_size))
        flat = plain.reshape(self.count * self.structure.responses, -1 if plain.size else 0)
        return (flat @ self.point.basis).reshape(*self.sigma.shape[:-1], *plain.shape)

    @cached_property
    def left(self) -> np.ndarray:
        """y - Xβ, as one column."""
        rows, own = self.rows, slice(self.count)
        mean = rows.offset[own] + (self.fixed @ self._beta[..., None, :, None])[..., 0]
        left = np.where(self.noise.observed, rows.y[..., own, :] - mean, 0.0)
        return (left / self.sigma[..., None, :])[..., None]

    def relative(self, vcov: np.ndarray) -> np.ndarray:
        return vcov / self.fixed_scale[..., None] / self.fixed_scale[..., None, :]

    def absolute(self, vcov: np.ndarray) -> np.ndarray:
        return vcov * self.fixed_scale[..., None] * self.fixed_scale[..., None, :]

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Zᵀv by subgroup, in the eigenbasis."""
        *lead, _, _, columns = values.shape
        found = indexed.times(self._z.T, values.reshape(*lead, self._z.shape[0], columns))
        found = found.reshape(*lead, self._subgroups, self.structure.random_size, columns)
        return self.point.basis.mT[..., None, :, :] @ found

    def spread(self, by_subgroup: np.ndarray) -> np.ndarray:
        """Z times each subgroup's effects in the eigenbasis."""
        turned = self.point.basis[..., None, :, :] @ by_subgroup
        *lead, _, _, columns = turned.shape
        found = indexed.times(self._z, turned.reshape(*lead, self._z.shape[1], columns))
        return found.reshape(*lead, self.count, self.structure.responses, columns)

    @cached_property
    def weighted_random(self) -> np.ndarray:
        """R⁻¹Z."""
        return self.noise.solve(self.random)

    @cached_property
    def products(self) -> np.ndarray:
        """ZᵀR⁻¹Z by subgroup."""
        return self.sums(self.weighted_random)

    @cached_property
    def effects(self) -> effects.Effects:
        layout = self.rows.layout
        return effects.eliminate(self.structure, layout, self.products, self.point.covariance)

    @cached_property
    def conditional(self) -> np.ndarray:
        """The covariance of each subgroup's effects, given the data and β."""
        return self.effects.covariance()

    def modes(self, solved: Solved) -> np.ndarray:
        return self.point.covariance[..., None, :, :] @ solved.scores

    def solve(self, values: np.ndarray) -> Solved:
        """V⁻¹v = R⁻¹(v - ZΓ ZᵀV⁻¹v)."""
        weighted = self.noise.solve(values)
        found = Solved(weighted, self.effects.scores(self.sums(weighted)))
        if not self.structure.random_size:
            return found
        return found._replace(values=self.noise.solve(values - self.spread(self.modes(found))))

    @cached_property
    def solved_fixed(self) -> Solved:
        return self.solve(self.fixed)

    @cached_property
    def solved_left(self) -> Solved:
        return self.solve(self.left)

    def whitened_modes(self) -> np.ndarray:
        """(Q, subgroups) conditional modes for the whitened columns, in the responses' units."""
        sigma = self.sigma[np.array(self.structure.random_owner, dtype=int), None]
        return self.point.basis @ self.modes(self.solved_left)[..., 0].T * sigma

    def split(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A step's change in Γ, in the eigenbasis, and its residual parameters."""
        structure, (basis, covariance, _) = self.structure, self.point
        residual = step[..., len(structure.entries[0]) :]
        growth = residual[..., None, np.array(structure.random_owner, dtype=int)]
        half = lower_matrix(structure, step) + (basis.mT * growth) @ basis @ covariance
        return half + half.mT, residual

    def slope_times(self, step: np.ndarray, solved: Solved) -> np.ndarray:
        """∂V V⁻¹v along a step."""
        random, residual = self.split(step)
        found = self.noise.slope_times(residual, solved.values)
        if self.structure.random_size:
            found += self.spread(random[..., None, :, :] @ solved.scores)
        return found

    def vcov_slopes(self, vcov: np.ndarray) -> np.ndarray:
        """(..., size, p, p): Φ XᵀV⁻¹ ∂V V⁻¹X Φ for each linear coordinate, all relative to σ²."""
        sums = self.sums(self.noise.solve(self.fixed))
        scores = self.effects.scores(sums)
        sums -= self.products @ (self.point.covariance[..., None, :, :] @ scores)
        *lead, subgroups, size, fixed = scores.shape
        left, right = (x.reshape(*lead, subgroups, size * fixed) for x in (sums, scores))
        pairs = (left.mT @ right).reshape(*lead, size, fixed, size, fixed)
        structure, count = self.structure, len(self.structure.entries[0])
        falls = np.zeros((*lead, structure.size, fixed, fixed))
        for at, step in enumerate(np.eye(structure.size)):
            random, residual = self.split(step)
            if at < count:
                falls[..., at, :, :] = np.einsum("...ab,...apbq->...pq", random, pairs)
            elif at >= count + structure.responses:
                values = self.solved_fixed.values
                falls[..., at, :, :] = inner(values, self.noise.slope_times(residual, values))
        relative = self.relative(vcov)[..., None, :, :]
        return relative @ falls @ relative
