"""How far each outermost group pulls the fixed effects, to first order in its weight."""

import numpy as np

from mlmm_jax.algebra import indexed
from mlmm_jax.inference.marginal import inner
from mlmm_jax.inference.solution import Solution
from mlmm_jax.likelihood.point import eigenvalues


def group_slopes(solution: Solution) -> np.ndarray:
    """(groups, p): ∂β/∂w = Φ XᵀV⁻¹(y - Xβ) of the group, less ∂β/∂θ H⁻¹ times its gradient."""
    marginal, layout = solution.marginal, solution.rows.layout
    noise, fixed, left = marginal.noise, marginal.solved_fixed, marginal.solved_left
    vcov, conditional = marginal.relative(solution.optimum.vcov), marginal.conditional
    outermost, groups = layout.membership[-1], len(layout.present[-1])
    by_row = indexed.adder(outermost[marginal.subgroup], groups)
    by_subgroup = indexed.adder(outermost[: len(conditional)], groups)
    weighted, values = marginal.weighted_random, eigenvalues(marginal.point)
    explained, pairs = weighted @ conditional[marginal.subgroup], values + values[:, None]
    shares = marginal.products @ conditional

    scores = by_row @ (marginal.fixed * left.values).sum(1)
    found = scores @ vcov
    for step, slope in zip(solution.directions, solution.slopes, strict=True):
        random, residual = marginal.split(step)
        pushed = marginal.slope_times(step, left)
        terms = -(explained * noise.slope_times(residual, weighted)).sum(-1)
        terms -= (left.values * pushed)[..., 0]
        if solution.rows.restricted:
            terms -= (fixed.values @ vcov * marginal.slope_times(step, fixed)).sum(-1)
            terms += (marginal.fixed @ marginal.relative(slope) * fixed.values).sum(-1)
        # A step that keeps Γ's rank is LΓ + ΓL, and then tr(ZᵀV⁻¹Z ∂Γ) = 2 tr(AKL).
        turn = np.divide(random, pairs, out=np.zeros_like(random), where=pairs > 0)
        gradient = by_row @ (terms.sum(-1) + noise.trace(residual))
        gradient += by_subgroup @ (2 * shares * turn).sum((1, 2))
        moved = -(vcov @ inner(fixed.values, pushed))[:, 0]
        found -= np.outer(gradient / 2 - scores @ moved, moved)
    return found * marginal.fixed_scale
