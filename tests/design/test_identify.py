"""Models that the data cannot fit, or cannot tell apart."""

import numpy as np
import pytest
from helpers import SLEEP
from numpy.testing import assert_allclose

import mlmm_jax as mlmm
from mlmm_jax import _limits


def test_missing_labels_of_a_factor_that_one_response_ignores(growth):
    data = growth.assign(
        school=(growth.id // 5).where(growth.id > 9), room=growth.id.where(growth.id < 44)
    )
    formulas = ["weight ~ (1 | school)", "height ~ (1 | room)"]
    joint = mlmm.Model(formulas, data)
    assert not joint._design.structure.crossed
    parts = [
        mlmm.Model(x, data).deviance(p) for x, p in zip(formulas, [[0.3, 5], [-1, 4]], strict=True)
    ]
    assert joint.deviance([0.3, -1, 5, 4]) == pytest.approx(sum(parts), abs=1e-8)


def test_aliased_columns_are_dropped_by_name(sleep, sleep_fit):
    data = sleep.assign(hours=24 * sleep.Days + 1)
    with pytest.warns(mlmm.DataWarning, match="'hours' are aliased"):
        fit = mlmm.fit("Reaction ~ Days + hours + (Days | Subject)", data)
    assert_allclose(fit.predict(data), sleep_fit.fitted())
    assert fit.anova().df_num.tolist() == [1, 0]


def test_bad_models_and_options_are_named(sleep):
    data = sleep.assign(twin=sleep.Reaction, one=1, w=sleep.Days - 1)
    for formula, options, message in [
        ("Reaction + twin ~ (1 | Subject)", {}, "'Reaction' and 'twin' are identical"),
        ("Reaction ~ (one | Subject)", {}, "slope 'one' on 'Subject' cannot be identified"),
        ("Reaction ~ (1 | Subject) + (Days | Subject)", {}, "cannot be told apart"),
        ("Reaction ~ factor(Subject) + (1 | Subject)", {}, "from the fixed effects"),
        ("Reaction ~ factor(Subject):Days + (Days | Subject)", {}, "from the fixed effects"),
        (SLEEP, {"weights": "w"}, "'w' are negative"),
        (SLEEP, {"weights": {"reaction": "one"}}, "Did you mean 'Reaction'"),
        (SLEEP, {"random": "diagonal"}, "'correlated', 'independent'"),
        (SLEEP, {"optimizer": "bobyqa"}, "'newton', 'lbfgs', 'em'"),
    ]:
        with pytest.raises(mlmm.ModelError, match=message):
            mlmm.fit(formula, data, **options)


@pytest.mark.parametrize(
    ("formula", "rows", "message"),
    [
        (
            "Reaction ~ (1 | Subject) + (1 | name)",
            "Days >= 0",
            r"\(1 \| Subject\).* and \(1 \| name\)",
        ),
        ("Reaction ~ (odd | Subject)", "Days >= 0", r"cannot identify .*\(1 \+ odd \| Subject\)"),
        (SLEEP, "Days < 2", "and the residual"),
    ],
)
def test_terms_that_cannot_be_told_apart(sleep, formula, rows, message):
    data = sleep.assign(name="s" + sleep.Subject.astype(str), odd=sleep.Subject % 2).query(rows)
    with pytest.warns(mlmm.DataWarning, match=message):
        fit = mlmm.fit(formula, data)
    assert fit.converged
    assert fit.variance_components.std_error.isna().all()


def test_a_model_too_large_for_memory_or_for_its_indexes_is_refused(monkeypatch):
    rng = np.random.default_rng(0)
    rows = np.arange(600_000)
    data = {"y": rng.normal(size=len(rows)), "user": rows // 2, "item": rng.permutation(rows) // 3}
    with pytest.raises(mlmm.ModelError, match=r"about [\d,.]+ GB.*'item', whose 200,000 groups"):
        mlmm.Model("y ~ (1 | user) + (1 | item)", data)
    monkeypatch.setattr(_limits, "check_memory", lambda *_: None)
    with pytest.raises(mlmm.ModelError, match=r"200,000 effects outside .* 40,000.*'item'"):
        mlmm.Model("y ~ (1 | user) + (1 | item)", data)
