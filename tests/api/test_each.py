"""Many outcomes: each row is what that outcome gives alone."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from longhand import visits
from numpy.testing import assert_allclose
from scipy import stats

import mlmm_jax as mlmm

DATA = visits(complete=True).assign(cell=lambda x: np.array(list("uvw"))[x.id % 3])
pytestmark = pytest.mark.filterwarnings("ignore::mlmm_jax.DataWarning")


def outcomes(count=6):
    rng = np.random.default_rng(1)
    values = DATA.a.to_numpy()[:, None] + rng.normal(size=(len(DATA), count))
    found = pd.DataFrame(values, DATA.index).add_prefix("m ").mask(rng.random(values.shape) < 0.08)
    found.loc[DATA.site == 2, "m 1"] = np.nan
    found.loc[DATA.cell == "u", "m 2"] = np.nan
    found.loc[(DATA.cell == "w") & (DATA.arm == 1), "m 3"] = np.nan
    return found


def assert_same(got, want):
    got = got[want.columns]
    assert got.drop(want.index).select_dtypes("number").isna().all(axis=None)
    got, want = got.loc[want.index].select_dtypes("number"), want.select_dtypes("number")
    assert_allclose(got, want, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("formulas", "options"),
    [
        (["~ arm * cell + x + (1 | site/id)"], {"weights": "by outcome"}),
        (["~ arm + scale(x) + (1 | site) + (1 | nurse)"], {"reml": False}),
        (["~ arm * cell"], {"repeated": "us(visit | id)"}),
        (
            ["b ~ x + (1 | site)", "~ arm + x + (1 | site)"],
            {"repeated": "ar1(visit | id)", "weights": "w"},
        ),
        (["~ cell + (1 | id)", "b ~ cell + (1 | id)"], {"residual": "correlated"}),
    ],
)
def test_each_row_is_the_single_fit(formulas, options):
    values = outcomes().assign(whole=DATA.a)
    weights = np.random.default_rng(2).uniform(0.5, 2, values.shape) * (DATA[["x"]].to_numpy() < 2)
    by_outcome = options.get("weights") == "by outcome"
    fits = mlmm.fit_each(
        formulas, DATA, values, **options | ({"weights": weights} if by_outcome else {})
    )
    assert fits.converged.all() and fits.names == list(values)
    methods = ["satterthwaite", "kenward-roger"][: 1 + options.get("reml", True)]
    calls = [lambda x, df=df: x.coefficients(df) for df in methods]
    calls += [lambda x, kind=kind: x.anova(kind, methods[-1]) for kind in (1, 2, 3)]
    calls += [lambda x: x.anova(2, joint=True), lambda x: x.variance_components]
    if "nurse" not in formulas[0]:
        calls.append(lambda x: x.coefficients("cr2"))
    tables = [call(fits) for call in calls]
    for at, name in enumerate(values):
        own = [f"`{name}` {x}" if x[0] == "~" else x for x in formulas]
        alone = mlmm.fit(
            own, DATA.join(values), **options | ({"weights": weights[:, at]} if by_outcome else {})
        )
        assert fits.deviance[at] == pytest.approx(alone.deviance, abs=1e-7)
        for table, call in zip(tables, calls, strict=True):
            assert_same(table.loc[name], call(alone))
        assert_allclose(fits[name].fitted(), alone.fitted(), rtol=1e-6)


def test_a_bad_outcome_is_flagged_and_harms_no_other():
    good = outcomes()
    bad = {
        "flat": 3.0,
        "empty": np.nan,
        "text": "high",
        "few": good["m 0"].where(DATA.id == 0),
        "endless": np.inf,
    }
    with pytest.warns(mlmm.ConvergenceWarning, match="6 of 12 fits failed: outcomes 'flat'"):
        fits = mlmm.fit_each("~ x + (1 | id)", DATA.join(good).assign(**bad), [*bad, "x", *good])
    words = ["constant", "all missing", "is text", "only one level", "infinite", "also a column"]
    assert [word in reason for word, reason in zip(words, fits.reasons, strict=False)] == [True] * 6
    table, clean = fits.coefficients(), mlmm.fit_each("~ x + (1 | id)", DATA, good)
    assert table.loc[list(bad)].isna().all(axis=None)
    assert_allclose(table.loc[list(good)], clean.coefficients())
    slopes = clean.coefficients().xs("x", level="term")
    assert_allclose(slopes.q_value, stats.false_discovery_control(slopes.p_value))
    assert_allclose(clean.test({("outcome", "x"): 1}).p_value, slopes.p_value)


@pytest.mark.slow
def test_a_mapped_array_streams_and_must_not_change(tmp_path):
    def peak(count):
        values = np.memmap(tmp_path / f"{count}", float, "w+", shape=(len(DATA), count))
        values[:] = DATA[["a"]].to_numpy() + np.random.default_rng(0).normal(size=values.shape)
        tracemalloc.start()
        fits = mlmm.fit_each("~ x + (1 | id)", DATA, values, progress=False)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most, values, fits

    peak(4000)
    small, (large, values, fits) = peak(4000)[0], peak(12_000)
    assert large - small < values.nbytes / 3
    values[5, 7] += 1
    with pytest.raises(mlmm.ModelError, match="outcome 7 has changed"):
        fits.coefficients("kenward-roger")


@pytest.mark.parametrize(
    ("formulas", "given", "message"),
    [
        ("a ~ x + (1 | id)", ["b"], "no left side"),
        ("~ x + (1 | id)", ["bb"], "Did you mean 'b'"),
        ("~ x + (1 | id)", ["b", "b"], "twice"),
        ("~ x + (1 | id)", np.zeros((3, len(DATA))), "a row for each"),
        ("~ x + (1 | id)", DATA[["b"]].sort_index(), "another index"),
    ],
)
def test_mistakes(formulas, given, message):
    with pytest.raises(mlmm.ModelError, match=message):
        mlmm.fit_each(formulas, DATA, given)


@pytest.mark.parametrize("reml", [False, True])
def test_simulated_batches_have_small_sample_tests(sleep, reml):
    fit = mlmm.fit("Reaction ~ Days + (Days | Subject)", sleep[sleep.index % 7 > 0], reml=reml)
    fits, df = (
        fit.model.fit_many(fit.simulate(30, seed=1)),
        "kenward-roger" if reml else "satterthwaite",
    )
    table = fits.coefficients(df)
    for at in (0, 29):
        assert_same(table.loc[at], fits[at].coefficients(df))
        assert_same(fits.anova(2, df).loc[at], fits[at].anova(2, df))
    slopes, row = table.xs("Days", level="term"), fits.summary([250, 12], df=df).iloc[1]
    assert row.coverage == ((slopes.conf_low < 12) & (slopes.conf_high > 12)).mean()
    assert row.power == (slopes.p_value < 0.05).mean()
    frames = mlmm.fit_many(fit.model.formulas, [sleep, sleep[20:]], reml=reml)
    assert_same(frames.coefficients(df).loc[1], frames[1].coefficients(df))


@pytest.mark.parametrize("seed", [0, 1, 42])
def test_a_simulated_covariate_is_not_taken_for_the_outcome(seed):
    data = DATA.assign(x=np.random.default_rng(seed).normal(size=len(DATA)))
    fits = mlmm.fit_each("~ x + (1 | id)", data, ["a"])
    assert fits.deviance[0] == pytest.approx(mlmm.fit("a ~ x + (1 | id)", data).deviance)
