"""Write files whole or not at all, and tables that are safe to open in a spreadsheet."""

import os
import secrets
import shutil
from pathlib import Path
from typing import Any

import pandas as pd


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


def to_csv(table: pd.DataFrame) -> str:
    safe = table.astype(object).map(_as_text).rename(columns=_as_text)
    return safe.to_csv(index=False, lineterminator="\n")
