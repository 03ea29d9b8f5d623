"""The JAX settings that our programs run under. The user's own are never changed."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import jax

from mlmm_jax._errors import ModelError
from mlmm_jax.arrays import Array, is_traced


def has_64_bits() -> bool:
    return bool(jax.enable_x64.value)


def require_precision(leaves: list[Array]) -> None:
    """Under the user's own transform, the numbers are rounded before they reach us."""
    if is_traced(leaves) and not has_64_bits():
        raise ModelError(
            "jit, grad and vmap of a model need 64-bit floats. Add this line first: "
            'jax.config.update("jax_enable_x64", True)'
        )


@contextmanager
def tracing() -> Iterator[None]:
    """The rules that our code is written for, and the generator that a seed refers to."""
    with ExitStack() as stack:
        stack.enter_context(jax.numpy_rank_promotion("allow"))
        stack.enter_context(jax.numpy_dtype_promotion("standard"))
        stack.enter_context(jax.threefry_partitionable(True))
        yield


@contextmanager
def running() -> Iterator[None]:
    """A trial step may give NaN, which the optimiser rejects, so that is no fault to debug."""
    with (
        jax.enable_x64(True),
        jax.core.eval_context(),
        jax.transfer_guard("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
    ):
        yield
