"""Information matrices, and independent steps of one standard error from them."""

import numpy as np

from mlmm_jax.algebra import analytic, indexed
from mlmm_jax.inference.marginal import Marginal, inner
from mlmm_jax.likelihood.point import lower_matrix
from mlmm_jax.likelihood.residual import spread
from mlmm_jax.optimize.solve import Curvature

# In the Hessian scaled to a unit diagonal, smaller eigenvalues carry no information.
_FLAT = 1e-9


def inverse_root(information: np.ndarray) -> np.ndarray:
    """A square R with RᵀR the inverse of `information`, leaving out its flat directions."""
    finite = np.isfinite(information).all((-2, -1), keepdims=True)
    information = np.where(finite, information, 0.0)
    diagonal = np.abs(information.diagonal(0, -2, -1))[..., None, :]
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(information * scale * scale.mT)
    root = vectors.mT * np.where(values > _FLAT, values, np.inf)[..., None] ** -0.5 * scale
    return np.where(finite, root, np.nan)


def expected_information(marginal: Marginal, vcov: np.ndarray, curvature: Curvature) -> np.ndarray:
    """½ tr(P ∂ᵢV P ∂ⱼV) in linear coordinates, with V⁻¹ for P under ML.

    The traces are taken from the exact Hessian, which is
    -tr(P ∂ᵢV P ∂ⱼV) + 2 yᵀP ∂ᵢV P ∂ⱼV P y + tr((P - P y yᵀP) ∂ᵢ∂ⱼV).
    """
    steps, vcov = np.eye(marginal.structure.size), marginal.relative(vcov)
    pushed = np.concatenate([marginal.slope_times(x, marginal.solved_left) for x in steps], -1)
    moments = inner(marginal.solved_fixed.values, pushed)
    average = inner(pushed, marginal.solve(pushed).values) - moments.mT @ vcov @ moments
    traces = 2 * average - curvature.hessian + _random_bend(marginal, curvature.gradient)
    first = len(marginal.structure.entries[0])
    traces[..., first:, first:] += _residual_bend(marginal, vcov)
    return (traces + traces.mT) / 4


def _random_bend(marginal: Marginal, gradient: np.ndarray) -> np.ndarray:
    """Γ's share of the last trace. It is σ times the relative Γ times σ, so it bends with σ."""
    structure, basis = marginal.structure, marginal.point.basis
    first, owner = len(structure.entries[0]), np.array(structure.random_owner, dtype=int)
    lower = lower_matrix(structure, gradient)
    slope = (lower + np.tril(lower, -1).mT) / 2
    changes = np.stack([marginal.split(step)[0] for step in np.eye(structure.size)], axis=-3)
    bend = np.zeros((*gradient.shape, structure.size))
    for response in range(structure.responses):
        pulled = slope @ (basis.mT * (owner == response)) @ basis
        row = 2 * (changes * pulled[..., None, :, :]).sum((-2, -1))
        bend[..., first + response, :], bend[..., :first, first + response] = row, row[..., :first]
    return bend


def _residual_bend(marginal: Marginal, vcov: np.ndarray) -> np.ndarray:
    """R's share, from the blocks of P - P y yᵀP that belong to one row."""
    structure, noise = marginal.structure, marginal.noise
    count, weighted = structure.responses, marginal.weighted_random
    fixed, left = marginal.solved_fixed.values, marginal.solved_left.values
    blocks = noise.solve(np.broadcast_to(np.eye(count), (marginal.count, count, count)))
    blocks = blocks - weighted @ marginal.conditional.take(marginal.subgroup, -3) @ weighted.mT
    blocks -= left @ left.mT + marginal.rows.restricted * fixed @ vcov[..., None, :, :] @ fixed.mT
    blocks *= noise.deviations[..., None] * noise.deviations[..., None, :]
    sums = indexed.times(indexed.adder(noise.facts.stratum, structure.strata), blocks, -3)
    here = np.exp(noise.residual[..., :count, None] + spread.log_ratios(structure, noise.residual))

    def trace(residual: np.ndarray) -> np.ndarray:
        sigma = np.exp(residual[..., :count, None] + spread.log_ratios(structure, residual))
        ratios, correlation = (sigma / here).mT, spread.residual_correlation(structure, residual)
        covariance = ratios[..., None] * correlation[..., None, :, :] * ratios[..., None, :]
        return (sums * covariance).sum((-3, -2, -1))

    return analytic.hessian(trace, noise.residual)
