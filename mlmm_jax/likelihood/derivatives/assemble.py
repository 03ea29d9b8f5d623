"""The deviance's gradient and Hessian: in closed form, but by autodiff where factors cross."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mlmm_jax.arrays import Array, Structure
from mlmm_jax.likelihood.derivatives import of_nested
from mlmm_jax.likelihood.derivatives.of_crossed import average_information
from mlmm_jax.likelihood.deviance import Profile, Slopes, evaluate
from mlmm_jax.likelihood.point import Point, entry_places, roots, shift
from mlmm_jax.likelihood.statistics import Statistics, residual_counts


class Derivatives(NamedTuple):
    """In a point's linear coordinates."""

    profile: Profile
    gradient: Array
    hessian: Array

    @classmethod
    def zeros(cls, structure: Structure) -> "Derivatives":
        """A placeholder of the right shapes, which spares tracing a kernel to learn them."""
        fixed, count, size = structure.fixed_size, structure.responses, structure.size
        shapes = [(), (), (fixed, fixed), (fixed + count, count), (count, count)]
        return cls(Profile(*map(jnp.zeros, shapes)), jnp.zeros(size), jnp.zeros((size, size)))


def differentiate(
    structure: Structure, statistics: Statistics, point: Point, exact: bool = True
) -> Derivatives:
    """Unless `exact`, a large crossed model gets average information."""
    if not structure.crossed:
        return _assemble(
            structure, statistics, *of_nested.slopes(structure, statistics, point), 2.0
        )
    if exact or not structure.approximate:
        return _by_autodiff(structure, statistics, point, 0)
    found, slopes = average_information(structure, statistics, point)
    known = _assemble(structure, statistics, found, slopes, np.arange(len(slopes.gradient)), 1.0)
    if not structure.relative_size:
        return known
    count = len(known.gradient)
    _, gradient, rows = _by_autodiff(structure, statistics, point, count)
    hessian = jnp.block([[known.hessian, rows[:, :count].T], [rows]])
    return Derivatives(found, jnp.concatenate([known.gradient, gradient[count:]]), hessian)


def along_each(function: Callable, at: Array, directions: Array | np.ndarray) -> tuple:
    """A function's value and its derivative along each direction, one at a time to save memory."""
    values, slopes = lax.map(lambda way: jax.jvp(function, (at,), (way,)), directions)
    return jax.tree.map(lambda value: value[0], values), slopes


def _by_autodiff(
    structure: Structure, statistics: Statistics, point: Point, first: int
) -> Derivatives:
    """The whole gradient, and the Hessian's rows from `first` on."""

    def deviance(step: Array) -> tuple[Array, Profile]:
        found = evaluate(structure, statistics, shift(structure, point, step))
        return found.value, found

    gradient, linear, found = jax.linearize(
        jax.grad(deviance, has_aux=True), jnp.zeros(structure.size), has_aux=True
    )
    return Derivatives(found, gradient, lax.map(linear, np.eye(structure.size)[first:]))


def _assemble(
    structure: Structure,
    statistics: Statistics,
    found: Profile,
    slopes: Slopes,
    places: np.ndarray,
    share: float,
) -> Derivatives:
    """Add the terms from β and σ. Those from β count `share` times."""
    moments, change = slopes.moments[:, : structure.fixed_size], slopes.change
    hessian = slopes.hessian - share * (moments @ found.vcov @ moments.T)
    if change.size:
        hessian -= jnp.tensordot(change, change, ((1, 2), (2, 1)))
    mixed, squares = 2 * slopes.moments @ found.contrast, found.squares.sum(1)
    in_sigma = 2 * (found.squares + np.eye(structure.responses) * squares)
    hessian = jnp.block([[hessian, mixed], [mixed.T, in_sigma]])
    counts = residual_counts(structure, statistics)
    gradient = jnp.concatenate([slopes.gradient, 2 * (counts - squares)])
    order = np.argsort(np.r_[places, len(structure.entries[0]) + np.arange(structure.responses)])
    if (np.diff(order) > 0).all():
        return Derivatives(found, gradient, hessian)
    return Derivatives(found, gradient[order], hessian[np.ix_(order, order)])


def in_cholesky(structure: Structure, point: Point, found: Derivatives) -> tuple[Array, Array]:
    """The gradient and Hessian in the point's Cholesky coordinates."""
    rows, columns = structure.entries
    extra = len(point.residual)
    scale = jnp.concatenate([roots(point)[columns], np.ones(extra)])
    # The covariance is quadratic in its factor, so its slope curves each column of the factor.
    places = entry_places(structure)
    partner = np.pad(np.minimum(places, places.T)[np.ix_(rows, rows)], (0, extra))
    together = np.pad(columns[:, None] == columns, (0, extra))
    bend = jnp.where(together, found.gradient[partner], 0.0)
    return found.gradient * scale, found.hessian * scale * scale[:, None] + bend


def split_slope(structure: Structure, found: Derivatives) -> tuple[Array, Array]:
    """The covariance's slope is M - S. Give M, from the determinants, and S, from the scores."""
    count, places = len(structure.entries[0]), entry_places(structure)
    places = np.minimum(places, places.T)
    # The scores' part goes with 1/σ², so it is also the slope's derivative in log σ.
    scores = found.hessian[:, count : count + structure.responses].sum(1) / 4
    both = jnp.stack([found.gradient / 2 + scores, scores])
    expected, observed = jnp.where(places < count, both[:, places], 0.0)
    return expected, observed
