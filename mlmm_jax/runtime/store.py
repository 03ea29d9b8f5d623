"""Compiled programs on disk."""

import os
import stat
from pathlib import Path

import jax


def enable_cache(path: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that a later process need not compile them again.

    This turns on JAX's persistent compilation cache for the whole process.

    Parameters
    ----------
    path
        The folder. By default it is ``mlmm-jax`` in ``$XDG_CACHE_HOME``, or else in ``~/.cache``.
        It holds machine code, so a folder that other users can write to is refused.

    Returns
    -------
    pathlib.Path
        The folder in use. It may be deleted at any time.
    """
    from jax.experimental.compilation_cache import compilation_cache

    home = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    folder = Path(Path(home) / "mlmm-jax" if path is None else path).expanduser().absolute()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    found = folder.stat()
    shared = found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    if hasattr(os, "getuid") and (shared or found.st_uid != os.getuid()):
        raise PermissionError(
            f"Other users can write to {folder}, and the cache holds code that is run. "
            "Choose a folder of your own, or restrict this one with chmod 700."
        )
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()
    return folder
