"""Catch text columns that are really numbers or dates, and labels that are really the same."""

import re
import unicodedata

import numpy as np

from mlmm_jax._errors import ModelError, listing, warn
from mlmm_jax.data.table import Column, Table

_NUMBER = re.compile(r"\s*[-+−]?(\d+([.,]\d+)*[.,]?|[.,]\d+)([eE][-+]?\d+)?\s*")
_WHOLE = re.compile(r"0|-?[1-9]\d*")
_MEASURE = re.compile(r"\s*[<>≤≥~$€£]?=?\s*[-+−(]?\d[\d.,' \u00a0\u202f]*\)?\s*(%|[^\W\d]{1,4})?")
_DATE = re.compile(
    r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d\d?[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}"
    r"|[A-Za-z]{3,9}\.? \d\d?,? \d{4})([ T]\d\d?:\d\d.*)?\s*"
)
SUMMARY = re.compile(
    r"(?i)((grand|sub|overall)[- ]?)?(totals?|sums?|means?|averages?|avg|median|overall|variance"
    r"|st(andar)?d?\.? ?dev(iation)?|gesamt|summe|mittelwert|moyenne|promedio)"
    r"\b\W*(\(.*\)|n ?= ?\d+)?"
)
# These are also names and initials, so only a group of one row is suspect.
_SHORT_SUMMARY = re.compile(r"(?i)(s\.?d|s\.?e\.?m?|std|n|min|max|count|all)[.:]?")
_NO_LABEL = re.compile(r"(?i)[-–—?.]+|n/a|nan|null|missing|unknown|#.+[!?]")
# Codes such as K, 1, 2, 3 are a factor. Past this many distinct numbers it is a measurement.
_MOST_CODES = 8
_RARE_SHARE = 0.05


def not_numbers(column: Column, table: Table) -> str:
    """Say why a column cannot be used as numbers, with the rows at fault."""
    name = column.name
    if column.kind == "date":
        return _dates(name)
    codes, levels = table.columns.get(name, column).coded()
    stray = np.array([not _NUMBER.fullmatch(str(level)) for level in levels])
    if not stray.any():
        return (
            f"Column {name!r} holds numbers stored as text or categories, such as "
            f"{listing(levels[:3])}. Write as.numeric({name}) for numbers or factor({name}) for "
            "labels; for a file with decimal commas or thousands separators, set `decimal`."
        )
    if stray.all():
        return f"Column {name!r} is text, such as {listing(levels[:3])}, where numbers are needed."
    rows = np.flatnonzero(np.append(stray, False)[codes])
    return (
        f"Column {name!r} has text among its numbers: {listing(levels[stray])} in "
        f"{table.describe_rows(rows)}. Correct these or mark them missing, or write "
        f"factor({name}) if the values are labels."
    )


def _dates(name: str) -> str:
    return (
        f"Column {name!r} holds dates or times. Convert it to elapsed time, such as days since "
        f"the first date, or write factor({name}) for one effect per date."
    )


def check_predictor(column: Column, table: Table) -> None:
    """Refuse to make a factor of text that looks like measurements or dates."""
    if column.kind == "date":
        raise ModelError(_dates(column.name))
    if column.kind != "text":
        return
    codes, levels = column.coded()
    texts = [str(level) for level in levels]
    share = np.bincount(codes) / len(codes)

    def matching(pattern: re.Pattern[str]) -> np.ndarray:
        return np.array([bool(pattern.fullmatch(text)) for text in texts])

    if share[matching(_DATE)].sum() > 0.5:
        raise ModelError(_dates(column.name))
    numeric, measured = matching(_NUMBER), matching(_MEASURE)
    stray_share = share[~numeric].sum()
    censored = any(text.lstrip()[0] in "<>≤≥" for text in texts)
    odd_codes = (numeric & ~matching(_WHOLE)).any() or 0 < stray_share < _RARE_SHARE or censored
    if numeric.sum() > _MOST_CODES or (stray_share < 0.5 and odd_codes):
        raise ModelError(not_numbers(column, table))
    if measured.sum() > 2 * _MOST_CODES and share[measured].sum() > 0.5:
        raise ModelError(not_numbers(column, table))


def warn_of_false_groups(name: str, levels: np.ndarray, codes: np.ndarray) -> None:
    """Warn of group labels that look like a summary row's, or like a missing one."""
    if levels.dtype != object:
        return
    sizes = np.bincount(codes, minlength=len(levels))
    odd = [x for x in levels if SUMMARY.fullmatch(str(x)) or _NO_LABEL.fullmatch(str(x))]
    if np.median(sizes) > 2:
        odd += [x for x in levels[sizes == 1] if _SHORT_SUMMARY.fullmatch(str(x))]
    if odd:
        warn(
            f"In column {name!r}, {listing(odd)} counts as a group. If it marks a summary row or "
            "a missing label, remove those rows or leave the cell empty."
        )


def warn_of_twins(name: str, levels: np.ndarray) -> None:
    """Warn of labels that differ only in case, spaces, a final stop or the width of letters."""
    if levels.dtype != object:
        return
    spellings: dict[str, list[object]] = {}
    for level in levels:
        plain = "".join(unicodedata.normalize("NFKC", str(level)).split()).casefold()
        spellings.setdefault(plain.strip("\u200b").rstrip(".,;。"), []).append(level)
    twins = [level for same in spellings.values() if len(same) > 1 for level in same]
    if twins:
        warn(
            f"Column {name!r} has labels that differ only in case, spaces, a final stop or the "
            f"form of a letter: {listing(twins, 6)}. "
            "They are kept apart; give them one spelling if they are the same."
        )
