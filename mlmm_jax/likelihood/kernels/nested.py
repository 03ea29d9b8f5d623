"""The kernel for one factor or a chain of nested ones: eliminate each, group by group.

A *level* is one factor, counted from the innermost. Its *outer* columns are the random columns of
the levels around it, and its *side* columns are [X y].
"""

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mlmm_jax.algebra import small
from mlmm_jax.algebra.pieces import Piece, over_pieces
from mlmm_jax.arrays import Layout, Structure
from mlmm_jax.likelihood.kernels.elimination import Elimination, rotate, system
from mlmm_jax.likelihood.point import Point
from mlmm_jax.likelihood.statistics import Weighted

# The solved stack, the log determinant, the Schur complement and the parents' cross-products.
_Sums = tuple[Array, Array, Array, Array]


class Level(NamedTuple):
    """A factor with q effects and o outer columns, after the levels inside it are eliminated."""

    filled: Any  # how many groups come before the padding
    covariance: Array  # (q, q)
    solved: Array  # (q + o + p + d, q, groups): (I + AΓ)⁻¹ times its cross-products
    weights: Array | None  # (groups,)
    parent: Any  # (groups,), or None for the outermost

    def part(self, piece: Piece) -> "Level":
        return Level(self.filled, self.covariance, *jax.tree.map(piece.take, self[2:]))

    def split(self, side: int) -> list[Array]:
        """`solved` for the own, the outer and the side columns."""
        return jnp.split(self.solved, [len(self.covariance), len(self.solved) - side])

    def weighted(self, stack: Array) -> Array:
        return stack if self.weights is None else stack * self.weights


def ascend(
    structure: Structure,
    layout: Layout,
    weighted: Weighted,
    point: Point,
    group_weights: tuple[Array, ...] | None,
    differentiable: bool = True,
) -> tuple[list[Level], Array, Array]:
    """The levels, the log determinant and the Schur complement."""
    products, levels = weighted.products, []
    log_determinant, schur = jnp.zeros(()), weighted.totals
    for at, span in enumerate(structure.factors):
        columns, rows, groups = products.shape
        size, inside = span.stop - span.start, at < len(layout.parent)
        level = Level(
            layout.filled[1 + at],
            point.covariance[span, span],
            jnp.zeros((columns, size, groups)),
            None if group_weights is None else group_weights[at],
            layout.parent[at] if inside else None,
        )
        parents = len(layout.present[at + 1]) if inside else 0
        outer = jnp.zeros((parents, columns - size, rows - size))
        sums = level.solved, log_determinant, schur, outer
        step = partial(_eliminate_piece, level, products, None if at else point.basis)
        if differentiable:
            sums = step(sums, Piece(None, groups))
        else:
            sums = over_pieces(step, sums, groups, columns * rows, level.filled)
        solved, log_determinant, schur, outer = sums
        levels.append(level._replace(solved=solved))
        products = jnp.moveaxis(outer, 0, -1)
    return levels, log_determinant, (schur + schur.T) / 2


def _eliminate_piece(
    level: Level, products: Array, basis: Array | None, sums: _Sums, piece: Piece
) -> _Sums:
    solved, log_determinant, schur, outer = sums
    level, products = level.part(piece), piece.take(products)
    if basis is not None:
        products = rotate(products, basis)
    size, side = len(level.covariance), len(schur)
    own = products[:, :size]
    solution, logs = small.solve(system(own[:size], level.covariance), own)
    modes = small.left_multiply(level.covariance, solution[size:])
    if level.parent is not None:
        left = products[size:, size:] - small.multiply(small.transposed(own[size:-side]), modes)
        outer = small.add_rows(outer, jnp.moveaxis(left, -1, 0), level.parent)
    return (
        piece.put(solved, solution),
        log_determinant + level.weighted(logs).sum(),
        schur - small.inner(level.weighted(own[-side:]), modes[-side:]),
        outer,
    )


def scores_given(level: Level, outer_modes: Array) -> Array:
    """ZᵀV⁻¹[X y], from the (p + d, o, groups) modes of each group's outer effects."""
    _, coupling, side = level.split(len(outer_modes))
    return side - small.multiply(coupling, outer_modes)


def shrinkage(level: Level) -> tuple[Array, Array]:
    """(I + AΓ)⁻¹, and Γ times that: the effects' covariance given the data and the outer ones."""
    size = len(level.covariance)
    shrink = small.identity(size) - small.right_multiply(level.solved[:size], level.covariance)
    return shrink, small.left_multiply(level.covariance, shrink)


def conditional(level: Level, around: Array | None) -> Array:
    """The covariance and then the modes of each group's own and outer effects, given the data.

    The result is (q + o + p + d, q + o, groups), and `around` is the parents' result.
    """
    size, (_, own) = len(level.covariance), shrinkage(level)
    if around is None:
        return jnp.concatenate([own, small.left_multiply(level.covariance, level.solved[size:])])
    around, outer = small.pick(around, level.parent), around.shape[1]
    passed = small.left_multiply(level.covariance, level.solved[size : size + outer])
    mixed = -small.multiply(passed, around[:outer])
    modes = small.left_multiply(level.covariance, scores_given(level, around[outer:]))
    own -= small.multiply(passed, small.transposed(mixed))
    rows = jnp.concatenate([own, mixed, modes]), jnp.concatenate([small.transposed(mixed), around])
    return jnp.concatenate(rows, axis=1)


def eliminate(
    structure: Structure,
    layout: Layout,
    weighted: Weighted,
    point: Point,
    group_weights: tuple[Array, ...] | None,
) -> Elimination:
    levels, log_determinant, schur = ascend(structure, layout, weighted, point, group_weights)
    scores = [levels[-1].solved[-len(schur) :]]
    modes = scores[0][:, :0]
    for around, level in pairwise(reversed(levels)):
        own = small.left_multiply(around.covariance, scores[0])
        modes = small.pick(jnp.concatenate([own, modes], axis=1), level.parent)
        scores.insert(0, scores_given(level, modes))
    return Elimination(log_determinant, schur, tuple(scores))
