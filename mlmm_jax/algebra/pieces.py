"""Work through a long axis in pieces that fit in the cache, which also bounds the memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import lax

from mlmm_jax.arrays import Array
from mlmm_jax.runtime.devices import on_cpu

# The numbers in one piece of the widest array. Its few temporaries then fit a 1 MB cache.
_PIECE = 12_000
# An accelerator pays for each step of a loop, so there pieces only bound the memory.
_ACCELERATOR_PIECE = 2**25
# A loop adds compile time, which fewer pieces than this would not win back.
_FEWEST = 8
_SHORTEST = 64


class Piece(NamedTuple):
    """A stretch of the axis; all of it where `start` is None."""

    start: Any
    length: int

    def take(self, array: Any, axis: int = -1) -> Array:
        if self.start is None:
            return array
        return lax.dynamic_slice_in_dim(
            array, self.start, self.length, axis % array.ndim, allow_negative_indices=False
        )

    def put(self, array: Array, part: Array) -> Array:
        """`array`, with `part` in this stretch of its last axis."""
        if self.start is None:
            return part
        return lax.dynamic_update_slice_in_dim(
            array, part, self.start, array.ndim - 1, allow_negative_indices=False
        )


def piece_length(length: int, width: int) -> int:
    """A divisor of `length` that suits arrays with `width` numbers at each place."""
    numbers = _PIECE if on_cpu() else _ACCELERATOR_PIECE
    most = max(numbers // width, _SHORTEST)
    if length < _FEWEST * most:
        return length
    return next((each for each in range(most, most // 4, -1) if length % each == 0), length)


def over_pieces(
    step: Callable[[Any, Piece], Any], carried: Any, length: int, width: int, filled: Any = None
) -> Any:
    """Pass `carried` through `step` for each piece in turn.

    Given how much is `filled`, the padding is skipped, and reverse-mode autodiff does not work.
    """
    piece = piece_length(length, width)
    if piece == length:
        return step(carried, Piece(None, length))
    count = length // piece if filled is None else -(-filled // piece)
    return lax.fori_loop(0, count, lambda at, sums: step(sums, Piece(at * piece, piece)), carried)
