"""Any kind of frame, as plain columns of numbers or coded labels."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from mlmm_jax._errors import ModelError, listing, suggestion

Kind = Literal["number", "logical", "text", "factor", "date"]

_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_DATE_OBJECTS = {"date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period"}


def select(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`values[rows]` for distinct rows in ascending order, with no copy if that is all of them."""
    return values if len(rows) == len(values) else values[rows]


@dataclass(frozen=True)
class Column:
    """Numbers in `values`; or, with `levels`, codes into them, where -1 is missing."""

    name: str
    kind: Kind
    values: np.ndarray
    levels: np.ndarray | None = None

    def missing(self) -> np.ndarray:
        if self.levels is not None:
            return self.values < 0
        whole = self.values.dtype.kind != "f"
        return np.zeros(len(self.values), dtype=bool) if whole else np.isnan(self.values)

    def take(self, rows: np.ndarray) -> "Column":
        return replace(self, values=select(self.values, rows))

    def numbers(self) -> np.ndarray:
        if self.levels is None:
            return np.asarray(self.values, dtype=float)
        return np.append(self.levels.astype(float), np.nan)[self.values]

    def labels(self) -> "Column":
        """The column in coded form, with only the levels that occur."""
        if self.levels is None and self.values.dtype.kind == "i" and len(self.values):
            low, high = int(self.values.min()), int(self.values.max())
            if high - low < 4 * len(self.values):
                # Counting a narrow range of whole numbers is several times faster than hashing.
                codes = np.subtract(self.values, low, dtype=np.int64)
                return replace(self, values=codes, levels=low + np.arange(high - low + 1)).labels()
        if self.levels is None:
            codes, levels = pd.factorize(self.values, sort=True)
            if np.all(np.abs(levels) < 2**53) and np.all(levels == np.floor(levels)):
                levels = levels.astype(np.int64)
            return replace(self, values=codes, levels=levels)
        seen = np.zeros(len(self.levels) + 1, dtype=bool)
        seen[self.values] = True
        seen = seen[:-1]
        if seen.all():
            return self
        codes = np.append(np.cumsum(seen) - 1, -1)[self.values]
        return replace(self, values=codes, levels=self.levels[seen])

    def coded(self) -> tuple[np.ndarray, np.ndarray]:
        """The codes and levels of `labels`."""
        labels = self.labels()
        assert labels.levels is not None
        return labels.values, labels.levels


@dataclass(frozen=True)
class Table:
    """The columns that a model reads, copied out of the user's frame, and its index."""

    columns: dict[str, Column]
    index: pd.Index

    def __len__(self) -> int:
        return len(self.index)

    def complete(self, names: Iterable[str]) -> np.ndarray:
        """Which rows have a value in each of the named columns."""
        present = np.ones(len(self), dtype=bool)
        for name in names:
            present &= ~self.columns[name].missing()
        return present

    def describe_rows(self, rows: np.ndarray) -> str:
        """Name rows as the user can find them."""
        noun = "row" if len(rows) == 1 else "rows"
        if self.index.equals(pd.RangeIndex(len(self))):
            return f"{noun} {listing(rows + 1)} (counted from 1; index {listing(rows)})"
        return f"the {noun} with index {listing(self.index[rows])}"


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas view of a pandas or Polars frame, an Arrow table, or a dict of arrays."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if type(data).__module__.startswith("polars") and hasattr(data, "collect_schema"):
        return _from_polars(data.lazy().collect())
    if type(data).__module__.startswith("pyarrow") and hasattr(data, "column_names"):
        return data.to_pandas(integer_object_nulls=True)
    raise ModelError(
        "data must be a pandas or Polars frame, an Arrow table, a dict of arrays or a file's "
        f"path, not {type(data).__name__}."
    )


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    columns = {}
    for name, values in data.items():
        if isinstance(values, str | Mapping) or getattr(values, "ndim", 1) != 1:
            raise ModelError(f"Column {name!r} must be a one-dimensional array or a list.")
        if not hasattr(values, "__len__"):
            raise ModelError(f"Column {name!r} is a single value. Give one for each row.")
        keeps_type = isinstance(values, list | tuple | np.ndarray) or hasattr(values, "isna")
        columns[name] = pd.Series(values if keeps_type else np.asarray(values))
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ModelError(f"The columns must be equally long, but their lengths are {lengths}.")
    indexes = [values.index for values in data.values() if isinstance(values, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise ModelError("The Series in data have different indexes. Join them in a frame first.")
    frame = pd.DataFrame({name: values.array for name, values in columns.items()})
    return frame.set_axis(indexes[0]) if indexes else frame


def _from_polars(data: Any) -> pd.DataFrame:
    # Polars' own conversion needs pyarrow, and orders plain categories by first appearance.
    def convert(series: Any) -> Any:
        if hasattr(series.dtype, "categories") and type(series.dtype).__name__ == "Enum":
            return pd.Categorical(series.to_list(), series.dtype.categories.to_list())
        if type(series.dtype).__name__ == "Categorical":
            return pd.Categorical(series.to_list())
        if series.dtype.is_integer() and series.null_count():
            return pd.array(series.to_list())
        return series.to_numpy() if not series.dtype.is_nested() else series.to_list()

    return pd.DataFrame({series.name: convert(series) for series in data.get_columns()})


def read_columns(frame: pd.DataFrame, names: Iterable[str], what: str = "the data") -> Table:
    """Copy the named columns out of the frame."""
    known = [str(name) for name in frame.columns]
    columns = {}
    for name in dict.fromkeys(names):
        if name not in known:
            if name in frame.index.names:
                raise ModelError(f"{name!r} is in the index of {what}. Call reset_index() first.")
            raise ModelError(f"Column {name!r} is not in {what}. {suggestion(name, known)}")
        if known.count(name) > 1:
            raise ModelError(f"There are {known.count(name)} columns named {name!r}. Rename them.")
        columns[name] = to_column(name, frame[frame.columns[known.index(name)]])
    return Table(columns, frame.index)


def to_column(name: str, series: pd.Series) -> Column:
    """Reduce any pandas dtype to numbers or coded labels."""
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "iuf":
        return Column(name, "number", series.to_numpy(float if dtype.kind == "f" else None, True))
    if isinstance(dtype, pd.ArrowDtype):
        return to_column(name, series.array.__arrow_array__().to_pandas(integer_object_nulls=True))
    if isinstance(dtype, pd.CategoricalDtype):
        codes = series.cat.codes.to_numpy(np.int64, copy=True)
        return Column(name, "factor", codes, dtype.categories.to_numpy(object, copy=True))
    if dtype.kind == "f":
        return Column(name, "number", series.to_numpy(float, copy=True, na_value=np.nan))
    try:
        codes, uniques = pd.factorize(series)
    except TypeError:
        raise ModelError(
            f"Column {name!r} holds lists or the like. Give one value a row."
        ) from None
    levels = np.asarray(uniques.astype(object))
    content = pd.api.types.infer_dtype(levels)
    kind: Kind = "text"
    if content in _NUMERIC_OBJECTS:
        kind = "number"
    elif content in _DATE_OBJECTS:
        kind = "date"
    elif content == "boolean":
        kind = "logical"
    elif content == "complex":
        raise ModelError(f"Column {name!r} holds complex numbers. Give real ones.")
    return sort_levels(Column(name, kind, codes, levels))


def sort_levels(column: Column) -> Column:
    """Put a coded column's levels in sorted order. Blank text is a missing value."""
    levels = column.levels
    if levels is None or levels.dtype != object:
        return column
    kept = [at for at, level in enumerate(levels) if not isinstance(level, str) or level.strip()]
    try:
        kept.sort(key=levels.__getitem__)
    except TypeError:
        kept.sort(key=lambda at: (str(levels[at]), type(levels[at]).__name__))
    renumber = np.full(len(levels) + 1, -1)
    renumber[kept] = np.arange(len(kept))
    return replace(column, values=renumber[column.values], levels=levels[kept])


def match_levels(known: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Each new level's place among the known ones, or -1."""
    places = {level: at for at, level in enumerate(known.tolist())}
    # A file gives the label 7 as a number or as text, depending on the other labels in it.
    spelled = {(str(level), isinstance(level, str)): at for level, at in places.items()}
    found = [
        places.get(level, spelled.get((str(level), not isinstance(level, str)), -1))
        for level in new.tolist()
    ]
    return np.array(found, dtype=np.int64)


def to_series(column: Column) -> pd.Series:
    """Undo `to_column`, up to the dtype."""
    if column.levels is None:
        return pd.Series(column.values)
    if column.kind == "factor":
        return pd.Series(pd.Categorical.from_codes(column.values, pd.Index(column.levels.tolist())))
    return pd.Series(
        np.append(column.levels.astype(object), np.array(None))[column.values], dtype=object
    )
