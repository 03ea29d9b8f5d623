"""Find how the grouping factors nest or cross, and index the rows accordingly."""

from itertools import pairwise

import numpy as np

from mlmm_jax import _limits
from mlmm_jax.arrays import Layout, Structure
from mlmm_jax.design.groups import ABSENT, combine
from mlmm_jax.design.links import find_links
from mlmm_jax.design.padding import closely_padded, pad, padded_rows, padded_size

# Copies of the cross-products, and of their derivatives, that are alive at once.
_PRODUCT_COPIES = 6
_TANGENT_COPIES = 4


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
        totals = counts
        codes = [np.maximum(each, 0) for each in codes]
        unit, example = combine(codes)
        unit_group = [each[example] for each in codes]
        # Dense work is cubic in the groups, so those factors are padded only a little.
        sizes = [padded_size(counts[0]), *(-(-each // 16) * 16 for each in counts[1:])]
        units = closely_padded(len(example))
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
    if nested:
        held += _TANGENT_COPIES * 8.0 * _tangent_size(structure, sizes)
    _limits.check_memory(held, f"The cause is the {counts[0]:,} groups of {names[0]!r}.")
    return Layout(
        record=pad(record, padded_rows(len(record))),
        record_unit=record_unit.astype(np.int32),
        record_cell=record_cell.astype(np.int32),
        cell_stratum=cell_stratum.astype(np.int32),
        unit_group=tuple(pad(each, units) for each in unit_group),
        present=tuple(pad(np.ones(n), size) for n, size in zip(counts, sizes, strict=True)),
        parent=tuple(parents),
        links=None if nested else find_links(structure, unit_group, counts, names, units, held),
        filled=np.array([len(unit), *totals], dtype=np.int32),
    )


def _tangent_size(structure: Structure, sizes: list[int]) -> float:
    """The numbers in all levels' derivatives in the parameters of the levels inside them."""
    side, total = 1 + structure.reml * structure.fixed_size, 0.0
    for span, groups in zip(structure.factors, sizes, strict=True):
        count = structure.shape_size + np.count_nonzero(structure.entries[0] < span.start)
        columns = structure.random_size - span.start
        total += float(groups) * count * (columns + side) * columns
    return total


def _lookup(keys: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    table = np.zeros(size, dtype=np.int32)
    table[keys] = values
    return table
