"""Assemble the responses and factors of a model into the arrays that the likelihood reads."""

from typing import Any

import numpy as np

from mlmm_jax import _limits
from mlmm_jax._errors import ModelError, listing
from mlmm_jax.arrays import Rows, Structure
from mlmm_jax.data import text
from mlmm_jax.data.table import Table, select
from mlmm_jax.design import layout, padding, whiten
from mlmm_jax.design.factors import Draft, draft_factors, place, whiten_random
from mlmm_jax.design.options import Options
from mlmm_jax.design.parts import Design, RandomFactor
from mlmm_jax.design.response import Response, learn_response, used_rows
from mlmm_jax.formula.columns import Matrix
from mlmm_jax.formula.terms import Formula

# With crossed factors, past these sizes the exact Hessian costs more than extra steps without it.
_EXACT_DENSE_EFFECTS = 150
_EXACT_ROWS = 20_000


def missing_pattern(weights: np.ndarray) -> np.ndarray:
    """One number for each set of observed responses."""
    return (weights > 0) @ (1 << np.arange(weights.shape[1]))


def build_design(formulas: tuple[Formula, ...], table: Table, options: Options) -> Design:
    """Check the data against the formulas and reduce both to arrays."""
    learned = [
        learn_response(formula, table, options.weights_of(formula.name), options.residual_by)
        for formula in formulas
    ]
    responses = [response for response, *_ in learned]
    fixed_owner = [at for at, each in enumerate(responses) for _ in each.names]
    _limits.check(len(fixed_owner), _limits.FIXED_COLUMNS, "fixed columns", "Use fewer terms.")
    position = table.rows_where(used_rows(responses, len(table)))
    drafts = draft_factors(responses, table, options.random == "independent")
    sizes = [draft.size for draft in drafts]
    _limits.check(sum(sizes), _limits.RANDOM_EFFECTS, "random effects per row", "Use fewer terms.")
    codes = [select(draft.codes, position) for draft in drafts]
    counts = [len(draft.grouping) for draft in drafts]
    order, codes, crossed = layout.elimination_order(codes, counts, sizes)
    starts = np.cumsum([0, *(sizes[at] for at in order)])
    placed = [
        place(draft, responses, int(starts[order.index(at)]), order.index(at))
        for at, draft in enumerate(drafts)
    ]
    factors = [factor for factor, _ in placed]
    owner = np.zeros(sum(sizes), dtype=int)
    for term in (term for factor in factors for term in factor.terms):
        owner[term.places] = term.response
    strata, stratum = _strata(table, options.residual_by, responses, position)
    dense = sum(counts[at] * sizes[at] for at in order[1:])
    large = dense > _EXACT_DENSE_EFFECTS or len(position) > _EXACT_ROWS
    structure = Structure(
        responses=len(responses),
        random_owner=tuple(owner.tolist()),
        fixed_owner=tuple(fixed_owner),
        factor_sizes=tuple(sizes[at] for at in order),
        blocks=tuple(block for _, blocks in placed for block in blocks),
        strata=1 if strata is None else len(strata),
        correlated=options.residual == "correlated" and len(responses) > 1,
        reml=options.reml,
        crossed=crossed,
        approximate=crossed and large,
    )

    room = [padding.room_for(len(position), len(table))]
    room += [padding.room_for(counts[at], drafts[at].grouping.in_table) for at in order]
    arrays = _fill(structure, table, position, room[0], learned, drafts, factors)
    weights = arrays[3]
    pattern = missing_pattern(weights[: len(position)]) if structure.correlated else position
    indexed = layout.lay_out(
        structure,
        codes,
        [counts[at] for at in order],
        [factors[at].name for at in order],
        select(stratum, position),
        pattern,
        room,
    )
    rows = Rows(*arrays, indexed, np.float64(options.reml))
    return Design(table, options, responses, factors, strata, stratum, position, structure, rows)


def _fill(
    structure: Structure,
    table: Table,
    position: np.ndarray,
    room: int,
    learned: list[tuple[Response, np.ndarray, np.ndarray, Matrix]],
    drafts: list[Draft],
    factors: list[RandomFactor],
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The fields of `Rows`, but for its layout."""
    responses = [response for response, *_ in learned]
    length = padding.padded_rows(room)
    columns = padding.zeros((structure.random_size + structure.fixed_size, length))
    y, offset, weights = padding.zeros((3, length, len(responses)))
    fixed_transform = np.zeros((structure.fixed_size,) * 2)
    spots = [_spots(response, position) for response in responses]
    for at, (response, values, shift, matrix) in enumerate(learned):
        y[spots[at], at] = values
        if response.formula.offsets:
            offset[spots[at], at] = shift
        name = response.weights
        weights[spots[at], at] = table.columns[name].numbers()[response.rows] if name else 1
        first = sum(len(each.names) for each in responses[:at])
        own = slice(first, first + len(response.names))
        fixed_transform[own, own] = response.transform
        kept = [matrix.values[response.kept]] if response.aliased else matrix.blocks
        _write(columns[structure.random_size :][own], spots[at], response.transform, kept)
    random_transform = np.zeros((structure.random_size,) * 2)
    for draft, factor in zip(drafts, factors, strict=True):
        for at, own, transform, blocks in whiten_random(draft, factor, responses, table):
            random_transform[own, own] = transform
            _write(columns[own], spots[at], transform, blocks)
    return columns, y, offset, weights, random_transform, fixed_transform


def with_a_pattern_per_row(design: Design) -> Rows:
    """Rows whose missing patterns may change, as they do when one response's weight is zero."""
    factors, position = design.eliminated, design.position
    subgroup = design.rows.layout.row_subgroup[: len(position)]
    indexed = layout.lay_out(
        design.structure,
        [each[subgroup] for each in design.rows.layout.membership],
        [len(factor.grouping) for factor in factors],
        [factor.name for factor in factors],
        design.stratum[position],
        position,
        [len(design.rows.y), *map(len, design.rows.layout.present)],
    )
    return design.rows._replace(layout=indexed)


def _spots(response: Response, position: np.ndarray) -> np.ndarray | slice:
    if len(response.rows) == len(position):
        return slice(len(position))
    return np.searchsorted(position, response.rows)


def _write(target: np.ndarray, spots: Any, transform: np.ndarray, blocks: list[np.ndarray]) -> None:
    for own, piece in whiten.pieces(blocks):
        target[:, own if isinstance(spots, slice) else spots[own]] = transform.T @ piece


def _strata(
    table: Table, name: str | None, responses: list[Response], position: np.ndarray
) -> tuple[np.ndarray | None, np.ndarray]:
    stratum = np.zeros(len(table), dtype=int)
    if name is None:
        return None, stratum
    stratum[position], levels = table.columns[name].take(position).coded()
    way_out = f"Give residual_by a column with fewer levels than {name!r}."
    _limits.check(len(levels) * len(responses), _limits.RESIDUAL_SIGMAS, "residual σs", way_out)
    text.warn_of_twins(name, levels)
    for response in responses:
        empty = np.bincount(stratum[response.rows], minlength=len(levels)) == 0
        if empty.any():
            raise ModelError(
                f"Response {response.name!r} has no rows where {name!r} is "
                f"{listing(levels[empty])}, so it can have no σ there. Merge or drop that level."
            )
    return levels, stratum
