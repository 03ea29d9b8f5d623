"""Profile likelihood limits.

A quadratic penalty pulls one quantity towards a target. Wherever the penalised optimum lands, it
is the best point with that value of the quantity, so it lies exactly on the profile. The penalty
goes through the same Newton loop as a fit, and so limits at 0 and ±1 need no special coordinates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from mlmm_jax.arrays import Array, Structure
from mlmm_jax.inference.components import joined
from mlmm_jax.inference.solution import Solution
from mlmm_jax.likelihood import scales
from mlmm_jax.likelihood.derivatives.assemble import Derivatives, differentiate
from mlmm_jax.likelihood.point import Point, shift
from mlmm_jax.likelihood.statistics import Statistics
from mlmm_jax.optimize import newton, status
from mlmm_jax.optimize.solve import MAX_ITERATIONS
from mlmm_jax.runtime.programs import program

# A fixed effect is held by an extra observation this many times as precise as the data.
_PINNED = 1e6
# The penalty's width, in standard errors and at most; it must outweigh a concave profile.
_WIDTH = 0.3
_WIDEST = 0.05
_AT_LIMIT = 1e-7
_MOST_DOUBLINGS = 40
_FARTHEST_LOG = 12.0


class Penalty(NamedTuple):
    first: Any
    second: Any
    knee: Any  # a variance is pulled linearly under this, and on the log scale over it
    target: Any
    stiffness: Any


class _Failure(Exception):
    pass


def _quantity(
    structure: Structure, statistics: Statistics, point: Point, penalty: Penalty
) -> Array:
    matrix = joined(scales.covariances(structure, scales.scales_of(statistics), point))
    first, second = penalty.first, penalty.second
    product = jnp.where(first == second, 1.0, matrix[first, first] * matrix[second, second])
    deviation = jnp.arcsinh(matrix[first, first] / penalty.knee) / 2
    return jnp.where(first == second, deviation, matrix[first, second] / jnp.sqrt(product))


@program
def _penalised(structure: Structure, statistics: Statistics, start: Point, penalty: Penalty) -> Any:
    def cost(step: Array, point: Point) -> Array:
        value = _quantity(structure, statistics, shift(structure, point, step), penalty)
        return penalty.stiffness * (value - penalty.target) ** 2

    def objective(point: Point) -> Derivatives:
        found = differentiate(structure, statistics, point, exact=False)
        at = jnp.zeros(structure.size)
        (value, gradient), linear = jax.linearize(lambda x: jax.value_and_grad(cost)(x, point), at)
        hessian = jax.vmap(linear)(np.eye(structure.size))[1]
        total = found.profile._replace(value=found.profile.value + value)
        return Derivatives(total, found.gradient + gradient, found.hessian + hessian)

    limit = 5 * MAX_ITERATIONS["newton"]
    state = newton.minimize(structure, statistics, objective, start, np.False_, limit)
    value = _quantity(structure, statistics, state.point, penalty)
    deviance = state.found.profile.value - penalty.stiffness * (value - penalty.target) ** 2
    return state.point, deviance, value, state.status


def _limit(
    solution: Solution,
    level: float,
    problem: Callable[[float], tuple[Statistics, Penalty]],
    reach: float,
    ends: Callable[[float], bool] = lambda value: False,
) -> tuple[float, float]:
    """Go out until the deviance has risen enough. Give the distance, and the penalised quantity."""
    from scipy.optimize import brentq

    cutoff, optimum = ndtri((1 + level) / 2), solution.optimum
    visited: dict[float, tuple[Point, float, float]] = {0.0: (optimum.point, -cutoff, np.nan)}

    def excess(distance: float) -> float:
        if distance not in visited:
            # Starting from the inside keeps to the branch that passes through the optimum.
            start = visited[max((at for at in visited if abs(at) < abs(distance)), key=abs)][0]
            statistics, penalty = problem(distance)
            point, deviance, value, code = _penalised(
                solution.structure, statistics, start, penalty
            )
            if code != status.CONVERGED or deviance < optimum.deviance - 1e-3:
                raise _Failure
            rise = np.sqrt(max(deviance - optimum.deviance, 0.0))
            visited[distance] = point, rise - cutoff, float(value)
        return visited[distance][1]

    inner, outer = 0.0, reach * cutoff / 2
    try:
        for _ in range(_MOST_DOUBLINGS):
            if excess(outer) > 0:
                found = brentq(excess, inner, outer, xtol=1e-6 * abs(reach))
                excess(found)
                return found, visited[found][2]
            if ends(visited[outer][2]):
                break
            inner, outer = outer, 1.6 * outer
    except _Failure:
        return np.nan, np.nan
    return np.sign(reach) * np.inf, np.sign(reach) * np.inf


def _penalty(first: int, second: int, knee: float, target: float, stiffness: float) -> Penalty:
    return Penalty(*np.array([first, second]), *np.array([knee, target, stiffness]))


def fixed_limits(solution: Solution, index: int, level: float) -> list[float]:
    """The limits of one of the user's fixed effects; NaN where a constrained fit fails."""
    structure, statistics, optimum = solution.structure, solution.statistics, solution.optimum
    row, response = solution.rows.fixed_transform[index], structure.fixed_owner[index]
    estimate, error = row @ optimum.beta, np.sqrt(row @ optimum.vcov @ row)
    sigma = np.exp(optimum.point.residual[response])
    pattern = np.arange(statistics.totals.shape[2]) == np.argmax(statistics.observed[response])

    def problem(distance: float) -> tuple[Statistics, Penalty]:
        values = np.zeros(structure.responses)
        values[response] = row @ (optimum.beta - statistics.least_squares) + distance
        observation = np.concatenate([row, values]) * sigma / error
        extra = _PINNED * np.outer(observation, observation)[:, :, None] * pattern
        return statistics._replace(totals=statistics.totals + extra), _penalty(0, 0, 1, 0, 0)

    return [estimate + _limit(solution, level, problem, side * error)[0] for side in (-1, 1)]


def deviation_limits(solution: Solution, place: int, error: float, level: float) -> list[float]:
    """The limits of a standard deviation with this Wald error, which may be NaN."""
    structure, covariances = solution.structure, solution.optimum.covariances
    variance, resolution = joined(covariances)[place, place], 0.0
    if place < structure.random_size:
        factor = next(at for at, span in enumerate(structure.factors) if place < span.stop)
        per_group = (
            np.count_nonzero(solution.rows.weights) / solution.rows.layout.present[factor].sum()
        )
        sigma = np.exp(solution.optimum.point.residual[structure.random_owner[place]])
        resolution = sigma**2 * (solution.rows.random_transform[place] ** 2).sum() / per_group
    knee = 0.2 * (variance + resolution)
    centre = np.arcsinh(variance / knee) / 2
    reach = float(np.fmin(np.sqrt(variance) * error / np.hypot(variance, knee), 0.5))
    stiffness = min(_WIDTH * reach, _WIDEST) ** -2

    def problem(distance: float) -> tuple[Statistics, Penalty]:
        return solution.statistics, _penalty(place, place, knee, centre + distance, stiffness)

    low = _limit(solution, level, problem, -reach, lambda value: value < _AT_LIMIT)[1]
    high = _limit(solution, level, problem, reach, lambda value: value > _FARTHEST_LOG)[1]
    return list(np.sqrt(knee * np.sinh(2 * np.array([low, high]).clip(0))))


def correlation_limits(
    solution: Solution, pair: tuple[int, int], estimate: float, error: float, level: float
) -> list[float]:
    """The limits of a correlation whose two variances are bounded away from zero."""
    reach = float(np.fmin(error, 0.3))
    stiffness = min(_WIDTH * reach, _WIDEST) ** -2

    def problem(distance: float) -> tuple[Statistics, Penalty]:
        return solution.statistics, _penalty(*pair, 1, estimate + distance, stiffness)

    low = _limit(solution, level, problem, -reach, lambda value: value < _AT_LIMIT**2 - 1)[1]
    high = _limit(solution, level, problem, reach, lambda value: value > 1 - _AT_LIMIT**2)[1]
    return list(np.clip([low, high], -1, 1))
