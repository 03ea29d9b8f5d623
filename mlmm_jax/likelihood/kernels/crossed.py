"""The kernel for crossed factors: eliminate the largest group by group, and the rest densely."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mlmm_jax.algebra import dense, small
from mlmm_jax.arrays import Array, Layout, Links, Structure
from mlmm_jax.likelihood.kernels.elimination import Elimination, rotate, system
from mlmm_jax.likelihood.point import Point
from mlmm_jax.likelihood.statistics import Weighted


class Stages(NamedTuple):
    """What the elimination leaves for the derivatives. D is the number of dense effects."""

    information: Array  # (q, q, groups): M = (I + AΓ)⁻¹A for the first factor alone
    coupling: Array  # (q, links): C, the same solve for its cross-products with the dense effects
    effect: Array  # (links,) each link's dense effect
    remaining: Array  # (D, D): S, the dense effects' cross-products after the first factor
    factorization: dense.Factorization  # of I + SΓ


def eliminate(
    structure: Structure, layout: Layout, weighted: Weighted, point: Point
) -> tuple[Elimination, Stages]:
    """log |V| - log |R| = Σ log |I + AΓ₁| + log |I + SΓ₂|, with S = A₂₂ - A₂₁Γ₁C."""
    links, (first, *others) = layout.links, structure.factors
    assert links is not None
    size, lead = structure.random_size, first.stop
    products = rotate(weighted.products, point.basis)
    covariances = [point.covariance[span, span] for span in structure.factors]
    group, groups = layout.membership[0], len(layout.present[0])

    # The dense effects run factor by factor, then column by column, then group by group.
    counts = [len(present) for present in layout.present[1:]]
    lengths = np.repeat(counts, structure.factor_sizes[1:])
    starts, total = (np.cumsum(lengths) - lengths).astype(np.int32), int(lengths.sum())
    factor_of = np.repeat(np.arange(len(others)), structure.factor_sizes[1:])
    subgroup_effect = jnp.stack([layout.membership[1 + at] for at in factor_of]) + starts[:, None]
    link_effect = jnp.asarray(starts)[links.column] + links.level

    def by_factor(values: Array) -> list[Array]:
        parts = jnp.split(
            values, np.cumsum(np.multiply(counts, structure.factor_sizes[1:]))[:-1], 1
        )
        return [x.reshape(len(x), -1, count) for x, count in zip(parts, counts, strict=True)]

    near = small.add_up(
        jnp.concatenate([products[first, first], products[size:, first]]), group, groups
    )
    square, near = jnp.split(near, [lead])
    inner_system = system(square, covariances[0])
    touching = products[lead:size, first].swapaxes(0, 1).reshape(lead, -1)
    coupling = small.add_up(touching, links.link.ravel(), len(links.group))
    solved, _ = small.solve(small.pick(inner_system, links.group), coupling[None])
    absorbed = small.left_multiply(covariances[0], solved)[0]
    remaining = small.sum_rows(
        products[lead:size, lead:].ravel(),
        (subgroup_effect[:, None] * total + subgroup_effect).ravel(),
        total * total,
    ).reshape(total, total) - over_links(links, link_effect, coupling, absorbed, groups, total)
    scaled = map(small.left_multiply, covariances[1:], by_factor(remaining))
    matrix = jnp.eye(total) + jnp.concatenate([x.reshape(total, -1) for x in scaled], axis=1)
    factorization = dense.factorize_system(
        remaining, jnp.diagonal(point.covariance)[lead:].repeat(lengths)
    )

    far = products[size:, lead:].reshape(len(near), -1)
    far = small.add_up(far, subgroup_effect.ravel(), total)
    passed = small.multiply(absorbed[:, None], small.pick(near, links.group))[:, 0]
    outer = dense.solve(matrix, factorization, (far - small.add_up(passed, link_effect, total)).T)
    scores = by_factor(outer.T)
    modes = list(map(small.left_multiply, covariances[1:], scores))
    flat = jnp.concatenate([each.reshape(len(near), -1) for each in modes], axis=1)
    back = small.add_up(small.pick(flat, link_effect)[:, None] * coupling, links.group, groups)
    both, logs = small.solve(inner_system, jnp.concatenate([square, near - back]))
    information, own = jnp.split(both, [lead])
    schur = weighted.totals - small.inner(near, small.left_multiply(covariances[0], own))
    schur -= far @ flat.T
    log_determinant = logs.sum() + dense.log_determinant(matrix, factorization)
    found = Elimination(log_determinant, (schur + schur.T) / 2, (own, *scores))
    return found, Stages(information, solved[0], link_effect, remaining, factorization)


def spread_out(links: Links, effect: Array, values: Array, groups: int, total: int) -> Array:
    """(q, links) values as a dense (D, q, groups) array."""
    return jnp.zeros((total, len(values), groups)).at[effect, :, links.group].add(values.T)


def over_links(
    links: Links, effect: Array, coupling: Array, absorbed: Array, groups: int, total: int
) -> Array:
    """The (D, D) sum over groups of `couplingᵀ @ absorbed`, which must be symmetric."""
    if links.pairs is None:
        dense_links = (spread_out(links, effect, x, groups, total) for x in (coupling, absorbed))
        return small.inner(*dense_links)

    def add(half: Array, pair: Array) -> tuple[Array, None]:
        values = (small.pick(coupling, pair[0]) * small.pick(absorbed, pair[1])).sum(0)
        places = small.pick(effect, pair[0]) * total + small.pick(effect, pair[1])
        values = jnp.where(pair[0] == pair[1], values / 2, values)
        return small.add_rows(half, values, places), None

    half = jnp.zeros(total * total)
    if len(links.pairs) == 1:
        half, _ = add(half, jnp.asarray(links.pairs)[0])
    else:
        half, _ = lax.scan(jax.checkpoint(add), half, jnp.asarray(links.pairs))
    half = half.reshape(total, total)
    return half + half.T
