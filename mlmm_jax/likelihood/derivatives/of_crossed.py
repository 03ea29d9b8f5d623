"""For large crossed models: the mean of the observed and expected Hessians has no traces."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag

from mlmm_jax.algebra import small
from mlmm_jax.arrays import Array, Structure
from mlmm_jax.likelihood.deviance import Profile, Slopes, profile, weigh_at
from mlmm_jax.likelihood.kernels import crossed
from mlmm_jax.likelihood.point import Point, free_entries, lower_matrix, shift
from mlmm_jax.likelihood.statistics import Statistics


def average_information(
    structure: Structure, statistics: Statistics, point: Point
) -> tuple[Profile, Slopes]:
    """For the covariance's entries alone. The gradient is exact."""
    weighted, layout = weigh_at(structure, statistics, point), statistics.layout
    count, fixed = len(structure.entries[0]), structure.fixed_size

    def log_determinant(step: Array) -> tuple[Array, tuple[Profile, Slopes]]:
        moved = shift(structure, point, step)
        (logs, schur, solved), apply = crossed.eliminate(structure, layout, weighted, moved)
        logs += weighted.log_determinant
        found = profile(structure, statistics, point, logs, lax.stop_gradient(schur))
        contrast = found.contrast.sum(1)
        scores = [small.right_multiply(each, contrast) for each in solved]
        lower = jax.vmap(lambda step: lower_matrix(structure, step))(np.eye(count + 1)[:count])
        directions = lower + lower.swapaxes(1, 2)
        effects = [
            directions[:, span, span] @ score
            for span, score in zip(structure.factors, scores, strict=True)
        ]
        applied = apply(jnp.concatenate(list(map(small.pick, effects, layout.membership)), 1))
        by_column = jax.vmap(block_diag)(*map(small.outer_sums, solved, scores))
        moments = free_entries(structure.entries, by_column.transpose(1, 2, 0))
        fall = moments @ contrast
        if structure.reml:
            parts = [jnp.einsum("pan,pr,rbn->ab", x[:fixed], found.vcov, x[:fixed]) for x in solved]
            fall += free_entries(structure.entries, block_diag(*parts))
        curvature = sum(map(small.inner, effects, applied), jnp.zeros((count, count)))
        return logs, (found, Slopes(-fall, curvature, moments, jnp.zeros((count, 0, 0))))

    slope, (found, rest) = jax.grad(log_determinant, has_aux=True)(jnp.zeros(structure.size))
    return found, rest._replace(gradient=slope[:count] + rest.gradient)
