"""t and F tests of linear hypotheses, with small-sample df. Leading axes are kept."""

from typing import NamedTuple

import numpy as np
from scipy import special

from mlmm_jax.inference import kenward_roger, robust

METHODS = ("satterthwaite", "kenward-roger", "normal", "cr2", "cr0")
_DEPENDENT = 1e-10


class Reference(NamedTuple):
    """What one method tests against. Each slope is for a step of one standard error."""

    method: str
    beta: np.ndarray  # (..., p)
    vcov: np.ndarray  # (..., p, p)
    tested_vcov: np.ndarray
    slopes: np.ndarray | None  # (..., k, p, p)
    sandwich: robust.Sandwich | None = None  # of one fit


class FTest(NamedTuple):
    statistic: np.ndarray
    df_num: np.ndarray
    df_den: np.ndarray
    p_value: np.ndarray


def satterthwaite(variance: np.ndarray, slopes: np.ndarray, axis: int = 0) -> np.ndarray:
    """The df of a scaled χ² with this mean, and the variance that these slopes imply."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 / ((slopes / np.expand_dims(variance, axis)) ** 2).sum(axis)


def quantile(df: np.ndarray, level: float) -> np.ndarray:
    tail = (1 + level) / 2
    return np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(df, tail))


def _variances(rows: np.ndarray, vcov: np.ndarray) -> np.ndarray:
    return (rows @ vcov * rows).sum(-1)


def t_tests(
    reference: Reference, rows: np.ndarray, level: float, offset: np.ndarray | float = 0.0
) -> dict[str, np.ndarray]:
    """Test each of the (..., m, p) rows on its own."""
    estimate = (rows @ reference.beta[..., None])[..., 0] + offset
    with np.errstate(invalid="ignore", divide="ignore"):
        error = np.sqrt(_variances(rows, reference.tested_vcov))
        statistic = estimate / error
    if reference.sandwich:
        df = np.array([robust.wishart_df(reference.sandwich, row[None]) for row in rows])
        # What one cluster alone estimates has no robust error.
        error, statistic = (np.where(np.isnan(df), np.nan, x) for x in (error, statistic))
        tail = special.stdtr(df, -np.abs(statistic))
    elif reference.slopes is None:
        df, tail = np.full(estimate.shape, np.inf), special.ndtr(-np.abs(statistic))
    else:
        slopes = _variances(rows[..., None, :, :], reference.slopes)
        df = satterthwaite(_variances(rows, reference.vcov), slopes, -2)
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


def _root(vcov: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.abs(vcov.diagonal(0, -2, -1)))[..., None]
    values, vectors = np.linalg.eigh(vcov / scale / scale.mT)
    return scale * vectors * np.sqrt(values.clip(np.finfo(float).eps))[..., None, :]


def f_test(reference: Reference, rows: np.ndarray, across_responses: bool = False) -> FTest:
    """Test that all the (..., m, p) rows give zero.

    Pooling Satterthwaite's df takes the combinations' variances as independent estimates. Across
    responses they are not, so there Kenward and Roger's scale and df are applied to his slopes.
    """
    lead, identity = reference.beta.shape[:-1], np.eye(reference.beta.shape[-1])
    finite = np.isfinite(reference.vcov + reference.tested_vcov).all((-2, -1))
    blank = np.full(lead, np.nan)
    if not rows.shape[-2] or not finite.any():
        return FTest(blank, np.full(lead, rows.shape[-2]), blank, blank)
    vcov, tested = (np.where(finite[..., None, None], x, identity) for x in reference[2:4])
    # Independent combinations of unit variance, along the eigenvectors of the rows' covariance.
    root = _root(vcov)
    spread = rows @ root
    lengths = np.hypot.reduce(spread, axis=-1, keepdims=True)
    rank = int(np.max(np.linalg.matrix_rank(spread / np.where(lengths, lengths, 1), _DEPENDENT)))
    rows = np.linalg.solve(
        root.mT, np.linalg.svd(spread, full_matrices=False).Vh[..., :rank, :].mT
    ).mT
    value = rows @ reference.beta[..., None]
    if reference.sandwich:
        freedom = robust.wishart_df(reference.sandwich, rows)
        # With too few clusters, the rows' robust covariance is singular.
        if not (freedom > rank - 1 and np.linalg.matrix_rank(rows @ tested @ rows.T) == rank):
            return FTest(blank, np.full(lead, rank), blank, blank)
    statistic = (value * np.linalg.solve(rows @ tested @ rows.mT, value)).sum((-2, -1)) / rank
    statistic, ranks = np.where(finite, statistic, np.nan), np.full(lead, rank)
    if reference.sandwich:
        df = np.array(freedom - rank + 1)
        statistic = statistic * df / freedom
        return FTest(statistic, ranks, df, special.fdtrc(rank, df, statistic))
    if reference.slopes is None:
        return FTest(
            statistic, ranks, np.full(lead, np.inf), special.chdtrc(rank, rank * statistic)
        )
    slopes = rows[..., None, :, :] @ reference.slopes @ rows.mT[..., None, :, :]
    if reference.method == "kenward-roger" or across_responses:
        scale, df = kenward_roger.scale_and_df(slopes)
        statistic = statistic * np.where(np.isnan(df), np.nan, scale)
    else:
        df = _pooled(satterthwaite(np.ones((*lead, rank)), slopes.diagonal(0, -2, -1), -2))
    return FTest(statistic, ranks, df, special.fdtrc(rank, df, statistic))


def _pooled(dfs: np.ndarray) -> np.ndarray:
    """The df at which F has the mean of the squared t statistics (Fai and Cornelius 1996)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        pooled = np.where((dfs <= 2).any(-1), 2.0, 2 + 1 / np.mean(1 / (dfs - 2), axis=-1))
    return np.where(np.isclose(dfs, dfs[..., :1], rtol=1e-6).all(-1), dfs.mean(-1), pooled)
