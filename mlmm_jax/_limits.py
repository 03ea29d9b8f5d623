"""Sizes past which a model is refused at once. docs/limits.md lists them for users."""

import os
from pathlib import Path

from mlmm_jax._errors import ModelError

RESPONSES = 32
RANDOM_EFFECTS = 64
FIXED_COLUMNS = 2_000
RESIDUAL_SIGMAS = 500
FORMULA_LENGTH = 20_000
FORMULA_DEPTH = 30
EXPRESSION_TOKENS = 300


def check(count: int, limit: int, what: str, way_out: str) -> None:
    """Refuse a count over its limit."""
    if count > limit:
        raise ModelError(f"There are {count:,} {what}, and the limit is {limit:,}. {way_out}")


def machine_memory() -> float:
    """Bytes of memory that this process may use: the machine's, or its container's if less."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return 64e9  # Windows has no sysconf; this still stops the hopeless cases.
    try:
        return min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def check_memory(needed: float, cause: str) -> None:
    """Refuse work that would not fit in memory, before any of it is allocated."""
    # Asking the system costs more than a small fit's whole design step.
    if needed > 1e8 and needed > (available := machine_memory()):
        raise ModelError(
            f"This model would need about {needed / 1e9:,.1f} GB of memory, and the machine has "
            f"{available / 1e9:,.1f} GB. {cause}"
        )
