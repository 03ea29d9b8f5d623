"""From a function to machine code: loaded from the store if it is there, and else compiled."""

import hashlib
import os
import pickle
import platform
import sys
import zlib
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from mlmm_jax._waiting import waiting
from mlmm_jax.runtime import store
from mlmm_jax.runtime.devices import cores, devices, on_cpu

# Unoptimised code compiles in about half the time, and runs at about a third of the speed.
_QUICK = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
# Our programs are many small loops, which the older code generator compiles fastest. Options come
# and go, and an unknown one is an error, so only tested releases get this.
_BY_RELEASE = {("0", "10"): {"xla_cpu_use_fusion_emitters": False}}
_PACKAGE = Path(__file__).parent.parent


def _options(quick: bool) -> dict[str, int]:
    if not on_cpu():
        return {}
    release = tuple(jaxlib.__version__.split(".")[:2])
    return {**_BY_RELEASE.get((release[0], release[1]), {}), **(_QUICK if quick else {})}


def _processor() -> list[str]:
    """Machine code may use any instruction of the processor that it was compiled on."""
    found = [platform.system(), platform.machine(), str(cores())]
    with suppress(OSError), open("/proc/cpuinfo") as file:
        first = file.read(20_000).split("\n\n")[0].splitlines()
        return found + [x for x in first if x.startswith(("model", "flags", "Features", "CPU"))]
    # Where the features cannot be listed, programs stay on the machine that made them.
    return [*found, platform.processor(), platform.node()]


@cache
def _installation() -> str:
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    return repr((digest.hexdigest(), versions, _processor()))


def _key(function: Callable[..., Any], settings: tuple, signature: Hashable, quick: bool) -> str:
    device = devices()[0]
    parts = (
        _installation(),
        (function.__module__, function.__qualname__, settings, signature),
        (_options(quick), os.environ.get("XLA_FLAGS"), sorted(jax.config.values.items())),
        (device.id, device.device_kind, device.client.platform_version),
    )
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@cache
def _set_up_lapack() -> None:
    """JAX does this when it first lowers a LAPACK call. A loaded program crashes without it."""
    jax.jit(partial(jax.lax.linalg.cholesky, symmetrize_input=False)).lower(np.eye(2))


def _load(content: bytes) -> Callable[..., Any]:
    from jax.experimental.serialize_executable import deserialize_and_load

    _set_up_lapack()
    device = devices()[0]
    parts = pickle.loads(zlib.decompress(content))
    return deserialize_and_load(*parts, backend=device.client, execution_devices=[device])


def _dump(compiled: jax.stages.Compiled) -> bytes:
    from jax.experimental.serialize_executable import serialize

    return zlib.compress(pickle.dumps(serialize(compiled)), 1)


def executable(
    function: Callable[..., Any], settings: tuple, arrays: tuple, signature: Hashable, quick: bool
) -> Callable[..., Any]:
    """The program for arrays of this `signature`. It depends on none of their values."""
    # Only the package's own named functions are covered by the key.
    ours = function.__module__.startswith("mlmm_jax.") and "<" not in function.__qualname__
    place = store.folder() if ours else None
    key = _key(function, settings, signature, quick) if place else ""
    # JAX raises errors of many types for what it cannot load or save. All mean "compile".
    if place and (content := store.read(place, key)):
        with suppress(Exception):
            return _load(content)
    with waiting("compiling for a new kind of model or task"):
        lowered = jax.jit(partial(function, *settings)).lower(*arrays)
        compiled = lowered.compile(_options(quick))
    # What came from JAX's own cache no longer has its object code, and cannot be saved again.
    if place and not jax.config.values["jax_compilation_cache_dir"]:
        with suppress(Exception):
            store.write(place, key, _dump(compiled))
    return compiled
