"""t and F tests of linear hypotheses, with small-sample degrees of freedom."""

from typing import NamedTuple

import numpy as np
from scipy import special

from mlmm_jax.inference import kenward_roger

METHODS = ("satterthwaite", "kenward-roger", "normal")


class Reference(NamedTuple):
    """What one method tests against. Each slope is for a step of one standard error."""

    method: str
    beta: np.ndarray
    vcov: np.ndarray
    tested_vcov: np.ndarray
    slopes: np.ndarray | None


def satterthwaite(variance: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The df of a scaled χ² with this mean, and the variance that these slopes imply."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 / ((slopes / variance) ** 2).sum(0)


def quantile(df: np.ndarray, level: float) -> np.ndarray:
    tail = (1 + level) / 2
    return np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(df, tail))


def _variances(rows: np.ndarray, vcov: np.ndarray) -> np.ndarray:
    return (rows @ vcov * rows).sum(-1)


def t_tests(reference: Reference, rows: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """Test each row on its own."""
    estimate = rows @ reference.beta
    with np.errstate(invalid="ignore"):
        error = np.sqrt(_variances(rows, reference.tested_vcov))
    statistic = estimate / error
    if reference.slopes is None:
        df, tail = np.full(len(rows), np.inf), special.ndtr(-np.abs(statistic))
    else:
        df = satterthwaite(_variances(rows, reference.vcov), _variances(rows, reference.slopes))
        tail = special.stdtr(df, -np.abs(statistic))
    reach = quantile(df, level) * error
    return {
        "estimate": estimate,
        "std_error": error,
        "df": df,
        "statistic": statistic,
        "p_value": 2 * tail,
        "conf_low": estimate - reach,
        "conf_high": estimate + reach,
    }


def f_test(reference: Reference, rows: np.ndarray) -> tuple[float, int, float, float]:
    """Test that all the rows give zero: F, its two degrees of freedom, and the p-value."""
    if not len(rows) or not np.isfinite(reference.vcov).all():
        return np.nan, len(rows), np.nan, np.nan
    # Independent combinations of unit variance, along the eigenvectors of the rows' covariance.
    scale = np.sqrt(np.diagonal(reference.vcov))
    root = np.linalg.cholesky(reference.vcov / scale / scale[:, None]) * scale[:, None]
    spread = rows @ root
    rank = int(np.linalg.matrix_rank(spread / np.hypot.reduce(spread, axis=1)[:, None], 1e-10))
    rows = np.linalg.solve(root.T, np.linalg.svd(spread, full_matrices=False).Vh[:rank].T).T
    value = rows @ reference.beta
    statistic = value @ np.linalg.solve(rows @ reference.tested_vcov @ rows.T, value) / rank
    if reference.slopes is None:
        return statistic, rank, np.inf, special.chdtrc(rank, rank * statistic)
    slopes = rows @ reference.slopes @ rows.T
    if reference.method == "kenward-roger":
        scale, df = kenward_roger.scale_and_df(slopes)
        statistic *= scale
    else:
        df = _pooled(satterthwaite(np.ones(rank), np.diagonal(slopes, axis1=1, axis2=2)))
    return statistic, rank, df, special.fdtrc(rank, df, statistic)


def _pooled(dfs: np.ndarray) -> float:
    """The df at which F has the mean of the squared t statistics (Fai and Cornelius 1996)."""
    if np.allclose(dfs, dfs[0], rtol=1e-6):
        return float(dfs.mean())
    if (dfs <= 2).any():
        return 2.0
    return float(2 + 1 / np.mean(1 / (dfs - 2)))
