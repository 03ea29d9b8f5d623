"""Residuals taken series by series, each with its whole covariance matrix Σ.

The B series of a template share one Σ, and each takes the part that it has observed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from mlmm_jax.algebra import dense, small
from mlmm_jax.arrays import Array, Facts, Rows, Structure
from mlmm_jax.likelihood.residual import serial, spread
from mlmm_jax.likelihood.residual.weighted import Weighted

# Past this size, a LAPACK call for each matrix beats eliminating them all side by side.
_SIDE_BY_SIDE = 24


class Matrices(NamedTuple):
    """Where responses are apart, each has templates of its own. Else M is slots times responses."""

    columns: Array  # (G, B, M, Q + p + d)
    used: Array  # (G, B, M)
    subgroup: Array  # (G, B)
    facts: Facts  # by template and slot
    level: Array


def _arrange(structure: Structure, values: Array) -> Array:
    """From (templates, B, m, d, ...) to (G, B, M, ...)."""
    assert structure.serial
    templates, count, slots, responses, *rest = values.shape
    if structure.serial.joint == "apart":
        return jnp.moveaxis(values, 3, 1).reshape(templates * responses, count, slots, *rest)
    return values.reshape(templates, count, slots * responses, *rest)


def gather(structure: Structure, rows: Rows, columns: Array, used: Array) -> Matrices:
    assert rows.detail and rows.detail.slots
    row, filled, example, level = rows.detail.slots
    own = np.equal.outer(range(structure.responses), structure.owner)
    values = (columns.T[row] * filled[..., None])[..., None, :] * own
    subgroup = jnp.where(filled, jnp.asarray(rows.layout.row_bin)[row], 0).max(-1)
    used = _arrange(structure, used.T[row] & filled[..., None])
    facts = Facts(*(jnp.asarray(each)[example] for each in rows.detail.facts))
    subgroup = subgroup.repeat(len(used) // len(row), axis=0)
    return Matrices(_arrange(structure, values), used, subgroup, facts, level)


def covariance(structure: Structure, matrices: Matrices, residual: Array) -> Array:
    """Each template's Σ, relative to the first σs, as (G, M, M)."""
    facts, size = matrices.facts, matrices.used.shape[-1]
    variance = facts.variance.reshape(facts.stratum.size, structure.variance_terms)
    logs = spread.log_spread(structure, residual, facts.stratum.ravel(), variance)
    scale = _arrange(
        structure, jnp.exp(logs).reshape(len(facts.stratum), 1, -1, structure.responses)
    )
    found = serial.within(structure, residual, facts.time, matrices.level)
    return found.reshape(-1, size, size) * scale * scale.mT


def precision(matrices: Matrices, covariance: Array) -> tuple[Array, Array]:
    """Each series' (M, M) inverse of what it has observed, with zeros elsewhere, and log |Σ|."""
    *lead, size = matrices.used.shape
    both, identity = matrices.used[..., None] & matrices.used[..., None, :], np.eye(size)
    own = jnp.where(both, covariance[:, None], identity).reshape(-1, size, size)
    if size <= _SIDE_BY_SIDE:
        inverse, logs = small.invert(own.T)
        inverse = inverse.T
    else:

        def invert(matrix: Array) -> tuple[Array, Array]:
            factors = dense.factorize(matrix)
            return dense.inverse_transposed(matrix, factors), dense.log_determinant(matrix, factors)

        inverse, logs = lax.map(invert, own)
    return inverse.reshape(both.shape) * both, logs.reshape(lead)


def multiplier(matrices: Matrices, weights: Array | None) -> Array:
    return jnp.ones(matrices.subgroup.shape) if weights is None else weights[matrices.subgroup]


def by_subgroup(matrices: Matrices, values: Array, subgroups: int) -> Array:
    """Sum (G, B, ...) values into (..., subgroups)."""
    flat = values.reshape(matrices.subgroup.size, *values.shape[2:])
    return jnp.moveaxis(small.sum_rows(flat, matrices.subgroup.ravel(), subgroups), 0, -1)


def weigh(
    structure: Structure, matrices: Matrices, residual: Array, subgroups: int, weights: Array | None
) -> Weighted:
    size, counted = structure.random_size, multiplier(matrices, weights)
    inverse, logs = precision(matrices, covariance(structure, matrices, residual))
    solved, xy = inverse @ matrices.columns, matrices.columns[..., size:]
    totals = jnp.tensordot(xy * counted[..., None, None], solved[..., size:], [(0, 1, 2)] * 2)
    products = by_subgroup(matrices, solved.mT @ matrices.columns[..., :size], subgroups)
    return Weighted(products, (totals + totals.T) / 2, (logs * counted).sum())
