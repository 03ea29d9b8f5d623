"""From what a user passes to the formulas, the table and the options that state a model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlmm_jax._errors import ModelError
from mlmm_jax.data.cells import Needs
from mlmm_jax.data.frames import read_columns
from mlmm_jax.data.read import frame_for
from mlmm_jax.data.table import Column, Table
from mlmm_jax.design.options import Options, check_options
from mlmm_jax.formula.terms import Formula, parse_formulas


class Statement(NamedTuple):
    formulas: tuple[Formula, ...]
    table: Table
    options: Options


def _is_array(value: Any) -> bool:
    return not isinstance(value, str | Mapping) and hasattr(value, "__len__")


def without_arrays(options: Options) -> Options:
    """The options, less the weights that are given as values and not by name."""
    weights: Any = options.weights
    if isinstance(weights, Mapping):
        weights = {name: None if _is_array(each) else each for name, each in weights.items()}
    return options._replace(weights=None if _is_array(weights) else weights)


def needs_of(formulas: object, options: Options) -> Needs:
    """What the model will ask of its data. This checks the formulas and options too."""
    parsed = parse_formulas(formulas)
    options = check_options(parsed, without_arrays(options))
    everything = any(formula.has_dot for formula in parsed)
    names = None if everything else options.columns(parsed)
    return Needs(names, options.label_columns(parsed))


def state(formulas: object, data: Any, options: Options) -> Statement:
    frame = frame_for(data, needs_of(formulas, options))
    known = list(map(str, frame.columns.tolist()))
    parsed = parse_formulas(formulas, known)
    named = check_options(parsed, without_arrays(options))
    table = read_columns(frame, named.columns(parsed))

    def by_name(weights: Any, name: str) -> Any:
        if not _is_array(weights):
            return weights
        while name in table.columns:
            name += "_"
        table.columns[name] = Column(name, "number", weight_values(weights, frame.index, 1))
        return name

    given: Any = options.weights
    responses = [formula.name for formula in parsed]
    if _is_array(given) and getattr(given, "ndim", 1) == 2:
        if isinstance(given, pd.DataFrame) and set(given.columns) == set(responses):
            given = given[responses]
        values = weight_values(given, frame.index, 2)
        if values.shape[1] != len(responses):
            raise ModelError(
                f"weights has {values.shape[1]} columns, for {len(responses)} responses."
            )
        given = dict(zip(responses, values.T, strict=True))
    if isinstance(given, Mapping):
        given = {key: by_name(each, f"weights of {key}") for key, each in given.items()}
    return Statement(parsed, table, named._replace(weights=by_name(given, "weights")))


def weight_values(weights: Any, index: pd.Index, axes: int) -> np.ndarray:
    """A copy as floats, with a row for each of the data's."""
    if isinstance(weights, pd.Series | pd.DataFrame):
        if not weights.index.equals(index):
            raise ModelError(
                "weights has another index than the data. Make it a column, or pass an array."
            )
        weights = weights.astype(object).where(weights.notna(), np.nan)
    try:
        values: np.ndarray = np.array(np.ma.filled(np.ma.asarray(weights, dtype=float), np.nan))
    except (TypeError, ValueError):
        raise ModelError(
            "weights must be a column's name, numbers, or a dict of them by response."
        ) from None
    if values.ndim != axes or len(values) != len(index):
        raise ModelError(f"weights has shape {values.shape}, and the data has {len(index):,} rows.")
    return values
