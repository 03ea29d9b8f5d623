"""Touch the rows once: reduce them to the cross-products that every evaluation reads."""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from mlmm_jax.algebra import small
from mlmm_jax.algebra.pieces import Piece, over_pieces
from mlmm_jax.arrays import Array, Layout, Rows, Structure
from mlmm_jax.likelihood.residual import chain, matrices, spread
from mlmm_jax.likelihood.residual.weighted import Weighted

# Up to this many patterns, a masked matrix product per pattern beats adding up outer products.
_FEW_PATTERNS = 32


class Statistics(NamedTuple):
    """Cross-products of [Z X y], where y has lost its least-squares fit and weights average 1."""

    products: Array  # with Z: (Q + p + d, Q, subgroups), or with several patterns (bins, entries)
    totals: Array  # (p + d, p + d, patterns): of [X y] with itself
    counts: Array  # (d, patterns) response values, counted by their group weights
    observed: Array  # (d, patterns) whether the pattern has the response
    group_weights: tuple[Array, ...] | None  # per factor, (groups,)
    constant: Array  # the part of the deviance that no parameter changes
    least_squares: Array  # (p,) the whitened coefficients taken out of y
    weight_scale: Array  # (d,) what the weights were divided by
    random_transform: Array
    fixed_transform: Array
    layout: Layout
    restricted: Array  # 1 under REML, and else 0
    prior: Array | None = None  # (p + d,) one more row of [X y], with no random part
    # Where sums will not do, the rows themselves. `totals` and `counts` then have one pattern.
    rows: chain.Chain | matrices.Matrices | None = None
    variance_transform: Array | None = None
    gap: Array | None = None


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
    columns, rows = np.array(pairs, dtype=int).reshape(-1, 2).T
    places = np.full((len(owner), len(owner)), -1)
    places[columns, rows] = places[rows, columns] = np.arange(len(pairs))
    return columns, rows, places[:, :size]


def _expand(structure: Structure, sums: Array) -> Array:
    places = _entries(structure)[2]
    if not places.size:
        return jnp.zeros((*places.shape, len(sums)))
    return jnp.where(places[:, :, None] >= 0, sums.T[places.clip(0)], 0.0)


def reduce_rows(
    structure: Structure,
    rows: Rows,
    group_weights: Array | None = None,
    differentiable: bool = True,
) -> Statistics:
    """Sum the rows. Values with zero weight are ignored, whatever they hold.

    Unless the sums must be `differentiable`, the padding of long arrays is skipped.
    """
    layout, size, fixed = rows.layout, structure.random_size, structure.fixed_size
    owner, patterns = structure.owner, len(layout.pattern_stratum)
    same = owner[size:, None] == owner[size:]
    left, right, _ = _entries(structure)
    extent = len(rows.y), max(len(left), len(owner)), None if differentiable else layout.filled[0]
    scale = lax.stop_gradient(rows.weight_scale)
    by_factor: tuple[Array, ...] | None = None
    if group_weights is not None:
        by_factor = (group_weights,)
        for parent in reversed(layout.parent):
            by_factor = (by_factor[0][parent], *by_factor)

    by_bin = None if by_factor is None else by_factor[0][layout.bin_subgroup]

    def add_plain(total: Array, piece: Piece) -> Array:
        xy = _weighted_columns(structure, rows, scale, piece)[0][size:]
        return total + xy @ xy.T

    # Any coefficients give the same deviance; these keep a large mean out of the sums of squares.
    plain = lax.stop_gradient(over_pieces(add_plain, jnp.zeros(same.shape), *extent))
    swept, _ = small.sweep(filled_in(structure, rows, jnp.where(same, plain, 0.0)), fixed)
    coefficients = jnp.where(same[:fixed, fixed:], swept[:fixed, fixed:], 0.0)

    def centred(piece: Piece) -> tuple[Array, Array, Array]:
        every, used, weights = _weighted_columns(structure, rows, scale, piece)
        columns, y = jnp.split(every, [size + fixed])
        return jnp.concatenate([columns, y - coefficients.T @ columns[size:]]), used, weights

    def add(sums: tuple[Array, ...], piece: Piece) -> tuple[Array, ...]:
        every, used, weights = centred(piece)
        row_bin, xy = piece.take(layout.row_bin, 0), every[size:]
        multiplier = 1.0 if by_bin is None else by_bin[row_bin]
        counted = used * multiplier
        # The barrier keeps XLA from transposing the many products in place of the few columns.
        by_row = lax.optimization_barrier(every.T)
        products = sums[0]
        if not structure.detailed:
            products = small.add_rows(products, by_row[:, left] * by_row[:, right], row_bin)
        tallies = jnp.stack([counted, used * 1.0])
        if patterns == 1:
            totals = ((xy * multiplier) @ xy.T)[:, :, None]
            tallies = tallies.sum(2, keepdims=True)
        else:
            pattern = small.pick(jnp.asarray(layout.bin_pattern), row_bin)
            totals = _totals_by_pattern(xy * multiplier, xy, pattern, patterns)
            tallies = small.add_up(tallies, pattern, patterns)
        constant = (counted * jnp.log(2 * np.pi / weights)).sum()
        return products, sums[1] + totals, sums[2] + tallies, sums[3] + constant

    bins = len(layout.bin_subgroup)
    shapes = [(bins, len(left)), (*same.shape, patterns), (2, structure.responses, patterns), ()]
    empty = tuple(map(jnp.zeros, shapes))
    products, totals, (counts, values), constant = over_pieces(add, empty, *extent)
    if structure.reml:
        squares = 2 * np.pi * jnp.diagonal(rows.fixed_transform) ** 2
        constant -= rows.restricted * jnp.log(jnp.where(squares == 0, 1.0, squares)).sum()
    found = Statistics(
        _expand(structure, products) if patterns == 1 else products,
        totals if structure.correlated else jnp.where(same[:, :, None], totals, 0.0),
        counts,
        values > 0,
        by_factor,
        constant,
        coefficients.sum(1),
        scale,
        jnp.asarray(rows.random_transform),
        jnp.asarray(rows.fixed_transform),
        layout._replace(row_bin=layout.row_bin[:0]),
        jnp.asarray(rows.restricted),
    )
    if rows.detail is None:
        return found
    gather = matrices.gather if rows.detail.slots else chain.gather
    return found._replace(
        rows=gather(structure, rows, *centred(Piece(None, len(rows.y)))[:2]),
        variance_transform=jnp.asarray(rows.detail.variance_transform),
        gap=jnp.asarray(rows.detail.gap),
    )


def filled_in(structure: Structure, data: Rows | Statistics, products: Array) -> Array:
    """Products of [X y] with a 1 for each column of padding, which then changes nothing."""
    if not structure.widened:
        return products
    absent = jnp.diagonal(data.fixed_transform) == 0
    return products + np.eye(len(products)) * jnp.pad(absent, (0, structure.responses))


def _weighted_columns(
    structure: Structure, rows: Rows, scale: Array, piece: Piece
) -> tuple[Array, Array, Array]:
    """[Z X y] times the root of the weights, with which values are used and their weights."""
    y, offset, weights = (piece.take(each, 0).T for each in (rows.y, rows.offset, rows.weights))
    used = weights != 0
    weights = jnp.where(used, weights / scale[:, None], 1.0)
    root = jnp.where(used, jnp.sqrt(weights), 0.0)
    columns = jnp.concatenate([piece.take(rows.columns, 1), jnp.where(used, y - offset, 0.0)])
    return columns * root[structure.owner], used, weights


def _totals_by_pattern(left: Array, right: Array, pattern: Array, patterns: int) -> Array:
    if patterns > _FEW_PATTERNS:
        return small.add_up(left[:, None] * right, pattern, patterns)
    totals = lax.map(lambda at: (left * (pattern == at)) @ right.T, np.arange(patterns))
    return jnp.moveaxis(totals, 0, -1)


def residual_counts(structure: Structure, statistics: Statistics) -> Array:
    """Each response's values, less its fixed columns under REML."""
    own = np.equal.outer(structure.fixed_owner, range(structure.responses))
    fixed = own.sum(0)
    if structure.widened:
        fixed = (jnp.diagonal(statistics.fixed_transform) != 0) @ (1.0 * own)
    return statistics.counts.sum(1) - statistics.restricted * fixed


def group_counts(structure: Structure, statistics: Statistics) -> Array:
    """For each random column, how many groups its factor has."""
    present = statistics.layout.present
    weights = statistics.group_weights or (1.0,) * len(present)
    counts = jnp.stack(
        [(each * weight).sum() for each, weight in zip(present, weights, strict=True)]
    )
    return counts[np.repeat(np.arange(len(present)), structure.factor_sizes)]


def weigh(structure: Structure, statistics: Statistics, residual: Array) -> Weighted:
    """The cross-products in the metric of the residuals' covariance, relative to the first σs."""
    layout, owner, size = statistics.layout, structure.owner, structure.random_size
    if not structure.relative_size:
        return Weighted(statistics.products, statistics.totals[:, :, 0], 0.0)
    rest = residual, len(layout.membership[0]), (statistics.group_weights or [None])[0]
    if isinstance(statistics.rows, chain.Chain):
        return chain.weigh(structure, statistics.rows, *rest)
    if statistics.rows is not None:
        return matrices.weigh(structure, statistics.rows, *rest)
    relative = spread.relative_covariance(structure, residual)
    identity, observed = small.identity(structure.responses), statistics.observed
    covariance = jnp.where(
        observed[:, None] & observed, small.pick(relative, layout.pattern_stratum), identity
    )
    if structure.correlated:
        precision, logs = small.solve(covariance, jnp.broadcast_to(identity, covariance.shape))
        log_determinant = logs @ statistics.counts.max(0)
    else:
        variance = (covariance * identity).sum(0)
        precision = identity / variance
        log_determinant = (jnp.log(variance) * statistics.counts).sum()
    totals = (statistics.totals * precision[owner[size:, None], owner[size:]]).sum(2)
    if len(layout.pattern_stratum) == 1:
        products = statistics.products * precision[owner[:, None], owner[:size]]
    else:
        left, right, _ = _entries(structure)
        scaled = statistics.products * precision[owner[left], owner[right]].T[layout.bin_pattern]
        subgroups = len(layout.membership[0])
        products = _expand(structure, small.sum_rows(scaled, layout.bin_subgroup, subgroups))
    return Weighted(products, totals, log_determinant)
