"""Crossed models whose second factor falls into clusters, against the same models taken densely."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from textbook import Case, derivatives

from mlmm_jax.design import clusters
from mlmm_jax.design.clusters import NOBODY, find_clusters
from mlmm_jax.likelihood.derivatives.assemble import differentiate
from mlmm_jax.likelihood.point import Point
from mlmm_jax.likelihood.statistics import reduce_rows

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def both(monkeypatch):
    """One small model with clusters, and without."""
    plain, case = (Case(2, "schools", 2, rows=240, groups=96, weights="w") for _ in range(2))
    assert not plain.model._design.rows.layout.links.clusters.size
    monkeypatch.setattr(clusters, "_FEWEST_EFFECTS", 0)
    monkeypatch.setattr(clusters, "_MOST_WORK", 10.0)
    monkeypatch.setattr(clusters, "_WIDTHS", (10,))
    monkeypatch.setattr(clusters, "_MOST_MET", 100)
    links = case.model._design.rows.layout.links
    assert len(links.clusters) > 3 and (links.clusters == NOBODY).any()
    assert (links.border != NOBODY).any()
    return case, plain


@pytest.mark.parametrize("seed", range(5))
def test_clusters_never_meet_and_hold_each_group_once(seed):
    rng = np.random.default_rng(seed)
    pupil = np.arange(8_000).repeat(3)
    school = np.where(rng.random(len(pupil)) < 0.002, rng.integers(60, size=len(pupil)), pupil % 60)
    teacher = 15 * school + rng.integers(15, size=len(pupil))
    found, border = find_clusters(pupil, teacher, 900, 1 + seed % 3, 900 * (1 + seed % 3))
    everyone = np.r_[found.ravel(), border]
    assert sorted(everyone[everyone != NOBODY]) == list(range(900))
    assert (border != NOBODY).sum() < 150
    cluster = np.full(900, -1)
    cluster[found[found != NOBODY]] = np.nonzero(found != NOBODY)[0]
    met = cluster[teacher].reshape(-1, 3)
    assert ((met == met.max(1, keepdims=True)) | (met < 0)).all()


@pytest.mark.parametrize("each", [4, 30])
def test_groups_that_meet_at_random_have_no_clusters(each):
    first = np.arange(3_000).repeat(each)
    second = np.random.default_rng(0).integers(600, size=len(first))
    assert find_clusters(first, second, 600, 1, 600) is None


@pytest.mark.slow
def test_the_deviance_and_its_derivatives_are_the_textbook_ones(both):
    case, _ = both
    params = case.rng.normal(0, 0.5, len(case.model.param_names))
    got, want = derivatives(case.model.deviance, params), derivatives(case.deviance, params)
    jax.tree.map(partial(assert_allclose, rtol=1e-8, atol=1e-8), got, want)


def test_closed_forms_equal_the_dense_ones_on_the_boundary_too(both):
    designs = [case.model._design for case in both]
    structure, rng = designs[0].structure, np.random.default_rng(0)
    size = structure.random_size

    @jax.jit
    def found(rows, point):
        return differentiate(structure, reduce_rows(structure, rows), point)

    basis = np.zeros((size, size))
    for start, stop in structure.blocks:
        basis[start:stop, start:stop] = np.linalg.qr(rng.normal(size=(stop - start,) * 2))[0]
    for choices in [[0.5, 2.0], [0.0], [0.0, 1.0], [1e-12, 1.0], [0.0, 1e-6, 1e3]] * 3:
        point = Point(basis, np.diag(rng.choice(choices, size)), np.array([0.3, 0.8]))
        got, want = (found(design.rows, point) for design in designs)
        assert_allclose(got.profile.value, want.profile.value, rtol=1e-11)
        assert_allclose(got.gradient, want.gradient, rtol=1e-7, atol=1e-9)
        unit = np.abs(np.diag(want.hessian)) ** -0.5
        assert_allclose((got.hessian - want.hessian) * unit * unit[:, None], 0, atol=1e-7)
