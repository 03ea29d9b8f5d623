"""Recognise a data file's format, and hand it to the reader for that format."""

import gzip
import importlib
import io
import os
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from mlmm_jax._errors import ModelError, check_choice, listing, warn
from mlmm_jax.data import cells, delimited
from mlmm_jax.data.frames import as_frame

_STATISTICAL = {
    ".sav": "sav",
    ".zsav": "sav",
    ".dta": "dta",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}
_EXCEL = {b"PK\x03\x04": "openpyxl", b"\xd0\xcf\x11\xe0": "python_calamine"}


def frame_for(data: Any, labels: Collection[str]) -> pd.DataFrame:
    """Whatever the user passed as data, as a frame."""
    return (
        read_table(data, labels=labels) if isinstance(data, str | os.PathLike) else as_frame(data)
    )


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    labels: Collection[str] = (),
) -> pd.DataFrame:
    """Read CSV or TSV (plain or gzipped), Excel, Parquet, SPSS, Stata or SAS.

    A column becomes numbers only if every value is one. Otherwise it stays text, and a model that
    needs it as numbers names the rows at fault. docs/data.md has the rules.

    Parameters
    ----------
    path
        A local file.
    encoding, separator, decimal
        For text files, where they should not be detected. `decimal` is "." or ",".
    sheet
        An Excel sheet's name; by default the first that has data.
    labels
        Columns to keep as text if numbers would merge two labels, such as 1.1 and 1.10.

    Examples
    --------
    >>> _ = path.write_text("id;dose\\n01;1,5\\n1;2,5\\n")
    >>> mlmm.read_table(path).to_dict("list")
    {'id': ['01', '1'], 'dose': [1.5, 2.5]}
    """
    check_choice("decimal", decimal, (None, ".", ","))
    file = Path(path).expanduser()
    try:
        content = file.read_bytes()
        if content[:2] == b"\x1f\x8b":
            content = gzip.decompress(content)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise ModelError(f"Cannot read {str(path)!r}: {reason}.") from None
    suffix = Path(file.name.lower().removesuffix(".gz")).suffix
    try:
        if content[:4] in _EXCEL:
            return cells.to_frame(_excel_rows(content, sheet), decimal or ".", ",", labels)
        if content[:4] == b"PAR1" or suffix == ".parquet":
            return _with("pyarrow", lambda _: _parquet(content))
        if suffix in _STATISTICAL:
            return _with(
                "pyreadstat", lambda reader: _statistical(reader, content, suffix, encoding)
            )
        rows, separator = delimited.read_rows(delimited.decode(content, encoding), separator)
        return cells.to_frame(rows, decimal, separator, labels)
    except ModelError as error:
        raise ModelError(f"In {str(path)!r}: {error}") from error.__cause__


def _with(package: str, read: Any) -> Any:
    try:
        module = importlib.import_module(package)
    except ImportError:
        raise ModelError(
            f'this format needs {package}. In the project\'s folder, run pip install ".[files]".'
        ) from None
    try:
        return read(module)
    except Exception as error:
        # Each reader has error types of its own for a damaged file.
        reason = " ".join(str(error).split())
        raise ModelError(
            f"the file is damaged, or not in the format expected ({reason})."
        ) from error


def _parquet(content: bytes) -> pd.DataFrame:
    from pyarrow import BufferReader, parquet

    frame = as_frame(parquet.ParquetFile(BufferReader(content)).read())
    return frame.reset_index() if any(frame.index.names) else frame


def _excel_rows(content: bytes, sheet: str | None) -> list[cells.Row]:
    package = _EXCEL[content[:4]]
    book = _with(package, lambda _: _sheets(content, package.removeprefix("python_")))
    filled = [name for name, frame in book.items() if frame.size]
    if sheet is not None and sheet not in book:
        raise ModelError(f"there is no sheet {sheet!r}. Choose from {listing(book)}.")
    if sheet is None and len(filled) > 1:
        warn(f"Reading the sheet {filled[0]!r}. To read {listing(filled[1:])}, set `sheet`.")
    values = book[sheet or (filled or list(book))[0]].to_numpy(object)
    return [
        (line, ["" if pd.isna(cell) else str(cell).strip() for cell in row])
        for line, row in enumerate(values, 1)
    ]


def _sheets(content: bytes, engine: str) -> dict[str, pd.DataFrame]:
    file = io.BytesIO(content)
    return pd.read_excel(
        file, None, header=None, dtype=object, keep_default_na=False, engine=engine
    )


def _statistical(reader: Any, content: bytes, suffix: str, encoding: str | None) -> pd.DataFrame:
    frame, meta = getattr(reader, f"read_{_STATISTICAL[suffix]}")(
        io.BytesIO(content), encoding=encoding
    )
    for name, meanings in meta.variable_value_labels.items():
        # A scale with only its ends labelled is a number; one labelled throughout is a factor.
        codes = sorted(frame[name].dropna().unique())
        names = [meanings.get(code) for code in codes]
        if None not in names and len(set(names)) == len(names):
            frame[name] = pd.Categorical(frame[name].map(meanings), names)
    return frame
