"""The hypotheses of type I, II and III tests, as lmerTest states them."""

import numpy as np

from mlmm_jax._errors import listing, warn
from mlmm_jax.data.table import Table
from mlmm_jax.design import whiten
from mlmm_jax.design.groups import combine
from mlmm_jax.design.response import Response
from mlmm_jax.formula.terms import Term, term_name


def _with_empty_cells(response: Response, table: Table) -> list[str]:
    found = []
    for term in response.formula.fixed:
        factors = [part for part in term if response.encoder.codings[part] is not None]
        codes = [response.encoder.value(part, table, response.rows) for part in factors]
        if len(codes) > 1 and len(combine(codes)[1]) < np.prod([x.max() + 1.0 for x in codes]):
            found.append(term_name(term))
    return found


def term_hypotheses(
    response: Response, table: Table, kind: int, seen: np.ndarray | None = None
) -> dict[Term, np.ndarray]:
    """For each term, rows over the response's fixed effects.

    `seen` gives each of a batch its own share of the response's rows, on which the same columns
    must be aliased. The rows then have a leading axis.
    """
    terms = response.formula.fixed
    fitted = response.fixed(table, response.rows)
    plain = response.encoder.matrix(terms, table, response.rows, centred=kind > 1)
    root = whiten.triangle([*plain.blocks, fitted], None)
    metric = np.eye(len(root))
    if seen is not None:
        # In an orthonormal basis of the columns, each member of the batch has its own metric.
        basis = np.linalg.qr(fitted.T).Q
        root = basis.T @ np.vstack([*plain.blocks, fitted]).T
        metric = np.stack([seen * column @ basis for column in basis.T], axis=1)
    columns, fitted = np.split(root, [len(plain.names)], axis=1)

    def numeric(term: Term) -> set[object]:
        return {part for part in term if response.encoder.codings[part] is None}

    def contains(larger: Term, term: Term) -> bool:
        return set(term) < set(larger) and numeric(term) == numeric(larger)

    if kind == 3 and response.aliased and (empty := _with_empty_cells(response, table)):
        warn(
            f"For {response.name!r}, {listing(empty)} has empty cells. Type III tests then cover "
            "only what is estimable, as emmeans' joint tests do, and differ from lmerTest's. "
            "Type II tests are unaffected."
        )
    found = {}
    for term in filter(None, terms):
        own = np.array([each == term for each in plain.terms])
        above = np.array([contains(each, term) for each in plain.terms])
        # With aliased columns, a term that nothing contains is tested after those before it.
        later = np.arange(len(own)) > np.flatnonzero(own)[-1]
        dropped = ~np.isin(np.arange(len(own)), whiten.whiten(columns).kept)
        ignored = (above if kind == 2 else np.zeros_like(own)) | (later & dropped & ~above)
        ignored |= later & (kind == 1)
        order = np.concatenate([np.flatnonzero(~own & ~ignored), np.flatnonzero(own)])
        kept, transform = whiten.whiten(whiten.upper(columns[:, order]))
        tested = own[order[kept]]
        if seen is not None:
            white = columns[:, order[kept]] @ transform
            transform = transform @ np.linalg.inv(np.linalg.cholesky(white.T @ metric @ white)).mT
        # What the term adds to the columns that it is adjusted for, against the fitted columns.
        rows = (columns[:, order[kept]] @ transform[..., tested]).mT @ metric @ fitted
        triangle = transform[..., tested][..., tested, :]
        sequential = kind == 1 or (kind == 2 and (above.any() or len(terms) <= 2))
        found[term] = (triangle * np.eye(tested.sum()) if sequential else triangle) @ rows
    return found
