"""The variance of predictions, given the data, and how it changes with V's parameters."""

from typing import NamedTuple

import numpy as np

from mlmm_jax._waiting import waiting
from mlmm_jax.algebra import indexed
from mlmm_jax.inference import effects
from mlmm_jax.inference.kenward_roger import Adjustment
from mlmm_jax.inference.marginal import Marginal
from mlmm_jax.inference.residuals import Residuals

# Central differences over this many standard errors are right to about 1e-6 of a correction.
_STEP = 2e-3


class Targets(NamedTuple):
    """The m rows to predict, which are the marginal's last."""

    columns: np.ndarray  # (Q + p, m) whitened; Z is zero for groups that are not conditioned on
    unknown: np.ndarray  # (Q, m) Z for the groups whose whole variance counts
    spread: np.ndarray  # (m, d) each σ over that at the mean weight
    fresh: bool  # whether a new value is predicted, with its own residual


def carried(marginal: Marginal, targets: Targets, values: np.ndarray) -> np.ndarray:
    """The targets' rows of values that R has carried over from their series."""
    found = values[marginal.count - len(targets.spread) :]
    return np.where(found == 0, 0.0, found * targets.spread[..., None])


def _residual_variance(
    noise: Residuals, targets: Targets, steps: list[np.ndarray]
) -> list[np.ndarray]:
    """The variance of each target's residual given its series, and its two derivatives by step.

    With u = e - R⁻¹R e for the target's indicator e, they are uᵀRu, uᵀ∂R u and -2 uᵀ∂R R⁻¹∂R u.
    """
    last, count = (
        np.arange(noise.count - len(targets.spread), noise.count),
        noise.structure.responses,
    )
    if not targets.fresh or not noise.structure.serial:
        here = targets.fresh * noise.deviations[last] ** 2
        slopes = np.array([2 * here * noise.growth(step)[last] for step in steps])
        return [here, slopes, np.zeros_like(slopes)]
    # Targets in different series do not meet, so they share a column.
    series = noise.facts.series
    order = np.argsort(series[last], kind="stable")
    turn = np.empty_like(order)
    turn[order] = np.arange(len(last)) - np.searchsorted(series[last][order], series[last][order])
    columns = turn[:, None] * count + np.arange(count)
    error = np.zeros((noise.count, count, columns.max() + 1))
    error[last[:, None], range(count), columns] = 1
    error -= noise.solve(noise.times(error))
    adder = indexed.adder(series, series.max() + 1)

    def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return (adder @ (left * right).sum(1))[series[last, None], columns]

    pushed = (noise.slope_times(step, error) for step in steps)
    both = np.array([(inner(error, x), -2 * inner(x, noise.solve(x))) for x in pushed])
    return [inner(error, noise.times(error)), both[:, 0], both[:, 1]]


def prediction_variance(
    marginal: Marginal, vcov: np.ndarray, targets: Targets, adjustment: Adjustment
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each prediction's (m, d) error variance, and its first two derivatives along each step.

    With K the effects' conditional covariance and J the modes of X, it is
    zᵀKz + (x - Jᵀz)ᵀΦ(x - Jᵀz), plus that of unknown effects and of the residual.
    """
    structure, noise, point = marginal.structure, marginal.noise, marginal.point
    size, count = structure.random_size, len(targets.spread)
    own = np.equal.outer(range(structure.responses), structure.owner[: len(targets.columns)])
    z, x = np.split(targets.columns.T[:, None] * own, [size], axis=-1)
    loadings = np.concatenate([z @ point.basis, x], axis=-1)
    unknown = targets.unknown.T[:, None] * own[:, :size] @ point.basis
    subgroup = marginal.subgroup[marginal.count - count :]
    weighted = np.concatenate([marginal.weighted_random, noise.solve(marginal.fixed)], axis=-1)
    sums, conditioned = marginal.sums(weighted), z.any() or structure.serial
    if structure.serial:
        loadings -= carried(marginal, targets, noise.times(weighted))

    def variance(
        covariance: np.ndarray, sums: np.ndarray, loadings: np.ndarray, vcov: np.ndarray
    ) -> np.ndarray:
        (z, lever), found = np.split(loadings, [size], -1), (unknown @ covariance * unknown).sum(-1)
        if conditioned and size:
            given = effects.eliminate(structure, marginal.rows.layout, sums[..., :size], covariance)
            lever = lever - z @ covariance @ given.scores(sums[..., size:])[subgroup]
            found += (z @ given.covariance()[subgroup] * z).sum(-1)
        return found + (lever @ marginal.relative(vcov) * lever).sum(-1)

    here, slopes, bends = variance(point.covariance, sums, loadings, vcov), [], []
    steps = list(map(marginal.split, adjustment.directions))
    with waiting("widening the limits for the error in the variances"):
        for (random, residual), slope, bend in zip(steps, *adjustment[1:], strict=True):
            # Each argument of `variance`, to second order in the step.
            paths = [[point.covariance, random], [sums], [loadings], [vcov, slope, bend / 2]]
            if conditioned:
                once = noise.solve(pushed := noise.slope_times(residual, weighted))
                twice = noise.solve(again := noise.slope_times(residual, once))
                paths[1] += [-marginal.sums(once), marginal.sums(twice)]
                if structure.serial:
                    changes = noise.times(once) - pushed, again - noise.times(twice)
                    paths[2] += [carried(marginal, targets, change) for change in changes]
            up, down = (
                variance(
                    *(sum((t**n * x for n, x in enumerate(path[1:], 1)), path[0]) for path in paths)
                )
                for t in (_STEP, -_STEP)
            )
            slopes.append((up - down) / (2 * _STEP))
            bends.append((up - 2 * here + down) / _STEP**2)
    own_residual = _residual_variance(noise, targets, [residual for _, residual in steps])
    here, first, second = (
        (np.array(part) + (more * targets.spread**2 if targets.fresh else 0)) * marginal.sigma**2
        for part, more in zip((here, slopes, bends), own_residual, strict=True)
    )
    return here, first, second
