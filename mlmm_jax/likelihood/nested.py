"""The kernel for one factor or a chain of nested ones: eliminate each, group by group."""

import jax.numpy as jnp
from jax import Array

from mlmm_jax.design.arrays import Layout, Structure
from mlmm_jax.likelihood import small
from mlmm_jax.likelihood.elimination import Elimination, rotate, system
from mlmm_jax.likelihood.point import Point
from mlmm_jax.likelihood.statistics import Weighted


def eliminate(
    structure: Structure,
    layout: Layout,
    weighted: Weighted,
    point: Point,
    group_weights: tuple[Array, ...] | None,
) -> Elimination:
    products, schur = rotate(weighted.products, point.basis), weighted.totals
    log_determinant, side = jnp.zeros(()), len(weighted.totals)
    for at, span in enumerate(structure.factors):
        size, covariance = span.stop - span.start, point.covariance[span, span]
        weight = 1.0 if group_weights is None else group_weights[at]
        own = products[:, :size]
        solved, logs = small.solve(system(own[:size], covariance), own)
        modes = small.left_multiply(covariance, solved[size:])
        log_determinant += (logs * weight).sum()
        schur -= small.inner(own[-side:] * weight, modes[-side:])
        if at < len(layout.parent):
            explained = small.multiply(own[size:-side].swapaxes(0, 1), modes)
            groups = len(layout.present[at + 1])
            products = small.add_up(products[size:, size:] - explained, layout.parent[at], groups)
    schur = (schur + schur.T) / 2
    if layout.parent:
        return Elimination(log_determinant, schur)
    return Elimination(log_determinant, schur, (solved[size:],), solved[:size])
