"""Likelihood-ratio tests."""

import pytest
from helpers import SLEEP, load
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


@pytest.mark.parametrize(
    ("small", "large", "note"),
    [
        ("(1 | Worker/Machine)", "(0 + Machine | Worker)", ""),
        ("(1 | Worker:Machine)", "diag(0 + Machine | Worker)", ""),
        ("(1 | Worker)", "(0 + Machine | Worker)", "null on the boundary"),
        ("(1 | Worker)", "diag(0 + Machine | Worker)", "no test: not nested"),
    ],
)
def test_nesting_is_judged_by_the_covariances_within_reach(small, large, note):
    fits = [mlmm.fit(f"score ~ Machine + {x}", load("nlme/Machines")) for x in (small, large)]
    row = mlmm.compare(*fits).iloc[1]
    assert row.note.startswith(note) and bool(row.note) == bool(note)
    if "/" in small:
        assert row.statistic == pytest.approx(7.37635, abs=1e-4)
