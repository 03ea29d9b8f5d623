"""Whether one model is a special case of another, judged by what each can reach."""

import numpy as np

from mlmm_jax.design.parts import Design
from mlmm_jax.inference import reach
from mlmm_jax.inference.reach import Relation

_IN_SPAN = 1e-7


def _order(design: Design, like: Design) -> list[int]:
    return [design.names.index(name) for name in like.names]


def same_values(first: Design, second: Design) -> bool:
    """Whether both use the same values of the same responses, row for row."""
    if set(first.names) != set(second.names) or len(first.position) != len(second.position):
        return False
    own, other = (each.spread(each.rows.y)[each.position] for each in (first, second))
    return np.allclose(own, other[:, _order(second, first)], rtol=1e-12, atol=0, equal_nan=True)


def _spans(columns: np.ndarray, others: np.ndarray) -> bool:
    left = others.T - columns.T @ np.linalg.lstsq(columns.T, others.T)[0]
    return bool((left**2).sum() <= _IN_SPAN**2 * (others**2).sum())


def _columns(design: Design, name: str, span: slice) -> np.ndarray:
    owner = design.structure.owner[: len(design.rows.columns)]
    return design.rows.columns[span, : len(design.position)][
        owner[span] == design.names.index(name)
    ]


def _fixed_within(small: Design, large: Design) -> bool:
    shift = (
        small.rows.offset[: len(small.position)]
        - large.rows.offset[: len(small.position), _order(large, small)]
    )
    for at, name in enumerate(small.names):
        inner, outer = (
            _columns(x, name, slice(x.structure.random_size, None)) for x in (small, large)
        )
        if not (_spans(outer, inner) and _spans(outer, shift[None, :, at])):
            return False
    return True


def same_fixed(first: Design, second: Design) -> bool:
    """Whether restricted likelihoods compare: the same columns, and the same constant."""
    constants = [np.linalg.slogdet(each.rows.fixed_transform)[1] for each in (first, second)]
    both_ways = _fixed_within(first, second) and _fixed_within(second, first)
    return both_ways and _same_weights(first, second) and abs(constants[0] - constants[1]) < 1e-7


def _same_weights(first: Design, second: Design) -> bool:
    left, right = (
        first.rows.weights[: len(first.position)],
        second.rows.weights[: len(first.position), _order(second, first)],
    )
    return np.allclose(left / left.sum(0), right / right.sum(0), rtol=1e-10, atol=0)


def _same_covariances(small: Design, large: Design) -> bool:
    """The usual case, which needs no search: only the fixed parts differ."""
    size, count = small.structure.random_size, len(small.position)
    parts = [
        (
            x.rows.columns[:size, :count],
            *x.facts,
            *(f.codes[x.position] for f in x.factors),
        )
        for x in (small, large)
    ]
    return (
        (small.names, small.structure.without_fixed) == (large.names, large.structure.without_fixed)
        and small.options._replace(reml=True) == large.options._replace(reml=True)
        and _same_weights(small, large)
        and all(map(np.array_equal, *parts))
    )


def relate(small: Design, large: Design) -> Relation:
    """How two models of the same values stand to each other."""
    if not _fixed_within(small, large):
        return Relation(False, False)
    if _same_covariances(small, large):
        return Relation(True, False)
    models = (small.structure, small.rows), (large.structure, large.rows)
    return reach.relate(*models, _order(small, large))
