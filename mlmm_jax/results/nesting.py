"""Whether one model is a special case of another, judged by their columns and not their names."""

from typing import NamedTuple

import numpy as np

from mlmm_jax.design.groups import combine
from mlmm_jax.design.parts import Design, RandomFactor

_IN_SPAN = 1e-7


class Relation(NamedTuple):
    nested: bool
    boundary: bool  # the smaller model sets a variance of the larger to zero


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


def _refines(fine: np.ndarray, coarse: np.ndarray) -> bool:
    known = (fine >= 0) & (coarse >= 0)
    if not known.any():
        return False
    return len(combine([fine[known], coarse[known]])[1]) == len(combine([fine[known]])[1])


def _blocks(design: Design) -> list[tuple[RandomFactor, slice]]:
    return [
        (factor, slice(start, stop))
        for factor in design.factors
        for start, stop in design.structure.blocks
        if start in factor.places
    ]


def relate(small: Design, large: Design) -> Relation:
    """How two models of the same values stand to each other."""

    def covers(outer: tuple[RandomFactor, slice], inner: tuple[RandomFactor, slice]) -> bool:
        codes = outer[0].codes[large.position], inner[0].codes[small.position]
        return (_refines(*codes) and _refines(*codes[::-1])) and all(
            _spans(_columns(large, name, outer[1]), _columns(small, name, inner[1]))
            for name in small.names
        )

    random = all(any(covers(outer, inner) for outer in _blocks(large)) for inner in _blocks(small))
    residual = small.structure.correlated <= large.structure.correlated and _refines(
        large.stratum[large.position], small.stratum[small.position]
    )
    nested = random and residual and _same_weights(small, large) and _fixed_within(small, large)
    return Relation(nested, large.structure.random_size > small.structure.random_size)
