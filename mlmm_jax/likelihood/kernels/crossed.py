"""The kernel for crossed factors: eliminate the largest group by group, and the rest densely."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mlmm_jax.algebra import dense, small
from mlmm_jax.arrays import Array, Layout, Links, Structure
from mlmm_jax.likelihood.kernels.elimination import Elimination, rotate, system
from mlmm_jax.likelihood.point import Point
from mlmm_jax.likelihood.statistics import Weighted


def eliminate(
    structure: Structure, layout: Layout, weighted: Weighted, point: Point
) -> tuple[Elimination, Callable[[Array], tuple[Array, ...]]]:
    """Also gives the map from effects c, by subgroup, to ZᵀV⁻¹Z c, by factor."""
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

    inner_system = system(small.add_up(products[first, first], group, groups), covariances[0])
    touching = products[lead:size, first].swapaxes(0, 1).reshape(lead, -1)
    coupling = small.add_up(touching, links.link.ravel(), len(links.group))
    solved, _ = small.solve(small.pick(inner_system, links.group), coupling[None])
    absorbed = small.left_multiply(covariances[0], solved)[0]
    remaining = small.sum_rows(
        products[lead:size, lead:].ravel(),
        (subgroup_effect[:, None] * total + subgroup_effect).ravel(),
        total * total,
    ).reshape(total, total) - _explained(links, link_effect, coupling, absorbed, groups, total)
    scaled = map(small.left_multiply, covariances[1:], by_factor(remaining))
    matrix = jnp.eye(total) + jnp.concatenate([x.reshape(total, -1) for x in scaled], axis=1)
    factorization = dense.factorize_system(
        remaining, jnp.diagonal(point.covariance)[lead:].repeat(lengths)
    )

    def solve(right: Array) -> tuple[list[Array], list[Array], Array]:
        """From Zᵀv by subgroup: Zᵀv and ZᵀV⁻¹v by factor, and each log |I + AΓ|."""
        near = small.add_up(right[:, first], group, groups)
        far = small.add_up(right[:, lead:].reshape(len(right), -1), subgroup_effect.ravel(), total)
        passed = small.multiply(absorbed[:, None], small.pick(near, links.group))[:, 0]
        outer = dense.solve(
            matrix, factorization, (far - small.add_up(passed, link_effect, total)).T
        )
        scores = by_factor(outer.T)
        modes = map(small.left_multiply, covariances[1:], scores)
        flat = jnp.concatenate([each.reshape(len(right), -1) for each in modes], axis=1)
        back = small.add_up(small.pick(flat, link_effect)[:, None] * coupling, links.group, groups)
        own, logs = small.solve(inner_system, near - back)
        return [near, *by_factor(far)], [own, *scores], logs

    def apply(effects: Array) -> tuple[Array, ...]:
        return tuple(solve(small.multiply(products[:size], effects))[1])

    sums, scores, logs = solve(products[size:])
    modes = map(small.left_multiply, covariances, scores)
    schur = weighted.totals - sum(map(small.inner, sums, modes))
    log_determinant = logs.sum() + dense.log_determinant(matrix, factorization)
    return Elimination(log_determinant, (schur + schur.T) / 2, tuple(scores)), apply


def _explained(
    links: Links, effect: Array, coupling: Array, absorbed: Array, groups: int, total: int
) -> Array:
    """What eliminating the first factor takes from the dense block."""
    if links.pairs is None:
        left, right = (
            jnp.zeros((total, len(each), groups)).at[effect, :, links.group].add(each.T)
            for each in (coupling, absorbed)
        )
        return small.inner(left, right)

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
