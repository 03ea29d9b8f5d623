"""From an information matrix to independent steps of one standard error."""

import numpy as np

# In the Hessian scaled to a unit diagonal, smaller eigenvalues carry no information.
_FLAT = 1e-9


def inverse_root(information: np.ndarray) -> np.ndarray:
    """A square R with RᵀR the inverse of `information`, leaving out its flat directions."""
    if not np.isfinite(information).all():
        return np.full_like(information, np.nan)
    diagonal = np.abs(np.diagonal(information))
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(information * scale * scale[:, None])
    return (vectors * np.where(values > _FLAT, values, np.inf) ** -0.5).T * scale
