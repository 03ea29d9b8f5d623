"""The deviance's gradient and Hessian: in closed form where a kernel allows, else by autodiff."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from mlmm_jax.design.arrays import Structure
from mlmm_jax.likelihood import small
from mlmm_jax.likelihood.deviance import Profile, eliminate, evaluate, profile, weigh_at
from mlmm_jax.likelihood.elimination import Elimination
from mlmm_jax.likelihood.point import Point, entry_places, free_entries, lower_matrix, roots, shift
from mlmm_jax.likelihood.shape_derivatives import shape_derivatives
from mlmm_jax.likelihood.statistics import Statistics, residual_counts


class Derivatives(NamedTuple):
    """In a point's linear coordinates."""

    profile: Profile
    gradient: Array
    hessian: Array

    @classmethod
    def zeros(cls, structure: Structure) -> "Derivatives":
        """A placeholder of the right shapes, which spares tracing a kernel to learn them."""
        fixed, count, size = structure.fixed_size, structure.responses, structure.size
        shapes = [(), (), (fixed, fixed), (fixed + count, count), (count, count)]
        return cls(Profile(*map(jnp.zeros, shapes)), jnp.zeros(size), jnp.zeros((size, size)))


def differentiate(
    structure: Structure, statistics: Statistics, point: Point, exact: bool = True
) -> Derivatives:
    """Unless `exact`, a large model on several factors gets average information."""
    if len(structure.factors) == 1:
        elimination = eliminate(
            structure, statistics, weigh_at(structure, statistics, point), point
        )
        found = _one_factor(structure, statistics, point, elimination)
        if not structure.shape_size:
            return found
        gradient, rows = shape_derivatives(structure, statistics, point, elimination, found.profile)
    elif exact or not structure.approximate:
        return _by_autodiff(structure, statistics, point, 0)
    else:
        found = _average_information(structure, statistics, point)
        if not structure.shape_size:
            return found
        _, gradient, rows = _by_autodiff(structure, statistics, point, len(found.gradient))
        gradient = gradient[len(found.gradient) :]
    hessian = jnp.block([[found.hessian, rows[:, : len(found.gradient)].T], [rows]])
    return Derivatives(found.profile, jnp.concatenate([found.gradient, gradient]), hessian)


def along_each(function: Callable, at: Array, directions: Array | np.ndarray) -> tuple:
    """A function's value and its derivative along each direction, one at a time to save memory."""
    values, slopes = lax.map(lambda way: jax.jvp(function, (at,), (way,)), directions)
    return jax.tree.map(lambda value: value[0], values), slopes


def _by_autodiff(
    structure: Structure, statistics: Statistics, point: Point, first: int
) -> Derivatives:
    """The whole gradient, and the Hessian's rows from `first` on."""

    def deviance(step: Array) -> tuple[Array, Profile]:
        found = evaluate(structure, statistics, shift(structure, point, step))
        return found.value, found

    gradient, linear, found = jax.linearize(
        jax.grad(deviance, has_aux=True), jnp.zeros(structure.size), has_aux=True
    )
    return Derivatives(found, gradient, lax.map(linear, np.eye(structure.size)[first:]))


def _assemble(
    structure: Structure,
    statistics: Statistics,
    found: Profile,
    slope: Array,
    curvature: Array,
    moments: Array,
    share: float,
) -> Derivatives:
    """Add the terms from β and σ. `moments[i, j]` sums row i of ZᵀV⁻¹[X y] times score j."""
    fixed = structure.fixed_size
    moments = free_entries(structure, moments)
    through_beta = moments[:, :fixed] @ found.vcov @ moments[:, :fixed].T
    mixed = 2 * moments @ found.contrast
    squares = found.squares.sum(1)
    in_sigma = 2 * (found.squares + np.eye(structure.responses) * squares)
    gradient = [slope - mixed.sum(1) / 2, 2 * (residual_counts(structure, statistics) - squares)]
    hessian = jnp.block([[curvature - share * through_beta, mixed], [mixed.T, in_sigma]])
    return Derivatives(found, jnp.concatenate(gradient), hessian)


def _outer_sums(left: Array, right: Array) -> Array:
    """Sum over groups of every entry of `left` times every entry of `right`."""
    return jnp.tensordot(left, right, (-1, -1))


def _one_factor(
    structure: Structure, statistics: Statistics, point: Point, elimination: Elimination
) -> Derivatives:
    """docs/model.md gives these formulas. Each sum over groups is one matrix product."""
    found = profile(structure, statistics, point, elimination)
    (solved,), information = elimination.scores, elimination.information
    assert information is not None
    weight = 1.0 if statistics.group_weights is None else statistics.group_weights[0]
    score = small.right_multiply(solved, found.contrast.sum(1))
    trace, outer = information, score[:, None] * score
    through_vcov: Array | float = 0.0
    if structure.reml and structure.fixed_size:
        fixed = solved[: structure.fixed_size]
        spread = small.right_multiply(fixed, found.vcov)
        leverage = small.multiply(fixed, spread.swapaxes(0, 1))
        trace, outer = trace - leverage, outer + leverage
        change = free_entries(structure, _outer_sums(spread * weight, fixed).transpose(1, 3, 0, 2))
        through_vcov = jnp.tensordot(change, change, ((1, 2), (2, 1)))
    products = _outer_sums((2 * outer - information) * weight, information).transpose(1, 2, 3, 0)
    curvature = (
        free_entries(structure, free_entries(structure, products).transpose(1, 2, 0)) - through_vcov
    )
    moments = _outer_sums(solved, score * weight).transpose(1, 2, 0)
    slope = free_entries(structure, (trace * weight).sum(-1))
    return _assemble(structure, statistics, found, slope, curvature, moments, 2.0)


def _average_information(structure: Structure, statistics: Statistics, point: Point) -> Derivatives:
    """The mean of the observed and expected Hessians needs solves only, and no traces."""
    weighted, layout = weigh_at(structure, statistics, point), statistics.layout
    count = len(structure.entries[0])

    def traces(step: Array) -> tuple[Array, tuple]:
        elimination = eliminate(structure, statistics, weighted, shift(structure, point, step))
        held: Elimination = elimination._replace(schur=lax.stop_gradient(elimination.schur))
        found = profile(structure, statistics, point, held)
        return elimination.log_determinant, (found, *solves(held, found))

    def solves(elimination: Elimination, found: Profile) -> tuple:
        solved = elimination.scores
        weights: tuple = statistics.group_weights or (1.0,) * len(solved)
        scores = [small.right_multiply(each, found.contrast.sum(1)) for each in solved]
        lower = jax.vmap(lambda step: lower_matrix(structure, step))(np.eye(count + 1)[:count])
        directions = lower + lower.swapaxes(1, 2)
        effects = [
            directions[:, span, span] @ score
            for span, score in zip(structure.factors, scores, strict=True)
        ]
        applied = elimination.apply(
            jnp.concatenate(list(map(small.pick, effects, layout.unit_group)), 1)
        )
        moments = list(map(_outer_sums, solved, map(jnp.multiply, scores, weights)))
        leverage = jnp.zeros((structure.random_size,) * 2)
        if structure.reml:
            fixed = [each[: structure.fixed_size] for each in solved]
            parts = [
                jnp.einsum("pan,pr,rbn->ab", x * weight, found.vcov, x)
                for x, weight in zip(fixed, weights, strict=True)
            ]
            leverage = block_diag(*parts)
        curvature = sum(map(small.inner, map(jnp.multiply, effects, weights), applied))
        return curvature, jax.vmap(block_diag)(*moments).transpose(1, 2, 0), leverage

    slope, aside = jax.grad(traces, has_aux=True)(jnp.zeros(structure.size))
    found, curvature, moments, leverage = aside
    slope = slope[:count] - free_entries(structure, leverage)
    return _assemble(structure, statistics, found, slope, curvature, moments, 1.0)


def in_chart(structure: Structure, point: Point, found: Derivatives) -> tuple[Array, Array]:
    """The gradient and Hessian in the point's chart coordinates."""
    rows, columns = structure.entries
    extra = len(point.residual)
    scale = jnp.concatenate([roots(point)[columns], np.ones(extra)])
    # The covariance is quadratic in its factor, so its slope curves each column of the factor.
    places = entry_places(structure)
    partner = np.pad(np.minimum(places, places.T)[np.ix_(rows, rows)], (0, extra))
    together = np.pad(columns[:, None] == columns, (0, extra))
    bend = jnp.where(together, found.gradient[partner], 0.0)
    return found.gradient * scale, found.hessian * scale * scale[:, None] + bend


def split_slope(structure: Structure, found: Derivatives) -> tuple[Array, Array]:
    """The covariance's slope is M - S. Give M, from the determinants, and S, from the scores."""
    count, places = len(structure.entries[0]), entry_places(structure)
    places = np.minimum(places, places.T)
    # The scores' part goes with 1/σ², so it is also the slope's derivative in log σ.
    scores = found.hessian[:, count : count + structure.responses].sum(1) / 4
    both = jnp.stack([found.gradient / 2 + scores, scores])
    expected, observed = jnp.where(places < count, both[:, places], 0.0)
    return expected, observed
