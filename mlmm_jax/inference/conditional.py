"""The variance of predictions, given the data, and how it changes with V's parameters."""

from typing import NamedTuple

import numpy as np

from mlmm_jax._waiting import waiting
from mlmm_jax.inference import effects
from mlmm_jax.inference.kenward_roger import Adjustment
from mlmm_jax.inference.marginal import Marginal

# Central differences over this many standard errors are right to about 1e-6 of a correction.
_STEP = 2e-3


class Targets(NamedTuple):
    """The m rows to predict, which are the marginal's last."""

    columns: np.ndarray  # (Q + p, m) whitened; Z is zero for groups that are not conditioned on
    unknown: np.ndarray  # (Q, m) Z for the groups whose whole variance counts
    noise: np.ndarray  # (m, d) the residual variance in units of that at the mean weight, or zero


def prediction_variance(
    marginal: Marginal, vcov: np.ndarray, targets: Targets, adjustment: Adjustment
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each prediction's (m, d) error variance, and its first two derivatives along each step.

    With K the effects' conditional covariance and J the modes of X, it is
    zᵀKz + (x - Jᵀz)ᵀΦ(x - Jᵀz), plus that of unknown effects and of the residual.
    """
    structure, noise, point = marginal.structure, marginal.noise, marginal.point
    size, last = structure.random_size, slice(marginal.count - len(targets.noise), marginal.count)
    own = np.equal.outer(range(structure.responses), structure.owner[: len(targets.columns)])
    z, x = np.split(targets.columns.T[:, None] * own, [size], axis=-1)
    z, unknown = z @ point.basis, targets.unknown.T[:, None] * own[:, :size] @ point.basis
    subgroup, fresh = marginal.subgroup[last], targets.noise * noise.deviations[last] ** 2
    weighted = np.concatenate([marginal.weighted_random, noise.solve(marginal.fixed)], axis=-1)
    sums, conditioned = marginal.sums(weighted), z.any()

    def variance(covariance: np.ndarray, sums: np.ndarray, vcov: np.ndarray) -> np.ndarray:
        found, lever = (unknown @ covariance * unknown).sum(-1), x
        if conditioned:
            given = effects.eliminate(structure, marginal.rows.layout, sums[..., :size], covariance)
            lever = x - z @ covariance @ given.scores(sums[..., size:])[subgroup]
            found += (z @ given.covariance()[subgroup] * z).sum(-1)
        return found + (lever @ marginal.relative(vcov) * lever).sum(-1)

    here, slopes, bends = variance(point.covariance, sums, vcov), [], []
    with waiting("widening the limits for the error in the variances"):
        for step, slope, bend in zip(*adjustment, strict=True):
            random, residual = marginal.split(step)
            first = second = np.zeros(())
            if conditioned:
                # (R + t ∂R)⁻¹, to second order in t.
                once = noise.solve(noise.slope_times(residual, weighted))
                twice = noise.solve(noise.slope_times(residual, once))
                first, second = -marginal.sums(once), marginal.sums(twice)
            up, down = (
                variance(
                    point.covariance + t * random,
                    sums + t * first + t * t * second,
                    vcov + t * slope + t * t / 2 * bend,
                )
                for t in (_STEP, -_STEP)
            )
            slopes.append((up - down) / (2 * _STEP) + 2 * fresh * noise.growth(residual)[last])
            bends.append((up - 2 * here + down) / _STEP**2)
    squares = marginal.sigma**2
    return (here + fresh) * squares, np.array(slopes) * squares, np.array(bends) * squares
