"""Find clusters of a crossed model's second factor that meet only through a small border.

Two teachers meet when they share a pupil. Few pupils change schools, so without a few teachers the
rest fall apart by school. The dense work is then cubic only in the border.
"""

import numpy as np

# The effects in one cluster that are tried.
_WIDTHS = (32, 64, 128, 256)
# Under this many dense effects, or over this share of the dense work, clusters do not pay.
_FEWEST_EFFECTS = 400
_MOST_WORK = 0.4
# Nor where the usual group meets more effects than this.
_MOST_MET = 128
_STEP = 16
# Past any group's number.
NOBODY = np.iinfo(np.int32).max


def find_clusters(
    first: np.ndarray, second: np.ndarray, groups: int, size: int, dense: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The second factor's groups by cluster, and those of the border; or None if it does not pay.

    `first` and `second` are the pairs of groups that meet. The second factor has `size` columns,
    and there are `dense` effects in all. Empty places hold `NOBODY`.
    """
    if dense < _FEWEST_EFFECTS:
        return None
    from scipy.sparse import csr_array

    meetings = csr_array((np.ones(len(first), bool), (first, second)), (first.max() + 1, groups))
    by_group = meetings.T.tocsr()
    if np.median(np.diff((by_group[::_STEP] @ meetings).indptr)) * size > _MOST_MET:
        return None
    graph = by_group @ meetings
    order = np.argsort(np.diff(graph.indptr), kind="stable").tolist()
    near = {at: graph.indices[graph.indptr[at] : graph.indptr[at + 1]].tolist() for at in order}

    def work(clusters: np.ndarray) -> float:
        border = dense - size * int((clusters != NOBODY).sum())
        return _work(size * clusters.size, size * clusters.shape[1], border)

    widths = [width // size for width in _WIDTHS if width >= size]
    clusters = min((_pack(_grow(near, most), most) for most in widths), key=work)
    if work(clusters) > _MOST_WORK * dense**3:
        return None
    border = np.setdiff1d(np.arange(groups), clusters)
    border = np.pad(border, (0, -len(border) % _STEP), constant_values=NOBODY)
    return clusters, border.astype(np.int32)


def _work(inside: int, width: int, border: int) -> float:
    """Multiplications to factorise and invert, where a dense matrix takes its size cubed."""
    return 4.0 * inside * (width + border) ** 2 + border**3


def _grow(near: dict[int, list[int]], most: int) -> list[list[int]]:
    """Each group in turn joins its neighbours' clusters into one, unless that is too large."""
    home: dict[int, int] = {}
    members: dict[int, list[int]] = {}
    for group, others in near.items():
        met = sorted({home[other] for other in others if other in home})
        if sum(len(members[each]) for each in met) < most:
            members[group] = [group, *(other for each in met for other in members.pop(each))]
            home.update(dict.fromkeys(members[group], group))
    return list(members.values())


def _pack(clusters: list[list[int]], most: int) -> np.ndarray:
    """Clusters that do not meet can share a row. Each goes into the first that has room."""
    table, used = np.full((len(clusters), most), NOBODY, np.int32), np.zeros(len(clusters), int)
    for members in sorted(clusters, key=len, reverse=True):
        row = int(np.argmax(used + len(members) <= most))
        table[row, used[row] : used[row] + len(members)] = members
        used[row] += len(members)
    return table[used > 0]
