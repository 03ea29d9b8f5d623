"""Every function and operator that a formula may use. docs/formulas.md lists them for users."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from mlmm_jax._errors import ModelError, listing
from mlmm_jax.data import text
from mlmm_jax.data.table import Column, Table, match_levels, sort_levels

_MOST_BASIS_COLUMNS = 100


class Context(NamedTuple):
    """What a call may see: the table, for messages, and what it learned on the fitted rows."""

    table: Table
    state: dict[str, Any]


class Contrast(NamedTuple):
    kind: str = "treatment"
    base: Any = None


@dataclass(frozen=True)
class Factor:
    """A column that the user declared to be labels."""

    column: Column
    contrast: Contrast


def numbers(context: Context, value: Any) -> np.ndarray:
    """A value as floats, so that `^` and `/` never meet integers."""
    if isinstance(value, Column):
        if value.kind not in ("number", "logical"):
            raise ModelError(text.not_numbers(value, context.table))
        return value.numbers()
    if not isinstance(value, np.ndarray | np.generic | float | bool):
        raise TypeError("it is given labels or a list where numbers are needed.")
    return np.asarray(value, dtype=float)


def labels(value: Any) -> Column:
    """A value as coded labels."""
    if isinstance(value, Factor):
        return value.column
    if isinstance(value, Column):
        return value.labels()
    if not isinstance(value, np.ndarray) or value.ndim != 1:
        raise TypeError("labels must come from one column.")
    if value.dtype.kind == "f":
        return Column("", "number", value).labels()
    levels, codes = np.unique(value, return_inverse=True)
    return Column("", "factor", codes, levels.astype(object))


def _elementwise(function: Any, count: int = 1) -> Callable[..., Any]:
    def call(context: Context, *values: Any) -> Any:
        if len(values) != count:
            raise TypeError(f"it takes {count} argument(s), not {len(values)}.")
        arrays = [numbers(context, value) for value in values]
        if count > 1 and any(array.ndim > 1 for array in arrays):
            raise TypeError("arithmetic needs single columns.")
        return function(*arrays)

    return call


def _folded(function: Any) -> Callable[..., Any]:
    return lambda context, *values: reduce(function, [numbers(context, x) for x in values])


def _summary(function: Any) -> Callable[..., Any]:
    def call(context: Context, x: Any, na_rm: bool = True) -> Any:
        if "value" not in context.state:
            context.state["value"] = function(numbers(context, x))
        return context.state["value"]

    return call


def _log(context: Context, x: Any, base: Any = np.e) -> np.ndarray:
    return np.log(numbers(context, x)) / np.log(numbers(context, base))


def _round(context: Context, x: Any, digits: float = 0) -> np.ndarray:
    return np.round(numbers(context, x), int(digits))


def _is_among(context: Context, value: Any, choices: Any) -> np.ndarray:
    codes, levels = labels(value).coded()
    wanted = np.array(choices if isinstance(choices, list) else [choices], dtype=object)
    return (match_levels(wanted, levels) >= 0)[codes]


def _equals(context: Context, left: Any, right: Any) -> np.ndarray:
    if isinstance(left, str):
        left, right = right, left
    is_labels = isinstance(left, Factor) or getattr(left, "kind", "") in ("factor", "text")
    if isinstance(right, str) or (is_labels and isinstance(right, float)):
        return _is_among(context, left, right)
    return numbers(context, left) == numbers(context, right)


def _if_else(context: Context, test: Any, yes: Any, no: Any) -> np.ndarray:
    if not (isinstance(yes, str) and isinstance(no, str)):
        yes, no = numbers(context, yes), numbers(context, no)
    return np.where(numbers(context, test) != 0, yes, no)


def _as_numeric(context: Context, x: Any) -> np.ndarray:
    if isinstance(x, Column) and x.kind in ("text", "factor"):
        try:
            return x.labels().numbers()
        except (TypeError, ValueError):
            raise ModelError(text.not_numbers(x, context.table)) from None
    return numbers(context, x)


def _scale(context: Context, x: Any, center: Any = True, scale: Any = True) -> np.ndarray:
    x, state = numbers(context, x), context.state
    if not state:
        state["center"] = x.mean(axis=0) if center is True else float(center)
        spread = np.sqrt(((x - state["center"]) ** 2).sum(axis=0) / (len(x) - 1))
        state["scale"] = spread if scale is True else 1.0 if scale is False else float(scale)
    return (x - state["center"]) / state["scale"]


def _basis_size(size: Any) -> int:
    if not 1 <= size <= _MOST_BASIS_COLUMNS or size != int(size):
        raise ValueError(f"its size must be a whole number from 1 to {_MOST_BASIS_COLUMNS}.")
    return int(size)


def _poly(context: Context, x: Any, degree: Any = 1, raw: bool = False) -> np.ndarray:
    from formulaic.transforms import poly

    x, degree = numbers(context, x), _basis_size(degree)
    if not isinstance(raw, bool):
        raise TypeError("it takes one column, a degree, and raw=TRUE or FALSE.")
    if not context.state and not raw and len(np.unique(x)) <= degree:
        raise ValueError("the degree must be less than the number of distinct values.")
    return np.asarray(poly(x, degree, raw=raw, _state=context.state))


def _knots(context: Context, x: np.ndarray, inner: int, knots: Any, order: int) -> np.ndarray:
    if "knots" not in context.state:
        if knots is None:
            knots = np.quantile(x, np.linspace(0, 1, max(inner, 0) + 2)[1:-1])
        middle = np.sort(np.asarray(knots, dtype=float).ravel())
        context.state["knots"] = np.r_[[x.min()] * order, middle, [x.max()] * order]
    return context.state["knots"]


def _b_spline(
    context: Context, x: Any, df: Any = 1, knots: Any = None, degree: Any = 3
) -> np.ndarray:
    from scipy.interpolate import BSpline

    x, degree = numbers(context, x), _basis_size(degree)
    placed = _knots(context, x, _basis_size(df) - degree, knots, degree + 1)
    return BSpline(placed, np.eye(len(placed) - degree - 1)[:, 1:], degree)(x)


def _natural_spline(context: Context, x: Any, df: Any = 1, knots: Any = None) -> np.ndarray:
    from scipy.interpolate import BSpline

    x = numbers(context, x)
    placed = _knots(context, x, _basis_size(df) - 1, knots, 4)
    spline = BSpline(placed, np.eye(len(placed) - 4)[:, 1:], 3)
    # Keep the combinations with no curvature at either end, and go on straight beyond the ends.
    straight = np.linalg.qr(spline(placed[[0, -1]], nu=2).T, mode="complete").Q[:, 2:]
    inside = x.clip(placed[0], placed[-1])
    return (spline(inside) + spline(inside, nu=1) * (x - inside)[:, None]) @ straight


def _factor(context: Context, x: Any, contrasts: Any = None, levels: Any = None) -> Factor:
    column = labels(x)
    if isinstance(contrasts, list):
        contrasts, levels = None, contrasts
    if contrasts is not None and not isinstance(contrasts, Contrast):
        raise TypeError("contrasts are written as contr.sum or contr.treatment('b').")
    if levels is not None:
        codes, found = column.coded()
        places = match_levels(np.array(levels, dtype=object), found)
        if (places < 0).any():
            raise ValueError(f"levels= leaves out {listing(found[places < 0])}.")
        order = np.argsort(places)
        column = replace(column, values=np.argsort(order)[codes], levels=found[order])
    return Factor(column, contrasts or Contrast())


def _relevel(context: Context, x: Any, ref: Any) -> Factor:
    return Factor(labels(x), Contrast("treatment", ref))


def _interaction(context: Context, *parts: Any) -> Factor:
    coded = [labels(part).coded() for part in parts]
    combinations, codes = np.unique([each for each, _ in coded], axis=1, return_inverse=True)
    names = [
        ".".join(str(levels[at]) for (_, levels), at in zip(coded, combination, strict=True))
        for combination in combinations.T
    ]
    if len(set(names)) < len(names):
        raise ValueError("two combinations have the same name. Write a:b instead.")
    column = Column("", "factor", codes.ravel(), np.array(names, dtype=object))
    return Factor(sort_levels(column), Contrast())


_UNARY = "log2 log10 log1p exp exp2 expm1 sqrt cbrt abs sign floor ceil square sin cos tan tanh"
_OPERATORS = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mult": np.multiply,
    "Div": np.divide,
    "Pow": np.power,
    "Mod": np.mod,
    "FloorDiv": np.floor_divide,
    "Lt": np.less,
    "LtE": np.less_equal,
    "Gt": np.greater,
    "GtE": np.greater_equal,
}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "log": _log,
    "I": lambda context, x: x,
    "scale": _scale,
    "poly": _poly,
    "factor": _factor,
    **{name: _elementwise(getattr(np, name)) for name in _UNARY.split()},
    **dict.fromkeys(("asin", "arcsin"), _elementwise(np.arcsin)),
    **dict.fromkeys(("asinh", "arcsinh"), _elementwise(np.arcsinh)),
    **dict.fromkeys(("atan", "arctan"), _elementwise(np.arctan)),
    **dict.fromkeys(("logit", "qlogis"), _elementwise(lambda x: np.log(x) - np.log1p(-x))),
    **dict.fromkeys(("pmin", "minimum"), _folded(np.minimum)),
    **dict.fromkeys(("pmax", "maximum"), _folded(np.maximum)),
    **dict.fromkeys(("ifelse", "where"), _if_else),
    **dict.fromkeys(("C", "as.factor", "ordered"), _factor),
    **{name: _summary(getattr(np, name)) for name in ("mean", "median", "min", "max")},
    "sd": _summary(partial(np.std, ddof=1)),
    "ceiling": _elementwise(np.ceil),
    "exp10": _elementwise(lambda x: 10.0**x),
    "power": _elementwise(np.power, 2),
    "round": _round,
    "as.numeric": _as_numeric,
    "center": lambda context, x: _scale(context, x, scale=False),
    "bs": _b_spline,
    "ns": _natural_spline,
    "relevel": _relevel,
    "interaction": _interaction,
    "c": lambda context, *items: list(items),
    "contr.treatment": lambda context, base=None: Contrast("treatment", base),
    "contr.sum": lambda context: Contrast("sum"),
    "contr.helmert": lambda context: Contrast("helmert"),
    "contr.diff": lambda context: Contrast("diff"),
    "contr.poly": lambda context: Contrast("poly"),
    **{f"<{name}>": _elementwise(function, 2) for name, function in _OPERATORS.items()},
    "<USub>": _elementwise(np.negative),
    "<UAdd>": _elementwise(np.positive),
    "<Not>": _elementwise(np.logical_not),
    "<And>": _folded(np.logical_and),
    "<Or>": _folded(np.logical_or),
    "<Eq>": _equals,
    "<NotEq>": lambda context, left, right: ~_equals(context, left, right),
    "<In>": _is_among,
}
