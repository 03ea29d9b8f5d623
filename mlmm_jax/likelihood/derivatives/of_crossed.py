"""Closed-form derivatives in the covariances of crossed factors. docs/model.md has the formulas.

With W = (I + SΓ₂)⁻¹ and K = Γ₂W, the blocks of ZᵀV⁻¹Z are M - C K Cᵀ, C Wᵀ and N = W S. With
Γ₂ = f² and H = (I + f S f)⁻¹, those are W = f⁻¹ H f, K = f H f and N = f⁻¹ (I - H) f⁻¹. Only the
traces in the Hessian need a product of dense matrices; average information leaves them out.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag

from mlmm_jax.algebra import bordered, dense, small
from mlmm_jax.algebra.bordered import rows
from mlmm_jax.arrays import Array, Links, Structure
from mlmm_jax.likelihood.deviance import Profile, Slopes, profile
from mlmm_jax.likelihood.kernels import crossed
from mlmm_jax.likelihood.point import Point, free_entries
from mlmm_jax.likelihood.statistics import Statistics, weigh


class _Terms(NamedTuple):
    stages: crossed.Stages
    links: Links
    coupling: Array  # (q, links): C f
    products: bordered.Matrix  # f S f
    inverse: bordered.Inverse  # H
    selected: bordered.Matrix  # H where S has entries
    first: np.ndarray  # (entries, q, q): the first factor's directions
    others: np.ndarray  # (entries, Q - q, Q - q)
    squares: Array  # (Q - q, Q - q): f fᵀ for one group of each further factor

    def group_sums(self, left: Array, right: Array, start: int = 0) -> Array:
        """Of `left @ rightᵀ`, the sum of the blocks on the diagonal, for each further factor."""
        split = partial(self.stages.order.split, start=start)
        pairs = zip(split(left), split(right), strict=True)
        return block_diag(*(jnp.tensordot(x, y, ((0, 2), (0, 2))) for x, y in pairs))

    def by_factor(self, directions: Array | np.ndarray) -> list[Array]:
        ends = pairwise(np.cumsum([0, *self.stages.order.columns]))
        return [directions[:, first:last, first:last] for first, last in ends]


def slopes(
    structure: Structure, statistics: Statistics, point: Point, exact: Array | bool
) -> tuple[Profile, Slopes, np.ndarray]:
    """The gradient is exact. Unless `exact`, the Hessian is half that of the sum of squares."""
    layout, fixed, lead = statistics.layout, structure.fixed_size, structure.factor_sizes[0]
    assert layout.links is not None
    weighted = weigh(structure, statistics, point.residual)
    (logs, schur, scores), stages = crossed.eliminate(structure, layout, weighted, point)
    found = profile(structure, statistics, point, logs + weighted.log_determinant, schur)

    row, column = structure.entries
    places = np.argsort(row >= lead, kind="stable")
    free = partial(free_entries, (row[places], column[places]))
    identity, inner = np.eye(structure.random_size), int((row < lead).sum())
    directions = free(identity[:, None, :, None] * identity[:, None])
    inverse = bordered.invert(stages.factorization)
    roots = dense.roots(jnp.diagonal(point.covariance)[lead:])
    terms = _Terms(
        stages,
        layout.links,
        stages.coupling * small.pick(stages.scale, stages.effect),
        stages.remaining.scaled(stages.scale),
        inverse,
        inverse.selected(),
        directions[:inner, :lead, :lead],
        directions[inner:, lead:, lead:],
        roots * roots[:, None],
    )
    own = stages.information.sum(-1) - _explained(terms, by_group=False)
    traces = block_diag(own, _dense_information(terms))

    contrast = found.contrast.sum(1)
    residual = [small.right_multiply(each, contrast)[None] for each in scores]
    by_pair = [small.outer_sums(each, each).transpose(0, 2, 1, 3) for each in scores]
    fall = free(jax.vmap(jax.vmap(block_diag))(*by_pair).transpose(2, 3, 0, 1))
    change, moments = fall[:, :fixed, :fixed], fall @ contrast
    gradient = free(traces) - moments @ contrast
    gradient -= statistics.restricted * jnp.tensordot(change, found.vcov, 2)
    average = _quadratic(terms, residual, residual)

    def observed() -> Array:
        hessian = 2 * average - _traces(terms)
        if structure.reml and fixed:
            plain = [each[:fixed] for each in scores]
            pulled = [small.right_multiply(each, found.vcov) for each in plain]
            hessian += 2 * statistics.restricted * _quadratic(terms, plain, pulled)
        return hessian

    if isinstance(exact, bool):
        hessian = observed() if exact else average
    else:
        hessian = lax.cond(exact, observed, lambda: average)
    return found, Slopes(gradient, hessian, moments, change), places


def _dense_information(terms: _Terms) -> Array:
    """The sum of N's blocks on the diagonal. I - H is taken as H f S f, which loses no digits."""
    left, right, inside = terms.selected, terms.products, terms.products.sizes.inside
    edges = rows(left.edge), rows(right.edge)
    sums = terms.group_sums(rows(left.blocks), rows(right.blocks)) + terms.group_sums(*edges)
    sums += terms.group_sums(edges[0].T, edges[1].T, inside)
    return (sums + terms.group_sums(left.corner, right.corner, inside)) / terms.squares


def _explained(terms: _Terms, by_group: bool) -> Array:
    """C K Cᵀ for each group of the first factor, as (q, q, groups); or else their sum."""
    links, effect, sizes = terms.links, terms.stages.effect, terms.products.sizes
    size, _, groups = terms.stages.information.shape
    if links.pairs is None:
        spread = crossed.spread_out(links, effect, terms.coupling, groups, sizes.total)
        pulled = jnp.tensordot(terms.inverse.corner, spread, 1)
        return (spread[:, :, None] * pulled[:, None]).sum(0 if by_group else (0, 3))
    inverse = terms.selected.flat()

    def add(half: Array, pair: Array) -> tuple[Array, None]:
        places = sizes.place(small.pick(effect, pair[0]), small.pick(effect, pair[1]))
        values = small.pick(inverse, places) * jnp.where(pair[0] == pair[1], 0.5, 1.0)
        left, right = (small.pick(terms.coupling, each) for each in pair)
        if not by_group:
            return half + (left * values) @ right.T, None
        products = ((left * values)[:, None] * right).T
        return small.add_rows(half, products, small.pick(links.group, pair[0])), None

    half, _ = lax.scan(add, jnp.zeros((groups,) * by_group + (size, size)), links.pairs)
    return (half + half.mT).T


def _quadratic(terms: _Terms, left: list[Array], right: list[Array]) -> Array:
    """The sum over columns of (E left)ᵀ ZᵀV⁻¹Z (F right), for each two directions E and F."""
    stages, total = terms.stages, terms.products.sizes.total

    def moved(scores: list[Array]) -> tuple[Array, Array, Array]:
        own = jnp.einsum("eab,cbn->ecan", terms.first, scores[0])
        passed = (small.pick(own, terms.links.group) * terms.coupling).sum(2)
        pairs = zip(terms.by_factor(terms.others), scores[1:], strict=True)
        parts = [jnp.einsum("eab,cbn->naec", *pair) for pair in pairs]
        outer = jnp.concatenate([x.reshape(-1, *x.shape[2:]) for x in parts])
        passed = small.sum_rows(jnp.moveaxis(passed, -1, 0), stages.effect, total)
        return own, passed, outer / stages.scale[:, None, None]

    def times(matrix: bordered.Matrix | bordered.Inverse, values: Array) -> Array:
        return matrix.times(values.reshape(total, -1)).reshape(values.shape)

    own, passed, outer = moved(left)
    other_own, other_passed, other_outer = (own, passed, outer) if right is left else moved(right)
    both = jnp.concatenate([other_passed, times(terms.products, other_outer)], axis=1)
    solved, between = times(terms.inverse, both), partial(jnp.tensordot, axes=((0, 2), (0, 2)))
    pushed = (other_own[:, :, :, None] * stages.information).sum(2)
    inner = jnp.tensordot(own, pushed, [(1, 2, 3)] * 2) - between(passed, solved[:, : len(own)])
    lower = between(outer, solved)
    return jnp.block([[inner, lower[:, : len(own)].T], [lower]])


def _traces(terms: _Terms) -> Array:
    """tr(ZᵀV⁻¹Z E ZᵀV⁻¹Z F), for each two directions E and F."""
    information, sizes = terms.stages.information, terms.products.sizes
    (blocks, lift, corner), others = terms.inverse, terms.others / terms.squares
    # Σ Uᵀ F U over the clusters, for the second factor's directions F.
    by_group = terms.stages.order.split(rows(lift))[0]
    second = np.flatnonzero(terms.by_factor(terms.others)[0].any((1, 2)) * bool(sizes.blocks))
    lifted = jnp.einsum("fab,gbj->fgaj", terms.by_factor(others)[0][second], by_group)
    lifted = corner @ jnp.einsum("gai,fgaj->fij", by_group, lifted)

    def through(direction: Array) -> tuple[Array, ...]:
        """The parts of H T and of H T H, for T = f Cᵀ E C f."""
        empty, coupling = jnp.zeros(sizes.stored), terms.coupling
        links, effect, groups = terms.links, terms.stages.effect, information.shape[-1]
        moved = crossed.add_links(
            empty, sizes, links, effect, coupling, direction @ coupling, groups
        )
        pushed = moved.blocks @ lift + moved.edge
        gathered = rows(lift).T @ rows(pushed + moved.edge)
        inside, edge = blocks @ moved.blocks, blocks @ pushed
        border = corner @ (moved.corner + (gathered + gathered.T) / 2)
        sums = terms.group_sums(rows(inside), rows(blocks))
        sums += 2 * terms.group_sums(rows(edge), rows(terms.selected.edge))
        sums += terms.group_sums(border, corner, sizes.inside)
        return inside, edge, pushed @ corner, border, sums

    inside, edge, pushed, border, sums = lax.map(through, terms.first)
    own = small.outer_sums(information - 2 * _explained(terms, by_group=True), information)
    inner = jnp.einsum("abcd,ebc,fda->ef", own, terms.first, terms.first)
    inner += _trace(inside, inside) + 2 * _trace(edge, pushed.mT) + _trace(border, border)
    across = jnp.tensordot(others, sums, ((1, 2), (1, 2))).at[second].add(_trace(lifted, border))
    among = jnp.zeros((len(others),) * 2).at[np.ix_(second, second)].set(_trace(lifted, lifted))
    among += _among_dense(terms, others)
    return jnp.block([[inner, across.T], [across, among]])


def _trace(left: Array, right: Array) -> Array:
    """tr(left[e] @ right[f]), added up over any axes between."""
    return jnp.tensordot(left, right.mT, [list(range(1, left.ndim))] * 2)


def _among_dense(terms: _Terms, directions: Array) -> Array:
    """tr(N E N F), less that of U Σ Uᵀ over all clusters. The directions are divided by f fᵀ."""
    selected, order, sizes = terms.selected, terms.stages.order, terms.products.sizes
    own = terms.by_factor(directions)

    def squared(matrix: Array, first_row: int, first_column: int) -> Array:
        total = jnp.zeros((len(directions),) * 2)
        for band, left in zip(order.split(matrix, first_row), own, strict=True):
            for block, right in zip(order.split(band.T, first_column), own, strict=True):
                if block.size:
                    pairs = jnp.tensordot(block, block, ((0, 3), (0, 3)))
                    total += jnp.einsum("badc,eac,fbd->ef", pairs, left, right)
        return total

    # The diagonal of I - H would lose every digit where a variance is small.
    entrywise = bordered.Matrix(*map(jnp.multiply, selected, terms.products))
    inside, border = sizes.parts(entrywise.times(jnp.ones((sizes.total, 1))))
    blocks = jnp.where(np.eye(sizes.width, dtype=bool), -inside, selected.blocks)
    corner = jnp.where(jnp.eye(sizes.border, dtype=bool), -border, selected.corner)
    counted = selected.edge @ terms.inverse.lift.mT
    edge = squared(rows(selected.edge), 0, sizes.inside)
    within = squared(rows(blocks), 0, 0) - squared(rows(counted), 0, 0)
    return within + edge + edge.T + squared(corner, sizes.inside, sizes.inside)
