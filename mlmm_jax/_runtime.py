"""How our JAX programs are run: in 64 bits, without touching the user's settings."""

from collections.abc import Callable
from functools import cache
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
