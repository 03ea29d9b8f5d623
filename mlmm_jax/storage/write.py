"""Write files whole or not at all, and tables that are safe to open in a spreadsheet."""

import gzip
import io
import math
import os
import secrets
import shutil
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from mlmm_jax._errors import ModelError


def write_whole(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace the file in one step, so that an interruption leaves the old one as it was."""
    target = Path(path).expanduser()
    if target.is_char_device() or target.is_fifo():
        target.write_bytes(content)
        return
    target = target.resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            if target.is_file():
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        # The user should read their own file's name, not the draft's.
        raise (
            type(error)(error.errno, error.strerror, str(path)) if error.errno else error
        ) from None
    finally:
        draft.unlink(missing_ok=True)


def _as_text(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; a leading quote stops it."""
    risky = isinstance(value, str) and (
        value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r")
    )
    return f"'{value}" if risky else value


def to_csv(table: pd.DataFrame, separator: str = ",") -> str:
    safe = table.astype(object).map(_as_text).rename(columns=_as_text)
    return safe.to_csv(sep=separator, index=False, lineterminator="\n")


def _to_workbook(table: pd.DataFrame) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book, file = Workbook(), io.BytesIO()
    for line, row in enumerate([list(table), *table.to_numpy(object).tolist()], 1):
        for place, value in enumerate(row, 1):
            if isinstance(value, str) or value in (math.inf, -math.inf):
                text = ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value))
                book.active.cell(line, place, text).data_type = "s"
            elif not pd.isna(value):
                book.active.cell(line, place, value)
    book.save(file)
    return file.getvalue()


# By suffix: the package that it needs, and the writer. Any other name gets CSV.
_WRITERS: dict[str, tuple[str, Callable[[pd.DataFrame], bytes]]] = {
    ".tsv": ("pandas", lambda table: to_csv(table, "\t").encode()),
    ".xlsx": ("openpyxl", _to_workbook),
    ".parquet": ("pyarrow", lambda table: table.to_parquet(index=False)),
    ".json": (
        "pandas",
        lambda table: table.to_json(orient="records", double_precision=15).encode(),
    ),
    ".gz": ("gzip", lambda table: gzip.compress(to_csv(table).encode())),
}
_NOT_WRITTEN = ".xls .xlsm .ods .sav .zsav .por .dta .sas7bdat .xpt .rds .zip .bz2 .xz .html .pdf"


def table_writer(path: str) -> Callable[[pd.DataFrame], None]:
    """What writes a table in the format that the name promises. It refuses before any work."""
    suffix = Path(path).suffix.lower()
    package, encode = _WRITERS.get(suffix, ("pandas", lambda table: to_csv(table).encode()))
    if suffix in _NOT_WRITTEN.split():
        raise ModelError(f"Cannot write {path!r}: end its name in .csv, {', '.join(_WRITERS)}.")
    if not find_spec(package):
        raise ModelError(
            f'{suffix} needs {package}. In the project\'s folder, run pip install ".[files]".'
        )
    return lambda table: write_whole(path, encode(table))
