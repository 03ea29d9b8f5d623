"""Grouping factors: which group each row is in, for the fitted rows and for new ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mlmm_jax._errors import ModelError
from mlmm_jax.data import text
from mlmm_jax.data.table import Table, match_levels, sort_levels
from mlmm_jax.formula.terms import Term, columns_of, term_name
from mlmm_jax.formula.values import as_labels

ABSENT = -1


@dataclass(frozen=True)
class Grouping:
    """A factor's groups in sorted order. `members[part, group]` indexes `levels[part]`."""

    term: Term
    levels: tuple[np.ndarray, ...]
    members: np.ndarray
    state: dict[Any, Any]
    in_table: int  # how many groups there are, counting those with no usable row

    @property
    def name(self) -> str:
        return term_name(self.term)

    def __len__(self) -> int:
        return self.members.shape[1]

    def labels(self) -> pd.Index:
        parts = [levels[at] for levels, at in zip(self.levels, self.members, strict=True)]
        if len(parts) == 1:
            return pd.Index(parts[0].tolist(), name=self.name, tupleize_cols=False)
        return pd.Index([":".join(map(str, x)) for x in zip(*parts, strict=True)], name=self.name)

    def locate(self, table: Table, new: dict[tuple[Any, ...], int]) -> np.ndarray:
        """Each row's group. Unseen ones are numbered on from the last, and noted in `new`."""
        codes = np.full(len(table), ABSENT)
        rows = table.rows_where(table.complete(columns_of([self.term])))
        if not len(rows):
            return codes
        parts = _parts(self.term, table, rows, self.state)
        combined, first = combine([codes for codes, _ in parts])
        # An unseen label stands for itself, and a known one is replaced by its place.
        keys = [
            [(at, None) if at >= 0 else (at, x) for at, x in zip(places, seen, strict=True)]
            for (own, levels), known in zip(parts, self.levels, strict=True)
            for seen, places in [(levels[own[first]], match_levels(known, levels)[own[first]])]
        ]
        fitted = {member: at for at, member in enumerate(map(tuple, self.members.T.tolist()))}
        found = []
        for key in zip(*keys, strict=True):
            at = fitted.get(tuple(place for place, _ in key))
            found.append(new.setdefault(key, len(self) + len(new)) if at is None else at)
        codes[rows] = np.array(found)[combined]
        return codes


def combine(codes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct combinations in sorted order, and give a row that has each."""
    combined = codes[0]
    for more in codes[1:]:
        combined = _renumber(combined) * (int(more.max()) + 2) + (more + 1)
    combined = _renumber(combined)
    example = np.empty(int(combined.max()) + 1, dtype=np.int64)
    example[combined] = np.arange(len(combined))
    return combined, example


def _renumber(codes: np.ndarray) -> np.ndarray:
    low = int(codes.min())
    if int(codes.max()) - low > 8 * len(codes):
        return np.unique(codes, return_inverse=True)[1]
    shifted = codes - low if low else codes
    seen = np.bincount(shifted) > 0
    return shifted.astype(np.int64, copy=False) if seen.all() else (np.cumsum(seen) - 1)[shifted]


def _parts(
    term: Term, table: Table, rows: np.ndarray, state: dict[Any, Any]
) -> list[tuple[np.ndarray, np.ndarray]]:
    try:
        columns = [as_labels(part.evaluate(table, rows, state)) for part in term]
    except TypeError:
        raise ModelError(f"{term_name(term)} cannot group rows. Name a column.") from None
    parts = [(x.values, x.levels) for x in map(sort_levels, columns) if x.levels is not None]
    if any((codes < 0).any() for codes, _ in parts):
        raise ModelError(f"{term_name(term)} is blank or undefined in some rows. Mark it missing.")
    return parts


def learn_groups(
    term: Term, table: Table, needed: np.ndarray, fewest: int = 2
) -> tuple[Grouping, np.ndarray]:
    """The groups among the needed rows, and the group of every row that is in one of them."""
    rows = table.rows_where(table.complete(columns_of([term])))
    state: dict[Any, Any] = {}
    parts = _parts(term, table, rows, state)
    combined, members = parts[0][0], np.arange(len(parts[0][1]))[None]
    if len(parts) > 1:
        combined, example = combine([codes for codes, _ in parts])
        members = np.array([codes[example] for codes, _ in parts])
    in_table = members.shape[1]
    if not needed.all():
        seen = np.bincount(combined[needed[rows]], minlength=members.shape[1]) > 0
        combined, members = np.where(seen, np.cumsum(seen) - 1, ABSENT)[combined], members[:, seen]
    grouping = Grouping(term, tuple(levels for _, levels in parts), members, state, in_table)
    if len(grouping) < fewest:
        raise ModelError(
            f"The grouping factor {grouping.name!r} has only one level in the rows that are used. "
            "A variance needs at least two groups; take its term out."
        )
    for part, (own, levels) in zip(term, parts, strict=True):
        text.warn_of_twins(part.label, levels)
        text.warn_of_false_groups(part.label, levels, own)
    if len(rows) == len(table):
        return grouping, combined
    codes = np.full(len(table), ABSENT)
    codes[rows] = combined
    return grouping, codes
