"""Gather the responses' bar terms by grouping factor, and place and whiten their columns."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mlmm_jax import _limits
from mlmm_jax._errors import ModelError, listing, warn
from mlmm_jax.data.table import Table
from mlmm_jax.design import whiten
from mlmm_jax.design.blocks import RandomTerm, assign_blocks
from mlmm_jax.design.groups import Grouping, learn_groups
from mlmm_jax.design.parts import Placed, RandomFactor
from mlmm_jax.design.response import Response, row_weights, used_rows


class Draft(NamedTuple):
    """A factor before its columns have their places."""

    grouping: Grouping
    codes: np.ndarray
    terms: list[RandomTerm]
    blocks: list[list[int]]

    @property
    def size(self) -> int:
        return sum(len(term.matrix.names) for term in self.terms)


def draft_factors(responses: list[Response], table: Table, independent: bool) -> list[Draft]:
    by_factor: dict[Any, list[RandomTerm]] = {}
    for at, response in enumerate(responses):
        for bar in response.formula.bars:
            matrix = response.encoder.matrix(bar.terms, table, response.rows)
            terms = [RandomTerm(at, bar, matrix)]
            if bar.spelling == "diag":
                _limits.check(
                    len(matrix.names), _limits.RANDOM_EFFECTS, "random effects", "Use fewer."
                )
                columns = range(len(matrix.names))
                terms = [RandomTerm(at, replace(bar, column=x), matrix.column(x)) for x in columns]
            elif bar.spelling == "||" and len(matrix.names) > 1:
                warn(
                    f"As in lme4, '||' separates terms and not columns, so {listing(matrix.names)} "
                    f"stay correlated. For independent effects, write diag{bar}."
                )
            by_factor.setdefault(frozenset(bar.group), []).extend(terms)
    drafts = []
    for terms in by_factor.values():
        needed = used_rows([responses[term.response] for term in terms], len(table))
        grouping, codes = learn_groups(terms[0].bar.group, table, needed)
        drafts.append(Draft(grouping, codes, terms, assign_blocks(terms, independent)))
    return drafts


def place(
    draft: Draft, responses: list[Response], start: int, rank: int
) -> tuple[RandomFactor, list[tuple[int, int]]]:
    """Give a factor's columns their places, block by block."""
    terms: dict[int, Placed] = {}
    blocks = []
    for block in draft.blocks:
        first = start
        for at in block:
            response, bar, matrix = draft.terms[at]
            terms[at] = Placed(response, bar, start + np.arange(len(matrix.names)))
            start += len(matrix.names)
        blocks.append((first, start))
    effects = [(responses[x.response].name, name) for x in draft.terms for name in x.matrix.names]
    for response_name, name in effects:
        if effects.count((response_name, name)) > 1:
            raise ModelError(
                f"For {response_name!r}, two terms on {draft.grouping.name!r} both have {name}, "
                "and cannot be told apart. Keep it in one; (0 + x | g) has no intercept."
            )
    ordered = [terms[at] for at in range(len(terms))]
    places = np.concatenate([term.places for term in ordered])
    return RandomFactor(draft.grouping, draft.codes, ordered, effects, places, rank), blocks


def whiten_random(
    draft: Draft, factor: RandomFactor, responses: list[Response], table: Table
) -> list[tuple[int, slice, np.ndarray, list[np.ndarray]]]:
    """For each response in each block: its places, transform and columns."""
    found = []
    for block in draft.blocks:
        for at in dict.fromkeys(draft.terms[each].response for each in block):
            response = responses[at]
            own = [each for each in block if draft.terms[each].response == at]
            parts = [part for each in own for part in draft.terms[each].matrix.blocks]
            names = [name for each in own for name in draft.terms[each].matrix.names]
            weights = row_weights(table, response.weights, response.rows)
            kept, transform = whiten.whiten(whiten.triangle(parts, weights))
            if len(kept) < len(names):
                raise ModelError(
                    f"For {response.name!r}, the random slope {listing(np.delete(names, kept))} on "
                    f"{factor.name!r} cannot be identified: it is constant, or a combination of "
                    "the term's other columns. Take it out."
                )
            first = factor.terms[own[0]].places[0]
            found.append((at, slice(first, first + len(kept)), transform, parts))
    return found
