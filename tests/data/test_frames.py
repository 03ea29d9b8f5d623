"""Every kind of frame gives the same fit, and every unusable one a named error."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import SLEEP
from numpy.testing import assert_allclose

import mlmm_jax as mlmm

FORMULA = "Reaction ~ Days + arm + (Days | Subject)"


@pytest.fixture
def data(sleep):
    frame = sleep.assign(arm=np.where(sleep.Subject % 2, "a", "b"), Days=sleep.Days * 1.0)
    frame.loc[3, "Reaction"] = frame.loc[20, "Days"] = frame.loc[50, "arm"] = np.nan
    return frame


def relabel(function):
    return lambda frame: frame.assign(Subject=frame.Subject.map(function))


KINDS = {
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow types": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object),
    "unused levels": lambda frame: frame.astype(
        {
            "arm": pd.CategoricalDtype(["0", "a", "b"], True),
            "Subject": pd.CategoricalDtype(range(400)),
        }
    ),
    "polars": pl.from_pandas,
    "polars categories": lambda frame: pl.from_pandas(frame).cast({"arm": pl.Categorical}),
    "arrow": pa.Table.from_pandas,
    "arrays": lambda frame: {name: frame[name].to_numpy() for name in frame},
    "lists": lambda frame: frame.to_dict("list"),
    "duplicate index": lambda frame: frame.set_axis([7] * len(frame)),
    "shuffled": lambda frame: frame.sample(frac=1, random_state=0),
    "text groups": relabel(lambda x: f"s{x}"),
    "fractional groups": relabel(lambda x: x / 7),
    "huge groups": relabel(lambda x: 2**62 + x),
    "mixed groups": relabel(lambda x: x if x % 2 else str(x)),
    "tuple groups": relabel(lambda x: (x // 10, x % 10)),
    "date groups": relabel(datetime.date.fromordinal),
    "timestamp groups": relabel(lambda x: pd.Timestamp(x, unit="D", tz="UTC")),
}


@pytest.mark.parametrize("kind", KINDS)
def test_any_frame_gives_the_clean_fit(data, kind, tmp_path):
    want, frame = mlmm.fit(FORMULA, data.dropna()), KINDS[kind](data)
    fit = mlmm.fit(FORMULA, frame)
    pd.testing.assert_frame_equal(fit.coefficients("normal"), want.coefficients("normal"))
    assert len(fit.random_effects["Subject"]) == 18
    assert_allclose(fit.predict(frame).where(fit.fitted().notna().to_numpy()), fit.fitted())
    fit.save(tmp_path / "fit")
    loaded = mlmm.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.random_effects["Subject"], fit.random_effects["Subject"])
    pd.testing.assert_frame_equal(loaded.predict(frame), fit.predict(frame))


def test_the_frame_is_neither_changed_nor_watched(data):
    before = data.copy()
    fit = mlmm.fit(FORMULA, data)
    pd.testing.assert_frame_equal(data, before)
    data.loc[:, "Days"] = 0.0
    assert_allclose(fit.anova(), mlmm.fit(FORMULA, before).anova())


def test_the_first_category_is_the_reference(data):
    model = mlmm.Model(FORMULA, data.astype({"arm": pd.CategoricalDtype(["b", "a"])}))
    assert list(model.design(data)["Reaction"])[-1] == "arm[T.a]"


def test_the_summary_accounts_for_lost_rows(data):
    data["w"] = 1.0
    data.loc[[5, 6], "w"], data.loc[9, "Subject"] = [0, np.nan], np.nan
    fit = mlmm.fit(FORMULA, data, weights="w")
    missing = [f"1 missing {name}" for name in ("Reaction", "Days", "arm", "Subject", "w")]
    reasons = ", ".join([*missing, "1 zero weight"])
    assert f"Reaction lost 6 of 180 rows: {reasons}" in " ".join(fit.summary().split())
    assert fit.deviance == pytest.approx(mlmm.fit(FORMULA, data.dropna().query("w > 0")).deviance)


def test_a_missing_covariate_costs_only_its_own_response(growth):
    growth.loc[:9, "age"] = np.nan
    model = mlmm.Model(["weight ~ age + (1 | id)", "height ~ sex + (1 | id)"], growth)
    assert np.isnan(model.y).sum(0).tolist() == [10, 0]


def test_labels_that_differ_in_case_or_spaces(sleep):
    labels = "s" + sleep.Subject.astype(str)
    labels[0] = "S308 "
    with pytest.warns(mlmm.DataWarning, match="'S308 ', 's308'"):
        mlmm.Model(SLEEP, sleep.assign(Subject=labels))


def spoil(column, value):
    return lambda frame: frame[column].astype(object).where(frame.index != 4, value)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Reaction": "slow"}, "'Reaction' is text"),
        ({"Reaction": 3.0}, "'Reaction' is constant"),
        ({"Reaction": spoil("Reaction", np.inf)}, "Reaction is infinite or undefined in row 5"),
        ({"Reaction": spoil("Reaction", "<0.5")}, "'<0.5' in row 5"),
        ({"Days": spoil("Days", "n.d.")}, "'n.d.' in row 5"),
        ({"Days": lambda x: x.Days.map(str, na_action="ignore")}, "stored as text"),
        ({"Days": np.nan}, "'Days' is all missing"),
        ({"Days": lambda x: x.Days.where(x.Reaction.isna())}, "no complete rows"),
        ({"Days": pd.date_range("2020-01-01", periods=180)}, "'Days' holds dates"),
        ({"Days": pd.date_range("2020-01-01", periods=180).strftime("%d/%m/%Y")}, "holds dates"),
        ({"arm": "a"}, "arm has only one level"),
        ({"Subject": 1}, "'Subject' has only one level"),
        ({"Subject": range(180)}, "one row per group"),
        ({"Reaction": lambda x: 3 + 0.1 * x.Days}, "fitted perfectly"),
    ],
)
def test_bad_data_is_named(data, change, message):
    with pytest.raises(mlmm.ModelError, match=message):
        mlmm.Model(FORMULA, data.assign(**change))
