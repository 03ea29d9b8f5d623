"""Whitening."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mlmm_jax.design import whiten


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (30, 1), (1e7, 1), (0, 1e-160), (0, 1e160)])
def test_long_columns_are_whitened_whatever_their_condition(origin, unit):
    rng = np.random.default_rng(3)
    x, weights = (origin + rng.normal(size=(2, 20_000))) * unit, rng.uniform(0.5, 1.5, 20_000)
    blocks = [np.ones((1, 20_000)), x]
    _, transform = whiten.whiten(whiten.triangle(blocks, weights))
    white = transform.T @ np.concatenate(blocks)
    assert_allclose(white * weights @ white.T / 20_000, np.eye(3), atol=1e-11 + 1e-15 * origin)
    aliased = whiten.triangle([*blocks, x[:1] - 3 * x[1:]], weights)
    assert whiten.whiten(aliased).kept.tolist() == [0, 1, 2]
