"""Compiled programs on disk. Whatever goes wrong here costs a compile and nothing else."""

import hashlib
import os
import secrets
import stat
import time
from contextlib import suppress
from pathlib import Path

VARIABLE = "MLMM_CACHE"
MOST_BYTES = 256 * 2**20
_OFF = ("off", "0", "false", "no", "none")
_ENTRY, _DRAFT = ".program", ".draft"
_DIGEST = hashlib.sha256().digest_size
_ABANDONED_SECONDS = 3600

# This process's own choice, which overrides the environment's.
_chosen: str | None = None


def _default_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME", "")
    return Path(home if os.path.isabs(home) else "~/.cache") / "mlmm-jax"


def _is_private(found: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):
        return True  # Windows keeps a user's profile private, and has no modes to check.
    return found.st_uid == os.getuid() and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _prepare(path: Path) -> Path:
    folder = path.expanduser().absolute()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not _is_private(folder.stat()):
        raise PermissionError(
            f"Other users can write to {folder}, and the cache holds code that is run. "
            "Choose a folder of your own, or restrict this one with chmod 700."
        )
    return folder


def enable_cache(path: str | os.PathLike[str] | None = None) -> Path:
    """Keep this process's compiled programs in a given folder.

    Programs are kept by default. This overrides the ``MLMM_CACHE`` environment variable, and
    raises an `OSError` where the folder cannot be used. JAX's own settings are left alone.

    Parameters
    ----------
    path
        The folder. By default it is the one that ``MLMM_CACHE`` names, or else ``mlmm-jax`` in
        ``$XDG_CACHE_HOME`` or ``~/.cache``. It holds machine code, so a folder that other users
        can write to is refused.

    Returns
    -------
    pathlib.Path
        The folder in use. It may be deleted at any time.
    """
    default = _named(os.environ.get(VARIABLE, "")) or _default_folder()
    folder = _prepare(default if path is None else Path(path))
    choose(str(folder))
    return folder


def choose(choice: str | None) -> str | None:
    """Use a folder, "off", or with None what the environment says. Gives the earlier choice."""
    global _chosen
    earlier, _chosen = _chosen, choice
    return earlier


def _named(choice: str) -> Path | None:
    if choice.strip().lower() in _OFF:
        return None
    return Path(choice) if choice.strip() else _default_folder()


def folder() -> Path | None:
    """The folder to use, or None if the store is off or cannot be trusted."""
    path = _named(_chosen or os.environ.get(VARIABLE, ""))
    with suppress(OSError, RuntimeError, ValueError):
        return path and _prepare(path)
    return None


def _seal(key: str, content: bytes) -> bytes:
    """Binds the content to its key, so that neither a damaged entry nor another's passes."""
    return hashlib.sha256(key.encode() + content).digest()


def read(place: Path, key: str) -> bytes | None:
    path = place / f"{key}{_ENTRY}"
    with suppress(OSError):
        if not stat.S_ISREG(path.lstat().st_mode):
            return None
        with path.open("rb") as file:
            found = os.fstat(file.fileno())
            if not _is_private(found) or found.st_size > MOST_BYTES:
                return None
            seal, content = file.read(_DIGEST), file.read()
        if seal == _seal(key, content):
            with suppress(OSError):
                os.utime(path)
            return content
    return None


def write(place: Path, key: str, content: bytes) -> None:
    """An entry appears whole or not at all, so processes need no lock."""
    draft = place / f"{secrets.token_hex(8)}{_DRAFT}"
    try:
        with suppress(OSError):
            with open(draft, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.write(_seal(key, content) + content)
            os.replace(draft, place / f"{key}{_ENTRY}")
            _trim(place)
    finally:
        with suppress(OSError):
            draft.unlink(missing_ok=True)


def _trim(place: Path) -> None:
    """Drop the entries used longest ago, and the drafts of processes that were killed."""
    entries = []
    for path in place.iterdir():
        with suppress(OSError):
            found = path.lstat()
            if path.suffix == _ENTRY:
                entries.append((found.st_mtime, found.st_size, path))
            elif path.suffix == _DRAFT and found.st_mtime < time.time() - _ABANDONED_SECONDS:
                path.unlink()
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            with suppress(OSError):
                path.unlink()
