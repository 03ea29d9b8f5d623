"""Tables of marginal means."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlmm_jax._errors import ModelError, check_choice, check_level, listing, suggestion, warn
from mlmm_jax.design import reference_grid
from mlmm_jax.design.parts import Design
from mlmm_jax.design.reference_grid import Means, variable_names
from mlmm_jax.design.response import Response
from mlmm_jax.formula.expression import Call, Name
from mlmm_jax.formula.terms import columns_of
from mlmm_jax.inference import hypothesis
from mlmm_jax.inference.solution import Solution
from mlmm_jax.results import fixed, labels


class Request(NamedTuple):
    """The arguments that `Fit.means` and `Fit.contrasts` share."""

    factors: str | Sequence[str] | None
    by: str | Sequence[str] | None
    at: Mapping[str, Any] | None
    slope: str | None
    weights: str
    scale: str
    df: str
    level: float


class Grids(NamedTuple):
    factors: list[str]
    by: list[str]
    means: dict[int, Means]  # by response; the labels give the factors and then `by`
    notes: list[str]


class Logarithm(NamedTuple):
    """A response that is log(y + shift) / rate."""

    rate: float
    shift: float


def _names(given: str | Sequence[str] | None, what: str, known: list[str]) -> list[str]:
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ModelError(f"{what} must be a column's name, or a list of them.")
    for name in names:
        if name not in known:
            near = (
                suggestion(name, known) + " " if suggestion(name, known).startswith("Did") else ""
            )
            raise ModelError(
                f"{name!r}, in {what}, is not a column of any response's fixed terms. {near}"
                f"The choices are {listing(known, 30) or 'none'}."
            )
    return list(names)


def grids(design: Design, request: Request) -> Grids:
    check_choice("weights", request.weights, ("equal", "proportional"))
    check_choice("scale", request.scale, ("model", "response"))
    check_level(request.level)
    at, slope = request.at or {}, request.slope
    if not isinstance(at, Mapping) or not isinstance(slope, str | None):
        raise ModelError("at must be a dict from columns to values, and slope one column's name.")
    known = list(dict.fromkeys(name for x in design.responses for name in variable_names(x)))
    factors, by = _names(request.factors, "factors", known), _names(request.by, "by", known)
    _names(list(at), "at", known)
    needed = [*factors, *by, *_names(slope, "slope", known)]
    if len({*factors, *by}) < len(factors) + len(by):
        raise ModelError("A column may stand only once in factors and by.")
    if slope and request.scale == "response":
        raise ModelError("A slope is on the model's scale. Leave scale='model'.")
    found, notes = {}, []
    for place, response in enumerate(design.responses):
        if not set(needed) <= set(variable_names(response)):
            continue
        variables = reference_grid.variables(response, design.table, at)
        if slope and variables[slope].is_factor:
            raise ModelError(
                f"{slope!r} is a factor, so it has no slope. Use contrasts({slope!r})."
            )
        proportional = request.weights == "proportional"
        found[place] = reference_grid.marginal_means(
            response, design.table, variables, factors + by, proportional, slope
        )
        terms = (columns_of([term]) for term in response.formula.fixed)
        partners = [
            x for names in terms if {*names} & {*factors} and slope in (None, *names) for x in names
        ]
        if averaged := [
            x for x in dict.fromkeys(partners) if x not in needed and len(variables[x].labels) > 1
        ]:
            notes.append(
                f"For {response.name!r}, the results for {listing(factors)} are averaged over "
                f"{listing(averaged)}, which interacts with it. To see each level, use by."
            )
    if not found:
        raise ModelError(f"No response has all of {listing(needed)} among its fixed terms.")
    for note in notes:
        warn(note)
    return Grids(factors, by, found, notes)


def over_all_effects(
    design: Design, place: int, columns: np.ndarray, names: list[str]
) -> np.ndarray:
    """Rows over all the user's fixed effects, from one response's. NaN where not estimable."""
    response, rows = design.responses[place], np.zeros((len(columns), design.structure.fixed_size))
    rows[:, np.equal(design.structure.fixed_owner, place)] = columns[:, response.kept]
    if (lost := ~response.estimable(columns.T)).any():
        rows[lost] = np.nan
        warn(
            f"For {response.name!r}, the data cannot estimate {listing(np.array(names)[lost])}: an "
            "empty cell or an aliased column is in the way. It is NaN."
        )
    return rows


def t_tests(
    solution: Solution,
    against: hypothesis.Reference,
    rows: np.ndarray,
    offset: np.ndarray,
    level: float,
) -> dict[str, np.ndarray]:
    found = hypothesis.t_tests(
        against, np.nan_to_num(rows) @ solution.rows.fixed_transform, level, offset
    )
    return {name: np.where(np.isnan(rows).any(1), np.nan, values) for name, values in found.items()}


def logarithm(response: Response, scale: str) -> Logarithm | None:
    """How to get back to the response's own scale, if that is asked for and needed."""
    tree, bases = (
        response.formula.response.tree,
        {"log": np.e, "log1p": np.e, "log2": 2, "log10": 10},
    )
    if scale == "model" or isinstance(tree, Name) or tree.function == "I":
        return None
    if tree.function in bases and tree.arguments:
        inside, base = [*tree.arguments, dict(tree.keywords).get("base", bases[tree.function])][:2]
        added = inside.arguments if isinstance(inside, Call) and inside.function == "<Add>" else ()
        shift = sum(x for x in added if isinstance(x, float)) + (tree.function == "log1p")
        if isinstance(base, int | float) and base > 1:
            return Logarithm(float(np.log(base)), shift)
    raise ModelError(f"scale='response' undoes a logarithm, and {response.name!r} is not one.")


def unlogged(tests: dict[str, np.ndarray], rate: float, shift: float) -> dict[str, np.ndarray]:
    """Estimates and limits go back exactly, and errors by the delta method. Tests stay."""
    back = {x: np.exp(rate * tests[x]) - shift for x in ("estimate", "conf_low", "conf_high")}
    return tests | back | {"std_error": rate * (back["estimate"] + shift) * tests["std_error"]}


def table(
    parts: list[dict[str, np.ndarray]],
    keys: Sequence[tuple[Hashable, ...]],
    names: list[str],
    notes: list[str],
) -> pd.DataFrame:
    index = (
        labels.pair_index(keys, names)
        if len(names) > 1
        else pd.Index([x for (x,) in keys], name=names[0])
    )
    found = pd.DataFrame({x: np.concatenate([part[x] for part in parts]) for x in parts[0]}, index)
    found.attrs["notes"] = notes
    return found


def means(design: Design, solution: Solution, request: Request) -> pd.DataFrame:
    factors, by, found, notes = grids(design, request)
    against, parts, keys = fixed.reference(solution, request.df), [], []
    for place, (cells, columns, offset) in found.items():
        response, count = design.responses[place], len(factors)
        rows = over_all_effects(
            design, place, columns, [" ".join(map(str, x)) or "the mean" for x in cells]
        )
        tests = t_tests(solution, against, rows, offset, request.level)
        back = logarithm(response, request.scale)
        parts.append(unlogged(tests, *back) if back else tests)
        keys += [(response.name, *cell[count:], *cell[:count]) for cell in cells]
    return table(parts, keys, ["response", *by, *factors], notes)
