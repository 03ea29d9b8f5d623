"""The unconstrained parameter vector (log-Cholesky θ, tanh ρ, log σ), to and from covariances."""

from collections.abc import Sequence
from functools import cache
from itertools import groupby
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from mlmm_jax.arrays import Array, Structure
from mlmm_jax.likelihood.residual.spread import log_ratios

# Stands for a zero on a factor's diagonal, whose logarithm must stay finite.
_TINY = 1e-150


class Pairs(NamedTuple):
    """Plane rotations in the order applied: one per correlation parameter."""

    own: np.ndarray
    earlier: np.ndarray
    place: np.ndarray  # in the row-by-row order of the parameters
    section: np.ndarray  # per row: rows of one section rotate together


def _pairs(sections: Sequence[int], blocks: Sequence[tuple[int, int]]) -> Pairs:
    listed = [
        (row, column)
        for start, stop in blocks
        for row in range(start, stop)
        for column in range(start, row)
        if sections[row] != sections[column]
    ]
    order = sorted(range(len(listed)), key=lambda at: (-listed[at][0], listed[at][1]))
    own, earlier = np.array([listed[at] for at in order], dtype=int).reshape(-1, 2).T
    return Pairs(own, earlier, np.array(order, dtype=int), np.array(sections))


@cache
def layout(structure: Structure) -> tuple[np.ndarray, np.ndarray, Pairs]:
    """Rows and columns of θ's entries, and the rotations that ρ's make."""
    sections = [0] * structure.random_size
    for start, stop in structure.blocks:
        for _, run in groupby(range(start, stop), key=structure.random_owner.__getitem__):
            members = list(run)
            sections[members[0] : members[-1] + 1] = members[:1] * len(members)
    rows, columns = structure.entries
    within = np.array(sections, dtype=int)[rows] == np.array(sections, dtype=int)[columns]
    return rows[within], columns[within], _pairs(sections, structure.blocks)


def _rotate(factor: Array, pairs: Pairs, own: Array, earlier: Array, value: Array) -> Array:
    section = jnp.asarray(pairs.section)
    rows = section == section[own]
    sine = jnp.where(rows, jnp.tanh(value), 0.0)
    cosine = jnp.where(rows, 1 / jnp.cosh(value.clip(-300, 300)), 1.0)
    left, right = factor[:, earlier], factor[:, own]
    factor = jnp.asarray(factor).at[:, earlier].set(cosine * left + sine * right)
    return factor.at[:, own].set(cosine * right - sine * left)


def correlation_factor(pairs: Pairs, values: Array) -> Array:
    """A triangular F for which F Fᵀ is the correlation matrix with these parameters."""
    factor = jnp.eye(len(pairs.section))
    if not len(pairs.own):
        return factor
    steps = (pairs.own, pairs.earlier, values[pairs.place])
    return lax.scan(lambda f, step: (_rotate(f, pairs, *step), None), factor, steps)[0]


def correlation_parameters(pairs: Pairs, factor: Array) -> Array:
    """Undo `correlation_factor`."""
    if not len(pairs.own):
        return jnp.zeros(0)

    def undo(factor: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        own, earlier = pair
        value = jnp.arcsinh(factor[own, earlier] / jnp.maximum(factor[own, own], _TINY))
        return _rotate(factor, pairs, own, earlier, -value), value

    _, values = lax.scan(undo, factor, (pairs.own, pairs.earlier), reverse=True)
    return values[np.argsort(pairs.place)]


def split_vector(structure: Structure, params: Array) -> tuple[Array, Array]:
    """Λ F, the factor of the covariance relative to σ, and a `Point`'s residual parameters."""
    rows, columns, pairs = layout(structure)
    sizes = [len(rows), len(pairs.own), structure.responses * structure.strata]
    theta, rho, log_sigma, rest = jnp.split(params, np.cumsum(sizes))
    diagonal = rows == columns
    entries = jnp.where(diagonal, jnp.exp(jnp.where(diagonal, theta, 0.0)), theta)
    triangles = jnp.zeros((structure.random_size,) * 2).at[rows, columns].set(entries)
    log_sigma = log_sigma.reshape(structure.responses, structure.strata)
    ratios = log_sigma[:, 1:] - log_sigma[:, :1]
    residual = jnp.concatenate([log_sigma[:, 0], ratios.ravel(), rest])
    return triangles @ correlation_factor(pairs, rho), residual


def join_vector(structure: Structure, factor: Array, residual: Array) -> Array:
    """Undo `split_vector`, for any block diagonal factor of full rank."""
    rows, columns, pairs = layout(structure)
    size = structure.random_size
    whole, _ = _triangle_and_rows(factor)
    triangles, correlation = jnp.zeros((size, size)), jnp.zeros((size, size))
    for section in np.unique(pairs.section):
        own = slice(section, section + np.count_nonzero(pairs.section == section))
        triangle, orthonormal = _triangle_and_rows(whole[own])
        triangles = triangles.at[own, own].set(triangle)
        # Back-substitution keeps the relative accuracy of a tiny diagonal; the rows would not.
        diagonal = jnp.diagonal(whole)[own] / jnp.diagonal(triangle)
        correlation = correlation.at[own].set(jnp.tril(orthonormal, section))
        correlation = correlation.at[np.r_[own], np.r_[own]].set(diagonal)
    diagonal, entries = rows == columns, triangles[rows, columns]
    theta = jnp.where(diagonal, jnp.log(jnp.where(diagonal, entries, 1.0)), entries)
    count = structure.responses
    log_sigma = residual[:count, None] + log_ratios(structure, residual)
    rho = correlation_parameters(pairs, correlation)
    return jnp.concatenate([theta, rho, log_sigma.ravel(), residual[count * structure.strata :]])


def _triangle_and_rows(matrix: Array) -> tuple[Array, Array]:
    """Write a wide matrix as a lower triangle with a positive diagonal times orthonormal rows."""

    if not len(matrix):
        return matrix, matrix

    def orthogonalize(rows: Array, at: Array) -> tuple[Array, Array]:
        # Gram-Schmidt, three times over, keeps the rows orthogonal however small the remainder.
        row, shares = matrix[at], jnp.zeros(len(matrix))
        for _ in range(3):
            along = rows @ row
            row, shares = row - along @ rows, shares + along
        length = jnp.sqrt(row @ row + _TINY**2)
        return jnp.asarray(rows).at[at].set(row / length), shares.at[at].set(length)

    rows, triangle = lax.scan(orthogonalize, jnp.zeros_like(matrix), np.arange(len(matrix)))
    return triangle, rows
