"""Pad arrays with zeros to a few sizes, so that similar data shares a compiled program."""

import math
from itertools import count
from typing import Any

import numpy as np

# The sizes in each decade. They avoid round numbers, which real sizes cluster around.
_STEPS = (128, 176, 256, 352, 448, 704)
_FEWEST_GROUPS = 72
_FEWEST_ROWS = 704
_ALIGNMENT = 64
_LONG = 20_000
_MOST_UNUSED = 5


def padded_size(size: int, fewest: int = _FEWEST_GROUPS) -> int:
    if size <= fewest:
        return fewest
    sizes = (step * 10**decade for decade in count() for step in _STEPS)
    return next(candidate for candidate in sizes if candidate >= size)


def padded_rows(size: int) -> int:
    return padded_size(size, _FEWEST_ROWS)


def room_for(used: int, in_table: int) -> int:
    """Small data is padded as if all of it were used, so that a covariate's gaps move no size."""
    return in_table if in_table <= min(_LONG, _MOST_UNUSED * max(used, _FEWEST_ROWS)) else used


def closely_padded(size: int) -> int:
    """For a crossed model's long arrays, which every evaluation reads in full."""
    step = 2 ** (size.bit_length() - 4)
    return padded_rows(size) if size < _LONG else -(-size // step) * step


def zeros(shape: tuple[int, ...], dtype: Any = float) -> np.ndarray:
    """Zeros at an address that JAX on a CPU can use without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def pad(values: np.ndarray, size: int, axis: int = 0) -> np.ndarray:
    """Extend one axis with zeros. Integers become 32-bit, which halves the index traffic."""
    shape = list(values.shape)
    shape[axis] = size
    padded = zeros(tuple(shape), np.int32 if values.dtype.kind in "iu" else values.dtype)
    padded[tuple(map(slice, values.shape))] = values
    return padded
