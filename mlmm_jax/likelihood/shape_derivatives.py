"""On one factor, closed-form derivatives in the residual correlations and the σ ratios.

These parameters act only through the weighted cross-products A = ZᵀR⁻¹Z, B = ZᵀR⁻¹[X y] and their
totals. With K the conditional covariance, J = KB and e = dB - dA J, a change in them moves the
log determinant by tr(K dA), J by K e, and the Schur complement by dT - JᵀdB - eᵀJ.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlmm_jax.design.arrays import Structure
from mlmm_jax.likelihood import parameters, small
from mlmm_jax.likelihood.deviance import Profile
from mlmm_jax.likelihood.elimination import Elimination, rotate
from mlmm_jax.likelihood.point import Point, free_entries
from mlmm_jax.likelihood.statistics import Statistics, Weighted, weigh


def _transposed(stack: Array) -> Array:
    return stack.swapaxes(0, 1)


def _pairwise(left: Array, right: Array) -> Array:
    """For each two directions, the sum of the products of their entries."""
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T


def shape_derivatives(
    structure: Structure,
    statistics: Statistics,
    point: Point,
    elimination: Elimination,
    found: Profile,
) -> tuple[Array, Array]:
    """These parameters' entries of the gradient, and their rows of the Hessian."""
    size, count = structure.random_size, structure.responses
    (scores,), information = elimination.scores, elimination.information
    assert information is not None
    weight = 1.0 if statistics.group_weights is None else statistics.group_weights[0]
    shrink = small.identity(size) - small.right_multiply(information, point.covariance)
    conditional = small.left_multiply(point.covariance, shrink)
    modes = small.left_multiply(point.covariance, scores)
    contrast, vcov = found.contrast.sum(1), jnp.pad(found.vcov, (0, count))
    # The deviance's derivative with respect to the Schur complement.
    metric = jnp.outer(contrast, contrast) + structure.reml * vcov
    pulled = small.right_multiply(modes, metric)
    in_products = [conditional + small.multiply(pulled, _transposed(modes)), -2 * pulled]
    slope = rotate(jnp.concatenate(in_products) * weight, point.basis.T)

    def weighted(shape: Array) -> Weighted:
        residual = jnp.concatenate([point.residual[:count], shape])
        return weigh(structure, statistics, parameters.residual_shape(structure, residual))

    def first_order(shape: Array) -> Array:
        products, totals, log_determinant = weighted(shape)
        return jnp.vdot(slope, products) + jnp.vdot(metric, totals) + log_determinant

    here = point.residual[count:]
    gradient, bend = jax.linearize(jax.grad(first_order), here)

    def along(direction: Array) -> tuple[Any, ...]:
        _, change = jax.jvp(weighted, (here,), (direction,))
        square, side = jnp.split(rotate(change.products, point.basis), [size])
        error = side - small.multiply(square, modes)
        schur = (
            change.totals - small.inner(modes * weight, side) - small.inner(error, modes * weight)
        )
        moved = vcov @ schur @ contrast
        turned = vcov @ schur
        in_metric = 2 * jnp.outer(moved, contrast) + structure.reml * turned @ vcov
        weighed = small.right_multiply(error, metric)
        outer = 2 * small.multiply(shrink, weighed) - small.right_multiply(scores, in_metric)
        left = jnp.concatenate([small.multiply(shrink, square), -outer]) * weight
        right = jnp.concatenate([shrink, scores])
        in_covariance = small.inner(_transposed(left), _transposed(right))
        in_sigma = -2 * contrast @ schur @ found.contrast
        row = jnp.concatenate([free_entries(structure, in_covariance), in_sigma])
        traced = small.multiply(conditional, square)
        first = jnp.concatenate([traced, 2 * weighed]) * weight
        second = jnp.concatenate([_transposed(traced), small.multiply(conditional, error)])
        return row, bend(direction), first, second, moved, schur @ contrast, turned

    rows, own, first, second, moved, pushed, turned = lax.map(along, np.eye(structure.shape_size))
    own -= _pairwise(first, second) + 2 * _pairwise(moved, pushed)
    if structure.reml:
        own -= _pairwise(turned, turned.swapaxes(1, 2))
    return gradient, jnp.concatenate([rows, own], axis=1)
