"""The optimum of every reference model, as R's packages and a separate likelihood found it."""

import numpy as np
import pandas as pd
import pytest
from helpers import load, reference, slow
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import mlmm_jax as mlmm

CASES = reference("fits")
SLOW = ("star-crossed-2-ml",)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x in SLOW)) for x in CASES]
)
def test_reaches_the_reference_optimum(name):
    case, best = CASES[name], CASES[name]["optimum"]
    fit = mlmm.fit(case["formulas"], load(case["data"]), **case["options"])
    assert fit.converged
    if "observations" in best:
        assert fit.nobs == best["observations"]
    assert fit.deviance == pytest.approx(best["deviance"], abs=1e-5)
    assert fit.singular == any(block.get("singular") for block in best["random"])
    want, got = pd.DataFrame(best["fixed"]), fit.coefficients("normal")
    assert_allclose((got.estimate.to_numpy() - want.estimate) / want.std_error, 0, atol=2e-3)
    assert_allclose(got.std_error, want.std_error, rtol=2e-3)
    assert_allclose(np.sort(fit.sigma), sorted(x["sigma"] for x in best["sigma"]), rtol=2e-4)
    for factor, got in fit.random_covariance.items():
        blocks = [
            x for x in best["random"] if set(x["factor"].split(":")) == set(factor.split(":"))
        ]
        want = block_diag(*(block["covariance"] for block in blocks))
        spread = np.sqrt(np.diag(want)) + 1e-2 * fit.sigma.min() * fit.singular
        assert_allclose((got - want) / np.outer(spread, spread), 0, atol=5e-3)
    if "residual_correlation" in best:
        assert_allclose(fit.residual_correlation, best["residual_correlation"], atol=5e-4)


@pytest.mark.parametrize(
    "name", [slow("dyestuff2-zero-variance-reml"), "growth-600-ml", slow("pbcseq-2-ml")]
)
def test_lbfgs_agrees(name):
    case = CASES[name]
    fit = mlmm.fit(case["formulas"], load(case["data"]), optimizer="lbfgs", **case["options"])
    assert fit.converged
    assert fit.deviance == pytest.approx(case["optimum"]["deviance"], abs=1e-5)
    assert fit.singular == case["optimum"]["random"][0]["singular"]
