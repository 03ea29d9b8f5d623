"""Find how the grouping factors nest or cross, and index the rows accordingly."""

from itertools import pairwise

import numpy as np

from mlmm_jax import _limits
from mlmm_jax.arrays import Layout, Structure
from mlmm_jax.design.groups import ABSENT, combine
from mlmm_jax.design.links import find_links
from mlmm_jax.design.padding import closely_padded, pad, padded_rows, padded_size, room_for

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
) -> tuple[list[int], list[np.ndarray], bool]:
    """The order in which to eliminate the factors, their codes for `lay_out`, and if they cross."""
    order = sorted(range(len(codes)), key=lambda at: -counts[at])
    nested = nest([codes[at] for at in order], [counts[at] for at in order])
    if nested is not None:
        return order, nested, False
    order.sort(key=lambda at: -counts[at] * sizes[at])
    return order, [codes[at] for at in order], True


def lay_out(
    structure: Structure,
    codes: list[np.ndarray],
    counts: list[int],
    names: list[str],
    stratum: np.ndarray,
    missing: np.ndarray,
    room: list[int],
) -> Layout:
    """Index rows by their groups (in the order of elimination), stratum and missing pattern.

    Unless the factors cross, the codes must have been through `nest`. `room` is the least that
    is set aside for the rows, and then for each factor's groups.
    """
    nested = None if structure.crossed else codes
    if nested is None:
        totals = counts
        codes = [np.maximum(each, 0) for each in codes]
        subgroup, example = combine(codes)
        membership = [each[example] for each in codes]
        # Dense work is cubic in the groups, so those factors are padded only a little.
        sizes = [padded_size(room[1]), *(-(-each // 16) * 16 for each in room[2:])]
        subgroups = closely_padded(len(example) + room[0] - len(subgroup))
        parents = []
    else:
        subgroup = nested[0]
        totals = [max(n, int(each.max()) + 1) for n, each in zip(counts, nested, strict=True)]
        sizes = [padded_size(max(pair)) for pair in zip(totals, room[1:], strict=True)]
        subgroups = sizes[0]
        parents = [
            _lookup(*pair, size) for pair, size in zip(pairwise(nested), sizes, strict=False)
        ]
        membership = [np.arange(subgroups)]
        for parent in parents:
            membership.append(parent[membership[-1]])

    row_bin, bin_subgroup = subgroup, np.arange(subgroups)
    bin_pattern, pattern_stratum = np.zeros(subgroups, dtype=int), np.zeros(1, dtype=int)
    if structure.relative_size and not structure.detailed:
        pattern, example = combine([stratum, missing] if structure.correlated else [stratum])
        if len(example) > 1:
            patterns = -(-len(example) // 4) * 4 if len(example) < 32 else padded_size(len(example))
            pattern_stratum = pad(stratum[example], patterns)
            row_bin, example = combine([subgroup, pattern])
            bins = padded_size(room_for(len(example), min(room[0], subgroups * patterns)))
            bin_subgroup, bin_pattern = pad(subgroup[example], bins), pad(pattern[example], bins)

    width = len(structure.owner)
    held = _PRODUCT_COPIES * 8.0 * max(subgroups, len(bin_subgroup)) * structure.random_size * width
    if nested:
        held += _TANGENT_COPIES * 8.0 * _tangent_size(structure, sizes)
    _limits.check_memory(held, f"The cause is the {counts[0]:,} groups of {names[0]!r}.")
    links = None
    if not nested:
        links = find_links(structure, membership, counts, names, subgroups, sizes[1], held)
    return Layout(
        row_bin=pad(row_bin, padded_rows(room[0])),
        bin_subgroup=bin_subgroup.astype(np.int32),
        bin_pattern=bin_pattern.astype(np.int32),
        pattern_stratum=pattern_stratum.astype(np.int32),
        membership=tuple(pad(each, subgroups) for each in membership),
        present=tuple(pad(np.ones(n), size) for n, size in zip(counts, sizes, strict=True)),
        parent=tuple(parents),
        links=links,
        filled=np.array([len(subgroup), *totals], dtype=np.int32),
    )


def _tangent_size(structure: Structure, sizes: list[int]) -> float:
    """The numbers in all levels' derivatives in the parameters of the levels inside them."""
    xy, total = 1 + structure.reml * structure.fixed_size, 0.0
    for span, groups in zip(structure.factors, sizes, strict=True):
        count = structure.relative_size + np.count_nonzero(structure.entries[0] < span.start)
        columns = structure.random_size - span.start
        total += float(groups) * count * (columns + xy) * columns
    return total


def _lookup(keys: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    table = np.zeros(size, dtype=np.int32)
    table[keys] = values
    return table
