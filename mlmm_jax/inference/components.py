"""Standard deviations and correlations, with Wald intervals that respect their range."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri

from mlmm_jax.arrays import Array, namespace
from mlmm_jax.inference.solution import Solution
from mlmm_jax.likelihood.scales import Covariances

# A pair (i, j) indexes the matrix that `joined` builds: a standard deviation where i == j.
Pairs = tuple[np.ndarray, np.ndarray]


_AT_LIMIT = 1e-9
# An interval this long, on a log scale, belongs to a parameter that has run off to its limit.
_ENDLESS = 300.0
# By kind: to the scale of the interval and back, that map's slope, and the distance from a limit.
_SCALES: dict[str, tuple[Callable[[np.ndarray], np.ndarray], ...]] = {
    "correlation": (np.arctanh, np.tanh, lambda x: 1 / (1 - x**2), lambda x: 1 - np.abs(x)),
    "range": (np.log, np.exp, np.reciprocal, np.ones_like),
    "nugget": (logit, expit, lambda x: 1 / (x * (1 - x)), lambda x: x * (1 - x)),
    "coefficient": (np.positive, np.positive, np.ones_like, np.ones_like),
}


class Wald(NamedTuple):
    estimate: np.ndarray
    std_error: np.ndarray
    conf_low: np.ndarray
    conf_high: np.ndarray


def joined(covariances: Covariances, squared: Array | None = None) -> Array:
    """Γ, the σ² and the residual correlation down one diagonal; leading axes are kept."""
    random, sigma, correlation, _ = covariances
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


def further_wald(solution: Solution, kinds: np.ndarray, level: float) -> Wald:
    """The same for the series' parameters and log σ's coefficients, each of a kind in `_SCALES`."""
    estimate = solution.optimum.covariances.further
    error = np.hypot.reduce(solution.covariance_slopes.further, axis=0)
    low, high = np.full((2, *estimate.shape), np.nan)
    for kind, (forward, back, slope, room) in _SCALES.items():
        with np.errstate(all="ignore"):
            value, own = estimate[..., kinds == kind], error[..., kinds == kind]
            reach = ndtri((1 + level) / 2) * own * slope(value)
            inside = (
                (own > 0)
                & (room(value) > _AT_LIMIT)
                & ((reach < _ENDLESS) | (kind == "coefficient"))
            )
            error[..., kinds == kind] = np.where(inside, own, np.nan)
            low[..., kinds == kind] = np.where(inside, back(forward(value) - reach), np.nan)
            high[..., kinds == kind] = np.where(inside, back(forward(value) + reach), np.nan)
    return Wald(estimate, error, low, high)
