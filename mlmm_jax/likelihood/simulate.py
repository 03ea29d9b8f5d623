"""Draw responses from the model."""

import jax
import jax.numpy as jnp
import numpy as np

from mlmm_jax.algebra import small
from mlmm_jax.arrays import Array, Rows, Structure
from mlmm_jax.likelihood import parameters
from mlmm_jax.likelihood.point import Point, roots


def simulate(
    structure: Structure,
    rows: Rows,
    point: Point,
    weight_scale: Array,
    beta: Array,
    seed: Array,
    draws: Array,
) -> Array:
    """(draws, n, d) responses for whitened `beta`. Each depends only on the seed and its number."""
    layout, size, count = rows.layout, structure.random_size, structure.responses
    own = np.equal.outer(range(count), structure.owner[:-count]).astype(float)
    mean = rows.offset + ((own[:, size:] * beta) @ rows.columns[size:]).T
    stratum = layout.pattern_stratum[layout.bin_pattern[layout.row_bin]]
    ratios = jnp.exp(parameters.log_ratios(structure, point.residual)).T[stratum]
    spread = ratios * jnp.sqrt(weight_scale / jnp.where(rows.weights > 0, rows.weights, 1.0))
    mixing = jnp.linalg.cholesky(parameters.residual_correlation(structure, point.residual))
    # The symmetric root is the same whichever signs the eigenvectors came with.
    root = point.basis * roots(point) @ point.basis.T
    sigma = jnp.exp(point.residual[:count])

    def draw(number: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(seed), number)
        *keys, last = jax.random.split(key, len(structure.factors) + 1)
        effects = [
            small.pick(root[span, span] @ jax.random.normal(key, (len(present), width)).T, group)
            for key, span, width, present, group in zip(
                keys,
                structure.factors,
                structure.factor_sizes,
                layout.present,
                layout.membership,
                strict=True,
            )
        ]
        random = own[:, :size] @ (
            small.pick(jnp.concatenate(effects), layout.row_subgroup) * rows.columns[:size]
        )
        noise = jax.random.normal(last, mean.shape) @ mixing.T
        return mean + sigma * (random.T + spread * noise)

    return jax.vmap(draw)(draws)
