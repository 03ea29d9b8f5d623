"""Kenward and Roger's (1997) adjustment, to first order in V's parameters."""

from typing import NamedTuple

import numpy as np

from mlmm_jax._waiting import waiting
from mlmm_jax.inference.marginal import Marginal, inner


class Adjustment(NamedTuple):
    """Φ's derivatives along independent steps in linear coordinates, each one standard error."""

    directions: np.ndarray  # (..., k, k)
    slopes: np.ndarray  # (..., k, p, p)
    bends: np.ndarray  # (..., k, p, p); the adjusted covariance is Φ less their sum


def adjust(marginal: Marginal, vcov: np.ndarray, directions: np.ndarray) -> Adjustment:
    """With v = ∂V V⁻¹X and P = XᵀV⁻¹v: ∂Φ = ΦPΦ, and ∂²Φ = -2Φ(vᵀV⁻¹v - PΦP)Φ."""
    vcov, fixed = marginal.relative(vcov), marginal.solved_fixed
    slopes, bends = [], []
    with waiting("adjusting the standard errors, after Kenward and Roger"):
        for step in np.moveaxis(directions, -2, 0):
            pushed = marginal.slope_times(step, fixed)
            fall = inner(fixed.values, pushed)
            second = inner(pushed, marginal.solve(pushed).values) - fall @ vcov @ fall
            slopes.append(marginal.absolute(vcov @ fall @ vcov))
            bends.append(marginal.absolute(-2 * vcov @ second @ vcov))
    return Adjustment(directions, np.stack(slopes, -3), np.stack(bends, -3))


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
