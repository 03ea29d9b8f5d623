"""Closed-form derivatives in the covariances of crossed factors. docs/model.md has the formulas.

With W = (I + SΓ₂)⁻¹ and K = Γ₂W, the blocks of ZᵀV⁻¹Z are M - C K Cᵀ, C Wᵀ and N = W S. Only the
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

from mlmm_jax.algebra import dense, small
from mlmm_jax.arrays import Array, Links, Structure
from mlmm_jax.likelihood.deviance import Profile, Slopes, profile
from mlmm_jax.likelihood.kernels import crossed
from mlmm_jax.likelihood.point import Point, free_entries
from mlmm_jax.likelihood.statistics import Statistics, weigh


class _Terms(NamedTuple):
    stages: crossed.Stages
    links: Links
    inverse: Array  # (D, D): H = (I + f S f)⁻¹, so that W = f⁻¹ H f and K = f H f
    spans: list[tuple[slice, int]]  # each further factor's dense effects, and its columns
    first: np.ndarray  # (entries, q, q): the first factor's directions
    others: np.ndarray  # (entries, Q - q, Q - q)

    def split(self, values: Array) -> list[Array]:
        """The first axis, as (columns, groups) for each further factor."""
        return [values[span].reshape(size, -1, *values.shape[1:]) for span, size in self.spans]

    def group_sums(self, left: Array, right: Array) -> Array:
        """Of `left @ rightᵀ`, the sum of the blocks on the diagonal, for each further factor."""
        pairs = zip(self.split(left), self.split(right), strict=True)
        return block_diag(*(jnp.tensordot(x, y, ((1, 2), (1, 2))) for x, y in pairs))


def slopes(
    structure: Structure, statistics: Statistics, point: Point, exact: Array | bool
) -> tuple[Profile, Slopes, np.ndarray]:
    """The gradient is exact. Unless `exact`, the Hessian is half that of the sum of squares."""
    layout, fixed, lead = statistics.layout, structure.fixed_size, structure.factor_sizes[0]
    assert layout.links is not None
    weighted = weigh(structure, statistics, point.residual)
    (logs, schur, scores), stages = crossed.eliminate(structure, layout, weighted, point)
    found = profile(structure, statistics, point, logs + weighted.log_determinant, schur)

    rows, columns = structure.entries
    places = np.argsort(rows >= lead, kind="stable")
    free = partial(free_entries, (rows[places], columns[places]))
    identity, inner = np.eye(structure.random_size), int((rows < lead).sum())
    directions = free(identity[:, None, :, None] * identity[:, None])
    ends = np.cumsum([0, *(each[0].size for each in scores[1:])])
    terms = _Terms(
        stages,
        layout.links,
        dense.middle_inverse(stages.factorization),
        [(slice(*ends[at : at + 2]), size) for at, size in enumerate(structure.factor_sizes[1:])],
        directions[:inner, :lead, :lead],
        directions[inner:, lead:, lead:],
    )
    scale = stages.factorization.scale
    explained = _explained(terms)
    traced = terms.group_sums(terms.inverse / scale[:, None], stages.remaining * scale)
    traces = block_diag((stages.information - explained).sum(-1), traced)

    contrast = found.contrast.sum(1)
    residual = [small.right_multiply(each, contrast)[None] for each in scores]
    by_pair = [small.outer_sums(each, each).transpose(0, 2, 1, 3) for each in scores]
    fall = free(jax.vmap(jax.vmap(block_diag))(*by_pair).transpose(2, 3, 0, 1))
    change, moments = fall[:, :fixed, :fixed], fall @ contrast
    gradient = free(traces) - moments @ contrast
    gradient -= statistics.restricted * jnp.tensordot(change, found.vcov, 2)
    average = _quadratic(terms, residual, residual)

    def observed() -> Array:
        hessian = 2 * average - _traces(terms, explained)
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


def _explained(terms: _Terms) -> Array:
    """C K Cᵀ for each group of the first factor, as (q, q, groups)."""
    (information, coupling, effect, _, factorization), links = terms.stages, terms.links
    groups, total = information.shape[-1], len(terms.inverse)
    scaled = coupling * small.pick(factorization.scale, effect)
    if links.pairs is None:
        spread = crossed.spread_out(links, effect, scaled, groups, total)
        pulled = jnp.tensordot(terms.inverse, spread, 1)
        return (spread[:, :, None] * pulled[:, None]).sum(0)

    def add(half: Array, pair: Array) -> tuple[Array, None]:
        places = small.pick(effect, pair[0]) * total + small.pick(effect, pair[1])
        values = small.pick(terms.inverse.ravel(), places) / jnp.where(pair[0] == pair[1], 2, 1)
        left, right = (
            jnp.asarray(scaled.T).at[each].get(mode="promise_in_bounds") for each in pair
        )
        products = (values[:, None] * left)[:, :, None] * right[:, None]
        return small.add_rows(half, products, small.pick(jnp.asarray(links.group), pair[0])), None

    half, _ = lax.scan(add, jnp.zeros((groups, len(scaled), len(scaled))), links.pairs)
    return (half + half.swapaxes(1, 2)).T


def _quadratic(terms: _Terms, left: list[Array], right: list[Array]) -> Array:
    """The sum over columns of (E left)ᵀ ZᵀV⁻¹Z (F right), for each two directions E and F."""
    information, coupling, effect, remaining, (_, scale) = terms.stages

    def moved(scores: list[Array]) -> tuple[Array, Array, Array]:
        own = jnp.einsum("eab,cbn->ecan", terms.first, scores[0])
        passed = (small.pick(own, terms.links.group) * coupling).sum(2)
        parts, start = [], 0
        for each in scores[1:]:
            span = slice(start, start := start + each.shape[1])
            part = jnp.einsum("eab,cbn->ecan", terms.others[:, span, span], each)
            parts.append(part.reshape(*part.shape[:2], -1))
        return own, small.add_up(passed, effect, len(scale)), jnp.concatenate(parts, axis=2)

    own, passed, outer = moved(left)
    other_own, other_passed, other_outer = (own, passed, outer) if right is left else moved(right)
    solved = jnp.concatenate([other_passed, other_outer @ remaining]) * scale @ terms.inverse
    between = partial(jnp.tensordot, axes=((1, 2), (1, 2)))
    inner = jnp.tensordot(own, (other_own[:, :, :, None] * information).sum(2), [(1, 2, 3)] * 2)
    inner -= between(passed * scale, solved[: len(own)])
    lower = between(outer / scale, solved)
    return jnp.block([[inner, lower[:, : len(own)].T], [lower]])


def _traces(terms: _Terms, explained: Array) -> Array:
    """tr(ZᵀV⁻¹Z E ZᵀV⁻¹Z F), for each two directions E and F."""
    information, coupling, effect, remaining, (_, scale) = terms.stages
    inverse, groups, total = terms.inverse, information.shape[-1], len(scale)
    scaled = coupling * small.pick(scale, effect)

    def through(direction: Array) -> tuple[Array, Array]:
        moved = crossed.over_links(terms.links, effect, scaled, direction @ scaled, groups, total)
        product = inverse @ moved
        return product, terms.group_sums(product / scale[:, None], inverse / scale[:, None])

    products, sums = lax.map(through, terms.first)
    own = small.outer_sums(information - 2 * explained, information)
    inner = jnp.einsum("abcd,ebc,fda->ef", own, terms.first, terms.first)
    inner += jnp.tensordot(products, products, ((1, 2), (2, 1)))
    across = jnp.tensordot(terms.others, sums, ((1, 2), (1, 2)))

    # N = f⁻¹ (I - H) f⁻¹. Its diagonal would lose every digit that way where a variance is small.
    diagonal = (inverse * remaining * scale).sum(1) / scale
    on_diagonal = jnp.arange(total)[:, None] == jnp.arange(total)
    outer = jnp.where(on_diagonal, diagonal, -inverse / scale / scale[:, None])
    starts = np.cumsum([0, *(size for _, size in terms.spans)])
    own_directions = [terms.others[:, a:b, a:b] for a, b in pairwise(starts)]
    among = jnp.zeros((len(terms.others),) * 2)
    for band, left in zip(terms.split(outer), own_directions, strict=True):
        for (span, size), right in zip(terms.spans, own_directions, strict=True):
            block = band[:, :, span].reshape(*band.shape[:2], size, -1)
            pairs = jnp.tensordot(block, block, ((1, 3), (1, 3)))
            among += jnp.einsum("abcd,eac,fbd->ef", pairs, left, right)
    return jnp.block([[inner, across.T], [across, among]])
