"""Between a `Point` and the user's columns and units."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from mlmm_jax.arrays import Array, Rows, Structure, namespace
from mlmm_jax.likelihood import parameters
from mlmm_jax.likelihood.deviance import Profile
from mlmm_jax.likelihood.point import Point, from_factor, lower_matrix, roots
from mlmm_jax.likelihood.residual import spread
from mlmm_jax.likelihood.statistics import Statistics

# The parameter vector cannot hold a zero variance. This root moves no deviance beyond rounding.
SMALLEST_ROOT = 1e-9


class Scales(NamedTuple):
    """What separates whitened, relative covariances from the user's."""

    transform: Array | np.ndarray  # (Q, Q)
    weight_scale: Array | np.ndarray  # (d,)


class Covariances(NamedTuple):
    random: Array  # (Q, Q)
    sigma: Array  # (d, strata)
    residual_correlation: Array  # (d, d)


def scales_of(data: Statistics | Rows, weight_scale: Array | None = None) -> Scales:
    return Scales(
        data.random_transform, data.weight_scale if weight_scale is None else weight_scale
    )


def _weight_shift(structure: Structure, scales: Scales) -> tuple[Array, Array]:
    root = jnp.sqrt(scales.weight_scale)
    shift = jnp.concatenate([jnp.log(root), np.zeros(structure.relative_size)])
    return root[np.array(structure.random_owner), None], shift


def to_point(structure: Structure, scales: Scales, params: Array) -> Point:
    factor, residual = parameters.split_vector(structure, params)
    root, shift = _weight_shift(structure, scales)
    whitened = solve_triangular(scales.transform, factor * root)
    return from_factor(structure, whitened, residual - shift)


def to_params(
    structure: Structure, scales: Scales, point: Point, step: Array | None = None
) -> Array:
    """The parameter vector of a point, or of a Cholesky step from it."""
    factor, residual = jnp.diag(roots(point).clip(SMALLEST_ROOT)), point.residual
    if step is not None:
        factor += lower_matrix(structure, step)
        residual += step[len(structure.entries[0]) :]
    root, shift = _weight_shift(structure, scales)
    factor = scales.transform @ (point.basis @ factor) / root
    return parameters.join_vector(structure, factor, residual + shift)


def covariances(structure: Structure, scales: Scales, point: Point) -> Covariances:
    """In the user's units. Like the residual's functions, it is analytic and keeps leading axes."""
    space = namespace(scales, point)
    sigma = space.exp(point.residual[..., : structure.responses])
    turn = scales.transform @ point.basis * sigma[..., np.array(structure.random_owner, int), None]
    random = turn @ point.covariance @ turn.mT
    ratios = space.exp(spread.log_ratios(structure, point.residual))
    return Covariances(
        (random + random.mT) / 2,
        (sigma * space.sqrt(scales.weight_scale))[..., None] * ratios,
        spread.residual_correlation(structure, point.residual),
    )


def fixed_scale(structure: Structure, point: Point) -> Array:
    """The σ of each fixed column's response."""
    return namespace(point).exp(point.residual[..., np.array(structure.fixed_owner, dtype=int)])


def whitened_effects(
    structure: Structure, statistics: Statistics, point: Point, found: Profile
) -> tuple[Array, Array]:
    """β and its covariance for the whitened columns, where combinations keep their digits."""
    scale = fixed_scale(structure, point)
    beta = statistics.least_squares - scale * found.contrast[: structure.fixed_size].sum(1)
    return beta, found.vcov * scale * scale[:, None]
