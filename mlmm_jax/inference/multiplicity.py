"""p-values and limits that hold over a family of t tests, and false discovery rates."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from mlmm_jax.inference.hypothesis import quantile

ADJUSTMENTS = ("tukey", "dunnett", "holm", "bonferroni", "none")

# The largest of a family's normal statistics has its tail tabulated at these values.
_VALUES = np.linspace(0, 14, 1401)
_SCALES, _HALVINGS, _LOG2_DIRECTIONS, _BINS = 241, 30, 16, 300


@lru_cache(maxsize=64)
def _range_tail(means: int) -> np.ndarray:
    """P(range of normal means > √2 w). SciPy's studentized range takes seconds for each table."""
    z, width = np.linspace(-9, 19, 561), np.sqrt(2) * _VALUES[:, None]
    below = special.ndtr(z)
    with np.errstate(divide="ignore"):
        outside = -np.expm1((means - 1) * np.log1p(-special.ndtr(z - width) / below))
    return (
        outside
        @ (means * np.exp(-z * z / 2) * below ** (means - 1))
        * (z[1] - z[0])
        / np.sqrt(2 * np.pi)
    )


def _maximum_tail(correlation: np.ndarray) -> np.ndarray:
    """P(max |z| > w): exact along each direction, and averaged over evenly spread directions."""
    from scipy.stats import qmc

    values, vectors = np.linalg.eigh(correlation)
    root = (vectors * np.sqrt(values.clip(0)))[:, values > 1e-10][:, ::-1]
    rank = root.shape[1]
    points = qmc.Sobol(rank, seed=0).random_base2(_LOG2_DIRECTIONS)
    ways = np.array_split(special.ndtri(points.clip(1e-12, 1 - 1e-12)), 32)
    reach = np.concatenate(
        [np.abs(x @ root.T).max(1) / np.hypot.reduce(x, axis=1, initial=0) for x in ways]
    )
    bins = (reach * _BINS).astype(int)
    counts = np.bincount(bins)
    centres = np.bincount(bins, reach)[counts > 0] / counts[counts > 0]
    return special.chdtrc(rank, (_VALUES[:, None] / centres) ** 2) @ counts[counts > 0] / len(reach)


def _studentized(tail: np.ndarray, df: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The tail of that statistic over an independent scale with each of these df."""
    from scipy.interpolate import CubicSpline

    df = np.minimum(df, 1e12)[:, None]
    spread = 9 / np.sqrt(2 * df)
    logs = spread.clip(max=3) - (spread.clip(max=3) + spread + 25 / df) * np.linspace(0, 1, _SCALES)
    weights = np.exp(df * (logs - np.expm1(2 * logs) / 2))
    spline = CubicSpline(_VALUES, np.log(tail.clip(1e-300)))

    def at(t: np.ndarray) -> np.ndarray:
        values = t[:, None] * np.exp(logs)
        found = np.where(values < _VALUES[-1], np.exp(spline(values.clip(max=_VALUES[-1]))), 0.0)
        return (weights * found).sum(1) / weights.sum(1)

    return at


def adjust(
    method: str,
    tests: dict[str, np.ndarray],
    level: float,
    means: int,
    covariance: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """For one family of t tests: the p-values, and the limits' distance in standard errors.

    The family compares this many `means`. `covariance` gives that of the chosen tests.
    """
    found, reach = tests["p_value"].copy(), quantile(tests["df"], level)
    own = np.flatnonzero(~np.isnan(found))
    plain, df = found[own], tests["df"][own]
    count = means * (means - 1) // 2 if method == "tukey" else len(own)
    if method == "none" or count < 2 or not len(own):
        return found, reach
    low, high = reach[own], quantile(df, 1 - (1 - level) / count)
    found[own] = np.minimum(count * plain, 1)
    if method == "holm":
        order = np.argsort(plain)
        found[own[order]] = np.maximum.accumulate(plain[order] * (count - np.arange(count))).clip(
            max=1
        )
    elif method != "bonferroni":
        if method == "tukey":
            tail = _studentized(_range_tail(means), df)
        else:
            scale = np.sqrt((matrix := covariance(own)).diagonal())
            tail = _studentized(_maximum_tail(matrix / scale / scale[:, None]), df)
        # Far in the tail the tables run out, and Bonferroni's bound is close.
        exact = tail(np.abs(tests["statistic"][own])).clip(plain, found[own])
        found[own] = np.where(plain < 1e-9, found[own], exact)
        for _ in range(_HALVINGS):
            beyond = tail(middle := (low + high) / 2) < 1 - level
            low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
    reach[own] = high
    return found, reach


def q_values(p_values: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's, down each column. NaN is left out."""
    order = np.argsort(p_values, axis=0)
    ranks = np.arange(1, len(p_values) + 1)[:, None]
    scaled = np.take_along_axis(p_values, order, 0) * (~np.isnan(p_values)).sum(0) / ranks
    found = np.empty_like(p_values)
    np.put_along_axis(found, order, np.fmin.accumulate(scaled[::-1])[::-1], 0)
    return found
