"""From rows of text cells to a typed frame: find the header, the missing values and the numbers."""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from mlmm_jax._errors import ModelError, listing, warn

# A line number and its cells.
Row = tuple[int, list[str]]

_MISSING = {"", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "\\N"}
# These may be real labels ("None" as a treatment), so they are missing only among numbers.
_MISSING_NUMBER = {"none", "na", "n.a.", "nan", "null", "missing", "-", "--", "–", "—", "?", ".."}
_SUMMARY_ROW = re.compile(r"(grand )?(total|sum|mean|average)s?:?", re.IGNORECASE)
_PADDED = re.compile(r"0[0-9]+")
_WHOLE = re.compile(r"[-+]?[0-9]+")
_PLAIN = {
    mark: re.compile(
        rf"[-+−]?((([0-9]+|[1-9][0-9]{{0,2}}([{other} '’\u00a0\u202f][0-9]{{3}})+)([{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)([eE][-+]?[0-9]+)?|[iI]nf(inity)?)"
    )
    for mark, other in (".,", ",.")
}
_TO_PYTHON = {
    mark: str.maketrans({mark: ".", "−": "-", **dict.fromkeys(other + " '’\u00a0\u202f")})
    for mark, other in (".,", ",.")
}
_SAMPLE_ROWS = 200


def to_frame(
    rows: list[Row], decimal: str | None, separator: str, labels: Collection[str]
) -> pd.DataFrame:
    names, body = _split_header([row for row in rows if any(row[1])])
    columns = [pd.factorize(np.array(cells, dtype=object)) for cells in zip(*body, strict=True)]
    readings = [_readings(levels, decimal) for _, levels in columns]
    # A column that reads only one way shows the file's decimal mark.
    evidence = {mark for each in readings if len(each) == 1 for mark in each}
    typed = []
    for name, (codes, levels), options in zip(names, columns, readings, strict=True):
        numbers = _choose(options, evidence, separator, levels)
        typed.append(_column(name, levels, numbers, name in labels).take(codes))
    return pd.DataFrame(dict(enumerate(typed))).set_axis(names, axis=1)


def _extent(cells: list[str]) -> int:
    return max(at for at, cell in enumerate(cells, 1) if cell)


def _split_header(rows: list[Row]) -> tuple[list[str], list[list[str]]]:
    """The header is the first row that spans the table. Titles and comments stand above it."""
    if len(rows) < 2:
        raise ModelError("there is no table: a header and at least one row are needed.")
    extents = Counter(_extent(cells) for _, cells in rows[:_SAMPLE_ROWS])
    usual = max(extents, key=lambda extent: (extents[extent], extent))
    for at, (_, cells) in enumerate(rows[:-1]):
        following = rows[at + 1][1]
        if len(cells) + 1 == len(following) == usual and _is_r_header(cells, rows[at + 1 :]):
            cells = ["", *cells]
        filled = sum(map(bool, cells))
        comment = cells[0].startswith("# ") and len(cells) != len(following)
        if _extent(cells) >= usual and filled > usual / 2 and not comment:
            break
    else:
        raise ModelError("no row looks like a header. The first row should name the columns.")
    if all(_PLAIN["."].fullmatch(cell) for cell in cells if cell):
        raise ModelError(f"line {rows[at][0]} has numbers where the columns' names should be.")
    width = _extent(cells)
    names = [cell or f"column {place}" for place, cell in enumerate(cells[:width], 1)]
    body = []
    for line, cells in rows[at + 1 :]:
        if len(cells) < width or any(cells[width:]):
            raise ModelError(
                f"line {line} has {len(cells)} cells where the header has {width}: "
                f"{listing(cells, 4)}. Complete or remove it, or put quotes around a value "
                "that holds the separator."
            )
        body.append(cells[:width])
    first = next(filter(None, body[-1]))
    if _SUMMARY_ROW.fullmatch(first) and sum(first in cells for cells in body) == 1:
        raise ModelError(f"line {rows[-1][0]} is a summary, {first!r}, and not data. Remove it.")
    return names, body


def _is_r_header(cells: list[str], below: list[Row]) -> bool:
    """R's write.table names no column for its row numbers."""
    firsts = [row[0] for _, row in below[:_SAMPLE_ROWS]]
    return all(cells) and all(map(str.isdigit, firsts)) and len(set(firsts)) == len(firsts)


def _is_missing_number(text: str) -> bool:
    return text in _MISSING or text.casefold() in _MISSING_NUMBER


def _readings(levels: np.ndarray, decimal: str | None) -> dict[str, np.ndarray]:
    """The column's distinct values as numbers, under each decimal mark that reads them all."""
    present = [not _is_missing_number(text) for text in levels]
    found = {}
    for mark in decimal or ".,":
        if any(present) and all(map(_PLAIN[mark].fullmatch, levels[present])):
            found[mark] = np.full(len(levels), np.nan)
            found[mark][present] = [float(x.translate(_TO_PYTHON[mark])) for x in levels[present]]
    return found


def _choose(
    options: dict[str, np.ndarray], evidence: set[str], separator: str, levels: np.ndarray
) -> np.ndarray | None:
    """One reading, or None where 1.234 or 1,234 could mean either."""
    if len(options) < 2 or np.array_equal(options["."], options[","], equal_nan=True):
        return next(iter(options.values()), None)
    if len(evidence) == 1:
        return options[min(evidence)]
    written = {mark for mark in ".," if any(mark in text and text != "." for text in levels)}
    expected = "," if separator == ";" else "."
    return options[expected] if written == {expected} and not evidence else None


def _column(name: str, levels: np.ndarray, numbers: np.ndarray | None, is_label: bool) -> Any:
    """The distinct values in their final type."""
    texts = [None if text in _MISSING else text for text in levels]
    if numbers is None:
        if {text.casefold() for text in texts if text} == {"true", "false"}:
            return pd.array([text and text.casefold() == "true" for text in texts], "boolean")
        return np.array(texts, dtype=object) if any(texts) else np.full(len(texts), np.nan)
    present = ~np.isnan(numbers)
    spelled = np.where(present, levels, np.array(None))
    if any(map(_PADDED.fullmatch, levels)):
        return spelled
    if all(map(_WHOLE.fullmatch, levels[present])):
        if np.abs(numbers[present]).max() >= 2**53:
            return spelled  # Identifiers this long would lose digits as floats.
        numbers = numbers.astype(np.int64) if present.all() else numbers
    if is_label and len(set(numbers[present])) < present.sum():
        warn(f"Column {name!r} spells one number in several ways. Each is kept as its own label.")
        return spelled
    return numbers
