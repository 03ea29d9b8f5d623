"""Kenward and Roger's (1997) adjustment, from derivatives in parameters in which V is linear.

There, the expected information is minus half the Hessian of the deviance's log determinants, and
the adjusted covariance is Φ less the sum of W_ij ∂²Φ/∂i∂j. So no N × N matrix is needed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mlmm_jax.arrays import Array, Structure
from mlmm_jax.inference.information import inverse_root
from mlmm_jax.likelihood import parameters, scales
from mlmm_jax.likelihood.deviance import eliminate, profile
from mlmm_jax.likelihood.point import Point, shift
from mlmm_jax.likelihood.statistics import Statistics, weigh
from mlmm_jax.runtime.programs import program


class Adjustment(NamedTuple):
    """Φ's derivatives along independent steps in linear coordinates, each one standard error."""

    directions: Any
    slopes: Any
    bends: Any


def linear_residuals(structure: Structure, point: Point) -> Callable[[Array], Array]:
    """The residual covariance, relative to the point's σ, as a linear function of a step."""
    count = len(structure.entries[0])

    def relative(change: Array) -> Array:
        scale = jnp.exp(change[: structure.responses, None])
        return (
            parameters.relative_covariance(structure, point.residual + change)
            * scale
            * scale[:, None]
        )

    fitted, linear = jax.linearize(relative, jnp.zeros(structure.size - count))
    return lambda step: fitted + linear(step[count:])


@program
def _second_order(
    structure: Structure, statistics: Statistics, point: Point, directions: Array
) -> Any:
    """Along each direction: a row of the determinants' Hessian, and Φ's first two derivatives."""
    relative, zero = linear_residuals(structure, point), jnp.zeros(structure.size)
    scale = scales.fixed_scale(structure, point)

    def at(step: Array) -> tuple[Array, Array]:
        weighted = weigh(structure, statistics, relative(step))
        elimination = eliminate(structure, statistics, weighted, shift(structure, point, step))
        found = profile(
            structure, statistics, point, elimination.log_determinant, elimination.schur
        )
        return found.determinants, found.vcov * scale * scale[:, None]

    def along(direction: Array) -> tuple[Array, Array, Array]:
        def slope(step: Array) -> tuple[Array, Array]:
            return jax.jvp(at, (step,), (direction,))[1]

        (_, first), push = jax.linearize(slope, zero)
        (row,) = jax.linear_transpose(lambda step: push(step)[0], zero)(1.0)
        return row, first, push(direction)[1]

    return lax.map(along, directions)


def adjust(structure: Structure, statistics: Statistics, point: Point) -> Adjustment:
    hessian, _, _ = _second_order(structure, statistics, point, np.eye(structure.size))
    directions = inverse_root(-(hessian + hessian.T) / 4)
    return Adjustment(directions, *_second_order(structure, statistics, point, directions)[1:])


def scale_and_df(slopes: np.ndarray) -> tuple[float, float]:
    """The factor for F and its denominator df, given the slopes of a covariance whitened to I."""
    rank = slopes.shape[1]
    traces, squares = (np.trace(slopes, axis1=1, axis2=2) ** 2).sum(), (slopes**2).sum()
    if rank == 1 or np.isclose(traces, rank * squares, rtol=1e-9, atol=0):
        # The test is exact here, and the general formula is 0/0 at two or four df.
        return 1.0, 2 * rank / squares
    spread = (traces + 6 * squares) / (2 * rank)
    balance = ((rank + 1) * traces - (rank + 4) * squares) / ((rank + 2) * squares)
    share = spread / (3 * rank + 2 * (1 - balance))
    inverse_mean = 1 - squares / rank
    ratio = (inverse_mean / (1 - (rank - balance) * share)) ** 2 * (1 + balance * share)
    df = 4 + (rank + 2) / (ratio / (1 - (rank + 2 - balance) * share) - 1)
    return df * inverse_mean / (df - 2), df
