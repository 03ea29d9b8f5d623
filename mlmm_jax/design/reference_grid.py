"""A response's marginal means, as combinations of its fixed columns.

Each term is averaged over its own variables, so the grid of all of them is never built.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlmm_jax import _limits
from mlmm_jax._errors import ModelError, listing, suggestion
from mlmm_jax.data.table import Column, Table, match_levels
from mlmm_jax.design.response import Response, row_weights
from mlmm_jax.formula.expression import Call, Name
from mlmm_jax.formula.terms import Term, columns_of

_MAKE_FACTORS = {
    "factor",
    "as.factor",
    "C",
    "ordered",
    "relevel",
    "interaction",
    "as.character",
    "droplevels",
}
# Of a column's range: balances a central difference's two errors.
_STEP = 1e-5


class Variable(NamedTuple):
    column: Column  # its values in the grid
    labels: list[Any]
    places: np.ndarray | None  # each fitted row's value in the grid, or -1; None for a covariate
    is_factor: bool


class Means(NamedTuple):
    """The cells run with the first variable fastest."""

    labels: list[tuple[Any, ...]]
    columns: np.ndarray  # (cells, fixed columns with the aliased ones)
    offset: np.ndarray


def variable_names(response: Response) -> list[str]:
    return columns_of([*response.formula.fixed, response.formula.offsets])


def _declared_factors(node: Any, inside: bool = False) -> set[str]:
    if isinstance(node, Name):
        return {node.column} if inside else set()
    if not isinstance(node, Call) or node.function not in _MAKE_FACTORS:
        return set()
    return {name for child in node.arguments for name in _declared_factors(child, True)}


def variables(response: Response, table: Table, at: Mapping[str, Any]) -> dict[str, Variable]:
    declared = {
        x for term in response.formula.fixed for part in term for x in _declared_factors(part.tree)
    }
    found = {}
    for name in variable_names(response):
        column, given = table.columns[name].take(response.rows), at.get(name)
        is_factor = name in declared or column.kind != "number"
        if column.codes and not any(
            name == x.label or name in declared for t in response.formula.fixed for x in t
        ):
            is_factor, column = False, Column(name, "number", column.numbers())
        wanted = None if name not in at else _as_list(name, given)
        if is_factor:
            codes, levels = column.coded()
            chosen = np.arange(len(levels)) if wanted is None else _levels(name, levels, wanted)
            places = np.full(len(levels), -1)
            places[chosen] = np.arange(len(chosen))
            grid = replace(column, values=chosen, levels=levels)
            found[name] = Variable(grid, levels[chosen].tolist(), places[codes], True)
            continue
        numbers = column.numbers()
        ends = np.unique([numbers.min(), numbers.max()])
        binary = np.isin(numbers, ends).all()
        values = (
            _numbers(name, wanted) if wanted else ends if binary else numbers.mean(keepdims=True)
        )
        counted = (
            match_levels(values, ends)[np.searchsorted(ends, numbers)]
            if binary and np.isin(values, ends).all()
            else None
        )
        labels = (
            values.astype(int)
            if not (values % 1).any() and np.abs(values).max() < 2**53
            else values
        )
        found[name] = Variable(Column(name, "number", values), labels.tolist(), counted, False)
    return found


def _as_list(name: str, given: Any) -> list[Any]:
    values = (
        list(given) if pd.api.types.is_list_like(given) and getattr(given, "ndim", 1) else [given]
    )
    _limits.check(len(values), _limits.GRID_CELLS, f"values of {name!r} in at", "Use fewer.")
    if not values or len(set(map(str, values))) < len(values):
        raise ModelError(f"at needs one or more distinct values of {name!r}.")
    return values


def _levels(name: str, levels: np.ndarray, wanted: list[Any]) -> np.ndarray:
    places = match_levels(levels, np.fromiter(wanted, object))
    if (places < 0).any():
        missed = wanted[places.argmin()]
        near = suggestion(str(missed), map(str, levels))
        raise ModelError(
            f"{missed!r} is not a level of {name!r}. {near if near.startswith('Did') else ''} The "
            f"levels are {listing(levels, 30)}.".replace("  ", " ")
        )
    return places


def _numbers(name: str, wanted: list[Any]) -> np.ndarray:
    try:
        values = np.array(wanted, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ModelError(f"{name!r} is a covariate, so at needs numbers, not {listing(wanted)}.")
    return values


def _shares(known: dict[str, Variable], names: list[str], counts: np.ndarray | None) -> np.ndarray:
    """The weight of each combination of these variables' values, as an array over them."""
    shape = [len(known[name].labels) for name in names]
    counted = [(at, x) for at, name in enumerate(names) if (x := known[name].places) is not None]
    found = np.ones(shape)
    if counts is not None and counted:
        table = np.zeros([size if at in dict(counted) else 1 for at, size in enumerate(shape)])
        spots = tuple(dict(counted).get(at, np.zeros(1, int)) for at in range(len(names)))
        np.add.at(table, spots, counts)
        found = found * table
    return found / found.sum()


def marginal_means(
    response: Response,
    table: Table,
    known: dict[str, Variable],
    kept: list[str],
    proportional: bool,
    slope: str | None,
) -> Means:
    """A mean, or its derivative in `slope`, for each combination of the `kept` variables."""
    sizes = {name: len(variable.labels) for name, variable in known.items()}
    cells, way_out = (
        math.prod(sizes[name] for name in kept),
        "Ask for fewer factors, or fewer values in at.",
    )
    _limits.check(cells, _limits.GRID_CELLS, "means", way_out)
    _limits.check_memory(40.0 * cells * len(response.sizes), way_out)
    places = dict(
        zip(
            kept[::-1],
            np.indices([sizes[x] for x in kept[::-1]]).reshape(len(kept), cells),
            strict=True,
        )
    )
    counts = None
    if proportional:
        weights = row_weights(table, response.weights, response.rows)
        averaged = [
            x.places for name, x in known.items() if name not in kept and x.places is not None
        ]
        counts = np.ones(len(response.rows)) if weights is None else weights
        counts = counts * np.all([each >= 0 for each in averaged], axis=0)
        if not counts.any():
            raise ModelError(
                "No row has the levels in at, so there are no proportions to weigh by."
            )

    def average(term: Term, is_offset: bool = False) -> np.ndarray:
        names = columns_of([term])
        own, rest = [x for x in names if x in kept], [x for x in names if x not in kept]
        shape = [sizes[name] for name in own + rest]
        _limits.check(
            count := math.prod(shape), _limits.GRID_CELLS, "combinations in one term", way_out
        )
        spots = zip(own + rest, np.indices(shape).reshape(len(shape), count), strict=True)
        grid = {
            name: replace(known[name].column, values=known[name].column.values[at])
            for name, at in spots
        }

        def values(columns: dict[str, Column]) -> np.ndarray:
            arguments = Table(columns, pd.RangeIndex(count)), np.arange(count)
            if is_offset:
                return response.encoder.numeric(term[0], *arguments)[None]
            return response.encoder.matrix(response.formula.fixed, *arguments, only=term).values

        if slope in grid:
            here = grid[slope].values
            size = np.ptp(table.columns[slope].numbers()[response.rows])
            step = _STEP * np.where(here == 0, size, np.abs(here).clip(1e-3 * size, size))
            up, down = (
                values(grid | {slope: replace(grid[slope], values=x)})
                for x in (here + step, here - step)
            )
            found = (up - down) / ((here + step) - (here - step))
        else:
            found = values(grid) * (slope is None)
        shares = _shares(known, rest, counts)
        means = (found.reshape(len(found), -1, shares.size) @ shares.ravel()).T
        return means[
            np.ravel_multi_index([places[x] for x in own], shape[: len(own)])
            if own
            else np.zeros(cells, int)
        ]

    columns = np.hstack([np.zeros((cells, 0)), *map(average, response.formula.fixed)])
    offset = sum(
        (average((part,), True)[:, 0] for part in response.formula.offsets), np.zeros(cells)
    )
    labels = [[known[name].labels[at] for at in places[name]] for name in kept]
    return Means(list(zip(*labels, strict=True)) or [()], columns, offset)
