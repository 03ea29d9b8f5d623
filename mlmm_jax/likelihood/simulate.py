"""Draw the random part of responses from the model."""

import jax
import jax.numpy as jnp
import numpy as np

from mlmm_jax.algebra import small
from mlmm_jax.arrays import Array, Rows, Structure
from mlmm_jax.likelihood.point import Point, roots


def deviations(
    structure: Structure, rows: Rows, point: Point, seed: Array, draws: Array
) -> tuple[Array, Array]:
    """Zγ relative to σ, and standard normal noise, each (draws, n, d).

    Each draw depends only on the seed and its number.
    """
    layout = rows.layout
    own = np.equal.outer(range(structure.responses), structure.random_owner).astype(float)
    # The symmetric root is the same whichever signs the eigenvectors came with.
    root = point.basis * roots(point) @ point.basis.T
    # The seed's two halves, as `jax.random.key` takes them when no setting offsets it.
    halves = jnp.stack([seed >> 32, seed & 0xFFFFFFFF]).astype(np.uint32)
    seeded = jax.random.wrap_key_data(halves, impl="threefry2x32")

    def draw(number: Array) -> tuple[Array, Array]:
        *keys, last = jax.random.split(jax.random.fold_in(seeded, number), len(layout.present) + 1)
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
        by_row = small.pick(jnp.concatenate(effects), layout.row_subgroup)
        return (own @ (by_row * rows.columns)).T, jax.random.normal(last, rows.y.shape)

    return jax.vmap(draw)(draws)
