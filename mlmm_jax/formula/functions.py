"""Every function and operator that a formula may use. docs/formulas.md lists them for users."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from inspect import signature
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mlmm_jax._errors import ModelError, listing
from mlmm_jax.data import text
from mlmm_jax.data.table import Column, Table, match_levels, sort_levels

_MOST_BASIS_COLUMNS = 100
_MOST_IN_SEQUENCE = 1000


class Context(NamedTuple):
    """What a call may see: the table, for messages, and what it learned on the fitted rows."""

    table: Table
    state: dict[str, Any]


class Contrast(NamedTuple):
    kind: str = "treatment"
    base: Any = None
    first: int = 1  # what the first level's position is called: 1 in R, and 0 in patsy


@dataclass(frozen=True)
class Factor:
    """A column that the user declared to be labels."""

    column: Column
    contrast: Contrast
    declared: np.ndarray | None = None  # the levels that were listed, used or not


def numbers(context: Context, value: Any) -> np.ndarray:
    """A value as floats, so that `^` and `/` never meet integers."""
    if isinstance(value, Column):
        if value.kind not in ("number", "logical") and value.codes is None:
            raise ModelError(text.not_numbers(value, context.table))
        return value.numbers()
    if not isinstance(value, np.ndarray | np.generic | float | bool):
        raise TypeError("it is given labels or a list where numbers are needed.")
    return np.asarray(value, dtype=float)


def as_labels(value: Any) -> Column:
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
    codes, levels = as_labels(value).coded()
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


def _listed(value: Any) -> list[Any]:
    return (
        np.ravel(value).tolist()
        if isinstance(value, np.ndarray)
        else value
        if isinstance(value, list)
        else [value]
    )


def _sequence(
    context: Context, first: float, to: float, by: Any = None, length_out: Any = None
) -> list[float]:
    step = by or (1.0 if to >= first else -1.0)
    count = length_out or np.floor((to - first) / step + 1e-10) + 1
    if not 1 <= count <= _MOST_IN_SEQUENCE:
        raise ValueError(f"a sequence must have from 1 to {_MOST_IN_SEQUENCE:,} values.")
    return np.linspace(first, to if length_out else first + (count - 1) * step, int(count)).tolist()


def _quantile(
    context: Context, x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = True
) -> Any:
    if "value" not in context.state:
        context.state["value"] = np.quantile(numbers(context, x), probs).tolist()
    return context.state["value"]


def _cut(
    context: Context,
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
) -> Factor:
    x = numbers(context, x)
    if "edges" not in context.state:
        edges = np.sort(np.array(_listed(breaks), dtype=float))
        if len(edges) == 1:
            edges = np.linspace(x.min(), x.max(), _basis_size(edges[0]) + 1)
            edges[[0, -1]] += np.ptp(x) / 1000 * np.array([-1, 1])
        context.state["edges"] = edges
    edges = context.state["edges"]
    codes = np.searchsorted(edges, x, "left" if right else "right") - 1
    if include_lowest:
        codes[x == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    if (outside := (codes < 0) | (codes > len(edges) - 2)).any():
        raise ValueError(
            f"{listing(np.unique(x[outside]))} lies outside the breaks. Widen them, or set "
            "include.lowest = TRUE."
        )
    spelled = (f"({a:g},{b:g}]" if right else f"[{a:g},{b:g})" for a, b in pairwise(edges))
    names = list(spelled) if labels is None else _listed(labels)
    if len(set(names)) != len(edges) - 1:
        raise ValueError("it needs distinct breaks, and one label for each interval.")
    return Factor(Column("", "factor", codes, np.array(names, dtype=object)).labels(), Contrast())


def _as_numeric(context: Context, x: Any) -> np.ndarray:
    x = x.column if isinstance(x, Factor) else x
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


def _standardize(
    context: Context, x: Any, center: bool = True, rescale: bool = True, ddof: float = 0
) -> np.ndarray:
    spread = context.state.setdefault("spread", numbers(context, x).std(ddof=ddof))
    inner = context._replace(state=context.state.setdefault("scale", {}))
    return _scale(inner, x, center, spread if rescale else False)


def _items(item: Any) -> list[Any]:
    if isinstance(item, np.ndarray | np.generic) and not item.ndim:
        return [item.item()]
    return item if isinstance(item, list) else [item]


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


def _b_spline(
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

    x, degree, whole = numbers(context, x), _basis_size(degree), int(intercept or include_intercept)
    low, high = (
        x.min() if lower_bound is None else lower_bound,
        x.max() if upper_bound is None else upper_bound,
    )
    ends = Boundary_knots or (low, high)
    placed = _knots(context, x, _basis_size(df) - degree - whole, knots, ends, degree + 1)
    return BSpline(placed, np.eye(len(placed) - degree - 1)[:, 1 - whole :], degree)(x)


def _natural_spline(
    context: Context,
    x: Any,
    df: Any = 1,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
) -> np.ndarray:
    from scipy.interpolate import BSpline

    x, whole = numbers(context, x), int(intercept)
    placed = _knots(context, x, _basis_size(df) - 1 - whole, knots, Boundary_knots, 4)
    spline = BSpline(placed, np.eye(len(placed) - 4)[:, 1 - whole :], 3)
    # Keep the combinations with no curvature at either end, and go on straight beyond the ends.
    straight = np.linalg.qr(spline(placed[[0, -1]], nu=2).T, mode="complete").Q[:, 2:]
    inside = x.clip(placed[0], placed[-1])
    return (spline(inside) + spline(inside, nu=1) * (x - inside)[:, None]) @ straight


def _factor(
    context: Context,
    x: Any,
    contrasts: Any = None,
    levels: Any = None,
    *,
    labels: Any = None,
    ordered: bool = False,
    contr: Any = None,
    contrast: Any = None,
) -> Factor:
    column, contrasts = as_labels(x), contrasts or contr or contrast
    if isinstance(contrasts, list) and levels is not None:
        labels = levels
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
    if labels is not None:
        column = _relabel(context, column, levels, _listed(labels))
    declared = np.array(levels, dtype=object) if levels is not None and labels is None else None
    return Factor(
        column, contrasts or (x.contrast if isinstance(x, Factor) else Contrast()), declared
    )


def _relabel(context: Context, column: Column, levels: Any, names: list[Any]) -> Column:
    """Levels that get the same label merge, as in R."""
    codes, found = column.coded()
    known = context.state.setdefault(
        "levels", np.array(found if levels is None else levels, object)
    )
    if len(names) != len(known):
        raise ValueError(f"labels= needs one label for each of {listing(known)}.")
    if ((places := match_levels(known, found)) < 0).any():
        raise ValueError(f"the fit never saw {listing(found[places < 0])}.")
    distinct = list(dict.fromkeys(names))
    merged = np.array([distinct.index(names[at]) for at in places])
    return Column(column.name, "factor", merged[codes], np.array(distinct, dtype=object)).labels()


def _relevel(context: Context, x: Any, ref: Any) -> Factor:
    return Factor(as_labels(x), Contrast("treatment", ref))


def _interaction(context: Context, *parts: Any) -> Factor:
    coded = [as_labels(part).coded() for part in parts]
    combinations, codes = np.unique([each for each, _ in coded], axis=1, return_inverse=True)
    names = [
        ".".join(str(levels[at]) for (_, levels), at in zip(coded, combination, strict=True))
        for combination in combinations.T
    ]
    if len(set(names)) < len(names):
        raise ValueError("two combinations have the same name. Write a:b instead.")
    column = Column("", "factor", codes.ravel(), np.array(names, dtype=object))
    return Factor(sort_levels(column), Contrast())


_UNARY = (
    "log2 log10 log1p exp exp2 expm1 sqrt cbrt abs sign floor ceil trunc square sin cos tan sinh "
    "cosh tanh"
)
CONTRASTS: dict[str, Callable[..., Contrast]] = {
    "contr.treatment": lambda context, *n, base=None: Contrast(
        "treatment", n[0] if n and base is None else base
    ),
    "Treatment": lambda context, reference=None: Contrast("treatment", reference, 0),
    "contr.SAS": lambda context: Contrast("treatment", -1.0, 0),
    **{
        name: partial(lambda kind, context: Contrast(kind), kind)
        for kind in ("sum", "helmert", "diff", "poly")
        for name in (f"contr.{kind}", kind.title())
    },
}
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
    **dict.fromkeys(("C", "as.factor", "ordered", "as.character", "droplevels"), _factor),
    **dict.fromkeys(("acos", "arccos"), _elementwise(np.arccos)),
    **dict.fromkeys(("atanh", "arctanh"), _elementwise(np.arctanh)),
    **dict.fromkeys(("plogis", "expit"), _elementwise(lambda x: 1 / (1 + np.exp(-x)))),
    "as.integer": lambda context, x: np.trunc(_as_numeric(context, x)),
    "as.logical": lambda context, x: numbers(context, x) != 0,
    "clip": _elementwise(np.clip, 3),
    "std": _summary(np.std),
    "var": _summary(partial(np.var, ddof=1)),
    "standardize": _standardize,
    "quantile": _quantile,
    "range": lambda context, x, na_rm=True: _quantile(context, x, [0, 1]),
    "seq": _sequence,
    "cut": _cut,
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
    "c": lambda context, *items: [each for item in items for each in _items(item)],
    **CONTRASTS,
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


def call(name: str, context: Context, arguments: list[Any], keywords: dict[str, Any]) -> Any:
    """Call a listed function. Wrong arguments are named as the user spells them."""
    function = FUNCTIONS[name]
    keywords = {"first" if key == "from" else key: value for key, value in keywords.items()}
    try:
        return function(context, *arguments, **keywords)
    except TypeError:
        taken = signature(function)
        try:
            taken.bind(context, *arguments, **keywords)
        except TypeError as error:
            known = [x.name for x in taken.parameters.values() if x.kind != x.VAR_POSITIONAL][1:]
            listed = f"{name} takes {', '.join(known)}" if known else f"{name} takes no names"
            reason = "too many arguments" if "context" in str(error) else error
            raise TypeError(f"{reason}; {listed}.".replace("_", ".")) from None
        raise
