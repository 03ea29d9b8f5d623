"""The random effects given the data, and the variance of predictions.

Both are derivatives of the elimination with respect to a subgroup's cross-products: that of the sum
of squares gives the subgroup's conditional modes, and that of the log determinant their covariance
across all factors. So every kernel has them without code of its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mlmm_jax.algebra import small
from mlmm_jax.arrays import Array, Structure
from mlmm_jax.inference.kenward_roger import Adjustment, linear_residuals
from mlmm_jax.likelihood import scales
from mlmm_jax.likelihood.deviance import eliminate, weigh_at
from mlmm_jax.likelihood.kernels.elimination import Elimination
from mlmm_jax.likelihood.point import Point, shift
from mlmm_jax.likelihood.statistics import Statistics, weigh
from mlmm_jax.runtime.programs import program


class Targets(NamedTuple):
    """The n rows to predict."""

    columns: Any  # (Q + p, n) whitened; Z is zero for groups that are not conditioned on
    unknown: Any  # (Q, n) Z for the groups whose whole variance counts
    subgroup: Any  # (n,)
    noise: Any  # (n, d) the residual variance in units of its stratum's σ², or zero
    stratum: Any  # (n,)


def _slope(
    structure: Structure,
    statistics: Statistics,
    point: Point,
    of: Callable[[Elimination], Array],
    relative: Array | None = None,
) -> Array:
    weighted = (
        weigh_at(structure, statistics, point)
        if relative is None
        else weigh(structure, statistics, relative)
    )

    def function(products: Array) -> Array:
        return of(eliminate(structure, statistics, weighted._replace(products=products), point))

    return jax.grad(function)(weighted.products)


@program
def modes(structure: Structure, statistics: Statistics, point: Point, beta: Array) -> Array:
    """(Q, subgroups) whitened effects, given whitened fixed effects."""
    inverse_sigma = jnp.exp(-point.residual[: structure.responses])
    left = (statistics.least_squares - beta) / scales.fixed_scale(structure, point)
    contrast = jnp.concatenate([left, inverse_sigma])
    slope = _slope(structure, statistics, point, lambda found: contrast @ found.schur @ contrast)
    return slope[-1] / (-2 * contrast[-1] * inverse_sigma[np.array(structure.random_owner), None])


@program
def variances(structure: Structure, statistics: Statistics, point: Point) -> Array:
    """(Q, subgroups) conditional variances for the user's columns, with β taken as known."""
    slope = _slope(structure, statistics, point, lambda found: found.log_determinant)
    sigma = jnp.exp(point.residual[np.array(structure.random_owner), None])
    turn = statistics.random_transform * sigma
    return jnp.einsum("ab,bcn,ac->an", turn, slope[: structure.random_size], turn)


@program
def prediction_variance(
    structure: Structure,
    statistics: Statistics,
    point: Point,
    vcov: Array,
    targets: Targets,
    adjustment: Adjustment,
) -> tuple[Array, Array, Array]:
    """Each prediction's (n, d) error variance, and its first two derivatives along each step."""
    size, fixed, count = structure.random_size, structure.fixed_size, structure.responses
    owner = structure.owner[:-count]
    own, same = np.equal.outer(owner, range(count)).astype(float), owner[:, None] == owner
    z, x = targets.columns[:size], targets.columns[size:]
    relative_at, scale = linear_residuals(structure, point), scales.fixed_scale(structure, point)

    def variance(step: Array, vcov: Array) -> Array:
        moved, relative = shift(structure, point, step), relative_at(step)
        scaled = vcov / scale / scale[:, None]

        def uncertainty(found: Elimination) -> Array:
            return found.log_determinant + (scaled * found.schur[:fixed, :fixed]).sum()

        slope = _slope(structure, statistics, moved, uncertainty, relative)[:-count]
        slope = small.pick(slope * same[:, :size, None], targets.subgroup)
        prior = moved.basis @ moved.covariance @ moved.basis.T * same[:size, :size]
        random = z * (slope * targets.columns[:, None]).sum(0)
        random += targets.unknown * (prior @ targets.unknown)
        by_column = jnp.concatenate([random, x * (scaled * same[size:, size:] @ x)])
        noise = targets.noise * jnp.diagonal(relative)[targets.stratum]
        return (by_column.T @ own + noise) * jnp.exp(2 * point.residual[:count])

    def along(way: Adjustment) -> tuple[Array, Array, Array]:
        def curve(t: Array) -> Array:
            return variance(t * way.directions, vcov + t * way.slopes + t * t / 2 * way.bends)

        (value, first), (_, second) = jax.jvp(
            lambda t: jax.jvp(curve, (t,), (1.0,)), (0.0,), (1.0,)
        )
        return value, first, second

    values, slopes, bends = lax.map(along, adjustment)
    return values[0], slopes, bends
