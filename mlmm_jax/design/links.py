"""In a crossed model, list where the first factor's groups meet the others' effects."""

import numpy as np

from mlmm_jax import _limits
from mlmm_jax.arrays import Links, Structure
from mlmm_jax.design.clusters import find_clusters
from mlmm_jax.design.groups import combine
from mlmm_jax.design.padding import closely_padded, pad

_PAIRS_AT_ONCE = 2**21
# With more than this share of all possible links, one matrix product beats a list of pairs.
_DENSE_LINKS = 0.1
# Copies of the dense block that are alive at once under the exact Hessian.
_DENSE_COPIES = 14


def find_links(
    structure: Structure,
    membership: list[np.ndarray],
    counts: list[int],
    names: list[str],
    subgroups: int,
    room: int,
    held: float,
) -> Links:
    """`room` is the second factor's padded size, and `held` the memory that the rest needs."""
    effects = [n * size for n, size in zip(counts, structure.factor_sizes, strict=True)][1:]
    worst = 1 + int(np.argmax(effects))
    cause = (
        f"The cause is the factor {names[worst]!r}, whose {counts[worst]:,} groups are crossed "
        f"with {names[0]!r}. If they should be nested, check the labels or write a/b."
    )
    held += _DENSE_COPIES * 8.0 * sum(effects) ** 2
    _limits.check_memory(held, cause)
    _limits.check(sum(effects), _limits.DENSE_EFFECTS, "effects outside the largest factor", cause)

    level = np.repeat(membership[1:], structure.factor_sizes[1:], axis=0)
    column, group = np.broadcast_arrays(np.arange(len(level))[:, None], membership[0])
    link, example = combine([group.ravel(), column.ravel(), level.ravel()])
    size = closely_padded(len(example) + 1)
    group, column, levels = (
        pad(np.r_[0, x.ravel()[example]], size) for x in (group, column, level)
    )
    pairs, clustered = None, None
    if len(example) < _DENSE_LINKS * counts[0] * sum(effects):
        # Links are sorted by group, so each pairs with itself and those up to its group's end.
        own = group[1 : len(example) + 1]
        partners = np.cumsum(np.bincount(own))[own] - np.arange(len(own))
        total = int(partners.sum())
        _limits.check_memory(held + 32.0 * total, cause)
        pieces = -(-total // _PAIRS_AT_ONCE)
        length = closely_padded(-(-total // pieces))
        first = np.repeat(np.arange(1, len(own) + 1, dtype=np.int32), partners)
        shift = np.arange(1, len(own) + 1) - (np.cumsum(partners) - partners)
        second = np.arange(total) + np.repeat(shift, partners)
        both = [pad(each, pieces * length).reshape(pieces, length) for each in (first, second)]
        pairs = np.stack(both, axis=1)
        second_factor = counts[1], structure.factor_sizes[1]
        clustered = find_clusters(membership[0], membership[1], *second_factor, sum(effects))
    clustered = clustered or (np.zeros((0, 1), np.int32), np.arange(room, dtype=np.int32))
    link = pad(link.reshape(level.shape) + 1, subgroups, axis=1)
    return Links(link, group, column, levels, pairs, *clustered)
