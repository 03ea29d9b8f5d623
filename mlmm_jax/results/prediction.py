"""Predictions for new rows, and their limits."""

from typing import Any

import numpy as np
import pandas as pd

from mlmm_jax._errors import ModelError, check_choice, check_level, listing, suggestion, warn
from mlmm_jax.data.frames import has_column, read_columns
from mlmm_jax.data.table import Table
from mlmm_jax.design import extend
from mlmm_jax.design.parts import Design
from mlmm_jax.formula.terms import columns_of
from mlmm_jax.inference import conditional, hypothesis
from mlmm_jax.inference.marginal import Marginal
from mlmm_jax.inference.solution import Solution
from mlmm_jax.results import labels, random


def design_frames(design: Design, frame: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Each response's fixed columns, NaN in rows that lack one of its covariates."""
    found = {}
    for response in design.responses:
        names = columns_of(response.formula.fixed)
        table = read_columns(frame, names, "newdata")
        rows = table.rows_where(table.complete(names))
        values = np.full((len(table), len(response.names)), np.nan)
        if len(rows):
            values[rows] = response.fixed(table, rows).T
        found[response.name] = pd.DataFrame(values, table.index, response.names)
    return found


def _chosen_factors(design: Design, choice: Any) -> set[str]:
    names = [factor.name for factor in design.factors]
    if isinstance(choice, bool | np.bool_):
        return set(names) if choice else set()
    if not isinstance(choice, str | list | tuple | set):
        raise ModelError(f"random must be True, False or a list of factors, not {choice!r}.")
    chosen = {choice} if isinstance(choice, str) else set(choice)
    for name in chosen.difference(names):
        raise ModelError(f"{name!r} is not a grouping factor. {suggestion(str(name), names)}")
    return chosen


def _read_targets(
    design: Design, frame: pd.DataFrame, chosen: set[str], with_noise: bool
) -> tuple[Table, list[np.ndarray]]:
    """The columns that this kind of prediction needs, and each response's complete rows."""
    needs = [columns_of([*x.formula.fixed, x.formula.offsets]) for x in design.responses]
    groups = []
    for factor in design.factors:
        if factor.name in chosen:
            groups += columns_of([factor.grouping.term])
        for term in factor.terms if factor.name in chosen or with_noise else ():
            needs[term.response] += columns_of(term.bar.terms)
    if absent := [name for name in groups if not has_column(frame, name)]:
        raise ModelError(
            f"Column {listing(absent)} is not in newdata. Add it, or pass random=False to predict "
            "for the population."
        )
    noise = [design.options.residual_by, *(x.weights for x in design.responses)] * with_noise
    names = [*(name for each in needs for name in each), *groups, *filter(None, noise)]
    table = read_columns(frame, names, "newdata")
    return table, [table.rows_where(table.complete(each)) for each in needs]


def _read_history(design: Design, frame: pd.DataFrame, new: extend.NewGroups) -> extend.Observed:
    known = {name for name in design.table.columns if has_column(frame, name)}
    measured = []
    for response in design.responses:
        names = response.formula.response.columns
        if set(names) <= known and read_columns(frame, names).complete(names).any():
            measured.append(response.formula)
    if not any(set(x.formula.response.columns) <= known for x in design.responses):
        raise ModelError(f"history has none of the responses {listing(design.names)}.")
    needed = design.options.columns(tuple(measured))
    return extend.observe(design, read_columns(frame, needed, "history"), new)


def _forget_unseen(
    design: Design, table: Table, codes: np.ndarray, chosen: set[str], counts: list[int]
) -> np.ndarray:
    """Mark the rows whose groups have no data, with a warning."""
    codes = codes.copy()
    for factor in (factor for factor in design.factors if factor.name in chosen):
        own = codes[factor.rank]
        own[own >= counts[factor.rank]] = extend.ABSENT
        if len(unseen := np.flatnonzero(own == extend.ABSENT)):
            parts = [
                table.columns[x].take(unseen).coded()[1] for x in columns_of([factor.grouping.term])
            ]
            warn(
                f"The fit never saw the {factor.name!r} of {table.describe_rows(unseen)}, such as "
                f"{listing(parts[-1]) or 'a missing one'}. They get the population prediction for "
                "that factor."
            )
    return codes


def _reach(
    marginal: Marginal, solution: Solution, targets: conditional.Targets, level: float
) -> np.ndarray:
    """Half the width of each prediction's interval, given the rows that inform it."""
    variance, slopes, bends = conditional.prediction_variance(
        marginal, solution.optimum.vcov, targets, solution.adjustment
    )
    # The variance is concave in the variance parameters, and estimating them adds this much.
    adjusted = (variance - bends.sum(0)).clip(0)
    df = np.where(variance > 0, hypothesis.satterthwaite(adjusted, slopes).clip(1), np.inf)
    return hypothesis.quantile(df, level) * np.sqrt(adjusted)


def predict(
    design: Design,
    solution: Solution,
    frame: pd.DataFrame,
    choice: Any,
    history: pd.DataFrame | None,
    interval: str | None,
    level: float,
) -> pd.DataFrame:
    check_choice("interval", interval, (None, "confidence", "prediction"))
    check_level(level)
    chosen, optimum = _chosen_factors(design, choice), solution.optimum
    if history is not None and not chosen:
        raise ModelError("history informs the random effects, so it cannot go with random=False.")
    table, complete = _read_targets(design, frame, chosen, interval == "prediction")
    new: extend.NewGroups = [{} for _ in design.factors]
    observed = None if history is None else _read_history(design, history, new)
    counts = [len(x.grouping) + len(new[x.rank]) for x in design.eliminated]
    encoded = extend.encode(design, table, complete, chosen, [dict(each) for each in new])
    codes = _forget_unseen(design, table, encoded.codes, chosen, counts)
    size, sizes = design.structure.random_size, design.structure.factor_sizes
    known = np.repeat(codes != extend.ABSENT, sizes, axis=0)
    columns = np.concatenate([encoded.columns[:size] * known, encoded.columns[size:]])

    noise, stratum = np.zeros_like(encoded.offset), np.zeros(len(table), dtype=int)
    if interval == "prediction":
        weights, stratum = extend.residual_terms(design, table)
        noise = optimum.weight_scale / np.where(weights > 0, weights, np.nan)
    if observed is not None or interval is not None:
        structure, rows = extend.extend(design, observed, codes, stratum, new)
        marginal = Marginal(structure, rows, optimum.point, optimum.beta, optimum.weight_scale)
    effects = np.zeros((size, len(table)))
    if observed is not None:
        effects = marginal.whitened_modes()[:, marginal.subgroup[marginal.count - len(table) :]]
    elif chosen:
        examples = random.example_subgroups(design)
        for x in design.factors:
            effects[x.places] = solution.modes[np.ix_(x.places, examples[x.name][codes[x.rank]])]
    estimate = encoded.offset + random.linear_predictor(design, columns, optimum.beta, effects)
    if interval is None:
        return pd.DataFrame(estimate, table.index, design.names)

    # An unseen group's whole variance counts. So does that of a factor left out, for a new value.
    counted = [interval == "prediction" or factor.name in chosen for factor in design.eliminated]
    unknown = encoded.columns[:size] * ~known * np.repeat(counted, sizes)[:, None]
    reach = _reach(marginal, solution, conditional.Targets(columns, unknown, noise), level)
    values = np.stack([estimate, estimate - reach, estimate + reach], axis=2)
    pairs = [(name, part) for name in design.names for part in ("estimate", "low", "high")]
    index = labels.pair_index(pairs, ("response", "value"))
    return pd.DataFrame(values.reshape(len(table), len(pairs)), table.index, index)
