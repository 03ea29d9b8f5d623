"""How our JAX programs are run: in 64 bits, without touching the user's settings."""

import os
import stat
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib

from mlmm_jax._errors import ModelError


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def has_64_bits() -> bool:
    return bool(jax.enable_x64.value)


def require_precision(tree: Any) -> None:
    """Under the user's own transform, the numbers are rounded before they reach us."""
    if is_traced(tree) and not has_64_bits():
        raise ModelError(
            "jit, grad and vmap of a model need 64-bit floats. Add this line first: "
            'jax.config.update("jax_enable_x64", True)'
        )


@cache
def _compiler_options() -> dict[str, Any]:
    """Our programs are many small loops, which these settings compile fastest."""
    if jax.default_backend() != "cpu":
        return {}
    # Options come and go, and an unknown one is an error, so only tested releases get any.
    release = tuple(jaxlib.__version__.split(".")[:2])
    return _OPTIONS.get(release, {})


_OPTIONS: dict[tuple[str, ...], dict[str, Any]] = {
    ("0", "10"): {"xla_cpu_use_fusion_emitters": False},
}


def program(function: Callable[..., Any], static: int = 1) -> Callable[..., Any]:
    """Compile a function whose first `static` arguments are hashable settings.

    Given arrays, it runs at once and returns NumPy arrays. Given tracers, it joins their trace.
    """
    inner = jax.jit(function, static_argnums=range(static))

    @cache
    def outer() -> Callable[..., Any]:
        options = _compiler_options()
        return jax.jit(function, static_argnums=range(static), compiler_options=options)

    def run(*arguments: Any) -> Any:
        if is_traced(arguments[static:]):
            require_precision(arguments[static:])
            return inner(*arguments)
        with jax.enable_x64(True), jax.core.eval_context():
            return jax.device_get(outer()(*arguments))

    return run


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
