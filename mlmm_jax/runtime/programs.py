"""How our JAX programs are run: in 64 bits, without touching the user's settings."""

import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from mlmm_jax._errors import ModelError
from mlmm_jax.arrays import is_traced
from mlmm_jax.runtime.devices import on_cpu

_ALWAYS_KEPT = 8
# In order of last use.
_programs: dict[tuple, Any] = {}
_lock = threading.Lock()


def has_64_bits() -> bool:
    return bool(jax.enable_x64.value)


def require_precision(tree: Any) -> None:
    """Under the user's own transform, the numbers are rounded before they reach us."""
    if is_traced(tree) and not has_64_bits():
        raise ModelError(
            "jit, grad and vmap of a model need 64-bit floats. Add this line first: "
            'jax.config.update("jax_enable_x64", True)'
        )


def _compiler_options() -> dict[str, Any]:
    """Our programs are many small loops, which these settings compile fastest."""
    if not on_cpu():
        return {}
    # Options come and go, and an unknown one is an error, so only tested releases get any.
    release = tuple(jaxlib.__version__.split(".")[:2])
    return _OPTIONS.get(release, {})


_OPTIONS: dict[tuple[str, ...], dict[str, Any]] = {
    ("0", "10"): {"xla_cpu_use_fusion_emitters": False},
}


def _short_of_mappings() -> bool:
    """Whether this process has used half the memory mappings that Linux allows it."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > limit / 2
    except (OSError, ValueError):
        return False


def _jitted(function: Callable[..., Any], settings: tuple, shapes: tuple, traced: bool) -> Any:
    """One jitted function for each program, so that dropping it frees the machine code."""
    key = function, settings, shapes, traced, on_cpu()
    with _lock:
        found = _programs.pop(key, None)
        if found is None:
            # A program holds hundreds of mappings, and compiling fails when they run out.
            if len(_programs) > _ALWAYS_KEPT and _short_of_mappings():
                for old in list(_programs)[: -max(len(_programs) // 2, _ALWAYS_KEPT)]:
                    del _programs[old]
            options = None if traced else _compiler_options()
            found = jax.jit(partial(function, *settings), compiler_options=options)
        _programs[key] = found
    return found


def program(function: Callable[..., Any], static: int = 1) -> Callable[..., Any]:
    """Compile a function whose first `static` arguments are hashable settings.

    Given arrays, it runs at once and returns NumPy arrays. Given tracers, it joins their trace.
    """

    def run(*arguments: Any) -> Any:
        settings, arrays = arguments[:static], arguments[static:]
        leaves = jax.tree.leaves(arrays)
        traced = is_traced(leaves)
        jitted = _jitted(function, settings, tuple(map(np.shape, leaves)), traced)
        if traced:
            require_precision(leaves)
            return jitted(*arrays)
        with jax.enable_x64(True), jax.core.eval_context():
            return jax.device_get(jitted(*arrays))

    return run
