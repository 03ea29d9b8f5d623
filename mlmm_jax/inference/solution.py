"""One optimum with its data, and the derivatives there, each computed on first use."""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mlmm_jax.algebra import small
from mlmm_jax.arrays import Array, Rows, Structure
from mlmm_jax.inference import kenward_roger
from mlmm_jax.inference.information import inverse_root
from mlmm_jax.likelihood import scales
from mlmm_jax.likelihood.derivatives.assemble import along_each, differentiate, in_cholesky
from mlmm_jax.likelihood.deviance import eliminate, evaluate, profile, weigh_at
from mlmm_jax.likelihood.kernels.elimination import Elimination
from mlmm_jax.likelihood.point import Point, move
from mlmm_jax.likelihood.statistics import Statistics, reduce_rows
from mlmm_jax.optimize.solve import Optimum
from mlmm_jax.runtime.programs import program

statistics_of = program(reduce_rows)
to_params = program(scales.to_params)
to_point = program(scales.to_point)


@program
def _cholesky_hessian(structure: Structure, statistics: Statistics, point: Point) -> Array:
    return in_cholesky(structure, point, differentiate(structure, statistics, point))[1]


@program
def _slopes(structure: Structure, statistics: Statistics, point: Point, directions: Array) -> Any:
    def eliminated(residual: Array) -> Elimination:
        weighted = weigh_at(structure, statistics, point._replace(residual=residual))
        return eliminate(structure, statistics, weighted, point)

    here, count = eliminated(point.residual), structure.responses
    in_residual = jnp.zeros((0, *here.schur.shape))
    if structure.relative_size:
        ways = np.eye(len(point.residual))[count:]
        _, in_residual = along_each(lambda at: eliminated(at).schur, point.residual, ways)

    def at(step: Array) -> tuple[Array, scales.Covariances]:
        # To first order, a change E in the covariance lowers the Schur complement by Σ UᵀE U.
        moved = move(structure, point, step)
        change = moved.covariance - point.covariance
        schur = here.schur + jnp.tensordot(
            (moved.residual - point.residual)[count:], in_residual, 1
        )
        for span, scores in zip(structure.factors, here.scores, strict=True):
            schur -= small.inner(scores, small.left_multiply(change[span, span], scores))
        found = profile(structure, statistics, moved, here.log_determinant, schur)
        _, vcov = scales.whitened_effects(structure, statistics, moved, found)
        return vcov, scales.covariances(structure, scales.scales_of(statistics), moved)

    return along_each(at, jnp.zeros(structure.size), directions)[1]


def deviance_at(structure: Structure, statistics: Statistics, params: Array) -> Array:
    point = scales.to_point(structure, scales.scales_of(statistics), params)
    return evaluate(structure, statistics, point).value


@program
def _params_hessian(structure: Structure, statistics: Statistics, params: Array) -> Array:
    slope = jax.grad(lambda at: deviance_at(structure, statistics, at))
    hessian = along_each(slope, params, np.eye(structure.size))[1]
    return (hessian + hessian.T) / 2


class Solution:
    """Fixed effects and their covariances here are for the whitened columns."""

    def __init__(self, structure: Structure, rows: Rows, optimum: Optimum) -> None:
        self.structure, self.rows = structure, rows
        self.optimum = optimum
        self.scales = scales.Scales(rows.random_transform, optimum.weight_scale)

    @cached_property
    def statistics(self) -> Statistics:
        return statistics_of(self.structure, self.rows)

    @cached_property
    def params(self) -> np.ndarray:
        return to_params(self.structure, self.scales, self.optimum.point)

    @cached_property
    def params_hessian(self) -> np.ndarray:
        return _params_hessian(self.structure, self.statistics, self.params)

    @cached_property
    def inside(self) -> np.ndarray:
        """Which of the random covariance's eigenvalues are positive."""
        return np.diagonal(self.optimum.point.covariance) > 0

    @cached_property
    def directions(self) -> np.ndarray:
        """Independent Cholesky steps, each one standard error long, that keep the rank fixed."""
        hessian = self.optimum.hessian
        if hessian is None:
            hessian = _cholesky_hessian(self.structure, self.statistics, self.optimum.point)
        free = np.ones(self.structure.size, dtype=bool)
        free[: len(self.structure.entries[1])] = self.inside[self.structure.entries[1]]
        return inverse_root(np.where(free & free[:, None], hessian / 2, 0.0))

    @cached_property
    def slopes(self) -> tuple[np.ndarray, Any]:
        """How β's covariance and the `Covariances` change along each of the `directions`."""
        return _slopes(self.structure, self.statistics, self.optimum.point, self.directions)

    @cached_property
    def adjustment(self) -> kenward_roger.Adjustment:
        return kenward_roger.adjust(self.structure, self.statistics, self.optimum.point)
