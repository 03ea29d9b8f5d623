"""The hypotheses of type II and type III tests, as lmerTest states them."""

import numpy as np

from mlmm_jax.data.table import Table
from mlmm_jax.design import whiten
from mlmm_jax.design.response import Response
from mlmm_jax.formula.terms import Term


def term_hypotheses(response: Response, table: Table, kind: int) -> dict[Term, np.ndarray]:
    """For each term, rows over the response's fixed effects. They do not depend on contrasts."""
    terms = response.formula.fixed
    fitted = response.fixed(table, response.rows)
    plain = response.encoder.matrix(terms, table, response.rows, centred=True)
    root = whiten.triangle([*plain.blocks, fitted], None)
    columns, fitted = np.split(root, [len(plain.names)], axis=1)

    def numeric(term: Term) -> set[object]:
        return {part for part in term if response.encoder.codings[part] is None}

    def contains(larger: Term, term: Term) -> bool:
        return set(term) < set(larger) and numeric(term) == numeric(larger)

    found = {}
    for term in filter(None, terms):
        own = np.array([each == term for each in plain.terms])
        above = np.array([contains(each, term) for each in plain.terms])
        # With aliased columns, a term that nothing contains is tested after those before it.
        later = np.arange(len(own)) > np.flatnonzero(own)[-1]
        dropped = ~np.isin(np.arange(len(own)), whiten.whiten(columns).kept)
        ignored = (above if kind == 2 else np.zeros_like(own)) | (later & dropped & ~above)
        order = np.concatenate([np.flatnonzero(~own & ~ignored), np.flatnonzero(own)])
        kept, transform = whiten.whiten(whiten.upper(columns[:, order]))
        tested = own[order[kept]]
        # What the term adds to the columns that it is adjusted for, against the fitted columns.
        rows = (columns[:, order[kept]] @ transform[:, tested]).T @ fitted
        triangle = transform[np.ix_(tested, tested)]
        sequential = kind == 2 and (above.any() or len(terms) <= 2)
        found[term] = (np.diag(np.diag(triangle)) if sequential else triangle) @ rows
    return found
