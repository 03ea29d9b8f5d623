"""Tables of tests on the fixed effects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mlmm_jax._errors import ModelError, check_choice, check_level
from mlmm_jax.design.parts import Design
from mlmm_jax.formula.terms import term_name
from mlmm_jax.inference import hypothesis
from mlmm_jax.inference.hypothesis import Reference
from mlmm_jax.inference.solution import Solution
from mlmm_jax.results import labels
from mlmm_jax.results.anova import term_hypotheses

_TEST_COLUMNS = ["statistic", "df_num", "df_den", "p_value"]


def _reference(solution: Solution, method: str) -> Reference:
    check_choice("df", method, hypothesis.METHODS)
    beta, vcov = solution.optimum.beta, solution.optimum.vcov
    if method == "normal":
        return Reference(method, beta, vcov, vcov, None)
    if method == "satterthwaite":
        return Reference(method, beta, vcov, vcov, solution.slopes)
    if not solution.structure.reml:
        raise ModelError(
            "Kenward–Roger needs a REML fit. Fit with reml=True, or use Satterthwaite."
        )
    _, slopes, bends = solution.adjustment
    return Reference(method, beta, vcov, vcov - bends.sum(0), slopes)


def coefficients(design: Design, solution: Solution, df: str, level: float) -> pd.DataFrame:
    check_level(level)
    found = hypothesis.t_tests(_reference(solution, df), design.rows.fixed_transform, level)
    values = np.column_stack(list(found.values()))
    return pd.DataFrame(values, labels.pair_index(design.fixed_labels), list(found))


def _f_test(design: Design, solution: Solution, against: Reference, rows: np.ndarray) -> tuple:
    # Satterthwaite's pooling depends on the rows' relative sizes; this frees it of y's units.
    sigma = np.exp(solution.optimum.point.residual[np.array(design.structure.fixed_owner, int)])
    sizes = np.hypot.reduce(rows, axis=1) / np.hypot.reduce(rows * sigma, axis=1)
    return hypothesis.f_test(against, rows * sizes[:, None] @ design.rows.fixed_transform)


def anova(design: Design, solution: Solution, df: str, kind: int, joint: bool) -> pd.DataFrame:
    check_choice("type", kind, (2, 3))
    against = _reference(solution, df)
    by_response = [term_hypotheses(response, design.table, kind) for response in design.responses]
    tests: dict[Any, list[np.ndarray]] = {}
    spelled: dict[Any, str] = {}
    for at, (name, terms) in enumerate(zip(design.names, by_response, strict=True)):
        for term, rows in terms.items():
            shared = spelled.setdefault(frozenset(term), term_name(term))
            empty = [np.zeros((0, len(response.names))) for response in design.responses]
            tests.setdefault(shared if joint else (name, term_name(term)), empty)[at] = rows
    index = pd.Index(list(tests), name="term") if joint else labels.pair_index(list(tests))
    found = [_f_test(design, solution, against, block_diag(*rows)) for rows in tests.values()]
    return pd.DataFrame(found, index, _TEST_COLUMNS)


def _hypothesis_rows(design: Design, given: Any) -> np.ndarray:
    names = design.fixed_labels
    if isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex):
        given = given.to_dict()
    elif isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
        given = given.to_dict("records")
    given = [given] if isinstance(given, Mapping) else given
    try:
        if isinstance(given, list | tuple) and all(isinstance(row, Mapping) for row in given):
            rows = np.zeros((len(given), len(names)))
            for row, entries in zip(rows, given, strict=True):
                for key, coefficient in entries.items():
                    row[labels.find_fixed(names, key)] += coefficient
        else:
            rows = np.array(given, dtype=float, ndmin=2)
    except ModelError:
        raise
    except (TypeError, ValueError):
        raise ModelError(
            "A hypothesis is a matrix, or dicts from (response, term) to a coefficient."
        ) from None
    if rows.ndim != 2 or rows.shape[1] != len(names):
        raise ModelError(
            f"The hypothesis has shape {rows.shape}, but needs {len(names)} columns: one for each "
            "row of fixed_effects."
        )
    if not np.isfinite(rows).all() or not rows.any():
        raise ModelError("The hypothesis must be finite, with at least one coefficient not zero.")
    return rows[rows.any(axis=1)]


def test(design: Design, solution: Solution, df: str, given: Any) -> pd.Series:
    rows = _hypothesis_rows(design, given)
    found = _f_test(design, solution, _reference(solution, df), rows)
    return pd.Series(found, _TEST_COLUMNS, dtype=float)
