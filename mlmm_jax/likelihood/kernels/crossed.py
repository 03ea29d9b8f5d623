"""The kernel for crossed factors: eliminate the largest group by group, and the rest together.

The rest are the dense effects. Where most of the second factor falls into clusters that do not
meet, their matrix is bordered, and only its border is in fact dense.
"""

from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mlmm_jax.algebra import bordered, dense, small
from mlmm_jax.arrays import Array, Layout, Links, Structure
from mlmm_jax.likelihood.kernels.elimination import Elimination, rotate, system
from mlmm_jax.likelihood.point import Point
from mlmm_jax.likelihood.statistics import Weighted


class Order(NamedTuple):
    """The dense effects run factor by factor, then group by group, then column by column."""

    sizes: bordered.Sizes
    starts: np.ndarray  # of each further factor, and then the end
    columns: tuple[int, ...]  # of each further factor

    def split(self, values: Array, start: int = 0) -> list[Array]:
        """Rows that begin at `start`, as (groups, columns, …) for each further factor."""
        ends = pairwise((self.starts - start).clip(0, len(values)))
        return [
            values[first:last].reshape((last - first) // size, size, *values.shape[1:])
            for (first, last), size in zip(ends, self.columns, strict=True)
        ]


class Stages(NamedTuple):
    """What the elimination leaves for the derivatives. D is the number of dense effects."""

    order: Order
    information: Array  # (q, q, groups): M = (I + AΓ)⁻¹A for the first factor alone
    coupling: Array  # (q, links): C, the same solve for its cross-products with the dense effects
    effect: Array  # (links,) each link's dense effect
    remaining: bordered.Matrix  # (D, D): S, the dense effects' products after the first factor
    scale: Array  # (D,): f, the root of Γ₂
    factorization: bordered.Factorization  # of I + SΓ₂


def _arrange(structure: Structure, layout: Layout, links: Links) -> tuple[Order, Array, Array]:
    """The order, and each subgroup's (Q - q, subgroups) and each link's effect in it."""
    columns, (clusters, members) = structure.factor_sizes[1:], links.clusters.shape
    groups = jnp.concatenate([links.clusters.ravel(), links.border])
    lengths = np.multiply([len(groups), *map(len, layout.present[2:])], columns)
    starts, width = np.cumsum([0, *lengths]), members * columns[0]
    sizes = bordered.Sizes(clusters, width, int(starts[-1]) - clusters * width)
    place = jnp.zeros(max(map(len, layout.present[1:])), np.int32)
    place = place.at[groups].set(np.arange(len(groups), dtype=np.int32), mode="drop")
    factor = np.repeat(np.arange(len(columns)), columns)
    first = np.concatenate([x + np.arange(size) for x, size in zip(starts, columns, strict=False)])
    first, stride = (jnp.asarray(x, np.int32) for x in (first, np.repeat(columns, columns)))

    def effect(column: Array, group: Array) -> Array:
        group = jnp.where(column < columns[0], small.pick(place, group), group)
        return small.pick(first, column) + small.pick(stride, column) * group

    membership = jnp.stack([layout.membership[1 + at] for at in factor])
    by_subgroup = effect(np.arange(len(factor))[:, None], membership)
    return Order(sizes, starts, columns), by_subgroup, effect(links.column, links.level)


def eliminate(
    structure: Structure, layout: Layout, weighted: Weighted, point: Point
) -> tuple[Elimination, Stages]:
    """log |V| - log |R| = Σ log |I + AΓ₁| + log |I + SΓ₂|, with S = A₂₂ - A₂₁Γ₁C."""
    links, first = layout.links, structure.factors[0]
    assert links is not None
    size, lead = structure.random_size, first.stop
    products = rotate(weighted.products, point.basis)
    covariances = [point.covariance[span, span] for span in structure.factors]
    group, groups = layout.membership[0], len(layout.present[0])
    order, subgroup_effect, link_effect = _arrange(structure, layout, links)
    sizes = order.sizes

    def times_covariance(values: Array, start: int = 0) -> Array:
        parts = map(small.left_multiply, covariances[1:], order.split(values, start))
        return jnp.concatenate(list(map(bordered.rows, parts)))

    near = small.add_up(
        jnp.concatenate([products[first, first], products[size:, first]]), group, groups
    )
    square, near = jnp.split(near, [lead])
    inner_system = system(square, covariances[0])
    touching = products[lead:size, first].swapaxes(0, 1).reshape(lead, -1)
    coupling = small.add_up(touching, links.link.ravel(), len(links.group))
    solved, _ = small.solve(small.pick(inner_system, links.group), coupling[None])
    absorbed = small.left_multiply(covariances[0], solved)[0]

    left, right = np.triu_indices(size - lead)
    half = small.sum_rows(
        (products[lead + left, lead + right] / (1 + (left == right))[:, None]).ravel(),
        sizes.place(subgroup_effect[left], subgroup_effect[right]).ravel(),
        sizes.stored,
    )
    remaining = add_links(half, sizes, links, link_effect, coupling, -absorbed, groups)

    far = products[size:, lead:].reshape(len(near), -1)
    far = small.add_up(far, subgroup_effect.ravel(), sizes.total)
    passed = small.multiply(absorbed[:, None], small.pick(near, links.group))[:, 0]
    spans = zip(covariances[1:], np.diff(order.starts), strict=True)
    variances = jnp.concatenate([jnp.tile(jnp.diagonal(x), count // len(x)) for x, count in spans])
    outer, log_determinant, factorization = bordered.solve_system(
        remaining,
        times_covariance,
        variances,
        (far - small.add_up(passed, link_effect, sizes.total)).T,
    )
    modes = times_covariance(outer).T
    back = small.add_up(small.pick(modes, link_effect)[:, None] * coupling, links.group, groups)
    both, logs = small.solve(inner_system, jnp.concatenate([square, near - back]))
    information, own = jnp.split(both, [lead])
    schur = weighted.totals - small.inner(near, small.left_multiply(covariances[0], own))
    schur -= far @ modes.T
    scores = own, *(each.T for each in order.split(outer))
    found = Elimination(logs.sum() + log_determinant, (schur + schur.T) / 2, scores)
    scale = dense.roots(variances)
    return found, Stages(
        order, information, solved[0], link_effect, remaining, scale, factorization
    )


def spread_out(links: Links, effect: Array, values: Array, groups: int, total: int) -> Array:
    """(q, links) values as a dense (D, q, groups) array."""
    return jnp.zeros((total, len(values), groups)).at[effect, :, links.group].add(values.T)


def add_links(
    half: Array,
    sizes: bordered.Sizes,
    links: Links,
    effect: Array,
    left: Array,
    right: Array,
    groups: int,
) -> bordered.Matrix:
    """The matrix of `half`, plus the sum over groups of `leftᵀ @ right`, which is symmetric."""

    def add(half: Array, pair: Array) -> tuple[Array, None]:
        values = (small.pick(left, pair[0]) * small.pick(right, pair[1])).sum(0)
        places = sizes.place(small.pick(effect, pair[0]), small.pick(effect, pair[1]))
        return small.add_rows(half, jnp.where(pair[0] == pair[1], values / 2, values), places), None

    if links.pairs is None:
        spread = (spread_out(links, effect, x, groups, sizes.total) for x in (left, right))
        half += small.inner(*spread).ravel() / 2
    elif len(links.pairs) == 1:
        half, _ = add(half, jnp.asarray(links.pairs)[0])
    else:
        half, _ = lax.scan(jax.checkpoint(add), half, jnp.asarray(links.pairs))
    return bordered.Matrix.from_half(sizes, half)
