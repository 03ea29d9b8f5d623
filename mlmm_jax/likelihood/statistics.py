"""Touch the rows once: reduce them to the cross-products that every evaluation reads."""

from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlmm_jax.design.arrays import Layout, Rows, Structure
from mlmm_jax.likelihood import small

# Up to this many cells, a masked matrix product per cell beats adding up outer products.
_FEW_CELLS = 32


class Statistics(NamedTuple):
    """Cross-products of [Z X y], where y has lost its least-squares fit and weights average 1."""

    products: Array  # with Z: (Q + p + d, Q, units), or with several cells (records, entries)
    totals: Array  # (p + d, p + d, cells): of [X y] with itself
    counts: Array  # (d, cells) response values, counted by their group weights
    observed: Array  # (d, cells) whether the cell has the response
    group_weights: tuple[Array, ...] | None  # per factor, (groups,)
    constant: Array  # the part of the deviance that no parameter changes
    least_squares: Array  # (p,) the whitened coefficients taken out of y
    weight_scale: Array  # (d,) what the weights were divided by
    random_transform: Array
    fixed_transform: Array
    layout: Layout


class Weighted(NamedTuple):
    """The cross-products in the metric of one residual covariance."""

    products: Array  # (Q + p + d, Q, units)
    totals: Array  # (p + d, p + d)
    log_determinant: Array | float


@cache
def _entries(structure: Structure) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct products that are needed, and the place of each in the full table, or -1."""
    owner, size = structure.owner, structure.random_size
    pairs = [
        (column, row)
        for row in range(size)
        for column in range(row, len(owner))
        if structure.correlated or owner[row] == owner[column]
    ]
    columns, rows = np.array(pairs).T
    places = np.full((len(owner), len(owner)), -1)
    places[columns, rows] = places[rows, columns] = np.arange(len(pairs))
    return columns, rows, places[:, :size]


def _expand(structure: Structure, sums: Array) -> Array:
    places = _entries(structure)[2]
    return jnp.where(places[:, :, None] >= 0, sums.T[places.clip(0)], 0.0)


def reduce_rows(
    structure: Structure, rows: Rows, group_weights: Any = None, weight_scale: Any = None
) -> Statistics:
    """Sum the rows. Cells with zero weight are ignored, whatever they hold.

    A `Point` is relative to the weights' scale, so more rows for the same point must be given it.
    """
    layout, size, fixed = rows.layout, structure.random_size, structure.fixed_size
    owner = structure.owner
    used = rows.weights != 0
    scale = (
        lax.stop_gradient(rows.weights.sum(0) / used.sum(0))
        if weight_scale is None
        else weight_scale
    )
    weights = jnp.where(used, rows.weights / scale, 1.0)
    root = jnp.where(used, jnp.sqrt(weights), 0.0)
    y = jnp.where(used, rows.y - rows.offset, 0.0) * root
    columns = rows.columns * root.T[owner[: size + fixed]]

    # Any coefficients give the same deviance; these keep a large mean out of the sums of squares.
    own = owner[size : -structure.responses, None] == np.arange(structure.responses)
    plain = lax.stop_gradient(jnp.concatenate([columns[size:], y.T]))
    same = owner[size:, None] == owner[size:]
    swept, _ = small.sweep(jnp.where(same, plain @ plain.T, 0.0), fixed)
    coefficients = jnp.where(own, swept[:fixed, fixed:], 0.0)
    every = jnp.concatenate([columns, y.T - coefficients.T @ columns[size:]])

    multiplier: Array | float = 1.0
    by_factor: tuple[Array, ...] | None = None
    if group_weights is not None:
        by_factor = (group_weights,)
        for parent in reversed(layout.parent):
            by_factor = (by_factor[0][parent], *by_factor)
        multiplier = by_factor[0][layout.record_unit][layout.record]
    left, right, _ = _entries(structure)
    products = small.sum_rows(
        (every[left] * every[right]).T, layout.record, len(layout.record_unit)
    )
    side, counted = every[size:], used.T * multiplier
    cells = len(layout.cell_stratum)
    if cells == 1:
        products = _expand(structure, products)
        totals = ((side * multiplier) @ side.T)[:, :, None]
        counts, observed = counted.sum(1, keepdims=True), used.any(0)[:, None]
    else:
        cell = layout.record_cell[layout.record]
        counts = small.add_up(counted, cell, cells)
        observed = small.add_up(used.T * 1.0, cell, cells) > 0
        if cells <= _FEW_CELLS:
            totals = lax.map(
                lambda at: (side * multiplier * (cell == at)) @ side.T, np.arange(cells)
            )
            totals = jnp.moveaxis(totals, 0, -1)
        else:
            totals = small.add_up(side[:, None] * side * multiplier, cell, cells)
    if not structure.correlated:
        totals = jnp.where(same[:, :, None], totals, 0.0)

    constant = (counted * (np.log(2 * np.pi) - jnp.log(weights.T))).sum()
    if structure.reml:
        constant -= jnp.log(2 * np.pi * jnp.diagonal(rows.fixed_transform) ** 2).sum()
    return Statistics(
        products,
        totals,
        counts,
        observed,
        by_factor,
        constant,
        coefficients.sum(1),
        scale,
        jnp.asarray(rows.random_transform),
        jnp.asarray(rows.fixed_transform),
        layout._replace(record=layout.record[:0]),
    )


def residual_counts(structure: Structure, statistics: Statistics) -> Array:
    """Each response's values, less its fixed columns under REML."""
    fixed = np.bincount(np.array(structure.fixed_owner, dtype=int), minlength=structure.responses)
    return statistics.counts.sum(1) - structure.reml * fixed


def group_counts(structure: Structure, statistics: Statistics) -> Array:
    """For each random column, how many groups its factor has."""
    present = statistics.layout.present
    weights = statistics.group_weights or (1.0,) * len(present)
    counts = jnp.stack(
        [(each * weight).sum() for each, weight in zip(present, weights, strict=True)]
    )
    return counts[np.repeat(np.arange(len(present)), structure.factor_sizes)]


def weigh(structure: Structure, statistics: Statistics, shape: Array | None) -> Weighted:
    """Combine the cells for a (d, d, strata) residual covariance. None is the identity."""
    layout, owner, size = statistics.layout, structure.owner, structure.random_size
    if shape is None:
        return Weighted(statistics.products, statistics.totals[:, :, 0], 0.0)
    unit, observed = small.identity(structure.responses), statistics.observed
    covariance = jnp.where(observed[:, None] & observed, shape[:, :, layout.cell_stratum], unit)
    if structure.correlated:
        precision, logs = small.solve(covariance, jnp.broadcast_to(unit, covariance.shape))
        log_determinant = logs @ statistics.counts.max(0)
    else:
        variance = (covariance * unit).sum(0)
        precision = unit / variance
        log_determinant = (jnp.log(variance) * statistics.counts).sum()
    totals = (statistics.totals * precision[owner[size:, None], owner[size:]]).sum(2)
    if len(layout.cell_stratum) == 1:
        products = statistics.products * precision[owner[:, None], owner[:size]]
    else:
        left, right, _ = _entries(structure)
        scaled = statistics.products * precision[owner[left], owner[right]].T[layout.record_cell]
        units = len(layout.unit_group[0])
        products = _expand(structure, small.sum_rows(scaled, layout.record_unit, units))
    return Weighted(products, totals, log_determinant)
