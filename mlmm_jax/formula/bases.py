"""A formula's polynomials and splines, which keep what they learn from the fitted rows."""

from typing import Any

import numpy as np

from mlmm_jax.formula.values import Context, numbers

_MOST_BASIS_COLUMNS = 100


def basis_size(size: Any) -> int:
    if not 1 <= size <= _MOST_BASIS_COLUMNS or size != int(size):
        raise ValueError(f"its size must be a whole number from 1 to {_MOST_BASIS_COLUMNS}.")
    return int(size)


def poly(context: Context, x: Any, degree: Any = 1, raw: bool = False) -> np.ndarray:
    from formulaic.transforms import poly

    x, degree = numbers(context, x), basis_size(degree)
    if not isinstance(raw, bool):
        raise TypeError("it takes one column, a degree, and raw=TRUE or FALSE.")
    if not context.state and not raw and len(np.unique(x)) <= degree:
        raise ValueError("the degree must be less than the number of distinct values.")
    # Orthogonal polynomials are the same in any units, and their norms overflow in large ones.
    unit = 1.0 if raw else context.state.setdefault("unit", 2.0 ** np.frexp(np.ptp(x) / 4)[1])
    return np.asarray(poly(x / unit, degree, raw=raw, _state=context.state.setdefault("basis", {})))


def _knots(
    context: Context, x: np.ndarray, inner: int, knots: Any, ends: Any, order: int
) -> np.ndarray:
    if "knots" not in context.state:
        low, high = (x.min(), x.max()) if ends is None else sorted(ends)
        if knots is None:
            shares = np.linspace(0, 1, max(inner, 0) + 2)[1:-1]
            knots = np.quantile(x[(low <= x) & (x <= high)], shares)
        middle = np.sort(np.asarray(knots, dtype=float).ravel())
        if not (low < high and ((low <= middle) & (middle <= high)).all()):
            raise ValueError(
                f"its knots must lie between the boundary knots, {low:g} and {high:g}."
            )
        context.state["knots"] = np.r_[[low] * order, middle, [high] * order]
    return context.state["knots"]


def b_spline(
    context: Context,
    x: Any,
    df: Any = 1,
    knots: Any = None,
    degree: Any = 3,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    include_intercept: bool = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
) -> np.ndarray:
    from scipy.interpolate import BSpline

    x, degree, whole = numbers(context, x), basis_size(degree), int(intercept or include_intercept)
    low, high = (
        x.min() if lower_bound is None else lower_bound,
        x.max() if upper_bound is None else upper_bound,
    )
    ends = Boundary_knots or (low, high)
    placed = _knots(context, x, basis_size(df) - degree - whole, knots, ends, degree + 1)
    return BSpline(placed, np.eye(len(placed) - degree - 1)[:, 1 - whole :], degree)(x)


def natural_spline(
    context: Context,
    x: Any,
    df: Any = 1,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
) -> np.ndarray:
    from scipy.interpolate import BSpline

    x, whole = numbers(context, x), int(intercept)
    placed = _knots(context, x, basis_size(df) - 1 - whole, knots, Boundary_knots, 4)
    spline = BSpline(placed, np.eye(len(placed) - 4)[:, 1 - whole :], 3)
    # Keep the combinations with no curvature at either end, and go on straight beyond the ends.
    straight = np.linalg.qr(spline(placed[[0, -1]], nu=2).T, mode="complete").Q[:, 2:]
    inside = x.clip(placed[0], placed[-1])
    return (spline(inside) + spline(inside, nu=1) * (x - inside)[:, None]) @ straight
