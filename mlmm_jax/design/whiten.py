"""Orthonormal columns, which make units and origins harmless, and the columns that are aliased."""

from typing import NamedTuple

import numpy as np

# A column is aliased when earlier ones leave less than this share of its length. Exact aliasing
# leaves about 1e-15, and the cube of a calendar year about 1e-8.
ALIASED = 1e-11
PIECE = 8192


class Whitening(NamedTuple):
    """`columns[kept].T @ transform` has orthogonal columns with weighted mean square 1."""

    kept: np.ndarray
    transform: np.ndarray


def upper(tall: np.ndarray) -> np.ndarray:
    """R of the QR factorisation."""
    return np.asarray(np.linalg.qr(tall, mode="r"))


def triangle(blocks: list[np.ndarray], weights: np.ndarray | None) -> np.ndarray:
    """The R for which RᵀR is the weighted mean product of these (columns, rows) blocks."""
    rows, step = blocks[0].shape[1], max(PIECE, 8 * sum(map(len, blocks)))
    # Pieces that fit in the cache are several times faster than one tall factorisation.
    pieces = []
    for own in (slice(at, at + step) for at in range(0, rows, step)):
        piece = np.concatenate([block[:, own] for block in blocks])
        pieces.append(upper((piece if weights is None else piece * np.sqrt(weights[own])).T))
    return (pieces[0] if len(pieces) == 1 else upper(np.concatenate(pieces))) / np.sqrt(rows)


def whiten(root: np.ndarray) -> Whitening:
    """Whiten the columns with this `triangle`, dropping each that earlier ones explain."""
    lengths = np.hypot.reduce(root, axis=0)
    root = root / np.where(lengths > 0, lengths, 1)
    kept = np.arange(root.shape[1])
    while True:
        left = np.zeros(len(kept))
        left[: min(root.shape)] = np.abs(np.diagonal(root))
        if (left > ALIASED).all():
            return Whitening(kept, np.linalg.inv(root[: len(kept)]) / lengths[kept, None])
        first = int(np.argmin(left > ALIASED))
        kept = np.delete(kept, first)
        root = upper(np.delete(root, first, axis=1))
