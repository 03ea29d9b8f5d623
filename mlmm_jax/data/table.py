"""The data that a model reads, as plain columns of numbers or coded labels."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from mlmm_jax._errors import listing

Kind = Literal["number", "logical", "text", "factor", "date"]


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
    codes: dict[str, float] | None = None  # for SPSS's and Stata's value labels, their numbers

    def missing(self) -> np.ndarray:
        if self.levels is not None:
            return self.values < 0
        whole = self.values.dtype.kind != "f"
        return np.zeros(len(self.values), dtype=bool) if whole else np.isnan(self.values)

    def take(self, rows: np.ndarray) -> "Column":
        return self if len(rows) == len(self.values) else replace(self, values=self.values[rows])

    def numbers(self) -> np.ndarray:
        if self.levels is None:
            return np.asarray(self.values, dtype=float)
        numbers = self.levels if self.codes is None else [self.codes[x] for x in self.levels]
        return np.append(np.array(numbers, dtype=float), np.nan)[self.values]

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

    @cached_property
    def _all_rows(self) -> np.ndarray:
        return np.arange(len(self))

    def rows_where(self, chosen: np.ndarray) -> np.ndarray:
        """The chosen rows' places. Callers share one array for all rows, and must not change it."""
        return self._all_rows if chosen.all() else np.flatnonzero(chosen)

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


def _spelling(level: object) -> str:
    whole = isinstance(level, float) and level.is_integer()
    return str(level).removesuffix(".0") if whole else unicodedata.normalize("NFC", str(level))


def match_levels(known: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Each new level's place among the known ones, or -1."""
    places = {level: at for at, level in enumerate(known.tolist())}
    # A file gives the label 7 as a number or as text, depending on the other labels in it.
    found = [places.get(level, -1) for level in new.tolist()]
    if -1 in found:
        spelled = {_spelling(level): at for level, at in places.items()}
        found = [
            spelled.get(_spelling(x), -1) if at < 0 else at
            for at, x in zip(found, new.tolist(), strict=True)
        ]
    return np.array(found, dtype=np.int64)
