"""Recognise a data file's format, and hand it to the reader for that format."""

import importlib
import io
import os
import re
import zipfile
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import pandas as pd

from mlmm_jax._errors import ModelError, check_choice, listing, warn
from mlmm_jax._waiting import waiting
from mlmm_jax.data import cells, delimited, grid
from mlmm_jax.data.cells import Needs
from mlmm_jax.data.frames import VALUE_CODES, as_frame

# By suffix, the end of pyreadstat's function's name.
_STATISTICAL = {
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
    ".dta": "dta",
    ".sas7bdat": "sas7bdat",
}
_STATISTICAL |= dict.fromkeys([".xpt", ".xpt5", ".xpt8", ".xport"], "xport")
_COMPRESSED = {b"\x1f\x8b": "gzip", b"\xfd7zXZ": "lzma"}
_COMPRESSED |= {b"BZh%d1AY" % level: "bz2" for level in range(1, 10)}


def frame_for(data: Any, needs: Needs, **options: str | None) -> pd.DataFrame:
    """Whatever the user passed as data, as a frame. The options are `read_table`'s."""
    if not isinstance(data, str | os.PathLike):
        return as_frame(data, needs.names)
    check_choice("decimal", options.get("decimal"), (None, ".", ","))
    with waiting("reading the file"):
        try:
            content, name = _unpack(file := Path(data).expanduser())
        except Exception as error:
            reason = getattr(error, "strerror", None) or error
            raise ModelError(f"Cannot read {str(data)!r}: {reason}.") from None
        try:
            return _read(
                content,
                Path(name).suffix.lower(),
                file if file.name == name and file.is_file() else None,
                needs,
                **options,
            )
        except ModelError as error:
            raise ModelError(f"In {str(data)!r}: {error}") from error.__cause__


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    labels: Collection[str] = (),
) -> pd.DataFrame:
    """Read CSV or TSV, Excel, Parquet, SPSS, Stata or SAS, plain or compressed.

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
    options = {"encoding": encoding, "separator": separator, "decimal": decimal, "sheet": sheet}
    return frame_for(Path(path), Needs(labels=labels), **options)


def _unpack(file: Path) -> tuple[bytes, str]:
    content = file.read_bytes()
    for mark, module in _COMPRESSED.items():
        if content.startswith(mark):
            inner = re.sub(r"(?i)\.(gz|bz2|xz)$", "", file.name)
            return importlib.import_module(module).decompress(content), f"unpacked/{inner}"
    if content.startswith(b"PK") and zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            names = [x for x in archive.namelist() if not x.startswith("__MACOSX") and x[-1] != "/"]
            if len(names) == 1:
                return archive.read(names[0]), f"unpacked/{names[0]}"
            if not {"[Content_Types].xml", "mimetype"} & set(names):
                raise ValueError(f"it holds {listing(names) or 'no file'}. Unpack the one to read")
    return content, file.name


def _read(
    content: bytes,
    suffix: str,
    path: Path | None,
    needs: Needs,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    if content[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        rows = _sheet(content, sheet)
        names, first = grid.find_header(rows[: grid.SAMPLE_ROWS], needs)
        body = pd.DataFrame([row for _, row in rows[first:]], dtype=object)
        body = body.where(body != "").reindex(columns=range(max(len(names), body.shape[1])))
        return grid.to_frame(body, names, needs, decimal, "", lambda at: first + at + 1)
    if content[:4] == b"PAR1" or suffix == ".parquet":
        table = _with("pyarrow.parquet", lambda x: x.ParquetFile(io.BytesIO(content)).read())
        frame = as_frame(table)
        return frame.reset_index() if any(frame.index.names) else frame
    if suffix in _STATISTICAL:
        name, options = f"read_{_STATISTICAL[suffix]}", {"encoding": encoding} if encoding else {}
        found = _with("pyreadstat", lambda x: getattr(x, name)(io.BytesIO(content), **options))
        return _with_value_labels(found[0], found[1].variable_value_labels, needs)
    if suffix in (".rds", ".rda", ".rdata", ".json", ".feather", ".pkl"):
        raise ModelError(f"{suffix} is not a format that is read. Save it as CSV, or pass a frame.")
    return delimited.read(content, path, needs, encoding, separator, decimal)


def _with(package: str, read: Callable[[Any], Any]) -> Any:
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


def _sheet(content: bytes, sheet: str | None) -> list[grid.Row]:
    def by_openpyxl(module: Any) -> dict[str, list[Any]]:
        book = module.load_workbook(io.BytesIO(content), data_only=True)
        return {each.title: list(each.values) for each in book.worksheets}

    def by_calamine(module: Any) -> dict[str, list[Any]]:
        book = module.CalamineWorkbook.from_filelike(io.BytesIO(content))
        return {x: book.get_sheet_by_name(x).to_python(False) for x in book.sheet_names}

    # calamine turns an error cell into an empty one, so it reads only what openpyxl cannot.
    modern = b"xl/workbook.xml" in content
    book = _with("openpyxl", by_openpyxl) if modern else _with("python_calamine", by_calamine)
    filled = [name for name, rows in book.items() if any(map(any, rows))]
    if sheet is not None and sheet not in book:
        raise ModelError(f"there is no sheet {sheet!r}. Choose from {listing(book)}.")
    if sheet is None and len(filled) > 1:
        warn(f"Reading the sheet {filled[0]!r}. To read {listing(filled[1:])}, set `sheet`.")
    rows = book[sheet or (filled or list(book))[0]]
    return [(line, list(map(cells.clean, row))) for line, row in enumerate(rows, 1)]


def _with_value_labels(frame: pd.DataFrame, labels: dict[str, dict], needs: Needs) -> pd.DataFrame:
    """A scale with only its ends labelled is a number; one labelled throughout is a factor."""
    for name, meanings in labels.items():
        codes, known = sorted(frame[name].dropna().unique()), (needs.fitted or {}).get(name)
        names = [meanings.get(code) for code in codes]
        if None in names or len(set(names)) < len(names) or (known and known.kind == "number"):
            continue
        if frame[name].dtype.kind in "if":
            frame.attrs.setdefault(VALUE_CODES, {})[name] = dict(
                zip(names, map(float, codes), strict=True)
            )
        frame[name] = pd.Categorical(frame[name].map(meanings), names)
    return frame
