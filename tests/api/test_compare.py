"""Likelihood-ratio tests."""

import pytest
from helpers import SLEEP
from numpy.testing import assert_allclose
from scipy import stats

import mlmm_jax as mlmm


def test_compare(sleep, sleep_fit):
    apart = mlmm.fit(SLEEP.replace("|", "||"), sleep)
    table = mlmm.compare(sleep_fit, apart, bootstrap=200, seed=1)
    assert table.index.tolist() == [1, 0]
    assert table.parameters.tolist() == [5, 6]
    assert table.p_value[0] == pytest.approx(stats.chi2.sf(apart.deviance - sleep_fit.deviance, 1))
    assert table.bootstrap_p_value[0] == pytest.approx(table.p_value[0], abs=0.08)
    assert table.note[0] == ""
    level = mlmm.fit("Reaction ~ Days + (1 | Subject)", sleep)
    assert "boundary" in mlmm.compare(level, sleep_fit).note[1]
    slope = mlmm.fit("Reaction ~ Days + (0 + sqrt(Days) | Subject)", sleep)
    assert "not nested" in mlmm.compare(slope, sleep_fit).note[1]


def test_compare_refits_by_ml_and_refuses_other_rows(sleep, sleep_fit):
    flat = mlmm.fit("Reaction ~ 1 + (Days | Subject)", sleep)
    with pytest.warns(mlmm.DataWarning, match="refitted by ML"):
        table = mlmm.compare(flat, sleep_fit)
    assert_allclose(table.deviance, [1775.4759, 1751.9393], atol=1e-3)
    assert_allclose(table.loc[1, ["aic", "bic"]].astype(float), [1763.9393, 1783.0971], atol=1e-3)
    with pytest.raises(mlmm.ModelError, match="different rows"):
        mlmm.compare(mlmm.fit(SLEEP, sleep[1:]), mlmm.fit(SLEEP, sleep[:-1]))
