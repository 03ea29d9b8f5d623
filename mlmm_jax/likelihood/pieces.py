"""Work through a long axis in pieces that fit in the cache, which also bounds the memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array, lax

# The numbers in one piece of the widest array. Its few temporaries then fit a 1 MB cache.
_PIECE = 12_000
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
    most = max(_PIECE // width, _SHORTEST)
    if length < _FEWEST * most:
        return length
    return next((each for each in range(most, most // 4, -1) if length % each == 0), length)


def over_pieces(step: Callable[[Any, Piece], Any], carried: Any, length: int, piece: int) -> Any:
    """Pass `carried` through `step` for each piece in turn."""
    if piece == length:
        return step(carried, Piece(None, length))
    return lax.fori_loop(
        0, length // piece, lambda at, carried: step(carried, Piece(at * piece, piece)), carried
    )
