"""Decide which random terms on one factor share a covariance block."""

from collections.abc import Hashable
from typing import NamedTuple

from mlmm_jax._errors import ModelError
from mlmm_jax.formula.columns import Matrix
from mlmm_jax.formula.terms import Bar, term_name


class RandomTerm(NamedTuple):
    """One response's bar term, with its columns on that response's rows."""

    response: int
    bar: Bar
    matrix: Matrix


def assign_blocks(terms: list[RandomTerm], independent: bool) -> list[list[int]]:
    """Group the terms' places into blocks, all in formula order."""
    responses = [term.response for term in terms]
    one_each = len(set(responses)) == len(responses)
    blocks: dict[Hashable, list[int]] = {}
    for at, term in enumerate(terms):
        key: Hashable = term.bar.label
        if key is None and not one_each:
            key = frozenset(map(frozenset, term.matrix.terms))
            if term.bar.column is not None and "[" in term.matrix.names[0]:
                key = term.matrix.names[0]
        blocks.setdefault((key, term.response if independent else None), []).append(at)
    alone = [terms[first] for first, *rest in blocks.values() if not rest]
    unpaired = [term for term in alone if term.bar.label is None and term.bar.column is None]
    if not independent and len({term.response for term in unpaired}) > 1:
        group = term_name(unpaired[0].bar.group)
        raise ModelError(
            f"It is unclear whether {' and '.join(str(term.bar) for term in unpaired)} correlate "
            f"across responses. Label the terms, as in (x |a| {group}): those with one label form "
            "one correlated block."
        )
    return list(blocks.values())
