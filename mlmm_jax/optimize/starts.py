"""Starts: a wide covariance followed by steps of the method of moments, or a random point."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from mlmm_jax.algebra import small
from mlmm_jax.arrays import EXACT_FIT, Array, Rows, Structure
from mlmm_jax.likelihood import parameters
from mlmm_jax.likelihood.derivatives.assemble import Derivatives, split_slope
from mlmm_jax.likelihood.point import Point, from_factor
from mlmm_jax.likelihood.residual import serial
from mlmm_jax.likelihood.statistics import Statistics, group_counts, reduce_rows, residual_counts

# So wide that the first evaluation is close to least squares within each group.
_WIDE = 100.0


def serial_starts(structure: Structure) -> np.ndarray:
    """The correlations between neighbours to start from. A range can have several optima."""
    form = structure.serial and structure.serial.form
    if not form or not form.start:
        return np.array([0.3])
    return np.array([0.5, 0.95, -0.5] if form.time == "lags" else [0.5, 0.95, 0.1])


def wide_point(
    structure: Structure, statistics: Statistics, correlation: Array | float = 0.5
) -> Point:
    squares = jnp.diagonal(statistics.totals.sum(2))[structure.fixed_size :]
    variance = squares / statistics.counts.sum(1)
    own = np.equal.outer(structure.fixed_owner, range(structure.responses))
    explained = statistics.least_squares**2 @ own
    # What is left of a constant response is rounding error, which must not be fitted.
    log_sigma = jnp.log(jnp.where(variance > EXACT_FIT**2 * explained, variance, 0.0)) / 2
    gap = np.ones(()) if statistics.gap is None else statistics.gap
    residual = jnp.concatenate(
        [log_sigma, serial.typical(structure, gap, jnp.asarray(correlation))]
    )
    identity = np.eye(structure.random_size)
    return Point(jnp.asarray(identity), jnp.asarray(_WIDE * identity), residual)


def by_response(structure: Structure, point: Point, matrix: Array) -> Array:
    """Each response's share of the trace of `matrix` times the covariance."""
    shares = (point.basis @ matrix * point.basis * jnp.diagonal(point.covariance)).sum(1)
    return shares @ np.equal.outer(structure.random_owner, range(structure.responses))


def moment_step(
    structure: Structure, statistics: Statistics, point: Point, found: Derivatives
) -> Point:
    """Match the spread of the scores and residuals to its expectation, as if groups were alike.

    The covariance that results may be indefinite.
    """
    size, owner = structure.random_size, np.array(structure.random_owner, dtype=int)
    expected, observed = split_slope(structure, found)
    squares = found.profile.squares.sum(1) - by_response(structure, point, observed)
    freedom = residual_counts(structure, statistics) - by_response(structure, point, expected)
    ratio = jnp.sqrt(squares / freedom)
    inverse = -small.sweep(expected, size)[0]
    groups = group_counts(structure, statistics)
    rescaled = (point.basis.T / ratio[owner]) @ point.basis @ inverse
    covariance = point.covariance + groups * (rescaled @ observed @ rescaled.T - inverse)
    change = jnp.concatenate([jnp.log(ratio), np.zeros(structure.relative_size)])
    return Point(point.basis, covariance, point.residual + change)


def random_points(structure: Structure, rows: Rows, draws: Array) -> Point:
    """Each row of draws as a vector of the whitened columns, with σ around the total spread."""
    centre = wide_point(structure, reduce_rows(structure, rows)).residual

    def point(params: Array) -> Point:
        factor, residual = parameters.split_vector(structure, params)
        return from_factor(structure, factor, centre + residual)

    return lax.map(point, draws)
