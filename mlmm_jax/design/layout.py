"""Find how the grouping factors nest or cross, and index the rows accordingly."""

import math
from itertools import count, pairwise
from typing import Any

import numpy as np

from mlmm_jax.design import limits
from mlmm_jax.design.arrays import Layout, Links, Structure
from mlmm_jax.design.groups import ABSENT, combine

# Arrays are padded to these sizes in each decade, so that similar data shares a compiled
# program. The steps avoid round numbers, which real sizes cluster around.
_STEPS = (128, 176, 256, 352, 448, 704)
_FEWEST_GROUPS = 72
_FEWEST_ROWS = 704
_ALIGNMENT = 64
_LONG = 20_000
_PAIRS_AT_ONCE = 2**21
# With more than this share of all possible links, one matrix product beats a list of pairs.
_DENSE_LINKS = 0.1
# Copies of the dense block and of the cross-products alive at once under the exact Hessian.
_DENSE_COPIES = 14
_PRODUCT_COPIES = 6


def padded_size(size: int, fewest: int = _FEWEST_GROUPS) -> int:
    if size <= fewest:
        return fewest
    sizes = (step * 10**decade for decade in count() for step in _STEPS)
    return next(candidate for candidate in sizes if candidate >= size)


def padded_rows(size: int) -> int:
    return padded_size(size, _FEWEST_ROWS)


def _closely_padded(size: int) -> int:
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


def nest(codes: list[np.ndarray], counts: list[int]) -> list[np.ndarray] | None:
    """The codes, inner factor first, with no row absent; or None if the factors do not nest.

    A row that is in no group of some factor gets a stand-in group, in which its columns are zero.
    """
    codes, counts = list(codes), list(counts)
    for inner, outer in pairwise(range(len(codes))):
        known = codes[inner] != ABSENT
        both = known & (codes[outer] != ABSENT)
        parent = np.full(counts[inner], ABSENT)
        parent[codes[inner][both]] = codes[outer][both]
        if (parent[codes[inner][both]] != codes[outer][both]).any():
            return None
        orphans = np.flatnonzero(parent == ABSENT)
        parent[orphans] = counts[outer] + np.arange(len(orphans))
        counts[outer] += len(orphans)
        codes[outer] = np.where(known, parent[codes[inner]], codes[outer])
    above = np.zeros(len(codes[0]), dtype=np.int64)
    for at in reversed(range(len(codes))):
        absent = codes[at] == ABSENT
        if absent.any():
            codes[at] = codes[at].copy()
            codes[at][absent] = counts[at] + combine([above[absent]])[0]
        above = codes[at]
    return codes


def elimination_order(
    codes: list[np.ndarray], counts: list[int], sizes: list[int]
) -> tuple[list[int], bool]:
    """The order in which to eliminate the factors, and whether they are crossed."""
    order = sorted(range(len(codes)), key=lambda at: -counts[at])
    if len(codes) == 1 or nest([codes[at] for at in order], [counts[at] for at in order]):
        return order, False
    return sorted(order, key=lambda at: -counts[at] * sizes[at]), True


def lay_out(
    structure: Structure,
    codes: list[np.ndarray],
    counts: list[int],
    names: list[str],
    stratum: np.ndarray,
    pattern: np.ndarray,
) -> Layout:
    """Index rows by their groups (in the order of elimination), stratum and missing pattern."""
    nested = None if structure.crossed else nest(codes, counts)
    if nested is None:
        codes = [np.maximum(each, 0) for each in codes]
        unit, example = combine(codes)
        unit_group = [each[example] for each in codes]
        # Dense work is cubic in the groups, so those factors are padded only a little.
        sizes = [padded_size(counts[0]), *(-(-each // 16) * 16 for each in counts[1:])]
        units = _closely_padded(len(example))
        parents = []
    else:
        unit = nested[0]
        totals = [max(n, int(each.max()) + 1) for n, each in zip(counts, nested, strict=True)]
        sizes = [padded_size(total) for total in totals]
        units = sizes[0]
        parents = [
            _lookup(*pair, size) for pair, size in zip(pairwise(nested), sizes, strict=False)
        ]
        unit_group = [np.arange(units)]
        for parent in parents:
            unit_group.append(parent[unit_group[-1]])

    record, record_unit = unit, np.arange(units)
    record_cell, cell_stratum = np.zeros(units, dtype=int), np.zeros(1, dtype=int)
    if structure.shape_size:
        cell, example = combine([stratum, pattern] if structure.correlated else [stratum])
        if len(example) > 1:
            cells = -(-len(example) // 4) * 4 if len(example) < 32 else padded_size(len(example))
            cell_stratum = pad(stratum[example], cells)
            record, example = combine([unit, cell])
            records = padded_size(len(example))
            record_unit, record_cell = pad(unit[example], records), pad(cell[example], records)

    width = len(structure.owner)
    held = _PRODUCT_COPIES * 8.0 * max(units, len(record_unit)) * structure.random_size * width
    limits.check_memory(held, f"The cause is the {counts[0]:,} groups of {names[0]!r}.")
    return Layout(
        record=pad(record, padded_rows(len(record))),
        record_unit=record_unit.astype(np.int32),
        record_cell=record_cell.astype(np.int32),
        cell_stratum=cell_stratum.astype(np.int32),
        unit_group=tuple(pad(each, units) for each in unit_group),
        present=tuple(pad(np.ones(n), size) for n, size in zip(counts, sizes, strict=True)),
        parent=tuple(parents),
        links=None if nested else _links(structure, unit_group, counts, names, units, held),
    )


def _lookup(keys: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    table = np.zeros(size, dtype=np.int32)
    table[keys] = values
    return table


def _links(
    structure: Structure,
    unit_group: list[np.ndarray],
    counts: list[int],
    names: list[str],
    units: int,
    held: float,
) -> Links:
    effects = [n * size for n, size in zip(counts, structure.factor_sizes, strict=True)][1:]
    worst = 1 + int(np.argmax(effects))
    cause = (
        f"The cause is the factor {names[worst]!r}, whose {counts[worst]:,} groups are crossed "
        f"with {names[0]!r}. If they should be nested, check the labels or write a/b."
    )
    held += _DENSE_COPIES * 8.0 * sum(effects) ** 2
    limits.check_memory(held, cause)

    level = np.repeat(unit_group[1:], structure.factor_sizes[1:], axis=0)
    column, group = np.broadcast_arrays(np.arange(len(level))[:, None], unit_group[0])
    link, example = combine([group.ravel(), column.ravel(), level.ravel()])
    size = _closely_padded(len(example) + 1)
    group, column, levels = (
        pad(np.r_[0, x.ravel()[example]], size) for x in (group, column, level)
    )
    pairs = None
    if len(example) < _DENSE_LINKS * counts[0] * sum(effects):
        # Links are sorted by group, so each pairs with itself and those up to its group's end.
        own = group[1 : len(example) + 1]
        partners = np.cumsum(np.bincount(own))[own] - np.arange(len(own))
        total = int(partners.sum())
        limits.check_memory(held + 32.0 * total, cause)
        pieces = -(-total // _PAIRS_AT_ONCE)
        length = _closely_padded(-(-total // pieces))
        first = np.repeat(np.arange(1, len(own) + 1, dtype=np.int32), partners)
        shift = np.arange(1, len(own) + 1) - (np.cumsum(partners) - partners)
        second = np.arange(total) + np.repeat(shift, partners)
        both = [pad(each, pieces * length).reshape(pieces, length) for each in (first, second)]
        pairs = np.stack(both, axis=1)
    return Links(pad(link.reshape(level.shape) + 1, units, axis=1), group, column, levels, pairs)
