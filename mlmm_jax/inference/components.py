"""Standard deviations and correlations, with Wald intervals that respect their range."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from mlmm_jax.arrays import Array, namespace
from mlmm_jax.inference.solution import Solution
from mlmm_jax.likelihood.scales import Covariances

# A pair (i, j) indexes the matrix that `joined` builds: a standard deviation where i == j.
Pairs = tuple[np.ndarray, np.ndarray]


class Wald(NamedTuple):
    estimate: np.ndarray
    std_error: np.ndarray
    conf_low: np.ndarray
    conf_high: np.ndarray


def joined(covariances: Covariances, squared: Array | None = None) -> Array:
    """Γ, the σ² and the residual correlation down one diagonal; leading axes are kept."""
    random, sigma, correlation = covariances
    space = namespace(covariances)
    squared = (sigma**2 if squared is None else squared).reshape(*random.shape[:-2], 1, -1)
    blocks = [random, squared * np.eye(squared.shape[-1]), correlation]
    ends = np.cumsum([block.shape[-1] for block in blocks])
    lead = [(0, 0)] * (random.ndim - 2)
    return sum(
        space.pad(block, [*lead, *[(int(end) - block.shape[-1], int(ends[-1] - end))] * 2])
        for block, end in zip(blocks, ends, strict=True)
    )


def values(covariances: Covariances, pairs: Pairs) -> np.ndarray:
    """Each component. A correlation with a zero variance is NaN."""
    matrix, (first, second) = joined(covariances), pairs
    left, right = np.sqrt(matrix[..., first, first]), np.sqrt(matrix[..., second, second])
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(
            first == second, left, (matrix[..., first, second] / left / right).clip(-1, 1)
        )


def wald(solution: Solution, pairs: Pairs, level: float) -> Wald:
    """The delta method, on the scale of log and atanh. NaN where a component is at its limit."""
    covariances, (first, second) = solution.optimum.covariances, pairs
    slopes = solution.covariance_slopes
    matrix, change = joined(covariances), joined(slopes, 2 * covariances.sigma * slopes.sigma)
    estimate, is_deviation = values(covariances, pairs), first == second
    rank = np.full(matrix.shape[:-1], 2)
    for start, stop in solution.structure.blocks:
        rank[..., start:stop] = solution.inside[..., start:stop].sum(-1, keepdims=True)
    # In a block of rank one, every correlation is exactly ±1.
    estimate = np.where(~is_deviation & (rank[..., first] == 1), np.sign(estimate), estimate)
    at_limit = np.where(is_deviation, estimate == 0, ~(np.abs(estimate) < 1))
    with np.errstate(all="ignore"):
        left, right = (change[..., at, at] / matrix[..., at, at] / 2 for at in pairs)
        scale = np.sqrt(matrix[..., first, first]) * np.sqrt(matrix[..., second, second])
        in_correlation = change[..., first, second] / scale - estimate * (left + right)
        slope = np.where(is_deviation, estimate * left, in_correlation)
        error = np.where(at_limit, np.nan, np.hypot.reduce(slope, axis=0))
        reach = ndtri((1 + level) / 2) * np.stack([-error, error])
        low, high = np.where(
            is_deviation,
            estimate * np.exp(reach / estimate),
            np.tanh(np.arctanh(estimate) + reach / (1 - estimate**2)),
        )
    return Wald(estimate, error, low, high)
