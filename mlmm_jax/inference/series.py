"""The residuals' operator where they correlate within series: as a chain, or by whole matrices."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from mlmm_jax.algebra import analytic
from mlmm_jax.arrays import Rows, Structure
from mlmm_jax.inference.residuals import Residuals, inverse_root, masked
from mlmm_jax.likelihood.residual import serial


def residuals_of(
    structure: Structure, rows: Rows, residual: np.ndarray, weight_scale: np.ndarray
) -> Residuals:
    kind = (_Chain if structure.serial.chained else _Matrices) if structure.serial else Residuals
    return kind(structure, rows, residual, weight_scale)


def by_length(group: np.ndarray, order: np.ndarray) -> list[np.ndarray]:
    """The rows of all the groups of each length, as (groups, length). `order` sorts by group."""
    starts = np.flatnonzero(np.diff(group[order], prepend=-1))
    lengths = np.diff(starts, append=len(order))
    return [order[starts[lengths == n, None] + np.arange(n)] for n in np.unique(lengths)]


def _recur(links: np.ndarray, values: np.ndarray) -> np.ndarray:
    """f[t] = values[t] + links[t] f[t - 1] along the rows, in a logarithmic number of passes."""
    found, links, reach = values + 0 * links, links.copy(), 1
    while links[..., reach:, :, :].any():
        found[..., reach:, :, :] += links[..., reach:, :, :] * found[..., :-reach, :, :]
        links[..., reach:, :, :] *= links[..., :-reach, :, :].copy()
        reach *= 2
    return found


class _Serial(Residuals):
    @cached_property
    def _order(self) -> np.ndarray:
        assert self.rows.detail
        return self.rows.detail.order[: self.count]


class _Chain(_Serial):
    """Markov correlations. The work is done on rows in the order of series and time."""

    @cached_property
    def _back(self) -> np.ndarray:
        return np.argsort(self._order)

    def _links(self, residual: np.ndarray, before: np.ndarray) -> np.ndarray:
        """(..., n, d, 1): each row's correlation with the given one, or 0 in another series."""
        _, _, series, time, level = self.facts.take(self._order)
        linked = (before >= 0) & (series[before] == series[:, None])
        gaps = np.where(linked, time - time[before, 0], 1.0)
        found = serial.at_gaps(self.structure, residual, gaps, level)
        return np.where(linked, found, 0.0)[..., None]

    def _adjacent(self, residual: np.ndarray) -> np.ndarray:
        return self._links(residual, np.arange(-1, self.count - 1)[:, None])

    def _correlate(self, residual: np.ndarray, values: np.ndarray) -> np.ndarray:
        links, values = self._adjacent(residual), values.take(self._order, -3)
        backward = _recur(np.flip(np.roll(links, -1, -3), -3), np.flip(values, -3))
        found = _recur(links, values) + np.flip(backward, -3) - values
        return super()._correlate(residual, found.take(self._back, -3))

    def _colour(self, noise: np.ndarray) -> np.ndarray:
        links, noise = self._adjacent(self.residual), super()._colour(noise).take(self._order, -3)
        return _recur(links, np.sqrt(1 - links**2) * noise).take(self._back, -3)

    @cached_property
    def _neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """For each observed value, the rows of its response's one before and one after, or -1."""
        seen, places = self.observed.take(self._order, -2), np.arange(self.count)[:, None]
        before = np.roll(np.maximum.accumulate(np.where(seen, places, -1), -2), 1, -2)
        later = np.flip(
            np.minimum.accumulate(np.flip(np.where(seen, places, self.count), -2), -2), -2
        )
        after = np.roll(later, -1, -2)
        before = np.where(seen & (before < places), before, -1)
        return before, np.where(seen & (places < after) & (after < self.count), after, -1)

    @cached_property
    def _pull(self) -> np.ndarray:
        return self._links(self.residual, self._neighbours[0])

    def _at(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, rows[..., None], -3) * (rows >= 0)[..., None]

    def _innovations(self, values: np.ndarray) -> np.ndarray:
        values = values.take(self._order, -3)
        found = values - self._pull * self._at(values, self._neighbours[0])
        return (found / np.sqrt(1 - self._pull**2)).take(self._back, -3)

    def _whiten(self, values: np.ndarray) -> np.ndarray:
        return super()._whiten(self._innovations(values))

    def _decorrelate(self, values: np.ndarray) -> np.ndarray:
        mixed = super()._decorrelate(self._innovations(values)).take(self._order, -3)
        mixed = mixed / np.sqrt(1 - self._pull**2)
        return (mixed - self._at(self._pull * mixed, self._neighbours[1])).take(self._back, -3)

    def _log_determinant_slope(self, step: np.ndarray) -> np.ndarray:
        def logs(residual: np.ndarray) -> np.ndarray:
            return np.log(1 - self._links(residual, self._neighbours[0]) ** 2).sum((-2, -1))

        found = analytic.slope(logs, self.residual, step).take(self._back, -1)
        return found + super()._log_determinant_slope(step)


class _Matrices(_Serial):
    """A matrix for each series. Series of one length are stacked."""

    @cached_property
    def _stacks(self) -> list[np.ndarray]:
        return by_length(self.facts.series, self._order)

    def _matrices(self, residual: np.ndarray) -> list[np.ndarray]:
        time, level = self.facts[3:]
        return [
            serial.within(self.structure, residual, time[x], level[x[:, 0]]) for x in self._stacks
        ]

    def _arranged(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The (..., n, d, c) values of these series, to match `serial.within`."""
        own = values[..., rows, :, :]
        if not self.structure.correlated:
            return own.swapaxes(-3, -2)
        return own.reshape(*own.shape[:-3], 1, own.shape[-3] * own.shape[-2], own.shape[-1])

    def _apply(self, matrices: list[np.ndarray], values: np.ndarray) -> np.ndarray:
        lead = np.broadcast_shapes(matrices[0].shape[:-4], values.shape[:-3])
        found = np.empty((*lead, *values.shape[-3:]))
        for matrix, rows in zip(matrices, self._stacks, strict=True):
            product = matrix @ self._arranged(values, rows)
            product = product if self.structure.correlated else product.swapaxes(-3, -2)
            found[..., rows, :, :] = product.reshape(*lead, *rows.shape, *values.shape[-2:])
        return found

    def _of_observed(self, function: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
        seen = (self._arranged(self.observed[..., None], rows)[..., 0] for rows in self._stacks)
        return [masked(function, *pair) for pair in zip(self._here, seen, strict=True)]

    @cached_property
    def _here(self) -> list[np.ndarray]:
        return self._matrices(self.residual)

    @cached_property
    def _inverses(self) -> list[np.ndarray]:
        return self._of_observed(np.linalg.inv)

    def _correlate(self, residual: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self._apply(
            self._here if residual is self.residual else self._matrices(residual), values
        )

    def _correlate_slope(self, step: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self._apply(analytic.slope(self._matrices, self.residual, step), values)

    def _decorrelate(self, values: np.ndarray) -> np.ndarray:
        return self._apply(self._inverses, values)

    def _whiten(self, values: np.ndarray) -> np.ndarray:
        return self._apply(self._of_observed(inverse_root), values)

    def _colour(self, noise: np.ndarray) -> np.ndarray:
        return self._apply(list(map(np.linalg.cholesky, self._here)), noise)

    def _log_determinant_slope(self, step: np.ndarray) -> np.ndarray:
        found, changes = (
            np.zeros(self.observed.shape[:-1]),
            analytic.slope(self._matrices, self.residual, step),
        )
        for rows, inverse, change in zip(self._stacks, self._inverses, changes, strict=True):
            found[..., rows[:, 0]] = (inverse * change).sum((-3, -2, -1))
        return found
