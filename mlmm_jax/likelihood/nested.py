"""The kernel for one factor or a chain of nested ones: eliminate each, group by group."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mlmm_jax.design.arrays import Layout, Structure
from mlmm_jax.likelihood import small
from mlmm_jax.likelihood.elimination import Elimination, rotate, system
from mlmm_jax.likelihood.point import Point
from mlmm_jax.likelihood.statistics import Weighted


class _Level(NamedTuple):
    covariance: Array
    system: Array
    coupling: Array  # (outer columns, q, groups): cross-products with the outer factors
    passed: Array  # the system's solution for `coupling`


def eliminate(
    structure: Structure,
    layout: Layout,
    weighted: Weighted,
    point: Point,
    group_weights: tuple[Array, ...] | None,
) -> Elimination:
    products, schur = rotate(weighted.products, point.basis), weighted.totals
    random = products[: structure.random_size]
    log_determinant, side = jnp.zeros(()), len(weighted.totals)
    levels, solutions = [], []
    for at, span in enumerate(structure.factors):
        size, covariance = span.stop - span.start, point.covariance[span, span]
        weight = 1.0 if group_weights is None else group_weights[at]
        own = products[:, :size]
        matrix = system(own[:size], covariance)
        solved, logs = small.solve(matrix, own)
        modes = small.left_multiply(covariance, solved[size:])
        log_determinant += (logs * weight).sum()
        schur -= small.inner(own[-side:] * weight, modes[-side:])
        levels.append(_Level(covariance, matrix, own[size:-side], solved[size:-side]))
        solutions.append(solved[-side:])
        if at < len(layout.parent):
            products = _pass_up(layout, at, levels[at], products[size:, size:], modes)

    def apply(effects: Array) -> tuple[Array, ...]:
        right, found = small.multiply(random, effects), []
        for at, level in enumerate(levels):
            size = len(level.covariance)
            found.append(small.solve(level.system, right[:, :size])[0])
            if at < len(layout.parent):
                modes = small.left_multiply(level.covariance, found[at])
                right = _pass_up(layout, at, level, right[:, size:], modes)
        return _pass_down(layout, levels, found)

    scores = _pass_down(layout, levels, solutions)
    information = None if layout.parent else solved[:size]
    return Elimination(log_determinant, (schur + schur.T) / 2, scores, information, apply)


def _pass_up(layout: Layout, at: int, level: _Level, outer: Array, modes: Array) -> Array:
    """The outer factors' cross-products, less what this level explains, summed by parent."""
    explained = small.multiply(level.coupling.swapaxes(0, 1), modes)
    return small.add_up(outer - explained, layout.parent[at], len(layout.present[at + 1]))


def _pass_down(layout: Layout, levels: list[_Level], solutions: list[Array]) -> tuple[Array, ...]:
    """Back-substitute: correct each level's solution for the modes of the groups around it."""
    scores, outer = [solutions[-1]], solutions[-1][:, :0]
    for at in reversed(range(len(layout.parent))):
        modes = small.left_multiply(levels[at + 1].covariance, scores[0])
        outer = small.pick(jnp.concatenate([modes, outer], axis=1), layout.parent[at])
        scores.insert(0, solutions[at] - small.multiply(levels[at].passed, outer))
    return tuple(scores)
