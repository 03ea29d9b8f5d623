"""New rows in a fitted model's columns, and the fitted rows extended by them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mlmm_jax._errors import ModelError, listing, warn
from mlmm_jax.arrays import Rows, Structure
from mlmm_jax.data.table import Table, match_levels
from mlmm_jax.design import layout, padding
from mlmm_jax.design.build import missing_pattern
from mlmm_jax.design.groups import ABSENT
from mlmm_jax.design.parts import Design
from mlmm_jax.design.response import read_weights, usable_rows
from mlmm_jax.formula.terms import columns_of


class Encoded(NamedTuple):
    """n rows, unpadded."""

    columns: np.ndarray  # (Q + p, n) whitened
    offset: np.ndarray  # (n, d), NaN where the response cannot be computed
    codes: np.ndarray  # (factors, n), in the order of elimination


class Observed(NamedTuple):
    encoded: Encoded
    y: np.ndarray
    weights: np.ndarray
    stratum: np.ndarray


# For each factor, the groups that the fit never saw, with the numbers given to them.
NewGroups = list[dict[tuple[Any, ...], int]]


def encode(
    design: Design, table: Table, rows: list[np.ndarray], located: set[str], new: NewGroups
) -> Encoded:
    """Each response's columns on its own `rows`, and the groups of the `located` factors."""
    structure, size = design.structure, design.structure.random_size
    columns = np.zeros((size + structure.fixed_size, len(table)))
    offset = np.full((len(table), structure.responses), np.nan)
    for at, (response, own) in enumerate(zip(design.responses, rows, strict=True)):
        if len(own):
            places = size + np.flatnonzero(np.equal(structure.fixed_owner, at))
            fixed = response.all_fixed(table, own)
            columns[np.ix_(places, own)] = response.transform.T @ fixed[response.kept]
            offset[own, at] = response.offset(table, own)
            if len(lost := own[~response.estimable(fixed)]):
                offset[lost, at] = np.nan
                warn(
                    f"The fit cannot estimate {response.name!r} for {table.describe_rows(lost)}: "
                    "the data has an empty cell there, or never separates "
                    f"{listing(response.aliased)} from other columns. A prediction there is NaN, "
                    "and history there is left out."
                )
    codes = np.full((len(design.factors), len(table)), ABSENT)
    for factor in design.factors:
        if factor.name in located:
            codes[factor.rank] = factor.grouping.locate(table, new[factor.rank])
        for at, bar, places in factor.terms:
            # A slope that the prediction does not need may be absent, or have gaps.
            names = columns_of(bar.terms)
            readable = set(names) <= set(table.columns)
            if readable and len(own := rows[at][table.complete(names)[rows[at]]]):
                matrix = design.responses[at].encoder.random_matrix(bar, table, own)
                columns[np.ix_(places, own)] = matrix.values
    columns[:size] = design.rows.random_transform.T @ columns[:size]
    return Encoded(columns, offset, codes)


def residual_terms(design: Design, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The (n, d) weights and the (n,) residual levels. A weight is NaN where either is missing."""
    weights = np.ones((len(table), len(design.responses)))
    for at, response in enumerate(design.responses):
        if response.weights in table.columns:
            weights[:, at] = read_weights(table, str(response.weights))
    stratum, name = np.zeros(len(table), dtype=int), design.options.residual_by
    if name is not None and design.strata is not None:
        codes, levels = table.columns[name].coded()
        places = match_levels(design.strata, levels)
        if (places < 0).any():
            raise ModelError(
                f"Column {name!r} has the level {listing(levels[places < 0])}, for which the fit "
                f"has no σ. Use {listing(design.strata, 8)}."
            )
        stratum, weights[codes < 0] = np.append(places, 0)[codes], np.nan
    return weights, stratum


def observe(design: Design, table: Table, new: NewGroups) -> Observed:
    """The measurements in a table that may lack some responses altogether."""
    y = np.zeros((len(table), len(design.responses)))
    rows = []
    for at, response in enumerate(design.responses):
        own = np.zeros(0, dtype=int)
        if set(response.formula.response.columns) <= set(table.columns):
            by = design.options.residual_by
            own, lost = usable_rows(response.formula, table, response.weights, by)
            measured = int(table.complete(response.formula.response.columns).sum())
            if (unused := measured - len(own) - lost.get("zero weight", 0)) > 0:
                warn(f"{unused} values of {response.name!r} in history lack a covariate or group.")
        if len(own):
            y[own, at] = response.encoder.numeric(response.formula.response, table, own)
        rows.append(own)
    located = {
        factor.name
        for factor in design.factors
        if all(name in table.columns for part in factor.grouping.term for name in part.columns)
    }
    encoded = encode(design, table, rows, located, new)
    weights, stratum = residual_terms(design, table)
    weights = np.where(np.isnan(encoded.offset), 0.0, weights)
    return _without_repeats(design, Observed(encoded, y, weights, stratum))


def _fitted(design: Design) -> Observed:
    rows, position, count = design.rows, design.position, len(design.position)
    codes = np.array([factor.codes[position] for factor in design.eliminated])
    encoded = Encoded(rows.columns[:, :count], rows.offset[:count], codes)
    return Observed(encoded, rows.y[:count], rows.weights[:count], design.stratum[position])


def _keys(
    side: Observed, rows: np.ndarray, response: int, columns: np.ndarray, factors: list[int]
) -> list[bytes]:
    """What makes each measurement the same one: its columns, its value and its groups."""
    # Adding zero turns -0.0 into 0.0, whose bytes differ.
    covariates = side.encoded.columns[columns][:, rows].round(6) + 0.0
    parts = [covariates, side.y[rows, response], side.encoded.codes[factors][:, rows]]
    return [each.tobytes() for each in np.vstack(parts).T]


def _without_repeats(design: Design, history: Observed) -> Observed:
    """Drop the measurements that the fit already has, which would otherwise count twice."""
    fitted, weights = _fitted(design), history.weights.copy()
    for at in range(len(design.responses)):
        own = design.structure.owner[: len(fitted.encoded.columns)] == at
        ranks = [x.rank for x in design.factors if any(term.response == at for term in x.terms)]

        mine = np.flatnonzero(weights[:, at])
        candidates = np.isin(fitted.y[:, at], history.y[mine, at]) & (fitted.weights[:, at] > 0)
        known = set(_keys(fitted, np.flatnonzero(candidates), at, own, ranks)) if ranks else set()
        repeated = [key in known for key in _keys(history, mine, at, own, ranks)]
        weights[mine[np.array(repeated, dtype=bool)], at] = 0
    if repeats := np.count_nonzero(weights != history.weights):
        warn(
            f"{repeats} values in history are already in the fitted data, and count once. To "
            "condition on the history alone, give its subject a label that the fit never saw."
        )
    return history._replace(weights=weights)


def extend(
    design: Design,
    history: Observed | None,
    targets: np.ndarray,
    stratum: np.ndarray,
    new: NewGroups,
) -> tuple[Structure, Rows]:
    """The fitted rows, the history, and last an empty row in each target's groups and stratum."""
    fitted = _fitted(design)
    count = targets.shape[1]
    empty = np.zeros((count, len(design.responses)))
    blank = Encoded(np.zeros((len(fitted.encoded.columns), count)), empty, targets)
    parts = [fitted, *filter(None, [history]), Observed(blank, empty, empty, stratum)]
    codes = np.concatenate([part.encoded.codes for part in parts], axis=1)
    weights = np.concatenate([part.weights for part in parts])
    counts = [len(x.grouping) + len(added) for x, added in zip(design.eliminated, new, strict=True)]
    # New rows can cross factors that were nested, as when a pupil changes school.
    nested = None if design.structure.crossed else layout.nest(list(codes), counts)
    structure = replace(design.structure, crossed=nested is None)
    indexed = layout.lay_out(
        structure,
        nested or list(codes),
        counts,
        [factor.name for factor in design.eliminated],
        np.concatenate([part.stratum for part in parts]),
        missing_pattern(weights),
        [len(weights), *counts],
    )
    length = len(indexed.row_bin)
    rows = design.rows._replace(
        columns=padding.pad(np.hstack([part.encoded.columns for part in parts]), length, axis=1),
        y=padding.pad(np.concatenate([part.y for part in parts]), length),
        offset=padding.pad(
            np.concatenate([np.nan_to_num(part.encoded.offset) for part in parts]), length
        ),
        weights=padding.pad(weights, length),
        layout=indexed,
    )
    return structure, rows
