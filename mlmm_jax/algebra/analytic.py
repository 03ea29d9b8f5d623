"""Derivatives of small analytic functions in NumPy, by a complex step, which needs no compiling."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")

# No difference is taken, so the step can be far below rounding.
_STEP = 1e-30
# The second derivative differences the first; this balances its two errors at about 1e-10.
_DIFFERENCE = 1e-5


def slope(function: Callable[[np.ndarray], Tree], at: np.ndarray, way: np.ndarray) -> Tree:
    """The derivative along `way`, exact to rounding. Leading axes of `way` give several."""
    return jax.tree.map(lambda value: np.imag(value) / _STEP, function(at + 1j * _STEP * way))


def hessian(function: Callable[[np.ndarray], np.ndarray], at: np.ndarray) -> np.ndarray:
    """Of a scalar function that keeps leading axes."""
    size = at.shape[-1]
    ways = np.eye(size).reshape(size, *[1] * (at.ndim - 1), size)
    rows = [
        slope(function, at + _DIFFERENCE * way, ways)
        - slope(function, at - _DIFFERENCE * way, ways)
        for way in ways
    ]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1)) / (2 * _DIFFERENCE)
