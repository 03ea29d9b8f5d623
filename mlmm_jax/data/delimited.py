"""From a text file's bytes to rows of cells."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from itertools import islice
from typing import Any

from mlmm_jax._errors import ModelError, warn
from mlmm_jax.data.cells import Row

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# On a tie the comma loses, since it may be a decimal mark.
_SEPARATORS = "\t;|,"
_SAMPLE_ROWS = 200


def decode(content: bytes, encoding: str | None) -> str:
    head = content[:2000]
    encoding = encoding or next((x for mark, x in _MARKS.items() if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 8:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ModelError(f"the encoding {encoding!r} is not known.") from None
    except UnicodeError as error:
        if encoding is not None or 0 in head:
            raise ModelError(f"it is not {encoding or 'readable'} text. Set `encoding`.") from None
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        readable = content.decode("utf-8", "replace")
        if sum(char > "\x7f" for char in readable) > 3 * readable.count("\ufffd"):
            raise ModelError(f"line {line} has a damaged character in UTF-8. Correct it.") from None
        warn(
            f"Line {line} is not UTF-8, so the file was read as Windows-1252. Numbers are "
            "unaffected; if names or labels look wrong, set `encoding`."
        )
        # The five bytes that this code page lacks stand for themselves, so labels stay distinct.
        text = "".join(_WINDOWS[byte] for byte in content)
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise ModelError(f"line {line} has a NUL byte: the file is damaged, or is not text.")
    # One letter can be spelled with one code point or two, and names must match as typed.
    return unicodedata.normalize("NFC", text)


_WINDOWS = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]


def _reader(text: str, separator: str) -> Any:
    file = io.StringIO(text, newline="")
    return csv.reader(file, delimiter=separator, skipinitialspace=True)


def _regularity(text: str, separator: str) -> int:
    """How many of the first rows have the most common width, if that is over one."""
    try:
        widths = Counter(len(row) for row in islice(_reader(text, separator), _SAMPLE_ROWS))
    except csv.Error:
        return 0
    return max((count for width, count in widths.items() if width > 1), default=0)


def read_rows(text: str, separator: str | None) -> tuple[list[Row], str]:
    """Each row with its line number, and the separator."""
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        text, separator = text[declared.end() :], separator or declared[1]
    if separator is None:
        # A whole number of lines, so that a cut row does not count against the right separator.
        sample = "".join(islice(io.StringIO(text, newline=""), _SAMPLE_ROWS))
        separator = max(_SEPARATORS, key=lambda each: _regularity(sample, each))
        if _regularity(sample, separator) < _regularity(sample, " ") / 2:
            separator = " "
    separator = "\t" if separator == "\\t" else separator
    if len(separator) != 1 or separator in '\r\n"':
        raise ModelError(f"separator must be one character, not {separator!r}.")
    rows: list[Row] = []
    reader, line = _reader(text, separator), 1
    try:
        for row in reader:
            if reader.line_num > line and _swallows_rows(row, separator, rows):
                raise ModelError(f"a quote opens on line {line} and takes in later rows. Close it.")
            rows.append((line, [cell.strip() for cell in row]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ModelError(f"line {line} cannot be read ({error}). Is a quote left open?") from None
    return rows, separator


def _swallows_rows(row: list[str], separator: str, before: list[Row]) -> bool:
    """Whether a cell that runs over several lines holds what look like rows of the table."""
    width = len(before[-1][1]) if before else len(row)
    lines = (line for cell in row for line in cell.splitlines()[1:])
    return width > 2 and any(line.count(separator) == width - 1 for line in lines)
