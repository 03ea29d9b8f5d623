"""Run a function as a compiled program, and keep the programs in use in memory."""

import threading
from collections.abc import Callable, Hashable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from mlmm_jax._waiting import waiting
from mlmm_jax.arrays import is_traced
from mlmm_jax.runtime.devices import devices
from mlmm_jax.runtime.executables import executable
from mlmm_jax.runtime.settings import require_precision, running, tracing

Result = TypeVar("Result")

_ALWAYS_KEPT = 8
# In order of last use.
_programs: dict[Hashable, "_Entry"] = {}
_lock = threading.Lock()


class _Entry:
    """A program that one thread makes while the others wait for it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.call: Callable[..., Any] | None = None


def _short_of_mappings() -> bool:
    """Whether this process has used half the memory mappings that Linux allows it."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > limit / 2
    except (OSError, ValueError):
        return False


def _kept(key: Hashable, make: Callable[[], Callable[..., Any]]) -> Callable[..., Any]:
    with _lock:
        entry = _programs.pop(key, None)
        # A program holds hundreds of mappings, and compiling fails when they run out.
        if entry is None and len(_programs) > _ALWAYS_KEPT and _short_of_mappings():
            for old in list(_programs)[: -max(len(_programs) // 2, _ALWAYS_KEPT)]:
                del _programs[old]
        entry = _programs[key] = entry or _Entry()
    with entry.lock:
        if entry.call is None:
            entry.call = make()
        return entry.call


def program(
    function: Callable[..., Result], static: int = 1, quick: bool = False, task: str | None = None
) -> Callable[..., Result]:
    """Compile a function whose first `static` arguments are hashable settings.

    Given arrays, it runs at once and returns NumPy arrays. Given tracers, it joins their trace.
    A `quick` program is for work that is run once or twice. `task` explains a long run.
    """

    def run(*arguments: Any) -> Result:
        settings, arrays = arguments[:static], arguments[static:]
        leaves, tree = jax.tree.flatten(arrays)
        if is_traced(leaves):
            require_precision(leaves)
            key = function, settings, tuple(map(np.shape, leaves))
            with tracing():
                return _kept(key, lambda: jax.jit(partial(function, *settings)))(*arrays)

        def make() -> Callable[..., Any]:
            with tracing():
                return executable(function, settings, arrays, signature, quick)

        with running(), waiting(task):
            leaves = [np.asarray(leaf) for leaf in leaves]
            arrays = tree.unflatten(leaves)
            signature = tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
            call = _kept((function, settings, signature, quick, devices()[0]), make)
            return jax.device_get(call(*arrays))

    return run
